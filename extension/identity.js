/** @typedef {{user: string, sites: {host: string, bound: boolean}[]}} Settings */

/** @returns {Promise<Settings>} */
export const loadSettings = () => chrome.storage.local.get({ user: "", sites: [] });

/** @param {ArrayBuffer} data */
export const base64 = (data) => btoa(String.fromCharCode(...new Uint8Array(data)));

/**
 * @template T
 * @param {IDBRequest<T>} request
 * @returns {Promise<T>}
 */
const result = (request) => new Promise((resolve, reject) => {
  request.onsuccess = () => resolve(request.result);
  request.onerror = () => reject(request.error);
});

/**
 * Returns this browser's keys, and makes them the first time. No script can read the private one.
 * @returns {Promise<CryptoKeyPair>}
 */
export const keyPair = async () => navigator.locks.request("keys", async () => {
  const opening = indexedDB.open("identity");
  opening.onupgradeneeded = () => opening.result.createObjectStore("keys");
  const database = await result(opening);
  const keys = () => database.transaction("keys", "readwrite", { durability: "strict" }).objectStore("keys");
  if (!await result(keys().count("pair"))) {
    const made = await crypto.subtle.generateKey("Ed25519", false, ["sign", "verify"]);
    await result(keys().add(made, "pair"));
  }
  return result(keys().get("pair"));
});
