"""Dates and times as they are written, before any zone is applied."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache

import numpy as np

from gridfence_shared.meters.cells import Block, Column
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.table import DAY_S, HOUR_S, Floats
from gridfence_shared.meters.zones import offset_named, zone_stated

_MONTHS = (
    *("jan", "f[eé][bv]", "m[aä]r|mrt|maa|mrz", "a[pv]r", "ma[yi]|mei", "jun|juin"),
    *("jul|juil", "aug|ao[uû]", "sep", "o[ck]t", "nov", "d[eé][cz]"),
)
_MONTH = rf"(?:{'|'.join(_MONTHS)})[^\W\d]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = (
    rf"\d{{4}}[-/.年] ?(?:\d\d?|{_MONTH})[-/.月] ?\d\d?日?|\d{{8}}(?=[ t]\d)"
    rf"|(?:\d\d?[-/.]\d\d?[-/.]|{_DAY}[-/. ]*{_MONTH}[-/, ]*|{_MONTH}[-/ ]*{_DAY}[-/, ]+)(?:\d{{4}}|\d\d)"
)
_ZONE = r"z|(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|(?![ap]m)[a-z]{3,4}"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{_ZONE})?(?:\[[\w/]+\])?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_STAMP = re.compile(rf"{_WEEKDAY}(?P<date>{_DATE})(?:(?:,? (?:at |- )?|[t_:])(?P<clock>{_CLOCK}))?", re.I)
_TIME = re.compile(_CLOCK, re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?(?:Z|[+-]\d\d:\d\d)?")
_RANGE = re.compile(r"(.*?:.*?)(?: (?:to|-|bis|tot) | ?\u2013 ?|/(?=\d{4}-))(\d.*:.*)", re.I)
_TIGHT_RANGE = re.compile(r"(.*(?<![:\d])\d\d?:\d\d)-(\d\d?:\d\d)")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_EPOCH = re.compile(r"(\d{9,10})(?:(\d{3})|[.,](\d+))?")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{4}|\d{6})?")

_FIRST_YEAR, _LAST_YEAR = 1971, 2099
_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_SERIAL_OF_1970 = 25_569
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}


@dataclass(frozen=True, eq=False)
class Stamps:
    """Each row's midnight since 1970, time of day and offset from UTC, with NaN for what is not written."""

    name: str
    day_s: Floats
    clock_s: Floats
    offset_s: Floats


def is_stamp(text: str) -> bool:
    """Whether `text` is a date, with or without a time, or a range of them."""
    return bool(_ISO.fullmatch(text) or _STAMP.fullmatch(text) or _STAMP.fullmatch(_ends(_tidy(text))[0]))


def is_numeric_stamp(text: str) -> bool:
    """Whether `text` could be a spreadsheet's serial date, Unix time or a date with no punctuation."""
    return any(pattern.fullmatch(text) for pattern in (_SERIAL, _COMPACT, _EPOCH))


def clock_of(text: str) -> float | None:
    """Seconds since midnight, if `text` is a time of day or a range that starts with one."""
    text = _tidy(text)
    first = tight[1] if (tight := _TIGHT_RANGE.fullmatch(text)) else _ends(text)[0]
    clock = _clock(first) if re.search(r":|\d ?[ap]m", first, re.I) else None
    return clock[0] if clock else None


def split_range(column: Column) -> list[Column]:
    """The column, or two if its cells hold both a start and an end."""
    # 10:00-10:30 is spelt like a time with an offset, but offsets do not keep changing.
    tight = len({match[2] for text in column.texts[:50] if (match := _TIGHT_RANGE.fullmatch(text))}) > 2
    if not tight and not any(_ends(_tidy(text))[1] for text in column.texts[:5]):
        return [column]
    pairs = [
        _ends(_TIGHT_RANGE.sub(r"\1 - \2", _tidy(text)) if tight else _tidy(text)) for text in column.texts
    ]
    zone = zone_stated(column.name) or ""
    return [
        replace(column, name=f"{name} {zone}", texts=[pair[side] for pair in pairs])
        for side, name in enumerate(("start", "end"))
    ]


def read_stamps(columns: Sequence[Column], block: Block, source: Source) -> list[Stamps]:
    """The columns as stamps. They are read together because one order of day and month serves them all."""
    written = [[_split(text) for text in column.texts] for column in columns]
    dates = dict.fromkeys(parts[0] for cells in written for parts in cells if parts and parts[0])
    days_s = {"": np.nan} | _calendar(list(dates), source)
    stamps = []
    for column, cells in zip(columns, written, strict=True):
        for code, parts in enumerate(cells):
            if parts is None or parts[0] not in days_s:
                cause = f"{listed([column.texts[code]])} is not a date or time that fits the rest"
                line = block.lines[column.first_row(code)]
                raise source.fault(cause, "Write it like 2024-01-31 13:30.", line)
        table = np.array([(days_s[parts[0]], parts[1], parts[2]) for parts in cells if parts])
        stamps.append(Stamps(column.name, *table[column.codes].T))
    return stamps


