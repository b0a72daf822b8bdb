const base = "/sunray-wrkr/v1/";
const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));
const problem = /** @type {HTMLElement} */ (form.querySelector("[role=alert]"));

/** @param {string} name */
const input = (name) => /** @type {HTMLInputElement} */ (form.elements.namedItem(name));

/** @param {string} text In either alphabet. */
const bytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

/** @param {ArrayBuffer} data */
const base64 = (data) => btoa(String.fromCharCode(...new Uint8Array(data)));

/**
 * @template T
 * @param {string} path
 * @param {object} body
 * @returns {Promise<T>}
 */
async function post(path, body) {
  const response = await fetch(base + path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(answer.error ?? `The site answered ${response.status}.`);
  return answer;
}

/** @param {Credential | null} made */
function describe(made) {
  const { id, rawId, type, response } = /** @type {PublicKeyCredential} */ (made);
  const fields = ["clientDataJSON", "attestationObject", "authenticatorData", "signature"].filter((name) => name in response);
  return { id, rawId: base64(rawId), type, response: Object.fromEntries(fields.map((name) => [name, base64(Reflect.get(response, name))])) };
}

async function signIn() {
  const username = input("user").value.trim();
  /** @type {{challenge: string, allowCredentials: {id: string}[], timeout: number}} */
  const { challenge, allowCredentials, timeout } = await post("auth/challenge", { username });
  const credential = describe(await navigator.credentials.get({ publicKey: {
    challenge: bytes(challenge), timeout, userVerification: "required",
    allowCredentials: allowCredentials.map(({ id }) => ({ type: "public-key", id: bytes(id) })),
  } }));
  await post("auth/verify", { username, challenge, credential });
  localStorage.setItem("sunray-user", username);
  // The page stands at the URL that was asked for.
  if (location.pathname.startsWith(base)) location.replace("/");
  else location.reload();
}

async function setUp() {
  const username = input("user").value.trim();
  const token = input("token").value;
  /** @type {{user_id: number, challenge: string}} */
  const { user_id: id, challenge } = await post("setup/validate", { username, token });
  const credential = describe(await navigator.credentials.create({ publicKey: {
    challenge: bytes(challenge), rp: { name: location.hostname },
    user: { id: new TextEncoder().encode(String(id)), name: username, displayName: username },
    pubKeyCredParams: [-7, -8, -257].map((alg) => ({ type: "public-key", alg })),
    authenticatorSelection: { residentKey: "preferred", userVerification: "required" },
  } }));
  await post("setup/register", { username, setup_token: token, credential });
  localStorage.setItem("sunray-user", username);
  location.replace("/");
}

async function signOut() {
  await post("auth/logout", {});
  location.replace("/");
}

// After sleep, the extension's first request can carry an old signature.
function retryStaleSignature() {
  const [navigation] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType("navigation"));
  if (!navigation?.serverTiming.some(({ name }) => name === "stale-signature")) return;
  if (Date.now() - Number(sessionStorage.getItem("sunray-retried")) < 30_000) {
    problem.textContent = "Your browser's signature is out of date. Check this device's clock.";
    return;
  }
  sessionStorage.setItem("sunray-retried", String(Date.now()));
  setTimeout(() => location.reload(), 1000);
}

if (form.id === "setup") {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const name of ["user", "token"]) input(name).value = given.get(name) ?? "";
  history.replaceState(null, "", location.pathname);
} else if (form.id === "login") {
  input("user").value = localStorage.getItem("sunray-user") ?? "";
  retryStaleSignature();
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  problem.textContent = "";
  try {
    await new Map([["login", signIn], ["setup", setUp], ["logout", signOut]]).get(form.id)?.();
  } catch (error) {
    const { name, message } = /** @type {Error} */ (error);
    problem.textContent = name === "NotAllowedError" ? "No passkey was used. Check the name and try again, or ask for a new setup link." : message;
  }
});
