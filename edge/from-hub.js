// The worker that asks a hub: passkeys, sessions, signed headers and exceptions.
import { cached, call, forget, Refused, routeOf } from "./api.js";
import { cookie, domainOf, failingClosed, forward, refusal, sessionCookie, sha256, wafCookie } from "./forward.js";
import { addressOf, decide, isForged } from "./policy.js";

/**
 * @typedef {import("./api.js").Env} Env
 * @typedef {{valid: boolean, username: string, user_id: number, expires_at: string}} Validation
 * @typedef {{name: string, header_name?: string, param_name?: string}} Token
 *
 * @typedef {object} Host
 * @property {string} domain
 * @property {string} backend
 * @property {number} session_duration_s
 * @property {boolean} bypass_waf_for_authenticated
 * @property {number} waf_bypass_revalidation_s
 * @property {{public_patterns: string[], cidr_rules: {patterns: string[], cidrs: string[]}[], token_rules: {patterns: string[], tokens: Token[]}[]}} exceptions_tree
 */

const prefix = "/sunray-wrkr/v1/";
const [configSeconds, tokenSeconds, sessionSeconds] = [300, 3600, 30];

/**
 * @param {Env} env
 * @param {string} hostname
 */
const hostFor = (env, hostname) => cached(`config_${hostname}`, async () => {
  /** @type {{host: Host}} */
  const { host } = await call(env, "config/register", { hostname });
  if (!host.session_duration_s || !host.waf_bypass_revalidation_s) throw new Error(`Host ${hostname} lacks a timing field in its configuration`);
  console.info(`Config updated for host ${hostname}: session_duration_s=${host.session_duration_s}, waf_bypass_revalidation_s=${host.waf_bypass_revalidation_s}`);
  return host;
}, () => configSeconds);

/**
 * @param {Env} env
 * @param {Host} host
 * @returns {import("./policy.js").Site}
 */
function siteOf(env, { domain, backend, exceptions_tree: tree }) {
  /** @type {(kind: string, body: object) => Promise<Validation>} */
  const validate = (kind, body) => call(env, `${kind}/validate`, { host_domain: domain, ...body });
  const tokenOf = (/** @type {Token} */ { name, header_name: header, param_name: param }) => ({
    header, param,
    accepts: async (/** @type {string} */ token) => (await cached(`token_${await sha256(`${domain} ${name} ${token}`)}`,
      () => validate("tokens", { token_name: name, token }), ({ valid }) => (valid ? tokenSeconds : 0))).valid === true,
  });
  return {
    backend,
    exceptions: [
      { patterns: tree.public_patterns },
      ...tree.cidr_rules.map(({ patterns, cidrs }) => ({ patterns, cidrs: cidrs ?? [] })),
      ...tree.token_rules.flatMap(({ patterns, tokens }) => tokens.map((token) => ({ patterns, token: tokenOf(token) }))),
    ],
    async identify(request) {
      const [id, signature] = [cookie(request, sessionCookie), request.headers.get("X-MPY-SUNRAY")];
      let known = id ? await cached(`session_${domain}_${id}`,
        () => validate("sessions", { session_id: id, ip_address: addressOf(request), user_agent: request.headers.get("User-Agent") }),
        ({ valid, expires_at: end }) => (valid ? Math.min(sessionSeconds, (Date.parse(end) - Date.now()) / 1000) : 0)) : undefined;
      if (!known?.valid && signature) known = await validate("signatures", { signature });
      return known?.valid === true ? { name: known.username, id: known.user_id } : undefined;
    },
  };
}

/**
 * @param {Response} response
 * @param {string} name
 * @param {string} value
 * @param {number} seconds
 */
function withCookie(response, name, value, seconds) {
  response.headers.append("Set-Cookie", `${name}=${value}; Path=/; Max-Age=${seconds}; Secure; HttpOnly; SameSite=Lax`);
  return response;
}

/**
 * Renews the WAF bypass cookie once half of its time is gone, or the address or browser changes. It opens nothing here.
 * @param {Env} env
 * @param {Host} host
 * @param {Request} request
 * @param {Response} response
 */
