// Spells outside an envelope, newest first.

import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, kw, number } from "../lib/format.js";
import { amendRoute, href } from "../lib/route.js";
import { duration, ms } from "../lib/time.js";
import { feederLink, heading, pager, siteLink, slice, table } from "../parts/blocks.js";
import {
  choice,
  csvButton,
  dayRange,
  feederChoice,
  feederNames,
  filterBar,
  periodOf,
  searchBox,
  typed,
} from "../parts/filters.js";
import { empty } from "../parts/notices.js";
import { badge } from "../parts/states.js";

export const title = "Breaches";

const KINDS = [
  ["", "Breaches"],
  ["unavoidable", "Unavoidable demand"],
];

export async function load({ parameters, zone }) {
  const { search, site, feeder, verdict, min_excess_kw } = parameters;
  const query = { search, site, feeder, verdict, min_excess_kw, ...periodOf(parameters, zone) };
  const [breaches, feeders] = await Promise.all([
    get("breaches", { ...query, ...slice(parameters) }),
    feederNames(),
  ]);
  return { query, breaches, feeders };
}

export function render({ query, breaches, feeders }, { parameters, zone }) {
  const nothing = Object.values(query).some(Boolean)
    ? empty("Nothing matches", "Change the search or the filters.")
    : empty("No breaches", "No reading has been outside its envelope. Silent sites are in the fleet view.");
  const clearSite = () => amendRoute({ site: null, offset: null });
  return [
    heading(title, `${count(breaches.total, "event")}, newest first`, csvButton("breaches", query)),
    h(
      "section.panel",
      filterBar(
        searchBox(parameters),
        feederChoice(feeders, parameters),
        choice("Kind", "verdict", parameters, KINDS),
        dayRange(parameters),
        typed("Least peak, kW", "min_excess_kw", parameters, {
          type: "number",
          min: 0,
          max: 1e7,
          step: "any",
        }),
        parameters.site &&
          h("button", { onclick: clearSite, title: "Show every site" }, `Only ${parameters.site} ×`),
      ),
      breaches.total ? table(title, breaches.items, columns(zone)) : nothing,
      pager(breaches, parameters),
    ),
  ];
}

function columns(zone) {
  const replay = ({ site, start }) =>
    h("a", { href: href("site", { name: site, at: start }) }, zone.dateTime(start));
  return [
    ["Site", (event) => siteLink(event.site)],
    ["Feeder", (event) => feederLink(event.feeder), "wide"],
    ["Began", replay],
    ["Ended", (event) => (event.ongoing ? badge(event.verdict, "Ongoing") : zone.dateTime(event.end))],
    ["Length", (event) => duration(ms(event.end) - ms(event.start)), "number wide"],
    ["Peak excess", (event) => kw(event.peak_excess_kw), "number"],
    ["From the polygon", (event) => `${number(event.peak_excess_kva, 1)} kVA`, "number wide"],
    ["Excess energy", (event) => `${number(event.excess_kwh, 2)} kWh`, "number wide"],
  ];
}
