// Why an envelope has its size, in an operator's words.

import { h } from "../lib/dom.js";
import { capitalise, kw } from "../lib/format.js";
import { empty } from "./notices.js";

const REASONS = [
  [/curtail/i, "An operator has limited export. The envelope grows again when that is lifted or expires."],
  [
    /voltage/i,
    "More export could take that voltage past its limit, if the other sites also used their envelopes.",
  ],
  [
    /\b(line|transformer|reactor)\b/i,
    "More export could overload it, if the other sites also used their envelopes.",
  ],
  [/request/i, "The site asked for no more than this, so the rest of the room went to its neighbours."],
  [/connection/i, "The network has room to spare. The site's own connection sets the limit."],
  [/reserv|acknowledg/i, "Room is held for sites that may still be following an older schedule."],
];

export function explanation(envelope, zone) {
  if (!envelope) return empty("No schedule covers this time");
  const { binding, flags, vertices, export_kw, start, end, issued_at } = envelope;
  const [, reason] = REASONS.find(([pattern]) => pattern.test(binding)) ?? [];
  const span = vertices && `${zone.time(start)} to ${zone.time(end)}, issued ${zone.dateTime(issued_at)}.`;
  return h(
    "div.explanation",
    h("strong", capitalise(binding ?? (vertices ? "No limit was recorded" : "No envelope is in force"))),
    h("p", vertices ? reason : "The site keeps to its fallback limit until a schedule covers it again."),
    flags?.map((flag) => h("p.flag", capitalise(flag))),
    h("p.hint", `Export up to ${kw(export_kw)}. `, span),
  );
}
