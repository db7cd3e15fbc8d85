// Recorded bursts: of the chosen call, or of all. Their files need the token, so they are fetched.

import { explain, get, request, statusOf } from "./api.js";
import { fill, find, findA, list, write } from "./dom.js";
import { callSign, day, duration, escaped, timeOfDay } from "./format.js";

/** @typedef {import("./types.js").Recording} Recording */

const PAGE = 10;
const DOWNLOAD_MS = 120_000;
const player = findA(HTMLAudioElement, "#player");

/** The `after` of each page that has been turned. @type {string[]} */
let trail = [];
/** @type {?string} */
let subject = null;
let isAbsent = false;
/** @type {?Recording} */
let wanted = null;

/** @param {?string} call */
export function showRecordingsOf(call) {
  [subject, trail, isAbsent] = [call, [], false];
  find("#recordings").replaceChildren();
  write(find("#recordings-scope"), call === null ? "all calls" : "this call");
}

function path() {
  const after = trail.at(-1);
  const query = { limit: String(PAGE), ...(subject && { call: subject }), ...(after && { after }) };
  return `/v1/recordings?${new URLSearchParams(query)}`;
}

/** @param {() => void} refresh */
export async function refreshRecordings(refresh) {
  if (isAbsent) return;
  const asked = path();
  /** @type {{recordings: Recording[], next: ?(string | number)}} */
  let page = { recordings: [], next: null };
  let none = "Nothing has been recorded.";
  try {
    page = await get(asked);
  } catch (error) {
    isAbsent = statusOf(error) === 404;
    none = isAbsent ? "This gateway does not record." : `Not listed: ${explain(error)}.`;
  }
  if (asked !== path()) return;
  list(find("#recordings"), "#recording", page.recordings, (own) => String(own.id), drawRecording);
  write(find("#no-recordings"), page.recordings.length ? "" : none);
  /** @param {string} button @param {?string[]} to */
  const offer = (button, to) => {
    find(button).hidden = !to;
    find(button).onclick = () => {
      trail = to ?? trail;
      refresh();
    };
  };
  find("#widen").hidden = isAbsent || subject === null;
  find("#widen").onclick = () => {
    showRecordingsOf(null);
    refresh();
  };
  offer("#newer", trail.length ? trail.slice(0, -1) : null);
  offer("#older", page.next ? [...trail, String(page.next)] : null);
}

/** @param {HTMLElement} item @param {Recording} recording */
function drawRecording(item, recording) {
  fill(item, {
    when: `${day(recording.started_ms)} ${timeOfDay(recording.started_ms)}`,
    who: callSign(recording.user),
    about: subject === null ? recording.call : recording.reason,
    length: duration(Math.max(1000, recording.duration_ms)),
  });
  find(".who", item).title = escaped(recording.user);
  const button = findA(HTMLButtonElement, ".play", item);
  button.disabled = !recording.wav;
  button.title = recording.wav ? "" : "The gateway could not decode this burst.";
  button.onclick = () => play(recording).catch(complain);
  find(".save", item).onclick = () => save(recording).catch(complain);
}

/** @param {unknown} error */
function complain(error) {
  write(find("#playing"), `The recording could not be fetched: ${explain(error)}.`);
}

/** @param {Recording} recording @param {"wav" | "pcap"} kind */
async function download({ id }, kind) {
  const signal = AbortSignal.timeout(DOWNLOAD_MS);
  return (await request(`/v1/recordings/${encodeURIComponent(id)}/${kind}`, { signal })).blob();
}

/** @param {Recording} recording */
async function play(recording) {
  wanted = recording;
  const sound = await download(recording, "wav");
  if (wanted !== recording) return;
  URL.revokeObjectURL(player.src);
  player.src = URL.createObjectURL(sound);
  player.hidden = false;
  player.onerror = () => write(find("#playing"), "The browser cannot play this recording.");
  write(find("#playing"), `${timeOfDay(recording.started_ms)} · ${callSign(recording.user)}`);
  // If the browser wants another click first, its controls are there for that.
  await player.play().catch(() => {});
}

/** @param {Recording} recording */
async function save(recording) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await download(recording, "pcap"));
  link.download = `recording-${recording.id}.pcap`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), DOWNLOAD_MS);
}