async function keepWAFCookie(env, { waf_bypass_revalidation_s: seconds }, request, response) {
  const encoder = new TextEncoder();
  const key = await crypto.subtle.importKey("raw", encoder.encode(env.WORKER_KEY), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const valueUntil = async (/** @type {number} */ end) => {
    const bound = JSON.stringify([end, cookie(request, sessionCookie), addressOf(request), request.headers.get("User-Agent")]);
    return `${end}.${btoa(String.fromCharCode(...new Uint8Array(await crypto.subtle.sign("HMAC", key, encoder.encode(bound)))))}`;
  };
  const [now, given] = [Math.floor(Date.now() / 1000), cookie(request, wafCookie) ?? ""];
  const end = parseInt(given, 10);
  if (end - now > seconds / 2 && given === await valueUntil(end)) return response;
  console.info(`WAF bypass cookie refreshed, expires in ${seconds}s`);
  return withCookie(response, wafCookie, await valueUntil(now + seconds), seconds);
}

/**
 * Takes a POST of the sign-in pages to the hub, which records the outcome.
 * @param {Env} env
 * @param {Host} host
 * @param {Request} request
 * @param {string} step
 */
async function signInStep(env, { domain, session_duration_s: duration }, request, step) {
  const { username, token, setup_token, challenge, credential } = await request.json();
  const body = { username, token, setup_token, challenge, credential, host_domain: domain, client_ip: addressOf(request) };
  const done = Response.json({ success: true });
  switch (step) {
    case "setup/validate": return Response.json(await call(env, "setup-tokens/validate", body));
    case "setup/register": return Response.json(await call(env, `users/${encodeURIComponent(username)}/passkeys`, body));
    case "auth/challenge": return Response.json(await call(env, step, body));
    case "auth/verify": {
      await call(env, step, body);
      const id = crypto.randomUUID();
      await call(env, "sessions", { session_id: id, username, host_domain: domain, duration, credential_id: credential.id, created_ip: body.client_ip });
      console.info(`Created a session with duration ${duration}s`);
      return withCookie(done, sessionCookie, id, duration);
    }
    case "auth/logout": {
      const id = cookie(request, sessionCookie);
      await call(env, "logout", { session_id: id }).catch((error) => { if (error.status !== 404) throw error; });
      forget(`session_${domain}_${id}`);
      return withCookie(withCookie(done, sessionCookie, "", 0), wafCookie, "", 0);
    }
    default: return refusal(404);
  }
}

/**
 * @param {Env} env
 * @param {string} name
 * @param {number} status
 */
async function page(env, name, status) {
  const { ok, body, headers } = await fetch(routeOf(env, `pages/${encodeURIComponent(name)}`));
  return ok ? new Response(body, { status, headers }) : refusal(status === 200 ? 404 : status);
}

export default failingClosed(async (request, /** @type {Env} */ env) => {
  const host = await hostFor(env, domainOf(request)).catch((error) => {
    if (error.status !== 404) throw error;
    console.error(error.message);
  });
  if (!host) return refusal(404);
  const { pathname } = new URL(request.url);
  if (pathname.startsWith(prefix)) {
    if (request.method !== "POST") return page(env, pathname.slice(prefix.length), 200);
    if (isForged(request)) return refusal(403);
    return signInStep(env, host, request, pathname.slice(prefix.length)).catch((error) => {
      if (!(error instanceof Refused)) throw error;
      return Response.json({ error: error.message }, { status: error.status });
    });
  }
  const site = siteOf(env, host);
  const { status, visitor } = await decide(site, request);
  if (status === 401) {
    const login = await page(env, "login", status);
    return cookie(request, wafCookie) ? withCookie(login, wafCookie, "", 0) : login;
  }
  if (status !== 200) return refusal(status);
  const response = await forward(site, request, visitor);
  return visitor && host.bypass_waf_for_authenticated ? keepWAFCookie(env, host, request, response) : response;
});
