// What central and its operators have done: alerts, allocation runs and the audit record.

import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, words } from "../lib/format.js";
import { href } from "../lib/route.js";
import { alertKind } from "../parts/alerts.js";
import { feederLink, heading, pager, siteLink, slice, table } from "../parts/blocks.js";
import { empty } from "../parts/notices.js";
import { badge } from "../parts/states.js";

export const title = "Activity";

const LISTS = [
  {
    key: "open",
    label: "Open alerts",
    path: "alerts",
    query: { active: true },
    columns: alertColumns,
    nothing: "No open alerts",
  },
  {
    key: "alerts",
    label: "All alerts",
    path: "alerts",
    columns: alertColumns,
    nothing: "No alert has been raised",
  },
  {
    key: "runs",
    label: "Runs",
    path: "runs",
    columns: runColumns,
    nothing: "No feeder has been allocated yet",
  },
  {
    key: "audit",
    label: "Audit record",
    path: "audit",
    columns: auditColumns,
    nothing: "Nothing has been changed",
  },
];

export async function load({ parameters }) {
  const list = LISTS.find(({ key }) => key === parameters.list) ?? LISTS[0];
  return { list, page: await get(list.path, { ...list.query, ...slice(parameters) }) };
}

export function render({ list, page }, { parameters, zone }) {
  const tab = ({ key, label }) =>
    h("a", { href: href("activity", { list: key }), "aria-current": key === list.key && "page" }, label);
  return [
    heading(title, `${count(page.total, "record")}, newest first`),
    h(
      "section.panel",
      h("nav.tabs", { "aria-label": "Records" }, LISTS.map(tab)),
      page.total ? table(list.label, page.items, list.columns(zone)) : empty(list.nothing),
      pager(page, parameters),
    ),
  ];
}

function alertColumns(zone) {
  return [
    ["Raised", (alert) => zone.dateTime(alert.raised_at)],
    ["Kind", (alert) => alertKind(alert.kind), "wide"],
    ["Where", (alert) => (alert.site ? siteLink(alert.site) : feederLink(alert.feeder))],
    ["Message", (alert) => alert.message, "prose"],
    [
      "Cleared",
      (alert) => (alert.cleared_at ? zone.dateTime(alert.cleared_at) : h("b.warn", "Open")),
      "wide",
    ],
  ];
}

function runColumns(zone) {
  return [
    ["Ran", (run) => zone.dateTime(run.at)],
    ["Feeder", (run) => feederLink(run.feeder)],
    ["Outcome", (run) => (run.error ? badge("breach", "Failed") : badge("compliant", "Issued"))],
    ["Horizon", (run) => `${zone.dateTime(run.start)} to ${zone.dateTime(run.end)}`, "wide"],
    ["Cause", (run) => [words(run.cause), run.error && `. ${run.error}`], "prose"],
  ];
}

function auditColumns(zone) {
  const detail = (record) =>
    Object.entries(record.detail)
      .map(([key, value]) => `${key}: ${value}`)
      .join(", ");
  return [
    ["At", (record) => zone.dateTime(record.at)],
    ["Who", (record) => record.actor],
    ["Action", (record) => words(record.action)],
    ["Subject", (record) => record.subject],
    ["Detail", detail, "prose wide"],
  ];
}
