// What is shown once: a client's configs, an invitation, an API key.
import { call } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, copyable, fill, h, messageOf } from "./dom.js";
import { time } from "./format.js";

/**
 * @param {string} name
 * @param {string} text
 */
function download(name, text) {
  // With a text type, Android appends ".txt" and the app refuses the file.
  const url = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  h("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

/**
 * @param {string} title
 * @param {...import("./dom.js").Child} content
 */
function showOnce(title, ...content) {
  openDialog(title, (close) => [...content, h("div", { class: "buttons" }, button("Done", close, "primary"))]);
}

/** @param {import("./types.js").Bundle} bundle */
export async function showBundle({ entry, smartvpnConfig, wireguardConfig }) {
  /** @type {{qr?: string, wireguardFileName: string, smartvpnFileName: string, problem?: string}} */
  const files = await call("POST", "config-files", { clientId: entry.clientId, wireguardConfig }).catch((error) => (
    // The keys exist nowhere else, so they are handed over whatever fails.
    { wireguardFileName: "vpn.conf", smartvpnFileName: "vpn.json", problem: messageOf(error) }
  ));
  const code = files.qr
    ? h("img", { class: "qr", src: files.qr, alt: "QR code of the WireGuard config" })
    : h("p", { class: "notice" }, files.problem ?? "This config is too big for a QR code. Use the file.");
  showOnce(`Set up ${entry.clientId}`,
    h("p", { class: "notice" }, "Shown only once: the hub keeps no copy of these keys."),
    h("div", { class: "ways" },
      wireguardConfig && h("section", {},
        h("h3", {}, "WireGuard app"),
        h("p", {}, "Scan the code, or import the file."),
        code,
        button(`Download ${files.wireguardFileName}`, () => download(files.wireguardFileName, wireguardConfig))),
      h("section", {},
        h("h3", {}, "hub connect"),
        h("p", {}, "For computers. It also gets through networks that block WireGuard."),
        copyable(`sudo hub connect ${shellWord(`./${files.smartvpnFileName}`)}`),
        button(`Download ${files.smartvpnFileName}`, () => download(files.smartvpnFileName, `${JSON.stringify(smartvpnConfig, null, 2)}\n`)))));
}

/**
 * Quotes text for a shell, since the user will paste it there.
 * @param {string} text
 */
export const shellWord = (text) => (/^[\w./:@=-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

/**
 * @param {string} name
 * @param {{url: string, expiresAt: string}} invitation
 */
export function showInvitation(name, { url, expiresAt }) {
  const until = h("p");
  fill(until, "Send this link to whoever has the device. It works once, until ", time(expiresAt), ".");
  showOnce(`Invitation for ${name}`, until, copyable(url),
    h("p", {}, "In a browser it gives the WireGuard file and QR code. On a computer, this makes the keys on the device:"),
    copyable(`sudo hub connect ${shellWord(url)}`));
}

/** @param {string} key */
export function showKey(key) {
  showOnce("Your API key", h("p", { class: "notice" }, "Shown only once: the hub keeps just a hash of it."), copyable(key));
}
