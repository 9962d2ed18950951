// Instants, as milliseconds, shown in a feeder's time zone. The browser's clock and zone are never used.

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const WEEKDAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

export const ms = (instant) => new Date(instant).getTime();
export const iso = (instant) => new Date(instant).toISOString();
export const isDay = (text) => /^\d{4}-\d\d-\d\d$/.test(text) && !Number.isNaN(ms(text));
export const addDays = (day, count) => iso(ms(day) + count * DAY).slice(0, 10);

export class Zone {
  #offsetText;

  /** `name` is an IANA name, or a fixed offset such as "UTC+10:00". */
  constructor(name) {
    if (name.startsWith("UTC")) {
      this.#offsetText = () => name;
    } else {
      const format = new Intl.DateTimeFormat("en-GB", { timeZone: name, timeZoneName: "longOffset" });
      this.#offsetText = (instant) => format.format(instant);
    }
  }

  #offset(instant) {
    const [, sign, hours, minutes] = this.#offsetText(instant).match(/([+-])(\d\d):(\d\d)/) ?? [0, "+", 0, 0];
    return (sign === "-" ? -1 : 1) * (hours * HOUR + minutes * MINUTE);
  }

  /** A date whose UTC fields read as the clocks of this zone do. */
  #local(instant) {
    return new Date(ms(instant) + this.#offset(ms(instant)));
  }

  /** "UTC+10" or "UTC+9:30". */
  label(instant) {
    const offset = this.#offset(ms(instant));
    const size = iso(Math.abs(offset))
      .slice(11, 16)
      .replace(/^0|:00$/g, "");
    return offset ? `UTC${offset < 0 ? "−" : "+"}${size}` : "UTC";
  }

  /** "14:05". */
  time(instant) {
    return iso(this.#local(instant)).slice(11, 16);
  }

  /** "2013-01-15". */
  day(instant) {
    return iso(this.#local(instant)).slice(0, 10);
  }

  /** "Tue 15 Jan 2013". */
  date(instant) {
    const local = this.#local(instant);
    const month = MONTHS[local.getUTCMonth()];
    return `${WEEKDAYS[local.getUTCDay()]} ${local.getUTCDate()} ${month} ${local.getUTCFullYear()}`;
  }

  /** "15 Jan 14:05". */
  dateTime(instant) {
    return `${this.date(instant).slice(4, -5)} ${this.time(instant)}`;
  }

  /** The instant at which `day` begins. The second look allows for a change of clocks near midnight. */
  midnight(day) {
    return ms(day) - this.#offset(ms(day) - this.#offset(ms(day)));
  }

  /** The period that `day` covers, which may be 23 or 25 hours long. */
  span(day) {
    return { start: this.midnight(day), end: this.midnight(addDays(day, 1)) };
  }
}

/** "45 s", "12 min", "3 h 5 min" or "4 days". */
export function duration(length) {
  if (length < MINUTE) return `${Math.max(0, Math.round(length / 1000))} s`;
  if (length >= 2 * DAY) return `${Math.round(length / DAY)} days`;
  const minutes = Math.round(length / MINUTE);
  const parts = [minutes >= 60 && `${Math.floor(minutes / 60)} h`, minutes % 60 && `${minutes % 60} min`];
  return parts.filter(Boolean).join(" ");
}

export function ago(instant, now) {
  const age = now - ms(instant);
  return age < 1000 ? "just now" : `${duration(age)} ago`;
}