def _tidy(text: str) -> str:
    return " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).split())


def _ends(text: str) -> tuple[str, str]:
    match = _RANGE.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def _split(text: str) -> tuple[str, float, float] | None:
    """A cell's date as text, its time of day and its offset."""
    if _ISO.fullmatch(text):
        day, clock = text[:10], text[11:]
    elif not (text := _tidy(text)):
        return "", np.nan, np.nan
    elif match := _STAMP.fullmatch(text) or _COMPACT.fullmatch(text):
        day, clock = match[1], match[2]
    elif is_numeric_stamp(text):
        return _split_number(text)
    else:
        day, clock = "", text
    time = _clock(clock) if clock else (np.nan, np.nan)
    return (day, *time) if time else None


def _split_number(text: str) -> tuple[str, float, float]:
    if epoch := _EPOCH.fullmatch(text):
        seconds, offset_s = float(f"{epoch[1]}.{epoch[2] or epoch[3] or 0}"), 0.0
    else:
        seconds, offset_s = round((float(text.replace(",", ".")) - _SERIAL_OF_1970) * DAY_S), np.nan
    days, clock_s = divmod(seconds, DAY_S)
    return date.fromordinal(_EPOCH_ORDINAL + int(days)).isoformat(), clock_s, offset_s


@lru_cache(maxsize=4096)
def _clock(text: str) -> tuple[float, float] | None:
    if not (match := _TIME.fullmatch(text)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    clock_s = hour * HOUR_S + minute * 60 + second
    if minute > 59 or second >= 61 or clock_s > DAY_S:
        return None
    offset_s = offset_named(match["zone"] or "")
    return clock_s, np.nan if offset_s is None else offset_s


def _calendar(dates: list[str], source: Source) -> dict[str, float]:
    """The midnight of each date that is valid, in the one order of day and month that fits."""
    if source.options.date_order:
        return _read_dates(dates, source.options.date_order)
    readings = {order: _read_dates(dates, order) for order in _ORDERS}
    most = max(map(len, readings.values()))
    valid = {order: days for order, days in readings.items() if len(days) == most}
    running = {order: days for order, days in valid.items() if _runs_day_by_day(days)}
    likely = running or valid
    if len(likely) > 1:
        likely.pop("year-first", None)
    order, days = next(iter(likely.items()))
    doubtful = [text for text in days if any(other.get(text) != days[text] for other in likely.values())]
    if doubtful and "." not in doubtful[0]:  # Nobody puts the month first between dots.
        cause = f"{listed(doubtful[:1])} may have its day or its month first"
        raise source.ambiguity(cause, "date_order", "day-first", "month-first")
    rival = "month-first" if order == "day-first" else "day-first"
    if not doubtful and valid.get(rival, days) != days:
        source.assume(f"Dates are read {order}, since only then do the days run on.", "date_order", rival)
    return days


def _runs_day_by_day(days_s: dict[str, float]) -> bool:
    steps_s = np.diff(sorted(set(days_s.values())))
    return len(steps_s) > 0 and bool(np.mean(steps_s == DAY_S) > 0.5)


def _read_dates(dates: list[str], order: str) -> dict[str, float]:
    days = {text: _read_date(text, order) for text in dates}
    return {text: float((day.toordinal() - _EPOCH_ORDINAL) * DAY_S) for text, day in days.items() if day}


def _read_date(text: str, order: str) -> date | None:
    fields = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.findall(rf"\d+|{_MONTH}", text, re.I)
    if len(fields[0]) == 4 and fields[0].isdecimal():
        order = "year-first"
    elif not fields[0].isdecimal():
        order = "month-first"
    elif not fields[1].isdecimal():
        order = "day-first"
    elif order == "year-first" and len(fields[2]) == 4:
        return None
    year, month, day = (_field(fields[index]) for index in _ORDERS[order])
    year += 0 if year > 99 else 1900 if year > 70 else 2000
    try:
        return date(year, month, day) if _FIRST_YEAR <= year <= _LAST_YEAR else None
    except ValueError:
        return None


def _field(text: str) -> int:
    if text.isdecimal():
        return int(text)
    return next(number for number, name in enumerate(_MONTHS, start=1) if re.match(name, text, re.I))
