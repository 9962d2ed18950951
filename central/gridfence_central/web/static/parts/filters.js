// Controls that each set one parameter of the address.

import { download, get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { amendRoute } from "../lib/route.js";
import { addDays, isDay, iso, ms } from "../lib/time.js";
import { attempt } from "./notices.js";

const TYPING_PAUSE_MS = 200;
let typing = null;

const filterBy = (name, value) => amendRoute({ [name]: value, offset: null });

export const filterBar = (...controls) => h("div.filters", controls);

/** An input that filters as it is typed in. */
export function typed(label, name, parameters, attributes) {
  const oninput = ({ target }) => {
    clearTimeout(typing);
    const apply = () => target.isConnected && target.validity.valid && filterBy(name, target.value.trim());
    typing = setTimeout(apply, TYPING_PAUSE_MS);
  };
  return h("label.field", label, h("input", { value: parameters[name] ?? "", oninput, ...attributes }));
}

export function searchBox(parameters) {
  return typed("Search", "search", parameters, {
    type: "search",
    placeholder: "Site or feeder",
    maxlength: 200,
  });
}

/** `options` are pairs of a value and its label. */
export function choice(label, name, parameters, options) {
  const option = ([value, text]) =>
    h("option", { value, selected: value === (parameters[name] ?? "") }, text);
  return h(
    "label.field",
    label,
    h("select", { onchange: ({ target }) => filterBy(name, target.value) }, options.map(option)),
  );
}

let knownFeeders = null;

/** Feeders change only when central is configured afresh, so their names are fetched once. */
export async function feederNames() {
  if (!knownFeeders?.length) {
    const { items } = await get("feeders", { limit: 10_000 });
    knownFeeders = items.map((item) => item.feeder).sort();
  }
  return knownFeeders;
}

export function feederChoice(names, parameters) {
  return choice("Feeder", "feeder", parameters, [["", "All feeders"], ...names.map((name) => [name, name])]);
}

/** The first and last day of a period. */
export function dayRange(days) {
  return [
    typed("From", "from", days, { type: "date", min: "1971-01-01" }),
    typed("To", "to", days, { type: "date", min: "1971-01-01" }),
  ];
}

/** Those days, as the API's `start` and `end`. */
export function periodOf({ from, to }, zone) {
  return {
    start: isDay(from) ? iso(zone.span(from).start) : null,
    end: isDay(to) ? iso(zone.span(to).end) : null,
  };
}

/** The day that charts show: the address's `day`, or that of its instant `at`, or else central's today. */
export function chosenDay(parameters, now, zone) {
  const day = isDay(parameters.day) ? parameters.day : zone.day(ms(parameters.at) || now);
  return {
    day,
    zone,
    now,
    ...zone.span(day),
    isToday: day === zone.day(now),
    period: periodOf({ from: day, to: day }, zone),
  };
}

export function dayStepper({ day, zone, now, start, isToday }) {
  const go = (to) => amendRoute({ day: to === zone.day(now) ? null : to, at: null });
  return h(
    "div.stepper",
    { role: "group", "aria-label": "Day shown in the charts" },
    h("button", { "aria-label": "Previous day", onclick: () => go(addDays(day, -1)) }, "‹"),
    h("button", { title: "Go to today", onclick: () => go(null) }, isToday ? "Today" : zone.date(start)),
    h("button", { "aria-label": "Next day", onclick: () => go(addDays(day, 1)) }, "›"),
  );
}

export function csvButton(name, query) {
  return h(
    "button",
    { onclick: () => attempt(() => download(`${name}.csv`, query, `${name}.csv`)) },
    "Download CSV",
  );
}
