// A site's day: its power within the export and import band and its leases, and its voltage.

import { s } from "../lib/dom.js";
import { kvar, kw, volts } from "../lib/format.js";
import { ms } from "../lib/time.js";
import { widening } from "../parts/leases.js";
import { STATES, mark } from "../parts/states.js";
import { extent } from "./plot.js";
import { band, line, runsOf, spanAt, steps, timeline, touches } from "./timeline.js";

const middle = (span) => (ms(span.start) + ms(span.end)) / 2;

/** The parts of leases that add to the firm envelope, each with the `firm_kw` under it. */
function lentSpans(leases, envelopes) {
  const firm = envelopes.map((each) => ({ ...each, start: ms(each.start), end: ms(each.end) }));
  return leases.flatMap((lease) => {
    const [start, end] = [ms(lease.start), ms(lease.end)];
    return firm
      .filter((envelope) => envelope.start < end && start < envelope.end && widening(lease, envelope))
      .map((envelope) => ({
        start: Math.max(start, envelope.start),
        end: Math.min(end, envelope.end),
        export_kw: lease.export_kw,
        firm_kw: envelope.export_kw,
      }));
  });
}

/** `options` are those of `timeline`: the day, the cursor and what to do on a click. */
export function powerChart({ readings, envelopes, leases }, options) {
  const lent = lentSpans(leases, envelopes);
  const limits = envelopes.flatMap((envelope) => [envelope.export_kw, -envelope.import_kw]);
  const powers = [...readings.map((reading) => reading.p_kw), ...lent.map((span) => span.export_kw)];
  const range = extent([0, ...limits, ...powers], 0.08);
  const leased = (run, x, y) => {
    const [upper, lower] = ["export_kw", "firm_kw"].map((key) => steps(run, x, (span) => y(span[key])));
    return [band("leased", upper, lower), line("leased", upper)];
  };
  const allowed = (run, x, y) => {
    const kind = run[0].vertices ? "allowed" : "fallback";
    const upper = steps(run, x, (span) => y(span.export_kw));
    const lower = steps(run, x, (span) => y(span.vertices ? -span.import_kw : range[0]));
    return [band(kind, upper, lower), line(kind, upper), run[0].vertices && line(kind, lower)];
  };
  return timeline({
    ...options,
    label: `Real power over the day, against the export and import limits${lent.length ? " and leases" : ""}.`,
    range,
    draw: (x, y) => [
      s(
        "g",
        runsOf(lent, touches).map((run) => leased(run, x, y)),
      ),
      s(
        "g",
        runsOf(envelopes, (a, b) => !a.vertices === !b.vertices).map((run) => allowed(run, x, y)),
      ),
      s("g", excursions(readings, x, y, range)),
      s(
        "g",
        runsOf(readings, touches).map((run) =>
          line(
            "measured",
            steps(run, x, (span) => y(span.p_kw)),
          ),
        ),
      ),
    ],
    readout: (instant) => {
      const [reading, envelope] = [spanAt(readings, instant), spanAt(envelopes, instant)];
      return [
        ["Real power", kw(reading?.p_kw)],
        ["Reactive power", kvar(reading?.q_kvar)],
        [lent.length ? "Firm export limit" : "Export limit", kw(envelope?.export_kw)],
        lent.length > 0 && ["Leased export limit", kw(spanAt(lent, instant)?.export_kw)],
        ["Import limit", kw(envelope?.import_kw)],
        ["Verdict", reading ? STATES[reading.verdict].label : "No data"],
      ];
    },
  });
}

/** Each spell outside the envelope is shaded, under its state's shape. */
function excursions(readings, x, y, [low, high]) {
  return runsOf(readings, (a, b) => a.verdict === b.verdict && touches(a, b))
    .filter(([{ verdict }]) => verdict === "breach" || verdict === "unavoidable")
    .map((run) => {
      const [left, right, { verdict }] = [x(run[0].start), x(run.at(-1).end), run[0]];
      const box = { x: left, y: y(high), width: Math.max(right - left, 1.5), height: y(low) - y(high) };
      return [
        s("rect.spell", { class: verdict, ...box }),
        mark(verdict, (left + right) / 2, y(high) + 7, 0.85),
      ];
    });
}

export function siteVoltageChart(readings, limitsVolts, options) {
  const { day } = options;
  const measured = readings.filter((reading) => reading.v_volts !== null);
  const modelled = readings.filter((reading) => reading.v_model_volts !== null);
  const values = [...measured.map((each) => each.v_volts), ...modelled.map((each) => each.v_model_volts)];
  return timeline({
    ...options,
    label: "Measured and modelled voltage over the day, against the feeder's limits.",
    range: extent([...limitsVolts, ...values], 0.1),
    draw: (x, y) => [
      limitsVolts.map((limit) =>
        line("limit", [
          [x(day.start), y(limit)],
          [x(day.end), y(limit)],
        ]),
      ),
      s("path.dots", {
        d: modelled.map((each) => `M${x(middle(each))} ${y(each.v_model_volts)}h0`).join(""),
      }),
      runsOf(measured, touches).map((run) =>
        line(
          "measured",
          run.map((each) => [x(middle(each)), y(each.v_volts)]),
        ),
      ),
    ],
    readout: (instant) => [
      ["Measured", volts(spanAt(readings, instant)?.v_volts)],
      ["Model", volts(spanAt(readings, instant)?.v_model_volts)],
    ],
  });
}
