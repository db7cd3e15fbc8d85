// The figures across the top.

import { fill, find } from "./dom.js";
import { number } from "./format.js";

/** @param {import("./types.js").Totals} totals */
export function drawTotals(totals) {
  const panel = find("#totals");
  fill(panel, {
    calls: number(totals.calls),
    legs: number(totals.legs),
    talking: number(totals.talking),
    waiting: number(totals.waiting),
    alarms: number(totals.alarms),
    bearers: number(totals.bearers),
    trunks: totals.trunks ? `${number(totals.trunks_up)} of ${number(totals.trunks)}` : "0",
  });
  find(".alarms", panel).dataset.tone = totals.alarms ? "emergency" : "";
  find(".trunks", panel).dataset.tone = totals.trunks_up < totals.trunks ? "warning" : "";
}
