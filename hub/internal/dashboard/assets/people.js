import { call } from "./api.js";
import { confirmThen } from "./dialog.js";
import { button, card, fill, form, h, heading, plainTable, toast } from "./dom.js";
import { grid, limitFields, numberField, ruleFields, valuesOf } from "./fields.js";
import { ago, count } from "./format.js";

/** @typedef {import("./types.js").User} User */

/**
 * @param {User} user
 * @param {() => Promise<void>} reload
 */
function userActions(user, reload) {
  const path = `users/${user.id}`;
  const suspend = () => confirmThen(`Suspend ${user.username}?`, "Their clients, key and sessions are cut off until you resume them.",
    "Suspend", () => call("POST", `${path}/suspend`).then(reload));
  const remove = () => confirmThen(`Delete ${user.username}?`, "Their clients are removed and their history is made anonymous. This cannot be undone.",
    "Delete", () => call("DELETE", path).then(reload));
  return h("div", { class: "buttons" },
    user.suspended ? button("Resume", () => call("POST", `${path}/resume`).then(reload)) : button("Suspend", suspend),
    button("Delete", remove, "danger"));
}

/** @param {import("./types.js").Me} me */
async function userList(me) {
  const list = h("div");
  const load = async () => {
    /** @type {{users: User[]}} */
    const { users } = await call("GET", "users");
    fill(list, plainTable(["Name", "Role", "Clients", "Last sign-in", ""], users.map((user) => [
      h("span", {}, h("span", { class: "name" }, user.username), h("span", { class: "labels muted" }, user.email)),
      user.suspended ? h("span", { class: "state bad" }, "Suspended") : user.role === "admin" ? "Admin" : "Member",
      count(user.clients),
      ago(user.lastSignIn),
      user.id !== me.id && userActions(user, load),
    ])));
  };
  await load();
  return card("Users", list, h("p", { class: "muted" }, "People appear here when they first sign in. The hub's settings say who may, and who is an admin."));
}

async function memberPolicy() {
  /** @type {import("./types.js").Policy & {maxClients: number}} */
  const policy = await call("GET", "member-policy");
  const fields = [...ruleFields(policy), ...limitFields(policy), numberField("maxClients", "Clients for each member", policy.maxClients, 1, "")];
  return card("Policy for members' clients",
    h("p", { class: "muted" }, "Members cannot change these. They reach each other's clients only where a rule names them."),
    form([grid(fields)], [h("button", { class: "primary" }, "Save policy")], async () => {
      const merged = Object.entries({ ...policy, ...valuesOf(fields) });
      await call("PUT", "member-policy", Object.fromEntries(merged.filter(([, value]) => value !== null)));
      toast("Saved, and in force.");
    }));
}

/** @param {import("./types.js").Page} page */
export async function peoplePage({ me }) {
  return [heading("People"), await userList(me), await memberPolicy()];
}
