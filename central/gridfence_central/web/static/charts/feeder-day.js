// A feeder's day: its voltage against its limits, and its sites' power against their room.

import { s } from "../lib/dom.js";
import { kw, number, percent, voltage } from "../lib/format.js";
import { MINUTE, ms } from "../lib/time.js";
import { extent } from "./plot.js";
import { band, line, runsOf, spanAt, steps, timeline } from "./timeline.js";

const LONGEST_GAP = 35 * MINUTE;

const unbroken = (samples) => runsOf(samples, (a, b) => ms(b.at) - ms(a.at) <= LONGEST_GAP);
const trace = (samples, key, x, y) => samples.map((sample) => [x(sample.at), y(sample[key])]);

function sampleNear(samples, instant) {
  const distance = (sample) => Math.abs(ms(sample.at) - instant);
  return samples
    .filter((sample) => distance(sample) < LONGEST_GAP / 2)
    .sort((a, b) => distance(a) - distance(b))[0];
}

/** Samples do not say whose voltage they are, so volts need one `nominalVolts` for all customers. */
export function voltageChart({ v_min_pu: low, v_max_pu: high }, { samples }, day, nominalVolts) {
  const shown = (inPu) => voltage(inPu, nominalVolts && inPu * nominalVolts);
  const keys = ["v_min_pu", "v_max_pu", "measured_v_min_pu", "measured_v_max_pu"];
  const values = samples.flatMap((sample) => keys.map((key) => sample[key]));
  const measured = samples.filter((sample) => sample.measured_v_max_pu !== null);
  const [least, most] = extent(values);
  const limit = (x, y, value, name, shift) => [
    line("limit", [
      [x(day.start), y(value)],
      [x(day.end), y(value)],
    ]),
    s("text.limit", { x: x(day.start) + 4, y: y(value) + shift }, `${name} limit ${number(value, 2)}`),
  ];
  return timeline({
    label: `Voltage over the day, against limits of ${shown(low)} and ${shown(high)}. ${samples.length ? `It ran from ${shown(least)} to ${shown(most)}.` : "There is no data."}`,
    day,
    range: extent([low, high, ...values], 0.12),
    draw: (x, y) => [
      unbroken(samples).map((run) =>
        band("model", trace(run, "v_max_pu", x, y), trace(run, "v_min_pu", x, y)),
      ),
      unbroken(measured).map((run) => keys.slice(2).map((key) => line("measured", trace(run, key, x, y)))),
      limit(x, y, high, "Upper", -5),
      limit(x, y, low, "Lower", 13),
    ],
    readout: (instant) => {
      const sample = sampleNear(samples, instant);
      return [
        ["Highest, measured", shown(sample?.measured_v_max_pu)],
        ["Lowest, measured", shown(sample?.measured_v_min_pu)],
        ["Highest, model", shown(sample?.v_max_pu)],
        ["Lowest, model", shown(sample?.v_min_pu)],
      ];
    },
  });
}

export function roomChart({ samples, room }, day) {
  const limits = samples.map((sample) => {
    const firm_kw = spanAt(room, ms(sample.at))?.export_kw ?? 0;
    return { ...sample, firm_kw, leased_kw: firm_kw + sample.lent_kw };
  });
  const powers = limits.flatMap((sample) => [sample.p_kw, sample.leased_kw]);
  const isLeased = samples.some((sample) => sample.lent_kw > 0);
  return timeline({
    label: "The sites' net export over the day, against their export room.",
    day,
    range: extent([0, ...powers, ...room.map((span) => span.export_kw)], 0.08),
    draw: (x, y) => {
      const ceiling = steps(room, x, (span) => y(span.export_kw));
      const leased = (run) => {
        const upper = trace(run, "leased_kw", x, y);
        return [band("leased", upper, trace(run, "firm_kw", x, y)), line("leased", upper)];
      };
      return [
        s("g", isLeased && unbroken(limits).map(leased)),
        band(
          "allowed",
          ceiling,
          steps(room, x, () => y(0)),
        ),
        line("allowed", ceiling),
        unbroken(samples).map((run) => line("measured", trace(run, "p_kw", x, y))),
      ];
    },
    readout: (instant) => [
      ["Net export", kw(sampleNear(samples, instant)?.p_kw)],
      [isLeased ? "Firm limits" : "Export room", kw(spanAt(room, instant)?.export_kw)],
      isLeased && ["With leases", kw(sampleNear(limits, instant)?.leased_kw)],
      ["Highest loading", percent(sampleNear(samples, instant)?.loading)],
    ],
  });
}
