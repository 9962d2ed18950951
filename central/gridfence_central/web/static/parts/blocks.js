// The blocks that views are laid out in.

import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { amendRoute, href } from "../lib/route.js";

export const PAGE_SIZE = 50;

export const siteLink = (name) => h("a.name", { href: href("site", { name }), title: name }, name);
export const feederLink = (name) => h("a.name", { href: href("feeder", { name }), title: name }, name);

export function heading(title, details, ...actions) {
  return h("div.heading", h("h1", title), h("div.details", details), h("div.actions", actions));
}

export function panel({ title, aside, area }, ...content) {
  return h("section.panel", { class: area }, h("header", h("h2", title), aside), content);
}

/** Headline figures, each `{ label, value, unit, note, tone }`. */
export function headlines(...figures) {
  const figure = ({ label, value, unit, note, tone }) =>
    h(
      "div",
      h("dt", label),
      h("dd", h("b", { class: tone }, value, unit && h("small", unit)), h("span", note)),
    );
  return h("dl.headlines.panel", figures.filter(Boolean).map(figure));
}

/** Pairs of a term and its value. */
export function facts(...pairs) {
  return h(
    "dl.facts",
    pairs.filter(Boolean).map(([term, value]) => [h("dt", term), h("dd", value)]),
  );
}

/** Each column is `[label, cell(item), classes]`. Columns of class "wide" are left out on a phone. */
export function table(label, items, columns) {
  const row = (item) =>
    h(
      "tr",
      columns.map(([, cell, kind]) => h("td", { class: kind }, cell(item))),
    );
  return h(
    "div.scroll",
    { role: "group", "aria-label": label, tabindex: 0 },
    h(
      "table",
      h(
        "thead",
        h(
          "tr",
          columns.map(([name, , kind]) => h("th", { class: kind, scope: "col" }, name)),
        ),
      ),
      h("tbody", items.map(row)),
    ),
  );
}

/** The API's paging parameters for the page that the address asks for. */
export function slice(parameters, limit = PAGE_SIZE) {
  return { limit, offset: Math.max(0, Number.parseInt(parameters.offset) || 0) };
}

export function pager(page, parameters, size = PAGE_SIZE) {
  const { offset } = slice(parameters);
  if (offset === 0 && page.next_offset === null) return null;
  const step = (label, to) =>
    h("button", { disabled: to === null, onclick: () => amendRoute({ offset: to || null }) }, label);
  const range = page.items.length ? `${number(offset + 1)}–${number(offset + page.items.length)}` : "None";
  return h(
    "footer.pager",
    h("span", `${range} of ${number(page.total)}`),
    step("Previous", offset > 0 ? Math.max(0, Math.min(offset, page.total) - size) : null),
    step("Next", page.next_offset),
  );
}
