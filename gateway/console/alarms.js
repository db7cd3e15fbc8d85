// Emergencies, above everything else and whatever is searched for.

import { countFrom } from "./clock.js";
import { fill, find, list, write } from "./dom.js";
import { callSign, escaped, label, number } from "./format.js";

/** @param {import("./types.js").Overview} overview @param {(call: string) => void} select */
export function drawAlarms({ alarms, totals }, select) {
  /** @param {import("./types.js").Alarm} alarm */
  const identify = (alarm) => [alarm.kind, alarm.call, alarm.user].join("\n");
  list(find("#alarms"), "#alarm", alarms, identify, (item, alarm) => {
    item.dataset.tone = alarm.kind;
    fill(item, { tag: label(alarm.kind), who: callSign(alarm.user ?? ""), call: alarm.call });
    countFrom(find(".timer", item), alarm.since_ms);
    const button = find("button", item);
    button.title = escaped(alarm.user ?? "");
    button.onclick = () => select(alarm.call);
  });
  const unlisted = totals.alarms - alarms.length;
  write(find("#more-alarms"), unlisted ? `and ${number(unlisted)} more` : "");
  find("#no-alarms").hidden = alarms.length > 0;
  document.title = `${totals.alarms ? `(${totals.alarms}) Emergency · ` : ""}floorcast`;
}
