// Elements are built from nodes and text only, so that nothing a user typed can become markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | boolean | undefined>} [attributes]
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : value);
  }
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} parent
 * @param {...Child} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.filter((child) => typeof child === "string" || child instanceof Node));
}

/**
 * Like fill, but leaves equal content alone, so that a live update keeps a selection.
 * @param {Element} parent
 * @param {...Child} children
 */
export function refresh(parent, ...children) {
  const next = /** @type {Element} */ (parent.cloneNode(false));
  fill(next, ...children);
  if (!next.isEqualNode(parent)) parent.replaceChildren(...next.childNodes);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * Shows a short message, which screen readers announce.
 * @param {string} text
 * @param {"good" | "bad"} [tone]
 */
export function toast(text, tone = "good") {
  const note = h("p", { class: `toast ${tone}` }, text);
  document.getElementById("toasts")?.replaceChildren(note);
  setTimeout(() => note.remove(), tone === "bad" ? 10_000 : 4000);
}

/**
 * Runs one action of a control at a time. It stays focusable meanwhile, unlike a disabled one.
 * @param {Element} control
 * @param {() => unknown} action
 * @param {(message: string) => void} fail
 */
async function attempt(control, action, fail) {
  if (control.ariaBusy) return;
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    fail(messageOf(error));
  } finally {
    control.ariaBusy = null;
  }
}

/**
 * @param {string} label
 * @param {() => unknown} action Its failure is shown.
 * @param {string} [kind]
 */
export function button(label, action, kind) {
  const element = h("button", { type: "button", class: kind }, label);
  element.addEventListener("click", () => attempt(element, action, (message) => toast(message, "bad")));
  return element;
}

/**
 * A form that shows a refusal above its buttons, and keeps what was typed.
 * @param {Child[]} fields
 * @param {Child[]} buttons
 * @param {(event: SubmitEvent) => unknown} submit
 */
export function form(fields, buttons, submit) {
  const problem = h("p", { class: "problem", role: "alert" });
  const element = h("form", {}, ...fields, problem, h("div", { class: "buttons" }, ...buttons));
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    fill(problem);
    void attempt(element, () => submit(event), (message) => fill(problem, message));
  });
  return element;
}

/**
 * @param {string} title
 * @param {...Child} children
 */
export function card(title, ...children) {
  return h("section", { class: "card" }, h("h2", {}, title), ...children);
}

/**
 * @param {string} title
 * @param {...Child} actions
 */
export function heading(title, ...actions) {
  return h("header", { class: "heading" }, h("h1", { tabindex: "-1" }, title), h("div", { class: "buttons" }, ...actions));
}

/**
 * A table that turns into a list on a narrow screen.
 * @param {string[]} columns
 * @param {HTMLTableSectionElement} body
 */
export function table(columns, body) {
  const titles = columns.map((title) => h("th", { scope: "col" }, title || h("span", { class: "unseen" }, "Actions")));
  return h("table", {}, h("thead", {}, h("tr", {}, ...titles)), body);
}

/**
 * @param {string[]} columns
 * @param {Child[][]} rows
 */
export function plainTable(columns, rows) {
  const row = (/** @type {Child[]} */ cells) => h("tr", {}, ...cells.map((cell, i) => h("td", { "data-label": columns[i] }, cell)));
  return table(columns, h("tbody", {}, ...rows.map(row)));
}

/**
 * Terms with their values; those without one are left out.
 * @param {[string, Child][]} pairs
 */
export function facts(pairs) {
  return h("dl", {}, ...pairs.flatMap(([term, value]) => (value ? [h("dt", {}, term), h("dd", {}, value)] : [])));
}

/** @param {string} text */
export function copyable(text) {
  const code = h("code", {}, text);
  const copy = async () => {
    // The clipboard exists only on HTTPS and loopback; elsewhere the selection serves.
    getSelection()?.selectAllChildren(code);
    if (!isSecureContext) return;
    await navigator.clipboard.writeText(text);
    toast("Copied.");
  };
  return h("div", { class: "copyable" }, code, button("Copy", copy));
}
