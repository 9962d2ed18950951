// One feeder on one screen: its map, its day, and every site in its envelope.

import { planeFor, thumbnail } from "../charts/envelope.js";
import { roomChart, voltageChart } from "../charts/feeder-day.js";
import { busesOf, feederMap, mapKey } from "../charts/map.js";
import { legend } from "../charts/timeline.js";
import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { capitalise, count, kw, number, percent } from "../lib/format.js";
import { href } from "../lib/route.js";
import { MINUTE, Zone, ago, ms } from "../lib/time.js";
import { heading, headlines, pager, panel, slice } from "../parts/blocks.js";
import { curtailButton } from "../parts/curtail.js";
import { chosenDay, dayStepper } from "../parts/filters.js";
import { empty } from "../parts/notices.js";
import { STATES, badge, exceptions, totalSites } from "../parts/states.js";

export const title = "Feeder";

const TILES = 60;
const PINS = 6;
const OLD_FLOW = 30 * MINUTE;

let remembered = {}; // The last feeder's map, and the widest plane that its sites have needed.

export async function load({ parameters, now }) {
  const { name } = parameters;
  const path = `feeders/${encodeURIComponent(name)}`;
  const [flow, feeders, sites] = await Promise.all([
    get(`${path}/state`),
    get("feeders", { feeder: name }),
    get("sites", { feeder: name, order: "name", ...slice(parameters, TILES) }),
  ]);
  const [feeder] = feeders.items;
  const day = chosenDay(parameters, now, new Zone(feeder.timezone));
  const trend = await get(`${path}/trend`, day.period);
  if (remembered.name !== name || !fits(remembered.map, flow))
    remembered = { name, map: await get(`${path}/map`) };
  return { feeder, flow, sites, day, trend, map: remembered.map, plane: steadyPlane(sites.items) };
}

function fits(map, { at, v_pu, loading }) {
  return (
    map.buses.length > 0 &&
    (!at || (map.customers.length === v_pu.length && map.branches.length === loading.length))
  );
}

/** The tiles' scale only grows, so that a polygon that seems to shrink really has. */
function steadyPlane(sites) {
  const shown = sites.map(inTile);
  const { p, q } = remembered.plane ?? { p: [], q: [] };
  const before = { vertices: p.map((each, index) => [each, q[index]]) };
  const present = (key) => shown.map((each) => each[key]).filter(Boolean);
  remembered.plane = planeFor([before, ...present("envelope")], present("reading"));
  return remembered.plane;
}

/** A live point is drawn in the envelope that it was judged by. */
function inTile({ state, reading, reading_envelope, envelope }) {
  return state === "offline" ? { envelope } : { reading, envelope: reading_envelope };
}

export function render(data, context) {
  const { feeder, map, day, trend } = data;
  const size = `${count(totalSites(feeder.sites), "site")} among ${count(map.customers.length, "customer")}`;
  const top = heading(
    feeder.feeder,
    size,
    dayStepper(day),
    curtailButton(context, { feeder: feeder.feeder }),
  );
  if (!map.buses.length)
    return [
      top,
      h("div.panel", empty("This feeder has not been loaded yet", "Activity shows any run that failed.")),
    ];
  return [
    top,
    summary(data),
    h(
      "div.board.feeder",
      networkPanel(data, context),
      panel(
        {
          title: "Voltage, pu",
          area: "voltage",
          aside: legend(["measured", "Measured extremes"], ["model", "Model, all customers"]),
        },
        voltageChart(feeder, trend, day),
      ),
      panel(
        { title: "Export, kW", area: "power", aside: legend(["measured", "Net"], ["allowed", "Room"]) },
        roomChart(trend, day),
      ),
      tilesPanel(data, context),
    ),
  ];
}

function summary({ feeder, flow }) {
  const { latest, sites, v_min_pu: low, v_max_pu: high } = feeder;
  const limited = (label, value, unit, limit, isBeyond) => {
    return {
      label,
      value,
      unit,
      tone: isBeyond && "bad",
      note: isBeyond ? badge("breach", `beyond ${limit}`) : `limit ${limit}`,
    };
  };
  const others = exceptions(sites);
  return headlines(
    {
      label: "Compliant sites",
      value: number(sites.compliant),
      unit: `of ${number(totalSites(sites))}`,
      note: others.length ? others : null,
    },
    {
      label: "Net export",
      value: number(latest?.p_kw, 1),
      unit: "kW",
      note: `room ${kw(flow.export_room_kw)}`,
    },
    limited("Highest voltage", number(latest?.v_max_pu, 3), "pu", number(high, 3), latest?.v_max_pu > high),
    limited("Lowest voltage", number(latest?.v_min_pu, 3), "pu", number(low, 3), latest?.v_min_pu < low),
    limited("Highest loading", number(100 * latest?.loading), "%", percent(1), latest?.loading > 1),
  );
}

function networkPanel({ feeder, flow, map, sites }, { now, paint }) {
  const limits = flow.binding.map((binding) => ({ ...binding, buses: busesOf(binding.limit, map) }));
  const pins = limits.filter(({ buses }) => buses.length).slice(0, PINS);
  pins.forEach((pin, index) => (pin.label = index + 1));
  const states = new Map(sites.items.map((site) => [site.site, site.state]));
  const age = flow.at ? `Modelled ${ago(flow.at, now)}` : "Not modelled yet";
  const isOld = !flow.at || now - ms(flow.at) > OLD_FLOW;
  const row = ({ label, limit, sites, export_kw }) =>
    h(
      "li",
      h("span.pin", { class: !label && "blank" }, label),
      h("span.limit", capitalise(limit)),
      h("span", count(sites, "site")),
      h("span", kw(export_kw)),
    );
  return panel(
    {
      title: map.schematic ? "Network, schematic" : "Network",
      area: "network",
      aside: isOld ? h("span.warn", age) : h("span", "Model at the latest readings"),
    },
    feederMap({ map, flow, feeder, pins, states, paint }),
    mapKey(feeder),
    h(
      "div.binding",
      { role: "group", "aria-label": "Limits that bind", tabindex: 0 },
      h("h3", "Limits that bind now"),
      flow.flags.map((flag) => h("p.flag", capitalise(flag))),
      limits.length ? h("ul", limits.map(row)) : h("p.hint", "No envelope is in force."),
    ),
  );
}

function tilesPanel({ sites, plane }, { parameters }) {
  const tile = (site) => {
    const { envelope, reading } = inTile(site);
    const figure = reading
      ? [h("b", number(reading.p_kw, 1)), ` / ${kw(envelope?.export_kw)}`]
      : `limit ${kw(envelope?.export_kw)}`;
    return h(
      "a.tile",
      {
        href: href("site", { name: site.site }),
        class: site.state,
        title: `${site.site}: ${STATES[site.state].label}`,
      },
      h("span.name", site.site),
      site.state === "compliant" ? h("span.unseen", "Compliant") : badge(site.state),
      thumbnail(plane, envelope, reading, site.state),
      h("span.figure", figure),
    );
  };
  const range = ([low, high]) => `${number(low)} to ${number(high)}`;
  const aside = h("span", `Across: ${range(plane.p)} kW of export. Up: ${range(plane.q)} kvar.`);
  return panel(
    { title: "Envelopes and live points", area: "sites", aside },
    sites.total
      ? h("div.tiles", sites.items.map(tile))
      : empty("No sites", "No customer of this feeder takes part."),
    pager(sites, parameters, TILES),
  );
}
