// The frame around every view: navigation, central's clock, and whether the page is live.

import { h, s } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { href } from "../lib/route.js";
import { Zone } from "../lib/time.js";

const THEME_KEY = "gridfence-theme";
const SECTION_OF = { site: "fleet", feeder: "feeders" };

document.documentElement.dataset.theme = localStorage.getItem(THEME_KEY) ?? "dark";

function switchTheme() {
  const { dataset } = document.documentElement;
  dataset.theme = dataset.theme === "dark" ? "light" : "dark";
  localStorage.setItem(THEME_KEY, dataset.theme);
}

export const brand = () =>
  h("span.brand", h("img", { src: "static/logo.svg", alt: "" }), h("span", "Gridfence"));

export function shell({ name, session, overview, error, staleSince, signOut }, content) {
  const zone = overview && new Zone(overview.timezone);
  return h(
    "div.shell",
    { id: "shell" },
    h("button.skip", { onclick: () => document.querySelector("main").focus() }, "Skip to content"),
    h(
      "header.top",
      brand(),
      navigation(SECTION_OF[name] ?? name, overview),
      h("div.clock", liveness(overview, error), overview && clock(overview.now, zone)),
      h(
        "div.account",
        session &&
          h("span.who", { title: `Signed in as ${session.name}` }, session.name, h("small", session.role)),
        h(
          "button.quiet.square",
          { "aria-label": "Switch between dark and light", onclick: switchTheme },
          contrast(),
        ),
        h("button.quiet", { onclick: () => signOut() }, "Sign out"),
      ),
    ),
    h(
      "div.banner",
      { role: "alert" },
      staleSince &&
        `${error.message} This page shows ${zone.dateTime(staleSince)}, and will recover by itself.`,
    ),
    h("main", { tabindex: -1, id: `view-${name}`, class: staleSince && "stale" }, content),
  );
}

function navigation(current, overview) {
  const link = (view, label, total, meaning, tone) =>
    h(
      "a",
      { href: href(view), "aria-current": view === current && "page" },
      label,
      total > 0 &&
        h("span.count", { class: tone, title: meaning }, number(total), h("span.unseen", ` ${meaning}`)),
    );
  return h(
    "nav",
    { "aria-label": "Views" },
    link("fleet", "Fleet", overview?.sites.offline, "offline"),
    link("feeders", "Feeders"),
    link("breaches", "Breaches", overview?.sites.breach, "in breach", "bad"),
    link("figures", "Figures"),
    link("curtailment", "Curtailment", overview?.curtailments, "in force", "warn"),
    link("activity", "Activity", overview?.open_alerts, "open alerts", "warn"),
  );
}

function liveness(overview, error) {
  if (error && !error.isWrongRequest) return h("span.live.lost", "Not live");
  return overview ? h("span.live", "Live") : h("span.live.waiting", "Connecting");
}

function clock(now, zone) {
  const title = "Central's clock";
  return h(
    "time",
    { datetime: now, title },
    h("span.date", zone.date(now)),
    h("b", zone.time(now)),
    zone.label(now),
  );
}

function contrast() {
  return s(
    "svg.icon",
    { viewBox: "-8 -8 16 16", "aria-hidden": "true" },
    s("circle", { r: 6, fill: "none", stroke: "currentColor", "stroke-width": 1.5 }),
    s("path", { d: "M0-6A6 6 0 0 1 0 6Z", fill: "currentColor" }),
  );
}
