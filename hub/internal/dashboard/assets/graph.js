import { fill, h } from "./dom.js";
import { rate } from "./format.js";

const windowSeconds = 60;
const height = 100;
// Keeps a few keepalives from filling the graph.
const leastPeak = 12_500;

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** @typedef {{bytesSent: number, bytesReceived: number}} Totals */

/** The last minute's traffic, drawn from running totals. */
export function trafficGraph() {
  /** @type {(Totals & {at: number}) | undefined} */
  let last;
  /** @type {{at: number, up: number, down: number}[]} */
  let samples = [];
  const drawing = svg("svg", { viewBox: `0 0 ${windowSeconds} ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": "Traffic in the last minute" });
  const legend = h("figcaption");

  const draw = () => {
    const now = samples.at(-1) ?? { at: 0, up: 0, down: 0 };
    const peak = Math.max(0, ...samples.flatMap((sample) => [sample.up, sample.down]));
    const scale = (height - 4) / Math.max(peak, leastPeak);
    const x = (/** @type {number} */ at) => (windowSeconds - now.at + at).toFixed(2);
    fill(drawing, .../** @type {const} */ (["down", "up"]).flatMap((direction) => {
      const line = samples.map((sample) => `${x(sample.at)},${(height - 1 - sample[direction] * scale).toFixed(1)}`).join(" ");
      const area = `${x(samples[0]?.at ?? now.at)},${height} ${line} ${windowSeconds},${height}`;
      return [svg("polygon", { class: direction, points: area }), svg("polyline", { class: direction, points: line })];
    }));
    fill(legend,
      h("span", { class: "down" }, `Down ${rate(now.down)}`),
      h("span", { class: "up" }, `Up ${rate(now.up)}`),
      h("span", { class: "muted" }, `Last minute, peak ${rate(peak)}`));
  };
  draw();

  return {
    element: h("figure", { class: "graph" }, legend, drawing),
    /** @param {Totals} totals */
    add({ bytesSent, bytesReceived }) {
      const at = performance.now() / 1000;
      // Updates that follow a change at once are too close together for a rate.
      if (last && at - last.at < 0.5) return;
      if (last) {
        const seconds = at - last.at;
        // Totals fall when a client is removed.
        const sample = { at, up: Math.max(0, bytesSent - last.bytesSent) / seconds, down: Math.max(0, bytesReceived - last.bytesReceived) / seconds };
        samples = [...samples.filter((earlier) => at - earlier.at <= windowSeconds + 2), sample];
        draw();
      }
      last = { at, bytesSent, bytesReceived };
    },
  };
}
