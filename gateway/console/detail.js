// The chosen call: its floor, what a dispatcher may do to it, and its bearers and trunks.

import { ELSEWHERE, callPath, explain, get, post, statusOf } from "./api.js";
import { countFrom, now } from "./clock.js";
import { fill, find, list, write } from "./dom.js";
import { callSign, counted, escaped, label, number } from "./format.js";
import { reconcile } from "./history.js";

/**
 * @typedef {import("./types.js").Call} Call
 * @typedef {import("./types.js").Claim} Claim
 * @typedef {import("./types.js").Bearer} Bearer
 */

const MOST_WAITING = 50;
/** By the class of its button: the route, what else it sends, and what is said afterwards. */
const ACTIONS = {
  revoke: { route: "revoke", body: {}, done: "was told to stop" },
  cut: { route: "revoke", body: { immediate: true }, done: "was cut off" },
  cancel: { route: "cancel", body: {}, done: "was taken out of the queue" },
};

/** Shows words in place of a call. @param {string} title @param {string} hint */
export function showNoCall(title, hint) {
  fill(find("#no-call"), { title, hint });
  find("#no-call").hidden = false;
  find("#call-panel").hidden = true;
  report("", "");
}

/** @param {string} name @param {() => boolean} isWanted @param {() => void} onChange */
export async function refreshDetail(name, isWanted, onChange) {
  const [asked, path] = [now(), callPath(name)];
  /** @type {[Call, {bearers: Bearer[]}] | number} */
  const answer = await Promise.all([get(path), get(`${path}/bearers`)]).catch(statusOf);
  if (!isWanted()) return;
  if (answer === 404) showNoCall(name, "This call is not running.");
  if (answer === ELSEWHERE) showNoCall(name, "Another node of the cluster holds this call.");
  // Any other failure is the whole gateway's, and the banner tells of it.
  if (typeof answer === "number") return;
  const [call, { bearers }] = answer;
  reconcile(name, call, asked);
  write(find("#call-name"), name);
  write(find("#call-group"), call.group);
  write(find("#call-legs"), counted(call.leg_count, "leg"));
  drawFloor(call, asked, onChange);
  drawLinks(call, bearers);
  find("#no-call").hidden = true;
  find("#call-panel").hidden = false;
}

/** @param {Call} call @param {number} asked @param {() => void} onChange */
function drawFloor({ name, talkers, queue }, asked, onChange) {
  const claims = [
    ...talkers.map((claim) => ({ ...claim, place: 0 })),
    ...queue.slice(0, MOST_WAITING).map((claim, index) => ({ ...claim, place: index + 1 })),
  ];
  /** @param {Claim & {place: number}} claim */
  const identify = (claim) => [name, claim.leg, claim.user, claim.place > 0].join("\n");
  list(find("#floor"), "#claim", claims, identify, (item, claim) => {
    const isUrgent = claim.level !== "normal";
    item.dataset.tone = claim.place && !isUrgent ? "idle" : claim.level;
    item.classList.toggle("talker", !claim.place);
    fill(item, {
      tag: claim.place ? `Queue ${claim.place}` : "Talking",
      who: callSign(claim.user),
      user: claim.user,
      rank: `${isUrgent ? `${label(claim.level)}, ` : ""}priority ${claim.priority}`,
    });
    countFrom(find(".timer", item), asked - claim.elapsed_ms);
    for (const [kind, action] of Object.entries(ACTIONS)) {
      const button = find(`.${kind}`, item);
      button.hidden = (kind === "cancel") !== claim.place > 0;
      button.ariaLabel = `${button.textContent} ${escaped(callSign(claim.user))}`;
      // The second click of a pair could land on whoever has moved up.
      button.onclick = (event) => event.detail > 1 || act(name, claim, action).then(onChange);
    }
  });
  const unlisted = queue.length - MOST_WAITING;
  const idle = claims.length ? "" : "Nobody is talking or waiting.";
  write(find("#floor-note"), unlisted > 0 ? `${number(unlisted)} more are waiting.` : idle);
}

/** @param {string} call @param {Claim} claim @param {typeof ACTIONS.revoke} action */
async function act(call, { leg, user }, { route, body, done }) {
  try {
    await post(`${callPath(call)}/floor/${route}`, { leg, ...body });
    report(`${callSign(user)} ${done}.`, "");
    // The button is about to go, and the focus would go with it.
    find("#detail").focus({ preventScroll: true });
  } catch (error) {
    const status = statusOf(error);
    const verdict = status === 403 ? "Not allowed" : status ? "Refused" : "Not confirmed";
    const remedy = status === 403 ? " Changes need an administrator's token." : "";
    report(`${verdict}: ${explain(error)}.${remedy}`, "warning");
  }
}

/** @param {string} text @param {string} tone */
function report(text, tone) {
  write(find("#outcome"), text).dataset.tone = tone;
}

/** @param {Call} call @param {Bearer[]} bearers */
function drawLinks({ trunk, upstream, trunk_legs = [] }, bearers) {
  /** @param {string} name @param {string} state @param {string} about */
  const ofTrunk = (name, state, about) =>
    ({ kind: "Trunk", name, about, state, tone: state === "up" ? "normal" : "warning" });
  const links = [
    ...(trunk ? [ofTrunk(upstream?.media ?? "", trunk.state, "to the arbiter")] : []),
    ...trunk_legs.map(({ leg, state }) => ofTrunk(leg, state, "from another gateway")),
    ...bearers.map(({ name, tmgi, multicast, listeners, mapped, path }) => ({
      kind: "Bearer",
      name,
      about: `TMGI ${tmgi} · ${multicast} · ${counted(listeners, "listener")}`,
      ...(path === "unreachable"
        ? { state: path, tone: "warning" }
        : { state: mapped ? "mapped" : "not mapped", tone: mapped ? "normal" : "idle" }),
    })),
  ];
  list(find("#links"), "#link", links, (link) => link.kind + link.name, (item, link) => {
    item.dataset.tone = link.tone;
    fill(item, { kind: link.kind, name: link.name, about: link.about, tag: label(link.state) });
  });
  find("#link-section").hidden = links.length === 0;
}
