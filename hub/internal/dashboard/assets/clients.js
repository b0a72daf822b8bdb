import { call, watchClients } from "./api.js";
import { openCreateDialog } from "./create.js";
import { button, h, heading, refresh, table, toast } from "./dom.js";
import { ago, count, size, stateBadge, transport } from "./format.js";
import { trafficGraph } from "./graph.js";

/** @typedef {import("./types.js").Client} Client */

const pageSize = 50;
const columns = ["Name", "State", "Address", "Transport", "Last seen", "Usage", ""];

// Kept here, so that coming back from a client finds the list as it was.
const view = { search: "", state: "", tag: "", offset: 0 };

/**
 * A button that disables a client, or enables it.
 * @param {Client} client
 */
export function enabledSwitch(client) {
  const element = button("", async () => {
    const verb = client.enabled ? "disable" : "enable";
    update(await call("POST", `clients/${client.id}/${verb}`));
    toast(`${client.clientId} is ${verb}d.`);
  });
  const update = (/** @type {Client} */ now) => {
    client = now;
    const label = client.enabled ? "Disable" : "Enable";
    refresh(element, label);
    element.ariaLabel = `${label} ${client.clientId}`;
  };
  update(client);
  return { element, update };
}

/**
 * Rows are updated in place, so that the keyboard's focus stays where it is.
 * @param {Client} first
 */
function clientRow(first) {
  const link = h("a", { href: `#/clients/${first.id}`, class: "name" });
  const labels = h("div", { class: "labels" });
  const cells = columns.slice(1, -1).map((label) => h("td", { "data-label": label }));
  const toggle = enabledSwitch(first);
  return {
    element: h("tr", {}, h("td", { class: "lead" }, link, labels), ...cells, h("td", { class: "action" }, toggle.element)),
    /** @param {Client} client */
    update(client) {
      const { status } = client;
      refresh(link, client.clientId);
      refresh(labels,
        client.ownerName && h("span", { class: "tag owner" }, `@${client.ownerName}`),
        ...(client.tags ?? []).map((tag) => h("span", { class: "tag" }, tag)),
        client.description && h("span", { class: "muted" }, client.description));
      [
        stateBadge(client),
        h("code", {}, client.assignedIp),
        transport(status.transport) || "–",
        status.online ? "Now" : ago(status.lastSeen),
        size(status.bytesSent + status.bytesReceived),
      ].forEach((content, i) => refresh(cells[i], content));
      toggle.update(client);
    },
  };
}

function clientTable() {
  const body = h("tbody");
  /** @type {Map<string, ReturnType<typeof clientRow>>} */
  let rows = new Map();
  return {
    element: table(columns, body),
    /** @param {Client[]} clients */
    update(clients) {
      const earlier = rows;
      rows = new Map(clients.map((client) => [client.id, earlier.get(client.id) ?? clientRow(client)]));
      for (const [id, row] of earlier) if (!rows.has(id)) row.element.remove();
      clients.forEach((client, i) => {
        const row = rows.get(client.id);
        row?.update(client);
        if (row && body.children[i] !== row.element) body.insertBefore(row.element, body.children[i] ?? null);
      });
    },
  };
}

/** @param {() => void} changed */
function filters(changed) {
  const option = (/** @type {string} */ value, /** @type {string} */ label) => h("option", { value }, label);
  const search = h("input", { type: "search", placeholder: "Search name, address or tag", "aria-label": "Search clients" });
  const state = h("select", { "aria-label": "State" }, option("", "Any state"), option("online", "Online"), option("offline", "Offline"), option("disabled", "Disabled"));
  const tag = h("select", { "aria-label": "Tag" });
  search.value = view.search;
  state.value = view.state;
  const element = h("div", { class: "filters", role: "search" }, search, state, tag);
  let typing = 0;
  element.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      Object.assign(view, { search: search.value.trim(), state: state.value, tag: tag.value, offset: 0 });
      changed();
    }, 200);
  });
  return {
    element,
    /** @param {string[]} tags */
    offerTags(tags) {
      const chosen = tag.length > 0 ? tag.value : view.tag;
      refresh(tag, option("", "Any tag"), ...[...new Set([...tags, chosen])].filter(Boolean).map((name) => option(name, name)));
      tag.value = chosen;
      tag.hidden = tag.length === 1;
    },
  };
}

/** @param {import("./types.js").Me} me */
function emptyState(me) {
  return h("section", { class: "card empty" },
    h("h2", {}, "No clients yet"),
    h("p", {}, "A client is one device: a phone, a laptop, a server. Add one, then scan its QR code with the WireGuard app or run its config with hub connect."),
    button("Add your first client", () => openCreateDialog(me), "primary"),
    me.role === "admin" && h("p", { class: "muted" }, "Moving from wg-easy or PiVPN? ", h("code", {}, "hub import FILE"), " keeps every device's config working."));
}

/** @param {import("./types.js").Page} page */
export function clientsPage({ me, signal }) {
  const graph = trafficGraph();
  const list = clientTable();
  const figures = h("div", { class: "figures" });
  const range = h("span", { class: "muted", role: "status" });
  let watching = new AbortController();
  const watch = () => {
    watching.abort();
    watching = new AbortController();
    watchClients({ ...view, limit: pageSize }, AbortSignal.any([signal, watching.signal]), show);
  };
  const turn = (/** @type {number} */ pages) => () => {
    view.offset = Math.max(0, view.offset + pages * pageSize);
    watch();
  };
  const [previous, next] = [button("Previous", turn(-1)), button("Next", turn(1))];
  const filter = filters(watch);
  const empty = h("div", { hidden: true }, emptyState(me));
  const full = h("div", { hidden: true },
    h("section", { class: "card overview" }, figures, graph.element),
    h("section", { class: "card clients" }, filter.element, list.element, h("footer", { class: "pager" }, range, previous, next)));

  /** @param {import("./types.js").ClientPage} page */
  function show({ clients, total, summary }) {
    if (clients.length === 0 && view.offset > 0) return turn(-1)();
    full.hidden = summary.registered === 0;
    empty.hidden = !full.hidden;
    const figure = (/** @type {string} */ value, /** @type {string} */ label) => h("p", {}, h("strong", {}, value), label);
    refresh(figures,
      figure(count(summary.online), "online"),
      figure(count(summary.registered), me.maxClients === undefined ? "registered" : `of ${me.maxClients} allowed`),
      figure(size(summary.bytesSent + summary.bytesReceived), "in all"));
    graph.add(summary);
    filter.offerTags(summary.tags);
    list.update(clients);
    refresh(range, total === 0 ? "No client matches." : `${count(view.offset + 1)}–${count(view.offset + clients.length)} of ${count(total)}`);
    previous.hidden = next.hidden = total <= pageSize;
    previous.disabled = view.offset === 0;
    next.disabled = view.offset + pageSize >= total;
  }

  watch();
  return [heading("Clients", button("Add client", () => openCreateDialog(me), "primary")), empty, full];
}
