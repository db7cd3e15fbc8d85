// Packets a second, and drops, on each path.

import { fill, find, list } from "./dom.js";
import { number } from "./format.js";

/** @typedef {import("./types.js").Counters} Counters */

/** Rates are averaged over this many readings, which come about a second apart. */
const READINGS = 4;
/** @type {{time: number, paths: Record<string, Counters>}[]} */
let readings = [];

/** @param {Record<string, number>} counts */
const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);

/** After a break the counters may be another process's. */
export function forgetTraffic() {
  readings = [];
}

/** @param {Record<string, Counters>} paths */
export function drawTraffic(paths) {
  const [time, [first]] = [performance.now(), readings];
  readings = [...readings, { time, paths }].slice(-READINGS);
  list(find("#paths"), "#path", Object.entries(paths), ([name]) => name, (row, [name, counters]) => {
    /** @param {keyof Counters} kind */
    const rate = (kind) => {
      const before = first?.paths[name]?.[kind];
      const gained = before ? sum(counters[kind]) - sum(before) : -1;
      return first && gained >= 0 ? number(Math.ceil((1000 * gained) / (time - first.time))) : "–";
    };
    const reasons = Object.entries(counters.dropped)
      .filter(([, count]) => count > 0)
      .sort(([, a], [, b]) => b - a)
      .map(([reason, count]) => `${number(count)} ${reason.replaceAll("_", " ")}`);
    const dropped = rate("dropped");
    const why = reasons.join(", ") || "none";
    fill(row, { name, received: rate("received"), sent: rate("sent"), dropped, why });
    find(".dropped", row).dataset.tone = ["0", "–"].includes(dropped) ? "" : "warning";
  });
}
