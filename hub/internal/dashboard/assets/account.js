import { call } from "./api.js";
import { confirmThen } from "./dialog.js";
import { button, card, copyable, facts, fill, form, h, heading, plainTable } from "./dom.js";
import { grid, textField } from "./fields.js";
import { time } from "./format.js";
import { shellWord, showKey } from "./handover.js";

/** @param {import("./types.js").Key} key */
const masked = (key) => h("code", {}, `${key.prefix}${"•".repeat(16)}`);

/** @param {import("./types.js").Me} me */
function ownKey(me) {
  const shown = h("div");
  const show = () => fill(shown, me.apiKey ? facts([["Key", masked(me.apiKey)], ["Made", time(me.apiKey.createdAt)]]) : h("p", {}, "You have no key."));
  const regenerate = () => confirmThen("Make a new API key?", "The present key stops working at once.", "Regenerate", async () => {
    /** @type {{key: string}} */
    const { key } = await call("POST", "me/key");
    showKey(key);
    Object.assign(me, await call("GET", "me"));
    show();
  });
  show();
  return card("Your API key", shown, usage(), h("div", { class: "buttons" }, button("Regenerate key", regenerate)));
}

function usage() {
  const url = new URL(".", location.href).href;
  return h("div", {},
    h("p", {}, "Send it as ", h("code", {}, "x-api-key"), ", or use the command line from anywhere:"),
    copyable(`HUB_API_KEY=ac_… hub --url ${shellWord(url)} client list`));
}

async function scriptKeys() {
  const list = h("div");
  const load = async () => {
    /** @type {{keys: import("./types.js").Key[]}} */
    const { keys } = await call("GET", "apikeys");
    fill(list, keys.length > 0 && plainTable(["Name", "Key", "Made", ""], keys.map((key) => [
      key.name, masked(key), time(key.createdAt),
      button("Revoke", () => confirmThen(`Revoke ${key.name}?`, "Scripts that use it stop working at once.", "Revoke",
        () => call("DELETE", `apikeys/${encodeURIComponent(key.name ?? "")}`).then(load)), "danger"),
    ])));
  };
  await load();
  const name = textField("name", "Name of a new key", "", { required: true, placeholder: "backup-script" });
  return card("Keys for scripts", h("p", { class: "muted" }, "Each has an admin's rights."), list,
    form([grid([name])], [h("button", {}, "Create key")], async ({ target }) => {
      /** @type {{key: string}} */
      const { key } = await call("POST", "apikeys", { name: name.value() });
      if (target instanceof HTMLFormElement) target.reset();
      showKey(key);
      await load();
    }));
}

function deletion() {
  const confirm = () => confirmThen("Delete your account?", "Your clients, key and sessions stop working at once, and your name leaves the history. This cannot be undone.",
    "Delete account", async () => {
      await call("DELETE", "me");
      location.assign("./");
    });
  return button("Delete account", confirm, "danger");
}

/** @param {import("./types.js").Page} page */
export async function accountPage({ me }) {
  const team = me.mode === "team";
  const signOut = h("form", { method: "post", action: "auth/signout" }, h("button", {}, "Sign out"));
  return [
    heading("Account", signOut),
    card("Profile",
      facts([["Name", me.username], ["E-mail", me.email], ["Role", me.role === "admin" ? "Admin" : "Member"]]),
      team ? h("div", { class: "buttons" }, deletion())
        : h("p", { class: "muted" }, "This hub has one user, on this machine only. With GitHub or OIDC sign-in set up, a team can manage its own clients.")),
    team && ownKey(me),
    me.role === "admin" && await scriptKeys(),
  ];
}
