import { base64, keyPair, loadSettings } from "./identity.js";

/** @param {string} selector */
const element = (selector) => /** @type {HTMLInputElement} */ (document.querySelector(selector));
const [user, sites, status] = ["[name=user]", "[name=sites]", "[role=status]"].map(element);

/** @param {string} line */
function parseSite(line) {
  const [, host, bound] = /^(?:https:\/\/)?([\p{L}\d.-]+(?::\d+)?)(?:\/\S*)?(\s+bound)?$/iu.exec(line) ?? [];
  if (!host) throw new Error(`“${line}” is no site. Write it as wiki.example.com; only HTTPS is signed.`);
  return { host: new URL(`https://${host}`).host, bound: Boolean(bound) };
}

async function save() {
  const chosen = sites.value.split("\n").map((line) => line.trim()).filter(Boolean).map(parseSite);
  const origins = chosen.flatMap(({ host }) => ["https", "wss"].map((scheme) => `${scheme}://${new URL(`https://${host}`).hostname}/*`));
  if (origins.length > 0 && !await chrome.permissions.request({ origins })) throw new Error("Nothing was saved, since access to the sites was not allowed.");
  await chrome.storage.local.set({ user: user.value, sites: chosen });
  return "Saved.";
}

element("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  status.textContent = await save().catch((error) => error.message);
});

const saved = await loadSettings();
user.value = saved.user;
sites.value = saved.sites.map(({ host, bound }) => (bound ? `${host} bound` : host)).join("\n");
element("code").textContent = base64(await crypto.subtle.exportKey("spki", (await keyPair()).publicKey));
