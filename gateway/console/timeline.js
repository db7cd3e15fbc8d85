// The floor of one call over time, with a lane for each user.

import { now } from "./clock.js";
import { fill, find, list, write } from "./dom.js";
import { callSign, duration, escaped, timeOfDay } from "./format.js";
import { recall } from "./history.js";

/** The shortest of these that holds all that is known is shown. */
const WINDOWS_MS = [30_000, 60_000, 120_000];
const LONGEST_MS = 300_000;
const MOST_LANES = 8;
const VERBS = { talk: "Talked", wait: "Waited", denied: "Denied" };

/** @param {string} call */
export function drawTimeline(call) {
  const [end, { spans, followedSince }] = [now(), recall(call)];
  const recent = spans.filter((span) => (span.to ?? end) > end - LONGEST_MS);
  const reach = end - Math.min(end, ...recent.map((span) => span.from));
  const width = WINDOWS_MS.find((own) => own >= reach) ?? LONGEST_MS;
  /** @param {number} time */
  const percent = (time) => Math.min(100, Math.max(0, 100 - (100 * (end - time)) / width));

  // Talkers keep their lanes before others do, and then the latest.
  const byClaim = recent.toSorted((a, b) => weight(b, end) - weight(a, end));
  const users = [...new Set(byClaim.map((span) => span.user))];
  list(find("#lanes"), "#lane", users.slice(0, MOST_LANES).sort(), String, (lane, user) => {
    write(find(".who", lane), callSign(user)).title = escaped(user);
    const own = recent.filter((span) => span.user === user);
    list(find(".track", lane), "#span", own, (span) => span.kind + span.from, (bar, span) => {
      const to = span.to ?? end;
      bar.className = `${span.kind}${span.revoked ? " revoked" : ""}`;
      bar.dataset.tone = span.level;
      bar.style.right = `${100 - percent(to)}%`;
      bar.style.width = `${percent(to) - percent(span.from)}%`;
      const length = span.kind === "denied" ? "" : ` for ${duration(to - span.from)}`;
      const ending = span.revoked ? ", revoked" : "";
      bar.title = `${VERBS[span.kind]} at ${timeOfDay(span.from)}${length}${ending}`;
    });
  });
  fill(find("#axis"), { start: `−${duration(width)}`, middle: `−${duration(width / 2)}` });
  const isFollowed = document.body.dataset.stream === "open";
  const hidden = users.length > MOST_LANES ? `, ${MOST_LANES} of ${users.length} users` : "";
  const note = isFollowed ? `since ${timeOfDay(followedSince)}` : "no events: short bursts are missed";
  write(find("#timeline-note"), note + hidden);
  find("#no-lanes").hidden = users.length > 0;
  find("#axis").hidden = users.length === 0;
}

/** @param {import("./history.js").Span} span @param {number} end */
const weight = (span, end) => span.to ?? end + (span.kind === "talk" ? 1 : 0);
