// The hub's worker API, and what may be remembered of its answers.

/** @typedef {{HUB_URL: string, WORKER_NAME: string, WORKER_KEY: string}} Env */

const maxRemembered = 10_000;
/** @type {Map<string, {until: number, value: unknown}>} */
const remembered = new Map();

/** An answer of the hub that is no success. */
export class Refused extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {Env} env
 * @param {string} path
 */
export const routeOf = (env, path) => `${env.HUB_URL.replace(/\/$/, "")}/sunray-srvr/v1/${path}`;

/**
 * @template T
 * @param {Env} env
 * @param {string} path
 * @param {object} body
 * @returns {Promise<T>}
 */
export async function call(env, path, body) {
  const response = await fetch(routeOf(env, path), {
    method: "POST", body: JSON.stringify(body), redirect: "manual", signal: AbortSignal.timeout(10_000),
    headers: {
      Authorization: `Bearer ${env.WORKER_KEY}`, "X-Worker-ID": env.WORKER_NAME, "X-Worker-Version": "1",
      Accept: "application/vnd.sunray.v1+json", "Content-Type": "application/json",
    },
  });
  const answer = await response.json();
  if (response.ok) return answer;
  // A worker that lost its key or its host must not go on from memory.
  if (response.status === 401 || answer.code === "HOST_NOT_SERVED") remembered.clear();
  throw new Refused(response.status, answer.error);
}

/**
 * Returns what load gave before, while that is fresh.
 * @template T
 * @param {string} key
 * @param {() => Promise<T>} load
 * @param {(value: T) => number} seconds For how long to keep it.
 * @returns {Promise<T>}
 */
export async function cached(key, load, seconds) {
  const known = remembered.get(key);
  if (known && Date.now() < known.until) return /** @type {T} */ (known.value);
  const [asked, value] = [Date.now(), await load()];
  if (remembered.size >= maxRemembered) remembered.clear();
  if (seconds(value) > 0) remembered.set(key, { until: asked + seconds(value) * 1000, value });
  return value;
}

/** @param {string} key */
export const forget = (key) => remembered.delete(key);
