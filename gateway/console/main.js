// Decides what is asked of the gateway and when, and hands the answers to the panels.

import { drawAlarms } from "./alarms.js";
import { get, hasToken } from "./api.js";
import { drawCalls, listenToCalls, markCall, wantedCalls } from "./calls.js";
import { now, setClock, stopClock, tickTimers } from "./clock.js";
import { refreshDetail, showNoCall } from "./detail.js";
import { find, write } from "./dom.js";
import { Follower } from "./events.js";
import { timeOfDay } from "./format.js";
import { MOST_CALLS, note, startAfresh } from "./history.js";
import { refreshRecordings, showRecordingsOf } from "./recordings.js";
import { repeat } from "./repeat.js";
import { isLive, isLocked, listenForToken, showFailure, showLive } from "./standing.js";
import { drawTimeline } from "./timeline.js";
import { drawTotals } from "./totals.js";
import { drawTraffic, forgetTraffic } from "./traffic.js";

const POLL_MS = 1000;
const RECORDINGS_MS = 3000;
const TICK_MS = 250;

/** @type {?string} */
let selected = null;
/** With few calls every event is followed, so that a call has a timeline before it is chosen. */
let hasFewCalls = false;

const follower = new Follower(
  (event) => {
    note(event);
    if (event.call === selected) hurryDetail();
    if (["condition", "alert"].includes(event.event)) hurryOverview();
  },
  () => {
    startAfresh(now());
    hurryDetail();
  },
);

function follow() {
  const ofOne = selected && `/v1/events?${new URLSearchParams({ call: selected })}`;
  follower.follow(isLive() ? (hasFewCalls ? "/v1/events" : ofOne) : null);
}

/** @param {string} call */
function select(call) {
  if (call === selected) return;
  selected = call;
  markCall(call);
  showNoCall(call, "Loading…");
  showRecordingsOf(call);
  follow();
  hurryDetail();
  hurryRecordings();
}

async function refreshOverview() {
  if (isLocked() && !hasToken()) return;
  /** @type {[import("./types.js").Overview, import("./types.js").Status]} */
  let answers;
  try {
    answers = await Promise.all([get(`/v1/overview?${wantedCalls()}`), get("/v1/status")]);
  } catch (error) {
    stopClock();
    forgetTraffic();
    await showFailure(error);
    return follow();
  }
  const [overview, status] = answers;
  if (!isLive()) hurryRecordings();
  setClock(overview.time_ms);
  showLive(status);
  drawTotals(overview.totals);
  drawAlarms(overview, select);
  drawCalls(overview);
  markCall(selected);
  drawTraffic(status.paths);
  // The margin keeps a count near the limit from restarting the stream again and again.
  hasFewCalls = overview.totals.calls <= MOST_CALLS * (hasFewCalls ? 1 : 0.8);
  follow();
}

const hurryOverview = repeat(refreshOverview, POLL_MS);

const hurryDetail = repeat(async () => {
  const call = selected;
  if (call === null || !isLive()) return;
  const onChange = () => [hurryDetail, hurryOverview].forEach((hurry) => hurry());
  await refreshDetail(call, () => call === selected, onChange);
  if (call === selected) drawTimeline(call);
}, POLL_MS);

/** @type {() => void} */
const hurryRecordings = repeat(async () => {
  if (isLive()) await refreshRecordings(() => hurryRecordings());
}, RECORDINGS_MS);

setInterval(() => {
  if (!isLive() || document.hidden) return;
  write(find("#time"), timeOfDay(now()));
  tickTimers();
  if (selected !== null) drawTimeline(selected);
}, TICK_MS);

listenToCalls(select, hurryOverview);
listenForToken(hurryOverview);
document.onvisibilitychange = hurryOverview;
