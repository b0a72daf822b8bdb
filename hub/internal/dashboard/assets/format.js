import { h } from "./dom.js";

/**
 * @param {number} value
 * @param {string[]} units Each a thousand times the one before.
 */
function scaled(value, units) {
  let step = 0;
  for (; value >= 999.5 && step < units.length - 1; step++) value /= 1000;
  return `${value.toLocaleString("en", { maximumFractionDigits: value < 10 && step > 0 ? 1 : 0 })}\u00a0${units[step]}`;
}

/** @param {number} bytes */
export const size = (bytes) => scaled(bytes, ["B", "kB", "MB", "GB", "TB", "PB"]);

/** @param {number} bytesPerSecond */
export const rate = (bytesPerSecond) => scaled(bytesPerSecond * 8, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);

/** @param {number} value */
export const count = (value) => value.toLocaleString("en");

const withZone = new Intl.DateTimeFormat(undefined, {
  year: "numeric", month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", timeZoneName: "short",
});

export const zone = withZone.resolvedOptions().timeZone;

/** @param {string} instant */
export const time = (instant) => h("time", { datetime: instant }, withZone.format(new Date(instant)));

const relative = new Intl.RelativeTimeFormat("en");

/**
 * How long ago, with the exact time as its title.
 * @param {string} [instant]
 */
export function ago(instant) {
  if (!instant) return "Never";
  const minutes = Math.floor((Date.now() - Date.parse(instant)) / 60_000);
  /** @type {[Intl.RelativeTimeFormatUnit, number][]} */
  const units = [["day", 24 * 60], ["hour", 60], ["minute", 1]];
  const unit = units.find(([, length]) => minutes >= length);
  const text = unit ? relative.format(-Math.floor(minutes / unit[1]), unit[0]) : "Just now";
  return h("time", { datetime: instant, title: withZone.format(new Date(instant)) }, text);
}

/** @type {Record<string, string>} */
const transports = { quic: "QUIC", websocket: "WebSocket", wireguard: "WireGuard" };

/** @param {string} [name] */
export const transport = (name = "") => transports[name] ?? name;

/** @param {import("./types.js").Client} client */
export function stateBadge(client) {
  const [label, tone] = stateOf(client);
  return h("span", { class: `state ${tone}` }, label);
}

/**
 * @param {import("./types.js").Client} client
 * @returns {[string, string]}
 */
function stateOf(client) {
  if (!client.enabled) return ["Disabled", "bad"];
  if (client.status.online) return ["Online", "good"];
  if (client.expiresAt && Date.parse(client.expiresAt) <= Date.now()) return ["Expired", "warn"];
  if (client.quotaBytes && client.status.monthBytes >= client.quotaBytes) return ["Over quota", "warn"];
  if (!client.publicKey && !client.wgPublicKey) return ["Invited", "idle"];
  return ["Offline", "idle"];
}
