"""NEM12, the Australian market's format for interval data. nemreader parses the records."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from gridfence_shared.meters.cells import numbered_rows, tidy
from gridfence_shared.meters.channel import Channel
from gridfence_shared.meters.numerals import to_number
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats
from gridfence_shared.meters.vocabulary import Role, Unit, unit_of
from gridfence_shared.text import counted

_OPENING = re.compile(r'^ *"?(?:100"?([,;\t|]) *"?NEM1[23]|200(?:\.0)?"?([,;\t|]).*\n\W*300\W)', re.I | re.M)
_RECORDS = ("100", "200", "300", "400", "500", "900")
_ROLES = {"E": Role.IMPORT, "B": Role.EXPORT, "Q": Role.IMPORT, "K": Role.EXPORT, "N": Role.NET}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}", re.I)
_FIELDS_AFTER_VALUES = 5
_MARKET_OFFSET_S = 10 * HOUR_S
_WESTERN_OFFSET_S = 8 * HOUR_S
_WESTERN_ZONES = ("Australia/Perth", "Australia/West", "+08:00")
_MEND = "Ask the sender for a new file."


@dataclass(frozen=True, eq=False)
class _Day:
    updated: datetime | None
    unit: Unit | None
    values: Floats
    estimated: Flags


def separator_if_nem12(text: str) -> str | None:
    match = _OPENING.search(text[:20_000])
    return (match[1] or match[2]) if match else None


@dataclass
class Nem12:
    """Gathers the days of every data stream, from one file or several."""

    _streams: dict[tuple[str, str], dict[float, _Day]] = field(default_factory=dict)
    _revised: int = 0

    def read(self, text: str, separator: str, source: Source) -> None:
        from nemreader import nem_reader  # It brings pandas, which other files do without.

        details, day = None, None
        for line, cells in numbered_rows(text, separator, source):
            row = [tidy(cell).removesuffix(".0") for cell in cells] + [""] * _FIELDS_AFTER_VALUES * 2
            try:
                if row[0] == "250" or (row[0] == "100" and row[1].upper() == "NEM13"):
                    raise ValueError("NEM13 holds only occasional register reads, and not interval data")
                if row[0] == "200":
                    details, day = _details(nem_reader, row, source), None
                elif row[0] == "300":
                    day = self._add_day(nem_reader, row, details, separator)
                elif row[0] == "400":
                    _apply_event(nem_reader, row, details, day)
                elif row[0] not in _RECORDS and details and sum(cell[:1].isdecimal() for cell in row) > 20:
                    raise ValueError(f"{listed(row[:1])} is not a kind of NEM12 record")
            except ValueError as error:
                raise source.fault(str(error), _MEND, line) from None

    def channels(self, source: Source) -> list[Channel]:
        if not self._streams:
            return []
        western = source.options.timezone in _WESTERN_ZONES
        source.note(f"NEM12 times are market time, UTC+{8 if western else 10} all year.")
        if self._revised:
            source.note(
                f"The file revises {counted(self._revised, 'day')} of a channel, and the latest stands."
            )
        offset_s = _WESTERN_OFFSET_S if western else _MARKET_OFFSET_S
        channels = [_channel(*key, days, offset_s) for key, days in self._streams.items()]
        return [channel for channel in channels if len(channel.means)]

    def _add_day(self, nem_reader: Any, row: list[str], details: Any, separator: str) -> _Day:
        if details is None:
            raise ValueError("a 300 record comes before any 200 record")
        count = DAY_S // 60 // details.interval_length
        if _count_values(row) != count:
            raise ValueError(f"the day does not have the {count} values that its interval calls for")
        row[2 : 2 + count] = [_plain_number(cell, separator) for cell in row[2 : 2 + count]]
        midnight = nem_reader.parse_datetime(row[1])
        if midnight is None or not 1971 <= midnight.year < 2100:
            raise ValueError(f"{listed(row[1:2])} is not a date like 20240131")
        record = nem_reader.parse_300_row(row, details.interval_length, details.uom, "")
        values = np.array([reading.read_value for reading in record.interval_values], dtype=float)
        day = _Day(record.update_datetime, unit_of(details.uom), values, np.zeros(count, dtype=bool))
        _mark(day, slice(None), record.quality_method)
        days = self._streams.setdefault((details.nmi, details.nmi_suffix.upper()), {})
        known = days.setdefault(midnight_s := midnight.replace(tzinfo=UTC).timestamp(), day)
        if known is not day:
            self._revised += not np.array_equal(known.values, values, equal_nan=True)
            if not (known.updated and day.updated and day.updated < known.updated):
                days[midnight_s] = day
        return day


def _details(nem_reader: Any, row: list[str], source: Source) -> Any:
    if unit_of(row[7]) is None and row[4][:1].upper() in ("E", "B"):
        row[7] = source.options.unit or ""
    if not row[8].isdecimal() or not int(row[8]) or DAY_S // 60 % int(row[8]):
        raise ValueError(f"{listed(row[8:9])} is not an interval in minutes that divides a day")
    return nem_reader.parse_200_row(row)


def _count_values(row: list[str]) -> int:
    """The cells between a 300 record's date and its quality flag, or its end if it has none."""
    flags = (index for index, cell in enumerate(row) if cell[:1].isalpha() and _QUALITY.fullmatch(cell))
    return next(flags, max(index for index, cell in enumerate(row) if cell) + 1) - 2


