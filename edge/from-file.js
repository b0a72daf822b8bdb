// The worker that runs from gate.yaml alone: signed headers and exceptions, and no hub.
import { parse } from "yaml";
import text from "./gate.yaml";
import { domainOf, failingClosed, forward, refusal, sha256 } from "./forward.js";
import { decide } from "./policy.js";

/**
 * @typedef {{type: string, name?: string, value?: string, sha256?: string, cidrs?: string[]}} Auth
 *
 * @typedef {object} Host
 * @property {string} domain
 * @property {string} [backend]
 * @property {boolean} [protected]
 * @property {boolean} [bind_signature]
 * @property {string[]} [authorized_users]
 * @property {string[]} [allowed_ips]
 * @property {{pattern: string, auth: Auth}[]} [allowed_paths]
 *
 * @typedef {{version: number, users?: Record<string, {pubkey?: string, pubkeys?: string[]} | null>, hosts?: Host[]}} File
 */

const windowSeconds = 30;
const hostFields = ["domain", "backend", "protected", "bind_signature", "authorized_users", "allowed_ips", "allowed_paths"];
const fieldPrime = 2n ** 255n - 19n;
/** @type {File} */
const file = parse(text);

/** @param {string} encoded In either alphabet. */
const bytes = (encoded) => Uint8Array.from(atob(encoded.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

/**
 * Anyone can sign for such a key. Its y is 0, ±1, or a root of d·y⁴ + 2y² − 1, with d = −121665/121666.
 * @param {Uint8Array} key
 */
function hasSmallOrder(key) {
  const y = BigInt.asUintN(255, key.reduceRight((sum, byte) => sum * 256n + BigInt(byte), 0n));
  return y * (y ** 2n - 1n) * (121666n * (2n * y ** 2n - 1n) - 121665n * y ** 4n) % fieldPrime === 0n;
}

/**
 * @param {string} keyText SPKI or 32 bytes in base64, among comment lines.
 * @param {string} signature
 * @param {string} signed
 */
async function verifies(keyText, signature, signed) {
  try {
    const data = bytes(keyText.replace(/^\s*(#|-----).*$/gm, ""));
    if (hasSmallOrder(data.slice(-32))) return false;
    const key = await crypto.subtle.importKey(data.length === 32 ? "raw" : "spki", data, "Ed25519", false, ["verify"]);
    return await crypto.subtle.verify("Ed25519", key, bytes(signature), new TextEncoder().encode(signed));
  } catch {
    return false;
  }
}

/**
 * @param {Host} host
 * @param {Request} request
 */
async function signer(host, request) {
  const [, given = "", time, signature] = /^([^:]+):(\d{1,12}):([^:]+)$/.exec(request.headers.get("X-MPY-SUNRAY") ?? "") ?? [];
  const isGiven = (/** @type {string} */ other) => other.toLowerCase() === given.toLowerCase();
  const [name, user] = Object.entries(file.users ?? {}).find(([other]) => isGiven(other)) ?? [];
  if (!name || !host.authorized_users?.some(isGiven) || !(Math.abs(Math.floor(Date.now() / 1000) - Number(time)) <= windowSeconds)) return undefined;
  const signed = [given, time, ...(host.bind_signature ? [domainOf(request)] : [])].join(":");
  for (const key of [user?.pubkey ?? "", ...user?.pubkeys ?? []]) if (await verifies(key, signature, signed)) return { name };
  return undefined;
}

/**
 * @param {{pattern: string, auth: Auth}} path
 * @returns {import("./policy.js").Exception}
 */
function exception({ pattern, auth }) {
  const [patterns, type] = [[pattern], auth.type.toLowerCase()];
  const hasSecret = Boolean(auth.value || auth.sha256);
  if (type === "open" && !hasSecret && !auth.cidrs) return { patterns };
  if (type === "cidr" && !hasSecret) return { patterns, cidrs: auth.cidrs ?? [] };
  if (!["header", "query_param"].includes(type) || !hasSecret || auth.cidrs) throw new Error(`gate.yaml has an unclear rule for ${pattern}`);
  // Comparing hashes tells nothing of the secret by its timing.
  const accepts = async (/** @type {string} */ secret) => {
    const wanted = auth.sha256?.toLowerCase() ?? await sha256(String(auth.value));
    return await sha256(secret) === wanted || await sha256(secret.replace(/^Bearer /, "")) === wanted;
  };
  return { patterns, token: { [type === "header" ? "header" : "param"]: auth.name, accepts } };
}

export default failingClosed(async (request) => {
  if (file.version !== 1) throw new Error("gate.yaml is not of version 1");
  const host = file.hosts?.find(({ domain }) => domain.toLowerCase().replace(/\.$/, "") === domainOf(request));
  if (!host) return refusal(404);
  const unknown = Object.keys(host).find((field) => !hostFields.includes(field));
  if (unknown) throw new Error(`gate.yaml has the unknown field ${unknown}`);
  const site = {
    backend: host.backend,
    exceptions: [{ patterns: ["/**"], cidrs: host.protected === false ? undefined : host.allowed_ips ?? [] }, ...(host.allowed_paths ?? []).map(exception)],
    identify: () => signer(host, request),
  };
  const { status, visitor } = await decide(site, request);
  return status === 200 ? forward(site, request, visitor) : refusal(status);
});
