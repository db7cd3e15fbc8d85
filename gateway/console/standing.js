// Whether what the page shows is live, and if it is not, why.

import { explain, forgetToken, get, hasToken, keepToken, statusOf } from "./api.js";
import { now } from "./clock.js";
import { fill, find, findA, write } from "./dom.js";
import { timeOfDay } from "./format.js";

const LABELS = { live: "Live", lost: "Not live", standby: "Standby", locked: "Signed out" };
const field = findA(HTMLInputElement, "#token");
/** @type {?number} */
let lastHeard = null;

export const isLive = () => document.body.dataset.standing === "live";
export const isLocked = () => document.body.dataset.standing === "locked";

/** @param {keyof LABELS} standing @param {string} [title] @param {string} [hint] */
function show(standing, title = "", hint = "") {
  document.body.dataset.standing = standing;
  write(find("#standing"), LABELS[standing]);
  fill(find("#banner"), { title, hint });
  find("#banner").hidden = !title;
  find("#sign-in").hidden = standing !== "locked";
  find("#sign-out").hidden = !hasToken();
  // What was last known stays in view, but nothing can be done on the strength of it.
  find("main").hidden = standing !== "live" && (standing !== "lost" || lastHeard === null);
  findA(HTMLFieldSetElement, "#controls").disabled = standing !== "live";
  if (standing !== "live") document.title = `${LABELS[standing]} · floorcast`;
}

/** @param {import("./types.js").Status} status */
export function showLive({ store, draining, dataplane, version }) {
  lastHeard = now();
  write(find("#about"), `${location.host} · ${dataplane} · v${version}`);
  if (store?.failure) show("live", "Changes are not being stored", store.failure);
  else if (draining) show("live", "Draining", "Calls go on, and new ones are refused.");
  else show("live");
}

/** @param {unknown} error Why the gateway's state could not be read. */
export async function showFailure(error) {
  const status = statusOf(error);
  if (status === 401) return lock(hasToken() ? "That token was not accepted." : "");
  /** @type {?import("./types.js").Cluster} */
  const cluster = status === 503 ? await get("/v1/cluster").catch(() => null) : null;
  if (cluster && !cluster.active) {
    const posts = Object.entries(cluster.posts).map(
      ([post, { holder }]) => `${post} is served by ${holder?.replace(/:\d+$/, "") ?? "no node"}.`,
    );
    const failure = cluster.failure ? [`It cannot take over: ${cluster.failure}.`] : [];
    const hint = ["This node carries no calls now.", ...posts, ...failure];
    return show("standby", "Standby node", hint.join(" "));
  }
  const age = lastHeard === null ? "" : ` This is how things stood at ${timeOfDay(lastHeard)}.`;
  const title = status ? "The gateway refuses to answer" : "Connection lost";
  show("lost", title, `Trying again: ${explain(error)}.${age}`);
}

/** @param {string} why */
function lock(why) {
  forgetToken();
  show("locked");
  write(find("#token-fault"), why);
  field.focus();
}

/** @param {() => void} refresh */
export function listenForToken(refresh) {
  find("#sign-in").onsubmit = (event) => {
    event.preventDefault();
    const token = field.value.trim();
    field.value = "";
    // fetch() throws on a header with anything else.
    if (!/^[ -~]+$/.test(token)) return lock("A token has only printable ASCII characters.");
    keepToken(token);
    refresh();
  };
  find("#sign-out").onclick = () => {
    forgetToken();
    location.reload();
  };
}
