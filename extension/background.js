// A rule can hold only a fixed value, so it is signed anew every 30 seconds, which is an alarm's shortest period.
import { base64, keyPair, loadSettings } from "./identity.js";

// Good from 15 seconds ago to 45 from now, which leaves room for a late alarm.
const leadSeconds = 15;

const refresh = () => navigator.locks.request("rules", async () => {
  const [{ user, sites }, { privateKey }] = await Promise.all([loadSettings(), keyPair()]);
  const claim = `${user}:${Math.floor(Date.now() / 1000) + leadSeconds}`;
  /** @type {chrome.declarativeNetRequest.Rule[]} */
  const addRules = [];
  for (const { host, bound } of user ? sites : []) {
    const signed = bound ? `${claim}:${new URL(`https://${host}`).hostname}` : claim;
    const value = `${claim}:${base64(await crypto.subtle.sign("Ed25519", privateKey, new TextEncoder().encode(signed)))}`;
    for (const scheme of ["https", "wss"]) {
      addRules.push({
        id: addRules.length + 1,
        action: { type: "modifyHeaders", requestHeaders: [{ header: "X-MPY-SUNRAY", operation: "set", value }] },
        // The anchor keeps subdomains out. Without the list, pages themselves would be left out.
        condition: { urlFilter: `|${scheme}://${host}/`, resourceTypes: Object.values(chrome.declarativeNetRequest.ResourceType) },
      });
    }
  }
  // Session rules never reach the disk.
  const old = await chrome.declarativeNetRequest.getSessionRules();
  await chrome.declarativeNetRequest.updateSessionRules({ removeRuleIds: old.map(({ id }) => id), addRules });
  if (!await chrome.alarms.get("refresh")) await chrome.alarms.create("refresh", { periodInMinutes: 0.5 });
});

chrome.alarms.onAlarm.addListener(refresh);
chrome.runtime.onStartup.addListener(refresh);
chrome.storage.onChanged.addListener(refresh);
// A tab has a url only on the sites that the user has allowed.
chrome.tabs.onUpdated.addListener((_id, { status }, { url }) => { if (url && status === "loading") void refresh(); });
chrome.action.onClicked.addListener(() => chrome.runtime.openOptionsPage());
void refresh();
