// A chart of one day. Its caller draws the data; this draws the axes, the present and the read-out.

import { h, s } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { HOUR, ms } from "../lib/time.js";
import { plot, polyline, scale, ticks } from "./plot.js";

const MARGIN = { left: 48, right: 26, top: 16, bottom: 24 };

/**
 * `draw(x, y)` gives the data's shapes. `readout(instant)` gives pairs of a label and a value.
 * `cursor` is an instant to mark, and `onpick(instant)` is called for a click.
 */
export function timeline({ label, day, range, draw, readout, cursor, onpick }) {
  const picture = (width, height, pointer) => {
    const x = scale([day.start, day.end], [MARGIN.left, width - MARGIN.right]);
    const y = scale(range, [height - MARGIN.bottom, MARGIN.top]);
    const [top, bottom] = [y(range[1]), y(range[0])];
    const within = (instant) => instant >= day.start && instant < day.end;
    const upright = (kind, instant) => s("path", { class: kind, d: `M${x(instant)} ${top}V${bottom}` });
    const hovered = pointer && x.invert(pointer.x);
    const onclick = (event) => onpick?.(x.invert(event.offsetX));
    return [
      s("g", valueAxis(x, y, day, range), timeAxis(x, bottom, day)),
      s(
        "g",
        draw((instant) => x(Math.min(Math.max(ms(instant), day.start), day.end)), y),
      ),
      s(
        "g",
        within(day.now) && [upright("now", day.now), s("text.middle", { x: x(day.now), y: top - 5 }, "now")],
      ),
      s("g", within(cursor) && upright("cursor", cursor)),
      s(
        "g",
        within(hovered) && [
          upright("now", hovered),
          tooltip(pointer.x, width, day.zone.time(hovered), readout(hovered).filter(Boolean)),
        ],
      ),
      s("rect.surface", {
        x: x(day.start),
        y: top,
        width: x(day.end) - x(day.start),
        height: bottom - top,
        onclick,
      }),
    ];
  };
  return plot(label, picture, { "data-hover": true });
}

function valueAxis(x, y, day, range) {
  const { values, decimals } = ticks(range, (y(range[0]) - y(range[1])) / 21);
  return values.map((value) => [
    s("path", { class: value === 0 ? "axis" : "grid", d: `M${x(day.start)} ${y(value)}H${x(day.end)}` }),
    s("text.end", { x: x(day.start) - 8, y: y(value) + 4 }, number(value, decimals)),
  ]);
}

function timeAxis(x, bottom, day) {
  const hourWidth = x(day.start + HOUR) - x(day.start);
  const every = [2, 3, 6].find((hours) => hours * hourWidth >= 54) ?? 12;
  const hours = Array.from(
    { length: Math.floor((day.end - day.start) / HOUR) + 1 },
    (_, hour) => day.start + hour * HOUR,
  );
  return hours
    .filter((instant) => Number.parseInt(day.zone.time(instant), 10) % every === 0)
    .map((instant) =>
      s(
        "text.middle",
        { x: x(instant), y: bottom + 17 },
        instant === day.end ? "24:00" : day.zone.time(instant),
      ),
    );
}

function tooltip(pointerX, width, title, rows) {
  const longest = Math.max(...rows.map(([name, value]) => `${name}${value}`.length));
  const [boxWidth, line] = [Math.max(184, 7 * longest + 20), 17];
  const left =
    pointerX > width / 2 ? Math.max(0, pointerX - boxWidth - 10) : Math.min(width - boxWidth, pointerX + 10);
  return s(
    "g.tooltip",
    { transform: `translate(${left} 2)` },
    s("rect", { width: boxWidth, height: line * (rows.length + 1) + 10, rx: 5 }),
    s("text.strong", { x: 10, y: line }, title),
    rows.map(([name, value], index) => [
      s("text", { x: 10, y: line * (index + 2) }, name),
      s("text.end.strong", { x: boxWidth - 10, y: line * (index + 2) }, value),
    ]),
  );
}

/** `items` in unbroken runs, so that no line is drawn across a silence. */
export function runsOf(items, follows) {
  const runs = [];
  items.forEach((item, index) =>
    index && follows(items[index - 1], item) ? runs.at(-1).push(item) : runs.push([item]),
  );
  return runs;
}

export const touches = (earlier, later) => ms(later.start) - ms(earlier.end) < 5000;
export const spanAt = (spans, instant) =>
  spans.find((span) => ms(span.start) <= instant && instant < ms(span.end));

/** The points of a value that holds over each of some spans. */
export function steps(spans, x, y) {
  return spans.flatMap((span) => [
    [x(span.start), y(span)],
    [x(span.end), y(span)],
  ]);
}

export const line = (kind, points) =>
  s("path.line", { class: kind, d: polyline(points.length > 1 ? points : [...points, ...points]) });
export const band = (kind, upper, lower) =>
  s("path.band", { class: kind, d: polyline([...upper, ...lower.toReversed()]) });

/** Pairs of a swatch's classes and its label. */
export function legend(...entries) {
  return h(
    "ul.legend",
    entries.filter(Boolean).map(([kind, label]) => h("li", h("i", { class: kind }), label)),
  );
}
