// One site: its envelope at any moment of a day, and why it has that size.

import { envelopeChart, planeFor } from "../charts/envelope.js";
import { powerChart, siteVoltageChart } from "../charts/site-day.js";
import { legend, spanAt } from "../charts/timeline.js";
import { get } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { capitalise, compliance, count, kvar, kw, kwh, number, percent, voltage } from "../lib/format.js";
import { href } from "../lib/route.js";
import { HOUR, MINUTE, Zone, ago, duration, ms } from "../lib/time.js";
import { facts, feederLink, heading, headlines, panel } from "../parts/blocks.js";
import { curtailButton } from "../parts/curtail.js";
import { explanation } from "../parts/explanation.js";
import { chosenDay, dayStepper } from "../parts/filters.js";
import { exportLimit, gained, leaseExplanation, together, widening } from "../parts/leases.js";
import { badge } from "../parts/states.js";

export const title = "Site";

const TRAIL = HOUR;
const WHOLE_DAY = { limit: 10_000 };
const BY_MINUTE = { ...WHOLE_DAY, step_s: 60 }; // A day may have 17,280 readings, and as many leases.

let picked = {}; // Where the slider was put, and for which address.

export async function load({ parameters, now }) {
  const site = await get(`sites/${encodeURIComponent(parameters.name)}`);
  const day = chosenDay(parameters, now, new Zone(site.timezone));
  const query = { site: site.site, ...day.period };
  const pages = await Promise.all([
    get("readings", { ...query, ...BY_MINUTE }),
    get("leases", { ...query, ...BY_MINUTE }),
    get("envelopes", { ...query, ...WHOLE_DAY }),
    get("figures", query),
    get("feeders", { feeder: site.feeder }),
  ]);
  const [readings, leases, envelopes, [figures], [feeder]] = pages.map((page) => page.items);
  const hasLeases = feeder.leases !== "off" || leases.length > 0 || figures?.leased_kwh > 0;
  return { site, day, readings, leases, envelopes, figures, feeder, hasLeases };
}

export function render(data, context) {
  const { site, day, readings, feeder, hasLeases } = data;
  const moment = momentShown(data, context);
  const pick = (instant) => {
    picked = { address: location.hash, instant };
    context.paint();
  };
  const options = { day, cursor: moment.isLive ? NaN : moment.instant, onpick: pick };
  const limits = site.nominal_volts
    ? [feeder.v_min_pu, feeder.v_max_pu].map((limit) => limit * site.nominal_volts)
    : [];
  const place = [
    badge(site.state),
    h("span", "Feeder ", feederLink(site.feeder)),
    site.bus && h("span", `Bus ${site.bus}`),
  ];
  return [
    heading(site.site, place, dayStepper(day), curtailButton(context, { site: site.site })),
    summary(data),
    h(
      "div.board.site",
      { class: hasLeases && "with-lease" },
      envelopePanel(data, moment),
      powerPanel(data, moment, options),
      panel(
        {
          title: "Voltage, V",
          area: "voltage",
          aside: legend(["measured", "Measured"], ["dots", "Model"], ["limit", "Limits"]),
        },
        siteVoltageChart(readings, limits, options),
      ),
      panel(
        { title: hasLeases ? "Why this firm envelope" : "Why this size", area: "why" },
        explanation(moment.coming ?? moment.envelope, day.zone),
      ),
      hasLeases && leasePanel(data, moment),
      compliancePanel(data, context.session.rules),
      gatewayPanel(site, day),
    ),
  ];
}

/**
 * The instant on show, with its reading, envelope and lease: the latest, unless another was asked for.
 * `coming` is an envelope that has come into force since the latest reading began.
 */
function momentShown({ site, day, readings, envelopes, leases }, { parameters, session }) {
  const asked = picked.address === location.hash ? picked.instant : ms(parameters.at);
  if (day.isToday && !asked) {
    const { reading, envelope, lease } = latest(site);
    const coming = site.envelope?.start === envelope?.start ? null : site.envelope;
    return { isLive: true, instant: day.now, reading, envelope, lease: widening(lease, envelope), coming };
  }
  const instant = asked >= day.start && asked < day.end ? asked : day.start + 12 * HOUR;
  const [reading, envelope] = [spanAt(readings, instant), spanAt(envelopes, instant)];
  const lease = reading ? together(usable(leases, reading, session.rules)) : spanAt(leases, instant);
  return { isLive: false, instant, reading, envelope, lease: widening(lease, envelope) };
}

/** The latest reading with what it was judged by, or for a silent site what is in force. */
function latest(site) {
  if (site.state === "offline") return { reading: null, envelope: site.envelope, lease: site.lease };
  return { reading: site.reading, envelope: site.reading_envelope, lease: together(site.reading_leases) };
}

/** The limit that goes with the reading beside it. The note gives the one in force, if that has moved on. */
function limitHeadline(site) {
  const { envelope, lease } = latest(site);
  const [limit, present] = [exportLimit(lease, envelope), exportLimit(site.lease, site.envelope)];
  const rest = widening(lease, envelope) ? `firm ${kw(envelope.export_kw)}` : `import ${kw(envelope?.import_kw)}`;
  const note = kw(present) === kw(limit) ? rest : `now ${kw(present)}`;
  return { label: "Export limit", value: number(limit, 1), unit: "kW", note };
}

/** As central judges: a replaced lease may be used through the grace period, but not once it expires. */
function usable(leases, reading, { grace_s }) {
  const until = ({ end, expires_at }) => Math.max(ms(end), Math.min(ms(end) + 1000 * grace_s, ms(expires_at)));
  return leases.filter((lease) => ms(lease.start) < ms(reading.end) && until(lease) > ms(reading.start));
}

