// One feeder on one screen: its map, its day, and every site in its envelope.

import { TICK_KW, planeFor, thumbnail } from "../charts/envelope.js";
import { roomChart, voltageChart } from "../charts/feeder-day.js";
import { busesOf, feederMap, mapKey } from "../charts/map.js";
import { legend } from "../charts/timeline.js";
import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { capitalise, count, kw, number, percent, volts } from "../lib/format.js";
import { href } from "../lib/route.js";
import { MINUTE, Zone, ago, ms } from "../lib/time.js";
import { heading, headlines, pager, panel, slice } from "../parts/blocks.js";
import { curtailButton } from "../parts/curtail.js";
import { chosenDay, dayStepper } from "../parts/filters.js";
import { exportLimit, gained, lendingAlerts, lendingStatus, together, widening } from "../parts/leases.js";
import { empty } from "../parts/notices.js";
import { badge, exceptions, totalSites } from "../parts/states.js";

export const title = "Feeder";

const TILES = 60; // The worst sites are on the first page, which is then put in order of name.
const PINS = 6;
const OLD_FLOW = 30 * MINUTE;

let remembered = {}; // The last feeder's map, and the scale of each of its tiles.

export async function load({ parameters, now }) {
  const { name } = parameters;
  const path = `feeders/${encodeURIComponent(name)}`;
  const [flow, feeders, sites] = await Promise.all([
    get(`${path}/state`),
    get("feeders", { feeder: name }),
    get("sites", { feeder: name, ...slice(parameters, TILES) }),
  ]);
  const [feeder] = feeders.items;
  const day = chosenDay(parameters, now, new Zone(feeder.timezone));
  const trend = await get(`${path}/trend`, day.period);
  if (remembered.name !== name || !fits(remembered.map, flow))
    remembered = { name, map: await get(`${path}/map`) };
  const tiles = sites.items.map((site) => tileOf(site, day.zone.day(now)));
  tiles.sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  return { feeder, flow, sites, tiles, day, trend, map: remembered.map };
}

function fits(map, { at, v_pu, loading }) {
  return (
    map.buses.length > 0 &&
    (!at || (map.customers.length === v_pu.length && map.branches.length === loading.length))
  );
}

/** A tile's scale only grows during a day, so that a polygon that seems to shrink really has. */
function tileOf(site, today) {
  if (remembered.today !== today) Object.assign(remembered, { today, planes: new Map() });
  // An operating point is drawn in the envelope that it was judged by.
  const [reading, envelope, offered] =
    site.state === "offline"
      ? [null, site.envelope, site.lease]
      : [site.reading, site.reading_envelope, together(site.reading_leases)];
  const lease = widening(offered, envelope);
  const plane = planeFor([envelope, lease], [reading], remembered.planes.get(site.site));
  remembered.planes.set(site.site, plane);
  return { name: site.site, state: site.state, reading, envelope, lease, plane };
}

export function render(data, context) {
  const { feeder, flow, map, day, trend } = data;
  const size = `${count(totalSites(feeder.sites), "site")} among ${count(map.customers.length, "customer")}`;
  const top = heading(
    feeder.feeder,
    [h("span", size), lendingStatus(feeder.leases, flow.lending), staleModel(feeder, context.now)],
    dayStepper(day),
    curtailButton(context, { feeder: feeder.feeder }),
  );
  const powerKey = hasLeases(data)
    ? legend(["measured", "Net"], ["allowed", "Firm"], ["leased", "Leased"])
    : legend(["measured", "Net"], ["allowed", "Room"]);
  if (!map.buses.length)
    return [
      top,
      h("div.panel", empty("This feeder has not been loaded yet", "Activity shows any run that failed.")),
    ];
  return [
    top,
    lendingAlerts(feeder.feeder, flow.lending),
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
        voltageChart(feeder, trend, day, flow.nominal_volts),
      ),
      panel(
        { title: "Export, kW", area: "power", aside: powerKey },
        roomChart(trend, day),
      ),
      tilesPanel(data, context),
    ),
  ];
}

const hasLeases = ({ flow, trend }) => Boolean(flow.lending) || trend.leased_kwh > 0;

function staleModel({ latest }, now) {
  if (!latest) return h("b.warn", "Not modelled yet");
  return now - ms(latest.at) > OLD_FLOW && h("b.warn", `Last modelled ${ago(latest.at, now)}`);
}

function summary({ feeder, flow, trend, day }) {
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
  const extreme = (label, inPu, inVolts, limit, isBeyond) =>
    limited(label + (inVolts ? `, ${volts(inVolts)}` : ""), number(inPu, 3), "pu", number(limit, 3), isBeyond);
  const mostLoading = latest?.max_loading ?? 1;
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
      note: `${flow.lending ? "firm" : "room"} ${kw(flow.export_room_kw)}`,
    },
    hasLeases({ flow, trend }) && gained(day.isToday ? "today" : "that day", trend.leased_kwh),
    extreme("Highest voltage", latest?.v_max_pu, latest?.v_max_volts, high, latest?.v_max_pu > high),
    extreme("Lowest voltage", latest?.v_min_pu, latest?.v_min_volts, low, latest?.v_min_pu < low),
    limited(
      "Highest loading",
      number(100 * latest?.loading),
      "%",
      percent(mostLoading),
      latest?.loading > mostLoading,
    ),
  );
}

function networkPanel({ feeder, flow, map, sites }, { paint }) {
  const limits = flow.binding.map((binding) => ({ ...binding, buses: busesOf(binding.limit, map) }));
  const pins = limits.filter(({ buses }) => buses.length).slice(0, PINS);
  pins.forEach((pin, index) => (pin.label = index + 1));
  const states = new Map(sites.items.map((site) => [site.site, site.state]));

  const row = ({ label, limit, sites, export_kw }) =>
    h(
      "li",
      h("span.pin", { class: !label && "blank" }, label ?? "–"),
      h("span.limit", capitalise(limit)),
      h("span", count(sites, "site")),
      h("span", kw(export_kw)),
    );
  return panel(
    {
      title: map.schematic ? "Network, schematic" : "Network",
      area: "network",
      aside: h("span", "Model at the latest readings"),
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

function tile({ name, state, reading, envelope, lease, plane }) {
  const limit = envelope ? ` of ${kw(exportLimit(lease, envelope))}` : " kW";
  return h(
    "a.tile",
    { href: href("site", { name }), class: state },
    h("span.name", { title: name }, name),
    thumbnail({ plane, envelope, lease, reading, state }),
    state === "compliant" ? h("span.unseen", "Compliant") : badge(state),
    reading && h("span.figure", h("b", number(reading.p_kw, 1)), limit),
  );
}

function tilesPanel({ sites, tiles }, { parameters }) {
  const aside = h("span", `Export across, with a tick every ${TICK_KW} kW. Reactive power up.`);
  return panel(
    { title: "Envelopes and operating points", area: "sites", aside },
    sites.total
      ? h("div.tiles", tiles.map(tile))
      : empty("No sites", "No customer of this feeder takes part."),
    pager(sites, parameters, TILES),
  );
}