def _plain_number(cell: str, separator: str) -> str:
    """A value as nemreader expects it, which would otherwise take a damaged one for a gap."""
    if cell.replace(".", "", 1).isdecimal() and len(cell) < 30:
        return cell
    value = to_number(cell, "," if separator != "," and "." not in cell else ".")
    if value is None:
        raise ValueError(f"{listed([cell])} is not a number")
    return repr(value)


def _apply_event(nem_reader: Any, row: list[str], details: Any, day: _Day | None) -> None:
    if day is None:
        raise ValueError("a 400 record comes before any 300 record")
    if not (row[1].isdecimal() and row[2].isdecimal() and 0 < int(row[1]) <= int(row[2]) <= len(day.values)):
        raise ValueError(f"a 400 record must cover intervals from 1 to {len(day.values)}")
    event = nem_reader.parse_400_row(row, details.interval_length)
    _mark(day, slice(event.start_interval - 1, event.end_interval), event.quality_method)


def _mark(day: _Day, intervals: slice, quality: str) -> None:
    flag = quality[:1].upper()
    day.estimated[intervals] = flag in ("E", "F", "S")
    if flag == "N":
        day.values[intervals] = np.nan


def _channel(nmi: str, suffix: str, days: dict[float, _Day], offset_s: float) -> Channel:
    starts_s, lengths_s, means = [], [], []
    in_order = [days[midnight_s] for midnight_s in sorted(days)]
    for midnight_s, day in zip(sorted(days), in_order, strict=True):
        length_s = DAY_S / len(day.values)
        starts_s.append(midnight_s - offset_s + length_s * np.arange(len(day.values)))
        lengths_s.append(np.full(len(day.values), length_s))
        scale = day.unit.scale * (HOUR_S / length_s if day.unit.energy else 1) if day.unit else 1
        means.append(day.values * scale)
    read = ~np.isnan(np.concatenate(means))
    start_s, length, mean = (np.concatenate(parts)[read] for parts in (starts_s, lengths_s, means))
    estimated = np.concatenate([day.estimated for day in in_order])[read]
    role = _ROLES.get(suffix[:1], Role.OTHER)
    interval_s = float(np.gcd.reduce(length.astype(int)))
    return Channel(
        nmi, suffix, role, in_order[-1].unit, start_s, start_s + length, mean, estimated, interval_s
    )
