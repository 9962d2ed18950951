// Leases in words: how lending stands on a feeder, and what one site has been lent.

import { h } from "../lib/dom.js";
import { capitalise, count, kw, number, percent, volts } from "../lib/format.js";
import { href } from "../lib/route.js";
import { alertKind, isBrokenPromise } from "./alerts.js";
import { facts } from "./blocks.js";

const LEAST_LENT_KW = 0.005;
const ALERTS_SHOWN = 3;

const LEASE_STATES = {
  broken: { label: "Promise broken", tone: "bad" },
  suspended: { label: "Suspended", tone: "warn" },
  on: { label: "On" },
  off: { label: "Off" },
};

/** `lease`, if it lets a site export more than its firm `envelope`. No lease widens a fallback limit. */
export const widening = (lease, envelope) =>
  envelope?.vertices && lease?.export_kw > envelope.export_kw + LEAST_LENT_KW ? lease : null;

/** Several leases as one: the terms of the widest, and the vertices of all. A mean may lie between them. */
export function together(leases) {
  const widest = leases.toSorted((a, b) => a.export_kw - b.export_kw).at(-1);
  return widest && { ...widest, vertices: leases.flatMap((lease) => lease.vertices) };
}

/** The most that a site may export under both. */
export const exportLimit = (lease, envelope) => (widening(lease, envelope) ?? envelope)?.export_kw;

export function leaseState(state) {
  const { label, tone } = LEASE_STATES[state];
  return tone ? h("b", { class: tone }, label) : label;
}

/** A headline figure. `exportKwh` is the whole that the gain is part of, where it is known. */
export function gained(when, leasedKwh, exportKwh) {
  const note = exportKwh > 0 && `${percent(leasedKwh / exportKwh)} of export`;
  return { label: `Gained by leases ${when}`, value: number(leasedKwh, 1), unit: "kWh", note };
}

/** One line for a feeder's heading. */
export function lendingStatus(state, lending) {
  if (!lending) return h("span.lending", "Leases off");
  const { cycle_s, sites, lent_kw, curtailments } = lending;
  const head = {
    broken: h("b.bad", "Leases: a promise is broken"),
    suspended: h("b.warn", "Leases suspended"),
  };
  return h(
    "span.lending",
    head[state] ?? `Leases on, every ${number(cycle_s)} s`,
    sites ? `. ${kw(lent_kw)} lent to ${count(sites, "site")}` : ". Nothing is lent now",
    curtailments > 0 && [
      ", within ",
      h("a", { href: href("curtailment") }, count(curtailments, "curtailment")),
    ],
  );
}

export function lendingAlerts(feeder, lending) {
  if (!lending?.alerts.length) return null;
  const cause = (message) => (message.startsWith(`${feeder}: `) ? message.slice(feeder.length + 2) : message);
  const row = ({ kind, message }) =>
    h("p.flag", { class: isBrokenPromise(kind) && "bad" }, h("b", `${alertKind(kind)}: `), cause(message));
  return h(
    "div.panel.troubles",
    { role: "group", "aria-label": "Alerts about leases" },
    lending.alerts.slice(0, ALERTS_SHOWN).map(row),
    lending.alerts.length > ALERTS_SHOWN && h("a", { href: href("activity") }, "All open alerts"),
  );
}

/** A site's lease at one moment. `state` is its feeder's, and `curtailedKw` its cap, where they are known. */
export function leaseExplanation({ lease, envelope, reading, state, curtailedKw, zone }) {
  const lent = widening(lease, envelope);
  const isCurtailed = Number.isFinite(curtailedKw);
  return h(
    "div.explanation",
    h("strong", lent ? `${kw(lent.export_kw - envelope.export_kw)} lent` : "Nothing lent"),
    h("p", lent ? "On top of the firm envelope." : whyNotLent(reading, envelope, state)),
    isCurtailed && h("p.flag", `Curtailed to ${kw(curtailedKw)}, which no lease may pass`),
    facts(
      lent && ["Export limit", `${kw(lent.export_kw)} until ${zone.time(lent.expires_at)}`],
      lent && ["Voltage bounds", voltageBounds(lent)],
      Number.isFinite(reading?.available_kw) && ["Export available", kw(reading.available_kw)],
    ),
  );
}

function voltageBounds({ v_min_volts: low, v_max_volts: high }) {
  if (low === null) return high === null ? "None" : `up to ${volts(high)}`;
  return high === null ? `from ${volts(low)}` : `${number(low, 1)} to ${volts(high)}`;
}

function whyNotLent(reading, envelope, state) {
  const reasons = [
    [/operator/i.test(envelope?.binding), "a curtailment cuts leases as well as the firm envelope"],
    [state === "suspended", "leases are suspended on this feeder"],
    [!envelope?.vertices, "a lease needs a firm envelope to be in force"],
    [!reading, "only a site that is reporting is offered a lease"],
    [reading?.available_kw === null, "its gateway does not report what it could export"],
    [reading?.available_kw <= envelope?.export_kw, "the firm envelope holds all that the site could export"],
    [true, "the site keeps to its firm envelope"],
  ];
  return `${capitalise(reasons.find(([applies]) => applies)[1])}.`;
}