function summary({ site, figures, day, hasLeases }) {
  const { reading } = latest(site);
  const heard = site.reading ? ago(site.reading.end, day.now) : "no reading yet";
  const when = day.isToday ? "today" : "that day";
  return headlines(
    {
      label: "Net export",
      value: number(reading?.p_kw, 1),
      unit: "kW",
      note: heard,
      tone: site.state === "breach" && "bad",
    },
    limitHeadline(site),
    {
      label: "Voltage",
      value: number(reading?.v_volts, 1),
      unit: "V",
      note: `nominal ${number(site.nominal_volts)} V`,
    },
    {
      label: `Exported ${when}`,
      value: number(figures?.export_kwh, 1),
      unit: "kWh",
      note: `imported ${kwh(figures?.import_kwh)}`,
    },
    hasLeases && gained(when, figures?.leased_kwh, figures?.export_kwh),
    {
      label: `Compliance ${when}`,
      value: compliance(figures?.compliance),
      note: count(figures?.breaches ?? 0, "breach", "breaches"),
    },
  );
}

function envelopePanel({ day, readings, envelopes, leases, hasLeases }, moment) {
  const { isLive, instant, reading, envelope, lease, coming } = moment;
  const isInTrail = (each) =>
    ms(each.start) < ms(reading.start) && ms(each.start) >= ms(reading.start) - TRAIL;
  const trail = reading ? readings.filter(isInTrail) : [];
  const plane = planeFor([...envelopes, ...leases, envelope, lease, coming], [...readings, reading]);
  const point = reading
    ? [badge(reading.verdict), h("b", `${kw(reading.p_kw)}, ${kvar(reading.q_kvar)}`)]
    : "No reading";
  return panel(
    {
      title: isLive ? "Envelope now" : `Envelope at ${day.zone.time(instant)}`,
      area: "envelope",
      aside: h("span.point", point),
    },
    envelopeChart({ plane, envelope, lease, coming, reading, trail }),
    legend(
      ["allowed", envelope && !envelope.vertices ? "Fallback limit" : hasLeases ? "Firm" : "Allowed"],
      hasLeases && ["leased", "Leased"],
      ["trail", "The hour before"],
      coming && ["coming", "New envelope"],
    ),
  );
}

function leasePanel({ site, feeder, day }, { isLive, reading, envelope, lease }) {
  const present = { lease: site.lease, envelope: site.envelope, curtailedKw: site.curtailed_kw };
  const terms = isLive ? { ...present, state: feeder.leases } : { lease, envelope };
  return panel({ title: "Lease", area: "lent" }, leaseExplanation({ ...terms, reading, zone: day.zone }));
}

function powerPanel(data, { isLive, instant }, options) {
  const { day, hasLeases } = data;
  const minutes = (time) => Math.floor((time - day.start) / MINUTE);
  const key = legend(
    ["measured", "Net export"],
    ["allowed", hasLeases ? "Firm band" : "Export and import band"],
    hasLeases && ["leased", "Leased"],
  );
  const back = !isLive && day.isToday && h("button", { onclick: () => options.onpick(null) }, "Back to live");
  return panel(
    { title: "Real power, kW", area: "power", aside: h("div.point", back, key) },
    powerChart(data, options),
    h("input.slider", {
      type: "range",
      max: minutes(day.end) - 1,
      value: minutes(instant),
      "aria-label": "Time of day",
      "aria-valuetext": day.zone.time(instant),
      oninput: ({ target }) => options.onpick(day.start + target.value * MINUTE),
    }),
  );
}

function reactiveRange(reactive) {
  if (!reactive) return "Not reported";
  const { min_kvar, max_kvar, steered } = reactive;
  if (min_kvar === max_kvar) return "None";
  return `${number(min_kvar, 1)} to ${kvar(max_kvar)}, ${steered ? "steered" : "not steered"}`;
}

function gatewayPanel(site, { zone }) {
  const { gateway, issued_at, acknowledged, refusal, reactive, v_error_pu, nominal_volts } = site;
  const answer = acknowledged ? "Accepted" : h("span.warn", refusal ? `Refused: ${refusal}` : "None yet");
  const error = voltage(v_error_pu, nominal_volts && v_error_pu * nominal_volts);
  return panel(
    { title: "Gateway", area: "gateway" },
    facts(
      [
        "Its own report",
        gateway ? capitalise([gateway.state, gateway.reason].filter(Boolean).join(": ")) : "None",
      ],
      gateway?.faults?.length > 0 && ["Faults", h("span.warn", capitalise(gateway.faults.join("; ")))],
      ["Latest schedule", issued_at ? zone.dateTime(issued_at) : "None"],
      issued_at && ["Acknowledgement", answer],
      ["Reactive range", reactiveRange(reactive)],
      ["Voltage less model", v_error_pu === null ? "Not compared" : error],
    ),
  );
}

function compliancePanel({ site, figures }, rules) {
  const spent = (label, key) => [label, figures?.[key] ? duration(1000 * figures[key]) : "–"];
  const tolerance = `${number(rules.tolerance_kva, 2)} kVA or ${percent(rules.tolerance_share)} of the limit`;
  return panel(
    {
      title: "The day's verdicts",
      area: "verdicts",
      aside: h("a", { href: href("breaches", { site: site.site }) }, "Its breaches"),
    },
    facts(
      spent(badge("compliant"), "compliant_s"),
      spent(badge("breach"), "breach_s"),
      spent(badge("unavoidable"), "unavoidable_s"),
      spent(badge("fallback"), "fallback_s"),
      spent(badge("offline", "No data"), "no_data_s"),
    ),
    h("p.hint", `Tolerance: ${tolerance}. Grace: ${duration(1000 * rules.grace_s)}.`),
  );
}
