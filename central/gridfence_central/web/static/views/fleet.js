// Every site, worst first.

import { get } from "../lib/api.js";
import { h, s } from "../lib/dom.js";
import { capitalise, count, kw, kwh, number, volts } from "../lib/format.js";
import { amendRoute, href } from "../lib/route.js";
import { ago } from "../lib/time.js";
import { feederLink, heading, pager, siteLink, slice, table } from "../parts/blocks.js";
import { feederChoice, feederNames, filterBar, searchBox } from "../parts/filters.js";
import { exportLimit, together, widening } from "../parts/leases.js";
import { empty } from "../parts/notices.js";
import { STATES, badge, icon, totalSites } from "../parts/states.js";

export const title = "Fleet";

const LEASES_KEEP_MS = 10_000;

let lending = { askedAt: -Infinity }; // It sums a day of the whole fleet, so it is asked for less often.

async function fleetLeases() {
  const askedAt = performance.now();
  if (askedAt - lending.askedAt > LEASES_KEEP_MS) lending = { askedAt, answer: await get("overview/leases") };
  return lending.answer;
}

export async function load({ parameters }) {
  const { search, feeder, state } = parameters;
  const [sites, feeders, leases] = await Promise.all([
    get("sites", { search, feeder, state, ...slice(parameters) }),
    feederNames(),
    fleetLeases(),
  ]);
  return { sites, feeders, leases };
}

export function render({ sites, feeders, leases }, { parameters, overview, now }) {
  const total = totalSites(overview.sites);
  const nothing = total
    ? empty("No site matches", "Change the search or the filters.")
    : empty("No sites yet", "They appear once central has loaded a feeder's study.");
  return [
    heading(title, [
      h("span", `${count(total, "site")} on ${count(feeders.length, "feeder")}, worst first`),
      leaseSummary(leases),
    ]),
    stateFilters(overview.sites, parameters.state),
    h(
      "section.panel",
      filterBar(searchBox(parameters), feederChoice(feeders, parameters)),
      sites.total ? table("Sites", sites.items, columns(now)) : nothing,
      pager(sites, parameters),
    ),
  ];
}

function leaseSummary({ feeders: { on, suspended, broken }, leased_kwh }) {
  if (!(on || suspended || broken || leased_kwh)) return null;
  const trouble = (tone, what, total) => {
    const text = h("b", { class: tone }, `${what} on ${count(total, "feeder")}`);
    return total > 0 && h("a", { href: href("feeders") }, text);
  };
  return [
    h("span.lending", "Leases gained ", h("b", kwh(leased_kwh)), " in the last 24 hours"),
    trouble("bad", "A promise is broken", broken),
    trouble("warn", "Leases are suspended", suspended),
  ];
}

function stateFilters(counts, chosen) {
  const button = ([state, { label, meaning }]) =>
    h(
      "button",
      {
        class: counts[state] > 0 ? state : "none",
        "aria-pressed": String(state === chosen),
        onclick: () => amendRoute({ state: state === chosen ? null : state, offset: null }),
      },
      h("span.label", icon(state), label),
      h("b", number(counts[state])),
      h("span.meaning", meaning),
    );
  return h(
    "div.states",
    { role: "group", "aria-label": "Filter by state" },
    Object.entries(STATES).map(button),
  );
}

function columns(now) {
  const live = (site) => (site.state === "offline" ? null : site.reading);
  const judgedBy = (site) => exportLimit(together(site.reading_leases), site.reading_envelope);
  return [
    ["Site", (site) => siteLink(site.site)],
    ["State", (site) => badge(site.state)],
    ["Feeder", (site) => feederLink(site.feeder), "wide"],
    ["Net export", (site) => kw(live(site)?.p_kw), "number"],
    ["Use of limit", (site) => gauge(live(site), judgedBy(site)), "wide"],
    ["Export limit", (site) => kw(exportLimit(site.lease, site.envelope)), "number wide"],
    ["Voltage", (site) => volts(live(site)?.v_volts), "number wide"],
    ["Last reading", (site) => (site.reading ? ago(site.reading.end, now) : "never"), "number wide"],
    ["Note", note, "prose wide"],
  ];
}

/** A bar of export, with a tick at the limit. */
function gauge(reading, limitKw) {
  if (!reading || limitKw === undefined) return null;
  const [limitAt, width] = [72, 96];
  const length = Math.min(width, (limitAt * Math.max(reading.p_kw, 0)) / Math.max(limitKw, 0.01));
  return s(
    "svg.gauge",
    { width, height: 12, role: "img", "aria-label": `${kw(reading.p_kw)} of ${kw(limitKw)}` },
    s("rect.track", { y: 3, width: limitAt, height: 6 }),
    s("rect", { class: reading.verdict, y: 3, width: length, height: 6 }),
    s("path", { d: `M${limitAt} 0v12` }),
  );
}

/** The one thing most worth knowing about a site. */
function note({ state, reading, refusal, gateway, issued_at, acknowledged, envelope, lease }) {
  if (state === "breach" || state === "unavoidable")
    return `${number(reading.excess_kva, 1)} kVA outside its envelope`;
  if (state === "offline") return reading ? "Silent, so its compliance is unknown" : "Has never reported";
  if (refusal) return `Refused its schedule: ${refusal}`;
  if (gateway?.faults?.length) return capitalise(gateway.faults.join("; "));
  if (issued_at && !acknowledged) return "Schedule not yet acknowledged";
  if (widening(lease, envelope)) return `On a lease. Its firm limit is ${kw(envelope?.export_kw)}`;
  return envelope?.binding && `Limit: ${envelope.binding}`;
}
