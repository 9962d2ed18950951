// Numbers and words for people.

const formats = new Map();

/** A number with fixed decimals and a true minus sign, or a dash if there is none. */
export function number(value, decimals = 0) {
  if (!Number.isFinite(value)) return "–";
  if (!formats.has(decimals)) {
    const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
    formats.set(decimals, new Intl.NumberFormat("en-GB", { ...digits, signDisplay: "negative" }));
  }
  return formats.get(decimals).format(value).replace("-", "−");
}

const withUnit = (unit, decimals) => (value) =>
  Number.isFinite(value) ? `${number(value, decimals)}\u00a0${unit}` : "–";

export const kw = withUnit("kW", 1);
export const kvar = withUnit("kvar", 1);
export const kwh = withUnit("kWh", 1);
export const volts = withUnit("V", 1);
export const pu = withUnit("pu", 3);

/** In pu, and in volts too where they are known. */
export const voltage = (inPu, inVolts) =>
  Number.isFinite(inPu) && Number.isFinite(inVolts) ? `${pu(inPu)} (${volts(inVolts)})` : pu(inPu);

export const percent = (share, decimals = 0) =>
  Number.isFinite(share) ? `${number(100 * share, decimals)}%` : "–";

/** Rounded down, so that 100% means every second. */
export const compliance = (share) => percent(Math.floor((share ?? NaN) * 1000 + 1e-9) / 1000, 1);

export const count = (total, noun, plural = `${noun}s`) => `${number(total)} ${total === 1 ? noun : plural}`;
export const capitalise = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const words = (name) => capitalise(name.replaceAll("_", " "));
