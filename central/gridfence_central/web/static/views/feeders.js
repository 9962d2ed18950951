// Every feeder, worst first.

import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, kw, number, percent, voltage } from "../lib/format.js";
import { href } from "../lib/route.js";
import { ago } from "../lib/time.js";
import { feederLink, heading, pager, slice, table } from "../parts/blocks.js";
import { leaseState } from "../parts/leases.js";
import { empty } from "../parts/notices.js";
import { badge, exceptions, totalSites } from "../parts/states.js";

export const title = "Feeders";

export async function load({ parameters }) {
  const feeders = await get("feeders", slice(parameters));
  const isOnlyOne = feeders.total === 1 && feeders.items.length === 1;
  if (isOnlyOne && location.hash === href("feeders"))
    location.replace(href("feeder", { name: feeders.items[0].feeder }));
  return feeders;
}

export function render(feeders, { parameters, now }) {
  const judged = (text, isBeyond) => (isBeyond ? badge("breach", text) : text);
  const health = ({ sites }) =>
    exceptions(sites).length
      ? exceptions(sites)
      : totalSites(sites) > 0 && badge("compliant", "All compliant");
  const columns = [
    ["Feeder", (each) => feederLink(each.feeder)],
    ["Sites", (each) => number(totalSites(each.sites)), "number"],
    ["State", (each) => h("span.badges", health(each))],
    ["Leases", (each) => leaseState(each.leases), "wide"],
    ["Net export", ({ latest }) => kw(latest?.p_kw), "number wide"],
    [
      "Lowest voltage",
      ({ latest, v_min_pu }) =>
        judged(voltage(latest?.v_min_pu, latest?.v_min_volts), latest?.v_min_pu < v_min_pu),
      "number wide",
    ],
    [
      "Highest voltage",
      ({ latest, v_max_pu }) =>
        judged(voltage(latest?.v_max_pu, latest?.v_max_volts), latest?.v_max_pu > v_max_pu),
      "number wide",
    ],
    [
      "Highest loading",
      ({ latest }) => judged(percent(latest?.loading), latest?.loading > (latest?.max_loading ?? 1)),
      "number wide",
    ],
    ["Modelled", ({ latest }) => (latest ? ago(latest.at, now) : "Not yet"), "number wide"],
  ];
  return [
    heading(title, `${count(feeders.total, "feeder")}, worst first`),
    h(
      "section.panel",
      feeders.total
        ? table(title, feeders.items, columns)
        : empty("No feeders yet", "Add one to central's configuration."),
      pager(feeders, parameters),
    ),
  ];
}
