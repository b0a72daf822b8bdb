import { call } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, form, h } from "./dom.js";
import { changes, expiryField, grid, limitFields, ruleFields, textField } from "./fields.js";
import { showBundle, showInvitation } from "./handover.js";

/** @param {import("./types.js").Me} me */
export function openCreateDialog(me) {
  const name = textField("clientId", "Name", "", { required: true, placeholder: "alice-laptop" });
  const about = [name, textField("description", "Description", "", { placeholder: "Optional" })];
  const policy = me.role === "admin" ? [...ruleFields({}), ...limitFields({}), expiryField()] : [];
  // Enter presses the first submit button.
  const create = h("button", { class: "primary" }, "Create");
  const invite = h("button", { title: "Makes a one-time link; the device gets its keys from there" }, "Invite by link");
  openDialog("Add a client", (close) => [
    form(
      [grid(about), policy.length > 0 && h("details", {}, h("summary", {}, "Rules and limits"), grid(policy))],
      [create, invite, button("Cancel", close)],
      async ({ submitter }) => {
        const change = changes([...about, ...policy]);
        if (submitter === invite) {
          /** @type {{url: string, expiresAt: string}} */
          const invitation = await call("POST", "invitations", { ...change, onlyNew: true });
          close();
          showInvitation(String(name.value()), invitation);
          return;
        }
        /** @type {import("./types.js").Bundle} */
        const bundle = await call("POST", "clients", change);
        close();
        await showBundle(bundle);
      }),
  ]);
}
