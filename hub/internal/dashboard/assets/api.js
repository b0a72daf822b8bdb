// Paths are relative, so that the dashboard works under a reverse proxy's prefix.
const base = "api/v1/";

/** @typedef {Record<string, string | number | undefined>} Query */

/**
 * @param {string} path
 * @param {Query} query Empty values are left out.
 */
export function withQuery(path, query) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return pairs.length > 0 ? `${path}?${new URLSearchParams(pairs)}` : path;
}

/**
 * @template T
 * @param {"GET" | "POST" | "PUT" | "PATCH" | "DELETE"} method
 * @param {string} path
 * @param {unknown} [body]
 * @returns {Promise<T>}
 */
export async function call(method, path, body) {
  const content = body === undefined ? {} : { headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(base + path, { method, ...content }).catch(() => {
    throw new Error("The hub did not answer. Check that it is running, and try again.");
  });
  if (response.status === 401) location.assign("./");
  const answer = await response.json().catch(() => undefined);
  if (response.ok) return answer;
  /** @type {{location: string, message: string}[]} */
  const details = answer?.errors ?? [];
  const cause = answer?.detail ?? `The hub answered ${response.status}.`;
  throw new Error([cause, ...details.map((detail) => `${detail.location}: ${detail.message}`)].join("; "));
}

/**
 * Calls show with a page of clients about once a second, until the signal aborts.
 * @param {Query} query
 * @param {AbortSignal} signal
 * @param {(page: import("./types.js").ClientPage) => void} show
 */
export function watchClients(query, signal, show) {
  /** @type {EventSource | undefined} */
  let source;
  const setLost = (/** @type {boolean} */ lost) => document.getElementById("lost")?.toggleAttribute("hidden", !lost);
  const connect = () => {
    source?.close();
    // A browser has only six connections to a host, and hidden tabs need none.
    if (signal.aborted || document.hidden) return;
    source = new EventSource(withQuery(`${base}events/stream`, query));
    source.addEventListener("clients", (event) => {
      setLost(false);
      show(JSON.parse(event.data));
    });
    source.addEventListener("error", () => {
      setLost(true);
      source?.close();
      // An EventSource does not say why it failed. If the session has ended, this call leaves the page.
      setTimeout(() => call("GET", "me").then(connect, connect), 2000);
    });
  };
  document.addEventListener("visibilitychange", connect, { signal });
  signal.addEventListener("abort", () => {
    setLost(false);
    source?.close();
  });
  connect();
}
