// The event stream. EventSource cannot send a token, so it is read with fetch().

import { request } from "./api.js";
import { sleep } from "./repeat.js";

const RETRY_MS = 1000;
/** The gateway sends a comment every 15 s. */
const SILENCE_MS = 40_000;

/** @typedef {import("./types.js").FloorEvent} FloorEvent */

export class Follower {
  /** @type {?string} */
  #path = null;
  #stop = new AbortController();
  #onEvent;
  #onGap;

  /**
   * @param {(event: FloorEvent) => void} onEvent
   * @param {() => void} onGap Events may have been missed until now.
   */
  constructor(onEvent, onGap) {
    this.#onEvent = onEvent;
    this.#onGap = onGap;
  }

  /** @param {?string} path The stream to follow from now on, if any. */
  follow(path) {
    if (path === this.#path) return;
    this.#path = path;
    this.#stop.abort();
    this.#stop = new AbortController();
    document.body.dataset.stream = "closed";
    if (path) this.#keepReading(path, this.#stop.signal);
  }

  /** @param {string} path @param {AbortSignal} stop */
  async #keepReading(path, stop) {
    while (!stop.aborted) {
      // Whatever ended it, the remedy is the same. Meanwhile the timeline says that it is coarse.
      await this.#read(path, stop).catch(() => {});
      if (!stop.aborted) document.body.dataset.stream = "closed";
      await sleep(RETRY_MS);
    }
  }

  /** @param {string} path @param {AbortSignal} stop */
  async #read(path, stop) {
    const silence = new AbortController();
    const { body } = await request(path, { signal: AbortSignal.any([stop, silence.signal]) });
    if (!body) return;
    const reader = body.pipeThrough(new TextDecoderStream()).getReader();
    document.body.dataset.stream = "open";
    this.#onGap();
    for (let rest = ""; ; ) {
      const timer = setTimeout(() => silence.abort(), SILENCE_MS);
      const { done, value } = await reader.read().finally(() => clearTimeout(timer));
      if (done) return;
      const lines = (rest + value).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines.filter((own) => own.startsWith("data:"))) {
        const event = JSON.parse(line.slice("data:".length));
        if (event.event === "lagged") this.#onGap();
        else this.#onEvent(event);
      }
    }
  }
}
