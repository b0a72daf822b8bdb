// What the rules would do to a flow, and what they did to packets.
import { call } from "./api.js";
import { fill, form, h, plainTable } from "./dom.js";
import { grid, textField, valuesOf } from "./fields.js";
import { count, time } from "./format.js";

/**
 * @param {string} id
 * @param {import("./fields.js").Field[]} rules The editor's, which count even before they are saved.
 */
export function checker(id, rules) {
  const probe = [
    textField("target", "Destination", "", { required: true, placeholder: "10.0.5.7:443", hint: "An address or a client, then :PORT and /udp if need be." }),
    textField("from", "Connecting from", "", { placeholder: "Optional" }),
  ];
  const answer = h("p", { class: "verdict", role: "status" });
  const ask = async () => {
    fill(answer);
    const unsaved = rules.some((field) => field.changed());
    const draft = Object.fromEntries(rules.map((field) => [field.name, field.value() ?? []]));
    const { target, from } = valuesOf(probe);
    /** @type {{allowed: boolean, explanation: string}} */
    const decision = await call("POST", `clients/${id}/check`, { target, from: from ?? undefined, rules: unsaved ? draft : undefined });
    fill(answer,
      h("span", { class: `state ${decision.allowed ? "good" : "bad"}` }, decision.allowed ? "Passes" : "Blocked"),
      ` ${decision.explanation}${unsaved ? " (with the rules as typed, which are not saved yet)" : ""}`);
  };
  return h("section", { class: "checker" }, h("h3", {}, "Would this pass?"), form([grid(probe)], [h("button", {}, "Check"), answer], ask));
}

/** @type {Record<string, string>} */
const reasons = {
  denied: "A deny rule matched",
  "not-allowed": "No allow rule matched",
  "flow-revoked": "Its connection is no longer allowed",
  unsolicited: "Not a reply to this client",
  "forged-source": "Not this client's address",
  "wrong-place": "Connected from a refused address",
  revoked: "Its session had ended",
  "reserved-address": "Loopback, link-local or multicast",
  management: "The hub's own management port",
  "no-route": "No client has that address",
  offline: "The other client is offline",
  "too-big": "Larger than the MTU",
  "rate-limit": "Over the rate limit",
  "uplink-full": "The hub's uplink was full",
  "queue-full": "The client read too slowly",
};

/** @param {import("./types.js").ClientStatus} status */
export function dropTable({ drops, recentDrops = [] }) {
  const totals = Object.entries(drops).map(([reason, packets]) => `${count(packets)} ${reason}`);
  if (totals.length === 0) return [h("p", { class: "muted" }, "No packet has been dropped since the hub started.")];
  return [
    recentDrops.length > 0 && plainTable(["Last", "Packet", "Reason", "Packets"], recentDrops.map((drop) => [
      time(drop.time),
      h("code", {}, `${drop.protocol} ${drop.source} → ${drop.destination}`),
      (reasons[drop.reason] ?? drop.reason) + (drop.rule ? `: ${drop.rule}` : ""),
      count(drop.count),
    ])),
    h("p", { class: "muted" }, `Since the hub started: ${totals.join(", ")}.`),
  ];
}
