// A drawing that fills its box at true pixel size, and the scales that charts share.

import { h, render, s } from "../lib/dom.js";

class Plot extends HTMLElement {
  #pointer = null;
  #observer = new ResizeObserver(() => this.redraw());

  constructor() {
    super();
    this.addEventListener("pointermove", (event) => this.#point(event));
    this.addEventListener("pointerleave", () => this.#point(null));
  }

  connectedCallback() {
    this.#observer.observe(this);
  }

  disconnectedCallback() {
    this.#observer.disconnect();
  }

  #point(event) {
    if (!this.hasAttribute("data-hover")) return;
    const box = this.getBoundingClientRect();
    this.#pointer = event && { x: event.clientX - box.left, y: event.clientY - box.top };
    this.redraw();
  }

  redraw() {
    const { clientWidth: width, clientHeight: height } = this;
    if (width && height) render(this, s("svg", { width, height }, this.draw(width, height, this.#pointer)));
  }
}

customElements.define("svg-plot", Plot);

/** `draw(width, height, pointer)` gives SVG content. `label` says in words what it shows. */
export function plot(label, draw, attributes = {}) {
  return h("svg-plot", { role: "img", "aria-label": label, draw, ...attributes });
}

/** The linear map from `domain` to `range`, with its inverse as `invert`. */
export function scale([d0, d1], [r0, r1]) {
  const map = (value) => Math.round(10 * (r0 + ((value - d0) / (d1 - d0)) * (r1 - r0))) / 10;
  map.invert = (pixel) => d0 + ((pixel - r0) / (r1 - r0)) * (d1 - d0);
  return map;
}

/** The range of the finite `values`, widened at each end by a share of its length. */
export function extent(values, margin = 0) {
  const finite = values.filter(Number.isFinite);
  const low = finite.reduce((a, b) => Math.min(a, b), finite[0] ?? 0);
  const high = finite.reduce((a, b) => Math.max(a, b), low);
  const pad = high > low ? margin * (high - low) : 1;
  return [low - pad, high + pad];
}

/** At most about `most` round values within a range, and the decimals needed to print them. */
export function ticks([low, high], most) {
  const rough = (high - low) / Math.max(most, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const values = Array.from(
    { length: Math.floor(high / step) - first + 1 },
    (_, index) => (first + index) * step,
  );
  return { values, decimals: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)) };
}

/** The convex hull of some points, anticlockwise. */
export function hull(points) {
  const turnsLeft = ([ax, ay], [bx, by], [cx, cy]) => (bx - ax) * (cy - ay) > (by - ay) * (cx - ax);
  const side = (ordered) => {
    const chain = [];
    for (const point of ordered) {
      while (chain.length > 1 && !turnsLeft(chain.at(-2), chain.at(-1), point)) chain.pop();
      chain.push(point);
    }
    return chain.slice(0, -1);
  };
  const sorted = points.toSorted((a, b) => a[0] - b[0] || a[1] - b[1]);
  return [...side(sorted), ...side(sorted.toReversed())];
}

export const polyline = (points) => (points.length ? `M${points.join("L")}` : "");
