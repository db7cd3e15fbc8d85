// The gateway's time, which need not be the browser's, and the timers that run on it.

import { write } from "./dom.js";
import { duration } from "./format.js";

let offset = 0;
/** @type {?number} */
let stoppedAt = null;

export const now = () => stoppedAt ?? performance.now() + offset;

/** @param {number} gatewayMs */
export function setClock(gatewayMs) {
  // Small differences are the network's, and following them would make the timers stutter.
  const measured = gatewayMs - performance.now();
  if (measured > offset || offset - measured > 1000) offset = measured;
  stoppedAt = null;
}

/** Nobody is shown to go on talking while that is not known. */
export function stopClock() {
  stoppedAt = now();
}

/** Makes an element count up. @param {HTMLElement} element @param {?number} since */
export function countFrom(element, since) {
  if (since === null) delete element.dataset.since;
  else element.dataset.since = String(since);
  write(element, since === null ? "" : duration(now() - since));
}

export function tickTimers() {
  for (const element of document.querySelectorAll("[data-since]")) {
    if (element instanceof HTMLElement) countFrom(element, Number(element.dataset.since));
  }
}
