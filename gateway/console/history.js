// Who has talked and waited in each call, since the page began to follow it.

/**
 * @typedef {import("./types.js").Level} Level
 * @typedef {{kind: "talk" | "wait" | "denied", leg: string, user: string, level: Level,
 *   from: number, to: ?number, revoked?: boolean}} Span
 * @typedef {{spans: Span[], changed: number}} Story
 */

export const MOST_CALLS = 500;
const MOST_SPANS = 200;
const FLOOR_EVENTS = ["granted", "queued", "dequeued", "denied", "revoked", "released", "idle"];

/** The least recently used first. @type {Map<string, Story>} */
const stories = new Map();
let followedSince = 0;

/** @param {string} call */
function storyOf(call) {
  const story = stories.get(call) ?? { spans: [], changed: 0 };
  stories.delete(call);
  stories.set(call, story);
  const [oldest] = stories.keys();
  if (stories.size > MOST_CALLS && oldest !== undefined) stories.delete(oldest);
  const ended = story.spans.length > MOST_SPANS ? story.spans.findIndex((own) => own.to) : -1;
  if (ended >= 0) story.spans.splice(ended, 1);
  return story;
}

/** @param {string} call */
export const recall = (call) => ({ spans: stories.get(call)?.spans ?? [], followedSince });

/** Drops what may be incomplete. @param {number} time */
export function startAfresh(time) {
  stories.clear();
  followedSince = time;
}

/** @param {import("./types.js").FloorEvent} event */
export function note({ event, call, time_ms: time, leg = "", user = "", level = "normal" }) {
  if (event === "call_ended") stories.delete(call);
  if (!FLOOR_EVENTS.includes(event)) return;
  const story = storyOf(call);
  story.changed = time;
  const open = story.spans.filter((span) => span.to === null);
  const [talk, wait] = ["talk", "wait"].map((kind) =>
    open.find((span) => span.kind === kind && span.leg === leg && span.user === user),
  );
  /** @param {Span["kind"]} kind @param {?number} to */
  const add = (kind, to) => story.spans.push({ kind, leg, user, level, from: time, to });

  // The floor may have been read before its event came.
  if (event === "granted" && talk?.level === level) return;
  if (wait && ["granted", "dequeued", "denied"].includes(event)) wait.to = time;
  if (talk && ["granted", "released"].includes(event)) talk.to = time;
  if (talk && event === "revoked") talk.revoked = true;
  if (event === "granted") add("talk", null);
  if (event === "queued" && !wait) add("wait", null);
  if (event === "denied") add("denied", time);
}

/**
 * Makes the open spans agree with the floor: events do not tell what began before the page did.
 * @param {string} call @param {import("./types.js").Floor} floor
 * @param {number} asked When the floor was asked for. A later event is newer than the answer.
 */
export function reconcile(call, floor, asked) {
  const story = storyOf(call);
  if (story.changed >= asked) return;
  const unconfirmed = new Set(story.spans.filter((span) => span.to === null));
  /** @param {Span["kind"]} kind @param {import("./types.js").Claim} claim */
  const confirm = (kind, { leg, user, level, elapsed_ms }) => {
    const span = [...unconfirmed].find(
      (own) => own.kind === kind && own.leg === leg && own.user === user,
    );
    if (span) unconfirmed.delete(span);
    else story.spans.push({ kind, leg, user, level, from: asked - elapsed_ms, to: null });
  };
  floor.talkers.forEach((claim) => confirm("talk", claim));
  floor.queue.forEach((claim) => confirm("wait", claim));
  unconfirmed.forEach((span) => (span.to = asked));
}
