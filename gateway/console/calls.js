// The list of calls, with its search and its keys.

import { countFrom } from "./clock.js";
import { fill, find, findA, keyOf, list, write } from "./dom.js";
import { callSign, counted, escaped, label, number } from "./format.js";

/** @typedef {import("./types.js").Row} Row */

const body = find("#calls");
const search = findA(HTMLInputElement, "#search");

/** The query of `/v1/overview` for what has been typed and chosen. */
export function wantedCalls() {
  const only = findA(HTMLInputElement, "#filters :checked").value;
  const text = search.value.trim();
  return String(new URLSearchParams({ ...(text && { search: text }), ...(only && { only }) }));
}

/** @param {import("./types.js").Overview} overview */
export function drawCalls({ calls, matching, totals, taken_ms }) {
  const rows = body.matches(":hover") ? inPresentOrder(calls) : calls;
  list(body, "#call", rows, (row) => row.name, (element, row) => drawRow(element, row, taken_ms));
  const shown = `${number(calls.length)} of ${number(matching)}: search to find the others`;
  write(find("#shown"), calls.length < matching ? shown : "");
  const empty = find("#no-calls");
  empty.hidden = calls.length > 0;
  const [title, hint] = totals.calls
    ? ["No call matches", "Search by call, group, or a user who talks or waits."]
    : ["No calls", "The gateway is ready. Calls appear here as they start."];
  fill(empty, { title, hint });
}

/** A row must not move from under the pointer. @param {Row[]} calls */
function inPresentOrder(calls) {
  const places = new Map([...body.children].map((row, place) => [keyOf(row), place]));
  /** @param {Row} row */
  const place = (row) => places.get(row.name) ?? places.size;
  return calls.toSorted((a, b) => place(a) - place(b));
}

/** @param {HTMLElement} element @param {Row} row @param {number} taken */
function drawRow(element, row, taken) {
  const [talker] = row.talkers;
  const broken = row.trunks.find((state) => state !== "up");
  const trunks = row.trunks.length ? counted(row.trunks.length, "trunk") : "";
  element.dataset.tone = row.alarm ?? (talker ? "normal" : "idle");
  element.classList.toggle("silent", !talker);
  fill(element, {
    name: row.name,
    group: row.group,
    tag: row.alarm ? label(row.alarm) : "",
    who: row.talkers.map((own) => callSign(own.user)).join(", ") || "Idle",
    waiting: row.waiting ? number(row.waiting) : "",
    legs: number(row.leg_count),
    bearers: row.bearers ? counted(row.bearers, "bearer") : "",
    trunks: broken ? `Trunk ${broken}` : trunks,
  });
  find(".trunks", element).dataset.tone = broken ? "warning" : "";
  find(".who", element).title = row.talkers.map((own) => escaped(own.user)).join("\n");
  countFrom(find(".timer", element), talker ? taken - talker.elapsed_ms : null);
}

/** Marks a row, and makes it the list's one stop for the Tab key. @param {?string} selected */
export function markCall(selected) {
  const stop = [...body.children].find((row) => keyOf(row) === selected) ?? body.firstElementChild;
  for (const row of body.children) {
    row.setAttribute("aria-current", String(keyOf(row) === selected));
    row.setAttribute("tabindex", row === stop ? "0" : "-1");
  }
}

/** @param {(call: string) => void} select @param {() => void} refresh */
export function listenToCalls(select, refresh) {
  /** @param {?Element | undefined} row */
  const choose = (row) => {
    if (!(row instanceof HTMLElement)) return;
    row.focus();
    select(keyOf(row) ?? "");
  };
  /** @param {Event} event */
  const rowOf = ({ target }) => (target instanceof Element ? target.closest("tr") : null);

  find("#finder").oninput = refresh;
  body.onclick = (event) => choose(rowOf(event));
  body.onkeydown = (event) => {
    const row = rowOf(event);
    /** @type {Record<string, ?Element | undefined>} */
    const moves = {
      ArrowDown: row?.nextElementSibling,
      ArrowUp: row?.previousElementSibling,
      Home: body.firstElementChild,
      End: body.lastElementChild,
      Enter: row,
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    choose(moves[event.key]);
    if (event.key === "Enter") find("#detail").focus();
  };
  search.onkeydown = (event) => {
    if (event.key === "ArrowDown") choose(body.firstElementChild);
    else if (event.key === "Escape") search.value = "";
    else return;
    event.preventDefault();
    refresh();
  };
  document.onkeydown = (event) => {
    const isTyping = event.target instanceof HTMLInputElement && event.target.type !== "radio";
    if (isTyping || event.ctrlKey || event.metaKey) return;
    if (event.key === "/") {
      event.preventDefault();
      search.focus();
      search.select();
    } else if (event.key === "Escape") {
      body.querySelector("tr[tabindex='0']")?.closest("tr")?.focus();
    }
  };
}
