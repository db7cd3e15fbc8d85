// Values as people read them.

const NUMBER = new Intl.NumberFormat("en");

/** @param {number} value */
export const number = (value) => NUMBER.format(value);

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} value */
const padded = (value) => String(value).padStart(2, "0");

/** As 0:07, or 1:02:07. @param {number} ms */
export function duration(ms) {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  return `${hours ? `${hours}:${padded(minutes)}` : minutes}:${padded(seconds % 60)}`;
}

/** @param {number} ms Since the Unix epoch. */
export const timeOfDay = (ms) => new Date(ms).toLocaleTimeString("en-GB");

/** @param {number} ms Since the Unix epoch. */
export const day = (ms) =>
  new Date(ms).toLocaleDateString("en-GB", { day: "numeric", month: "short" });

/** The part of an MCPTT ID that serves as a call sign. @param {string} uri */
export const callSign = (uri) => /^sips?:([^@]+)@/.exec(uri)?.[1] ?? uri;

// Emoji, and scripts such as Persian, need joiners and variation selectors.
const INVISIBLE = /(?!(?<=\P{ASCII})(?:\p{Join_Control}|\p{VS}))[\p{DI}\u2028\u2029]/gu;

/** Spells out what cannot be seen, some of which would reorder the text. @param {string} text */
export const escaped = (text) =>
  text.replace(INVISIBLE, (found) =>
    found.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`),
  );

/** `imminent_peril` as `Imminent peril`. @param {string} word */
export const label = (word) => word.charAt(0).toUpperCase() + word.slice(1).replaceAll("_", " ");
