// A site's states. Each has a word and a shape, so that colour is never the only signal.

import { h, s } from "../lib/dom.js";

const DISC = "M-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0";

export const STATES = {
  breach: { label: "In breach", shape: "M0-5.5 5.75 4.5H-5.75Z", meaning: "Outside its envelope" },
  offline: { label: "Offline", shape: `${DISC}M-2.8 2.8 2.8-2.8`, meaning: "No recent reading" },
  unavoidable: {
    label: "Unavoidable",
    shape: "M0-5.5 5.5 0 0 5.5-5.5 0Z",
    meaning: "Outside, by demand alone",
  },
  fallback: { label: "On fallback", shape: "M-4-4H4V4H-4Z", meaning: "No envelope in force" },
  compliant: { label: "Compliant", shape: DISC, meaning: "Inside its envelope" },
};

/** A state's shape, at a point of a chart. */
export function mark(state, x = 0, y = 0, size = 1) {
  return s("path.mark", {
    class: state,
    d: STATES[state].shape,
    transform: `translate(${x} ${y}) scale(${size})`,
  });
}

export const icon = (state) => s("svg.icon", { viewBox: "-7 -7 14 14", "aria-hidden": "true" }, mark(state));

export function badge(state, label = STATES[state].label) {
  return h("span.badge", { class: state, title: STATES[state].meaning }, icon(state), label);
}

export const totalSites = (counts) => Object.values(counts).reduce((sum, each) => sum + each, 0);

/** A badge for each state, other than compliant, that any site is in. */
export function exceptions(counts) {
  const states = Object.keys(STATES).filter((state) => state !== "compliant" && counts[state] > 0);
  return states.map((state) => badge(state, `${counts[state]} ${STATES[state].label.toLowerCase()}`));
}
