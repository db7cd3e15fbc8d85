// Requests to the gateway, with the token if there is one.

const TOKEN = "floorcast-token";
/** A gateway that takes longer counts as lost. */
const PATIENCE_MS = 5000;
/** The status given to a cluster's redirect, which the page may not follow to another origin. */
export const ELSEWHERE = 307;

/** An answer that is not a success. */
export class Refusal extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @param {unknown} error @returns {number} 0 if there was no answer. */
export const statusOf = (error) => (error instanceof Refusal ? error.status : 0);

/** @param {unknown} error */
export const explain = (error) =>
  error instanceof Refusal ? error.message : "the gateway did not answer";

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @param {string} token */
export const keepToken = (token) => sessionStorage.setItem(TOKEN, token);

export const forgetToken = () => sessionStorage.removeItem(TOKEN);

/** @param {string} call */
export const callPath = (call) => `/v1/calls/${encodeURIComponent(call)}`;

/** @param {string} path @param {RequestInit} [options] */
export async function request(path, options = {}) {
  const response = await fetch(path, {
    signal: AbortSignal.timeout(PATIENCE_MS),
    ...options,
    headers: {
      ...options.headers,
      ...(hasToken() && { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` }),
    },
    cache: "no-store",
    redirect: "manual",
  });
  if (response.type === "opaqueredirect") {
    throw new Refusal(ELSEWHERE, "another node of the cluster holds it");
  }
  if (!response.ok) {
    const problem = await response.json().catch(() => null);
    throw new Refusal(response.status, problem?.detail ?? `status ${response.status}`);
  }
  return response;
}

/** @template T @param {string} path @returns {Promise<T>} */
export const get = async (path) => (await request(path)).json();

/** @param {string} path @param {object} body */
export async function post(path, body) {
  const headers = { "Content-Type": "application/json" };
  await (await request(path, { method: "POST", headers, body: JSON.stringify(body) })).text();
}
