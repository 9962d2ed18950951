// The P-Q plane: an envelope, any lease around it, and where the site is. Export is to the right.

import { s } from "../lib/dom.js";
import { kvar, kw, number } from "../lib/format.js";
import { mark } from "../parts/states.js";
import { extent, hull, plot, polyline, scale, ticks } from "./plot.js";

export const TICK_KW = 2;
const MOST_TICKS = 30;
const LEAST_PLANE = { p: [-1, 1], q: [-1, 1] };

/** The ranges of P and Q in `least`, widened to hold these envelopes, leases and readings, or nulls. */
export function planeFor(envelopes, readings, least = LEAST_PLANE) {
  const points = [
    ...envelopes.filter(Boolean).flatMap((envelope) => envelope.vertices ?? [[envelope.export_kw, 0]]),
    ...readings.filter(Boolean).map((reading) => [reading.p_kw, reading.q_kvar]),
  ];
  const widened = (range, axis) => {
    const [low, high] = extent([...range, ...points.map((point) => point[axis])]);
    return [Math.floor(low), Math.ceil(high)];
  };
  return { p: widened(least.p, 0), q: widened(least.q, 1) };
}

/** A small multiple. It has no labels, so ticks of a fixed size show its scale. */
export function thumbnail({ plane, envelope, lease, reading, state }) {
  const [first, last] = [Math.ceil(plane.p[0] / TICK_KW), Math.floor(plane.p[1] / TICK_KW)];
  const length = last - first < MOST_TICKS ? last - first + 1 : 0;
  const powers = Array.from({ length }, (_, index) => (first + index) * TICK_KW);
  return plot(describe(envelope, lease, reading), (width, height) => {
    const x = scale(plane.p, [4, width - 5]);
    const y = scale(plane.q, [height - 5, 4]);
    return [
      axes(plane, x, y),
      s("path.axis", { d: powers.map((power) => `M${x(power)} ${y(0) - 2}v5`).join("") }),
      leased(lease, envelope, x, y),
      region(plane, envelope, x, y),
      reading && mark(state, x(reading.p_kw), y(reading.q_kvar)),
    ];
  });
}

/** The full chart. `trail` is the readings before `reading`, and `coming` is drawn in outline. */
export function envelopeChart({ plane, envelope, lease, coming, reading, trail }) {
  const padded = { p: extent(plane.p, 0.04), q: extent(plane.q, 0.04) };
  return plot(describe(envelope, lease, reading), (width, height) => {
    const x = scale(padded.p, [58, width - 16]);
    const y = scale(padded.q, [height - 42, 12]);
    const at = ({ p_kw, q_kvar }) => [x(p_kw), y(q_kvar)];
    const path = [...trail, reading].filter(Boolean).map(at);
    const faded = (point, index) => {
      const opacity = 0.15 + (0.6 * index) / path.length;
      return s(
        "g.trail",
        { opacity },
        s("path", { d: polyline([point, path[index + 1]]) }),
        s("circle", { cx: point[0], cy: point[1], r: 2 }),
      );
    };
    return [
      s("g", grid(padded, x, y)),
      axes(padded, x, y),
      leased(lease, envelope, x, y),
      region(padded, envelope, x, y),
      s("g.coming", region(padded, coming, x, y)),
      s("g", path.slice(0, -1).map(faded)),
      reading && mark(reading.verdict, ...at(reading), 1.5),
    ];
  });
}

function describe(envelope, lease, reading) {
  const limit = envelope ? `Export limit ${kw(envelope.export_kw)}.` : "No envelope.";
  const point = reading ? `At ${kw(reading.p_kw)} and ${kvar(reading.q_kvar)}.` : "No reading.";
  return [limit, lease && `Leased up to ${kw(lease.export_kw)}.`, point].filter(Boolean).join(" ");
}

const outline = (ring, x, y) => `${polyline(ring.map(([p, q]) => [x(p), y(q)]))}Z`;

/** Only what the lease adds is filled, so that the firm envelope keeps its own colour. */
function leased(lease, envelope, x, y) {
  if (!lease) return s("g");
  const rings = [hull([...lease.vertices, ...envelope.vertices]), envelope.vertices];
  return s("g", s("path.lease", { d: rings.map((ring) => outline(ring, x, y)).join("") }));
}

function axes({ p, q }, x, y) {
  return s("path.axis", { d: `M${x(p[0])} ${y(0)}H${x(p[1])}M${x(0)} ${y(q[0])}V${y(q[1])}` });
}

function region({ p, q }, envelope, x, y) {
  if (!envelope) return null;
  const { vertices, export_kw: limit } = envelope;
  const ring = vertices ?? [
    [p[0], q[0]],
    [limit, q[0]],
    [limit, q[1]],
    [p[0], q[1]],
  ];
  return s("path.region", { class: !vertices && "fallback", d: outline(ring, x, y) });
}

function grid({ p, q }, x, y) {
  const [left, right, bottom, top] = [x(p[0]), x(p[1]), y(q[0]), y(q[1])];
  const [across, up] = [ticks(p, (right - left) / 48), ticks(q, (bottom - top) / 40)];
  return [
    across.values.map((value) => [
      s("path.grid", { d: `M${x(value)} ${top}V${bottom}` }),
      s("text.middle", { x: x(value), y: bottom + 16 }, number(value, across.decimals)),
    ]),
    up.values.map((value) => [
      s("path.grid", { d: `M${left} ${y(value)}H${right}` }),
      s("text.end", { x: left - 8, y: y(value) + 4 }, number(value, up.decimals)),
    ]),
    s("text", { x: left, y: bottom + 34 }, "← import"),
    s("text.middle", { x: (left + right) / 2, y: bottom + 34 }, "Real power, kW"),
    s("text.end", { x: right, y: bottom + 34 }, "export →"),
    s(
      "text.middle",
      { transform: `translate(14 ${(top + bottom) / 2}) rotate(-90)` },
      "Reactive power, kvar",
    ),
  ];
}
