// Compliance and energy for any period, by site or by feeder.

import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { compliance, kwh, number } from "../lib/format.js";
import { duration } from "../lib/time.js";
import { feederLink, heading, pager, siteLink, slice, table } from "../parts/blocks.js";
import {
  choice,
  csvButton,
  dayRange,
  feederChoice,
  feederNames,
  filterBar,
  periodOf,
} from "../parts/filters.js";
import { empty } from "../parts/notices.js";

export const title = "Figures";
export const keepMs = 10_000;

const ROWS = [
  ["", "By site"],
  ["feeder", "By feeder"],
];
const FEEDERS_A_PAGE = 10; // The cost of a row grows with its sites.

export async function load({ parameters, now, zone }) {
  const { by, feeder, to = zone.day(now), from = to } = parameters;
  const query = { by, feeder, ...periodOf({ from, to }, zone) };
  const size = by ? FEEDERS_A_PAGE : undefined;
  const page = from > to ? null : get("figures", { ...query, ...slice(parameters, size) });
  const [figures, feeders] = await Promise.all([page, feederNames()]);
  return { query, days: { from, to }, size, figures, feeders };
}

export function render({ query, days, size, figures, feeders }, { parameters }) {
  const nothing = figures
    ? empty("No sites")
    : empty("The period ends before it begins", "Change one of its days.");
  return [
    heading(title, "Time with no data never counts as compliant", figures && csvButton("figures", query)),
    h(
      "section.panel",
      filterBar(choice("Rows", "by", parameters, ROWS), feederChoice(feeders, parameters), dayRange(days)),
      figures?.total ? table(title, figures.items, columns(query.by, figures.items)) : nothing,
      figures && pager(figures, parameters, size),
    ),
  ];
}

function columns(byFeeder, rows) {
  const spent = (label, key) => [label, (row) => (row[key] ? duration(1000 * row[key]) : "–"), "number wide"];
  const names = byFeeder
    ? [
        ["Feeder", (row) => feederLink(row.feeder)],
        ["Sites", (row) => number(row.sites), "number wide"],
      ]
    : [
        ["Site", (row) => siteLink(row.site)],
        ["Feeder", (row) => feederLink(row.feeder), "wide"],
      ];
  const hasLeases = rows.some((row) => row.leased_kwh > 0);
  return [
    ...names,
    ["Compliance", (row) => compliance(row.compliance), "number"],
    ["Breaches", (row) => number(row.breaches), "number"],
    spent("In breach", "breach_s"),
    spent("Unavoidable", "unavoidable_s"),
    spent("On fallback", "fallback_s"),
    spent("No data", "no_data_s"),
    ["Exported", (row) => kwh(row.export_kwh), "number"],
    ...(hasLeases ? [["Of it, leased", (row) => kwh(row.leased_kwh), "number wide"]] : []),
    ["Imported", (row) => kwh(row.import_kwh), "number wide"],
    ["Excess", (row) => kwh(row.excess_kwh), "number wide"],
  ];
}
