// The kinds of alert, in an operator's words.

import { words } from "../lib/format.js";

const BROKEN_PROMISES = {
  short_term_limits: "Short-term limits at risk",
  ten_minute_means: "10-minute mean beyond a limit",
};
const KINDS = {
  ...BROKEN_PROMISES,
  leases_undelivered: "Leases not delivered",
  voltage_doubted: "Voltage reading not believed",
};

export const alertKind = (kind) => KINDS[kind] ?? words(kind);
export const isBrokenPromise = (kind) => kind in BROKEN_PROMISES;
