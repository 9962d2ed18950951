// Operators' limits on export: those in force, then those that have ended.

import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { kw, number } from "../lib/format.js";
import { duration, ms } from "../lib/time.js";
import { feederLink, heading, pager, siteLink, slice, table } from "../parts/blocks.js";
import { curtailButton, isOperator, liftButton } from "../parts/curtail.js";
import { empty } from "../parts/notices.js";

export const title = "Curtailment";

export const load = ({ parameters }) => get("curtailments", slice(parameters));

export function render(curtailments, context) {
  const { parameters, overview, now, zone } = context;
  const standing = ({ in_force, expires_at, lifted_at }) => {
    if (in_force) return h("b.warn", `In force for ${duration(ms(expires_at) - now)} more`);
    return lifted_at ? `Lifted ${zone.dateTime(lifted_at)}` : `Expired ${zone.dateTime(expires_at)}`;
  };
  const columns = [
    ["Applies to", (each) => (each.site ? siteLink(each.site) : ["All of ", feederLink(each.feeder)])],
    ["State", standing],
    ["Limit per site", (each) => kw(each.export_kw), "number"],
    ["Reason", (each) => each.reason, "prose wide"],
    ["By", (each) => each.actor, "wide"],
    ["Began", (each) => zone.dateTime(each.created_at), "wide"],
    [h("span.unseen", "Actions"), (each) => each.in_force && liftButton(context, each), "number"],
  ];
  const advice = isOperator(context)
    ? "Curtail a site or a feeder here, or from its own page."
    : "Only an operator can curtail.";
  return [
    heading(title, `${number(overview.curtailments)} in force`, curtailButton(context)),
    h(
      "section.panel",
      curtailments.total
        ? table("Curtailments", curtailments.items, columns)
        : empty("Nothing has been curtailed", advice),
      pager(curtailments, parameters),
    ),
  ];
}
