"""The `[tariff]` section: each price is a number, time-of-use periods, or a price file."""

import calendar
import re
from collections.abc import Sequence
from itertools import product
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from gridfence_shared.config import ExistingFile, Section
from gridfence_shared.meters.options import MeterOptions

MINUTES_PER_DAY = 1440

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_GROUPS = {"weekday": "mon-fri", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}
_TIME = r"(\d{1,2})(?::([0-5]\d))?"

Rate = Annotated[float, Field(ge=-1e6, le=1e6)]


def _ranges(value: object) -> list[str]:
    items = value if isinstance(value, list | tuple) else [value]
    text = ",".join(map(str, items)).lower().replace("\N{EN DASH}", "-").replace(" ", "")
    return [_GROUPS.get(part, part) for part in text.split(",")]


def _position(word: str, names: Sequence[str]) -> int:
    """The place of a day or month, from 1, given by its name or by that number."""
    for number, name in enumerate(names, start=1):
        if word.lstrip("0") == str(number) or (len(word) >= 3 and name.startswith(word)):
            return number
    raise ValueError(
        f"{word!r} is not understood. Write names or ranges such as '{names[0][:3]}-{names[4][:3]}'"
    )


def _members(value: object, names: Sequence[str]) -> tuple[int, ...]:
    """The members of ranges such as "nov-mar", which may wrap round."""
    found: set[int] = set()
    for text in _ranges(value):
        start, _, end = text.partition("-")
        first, last = _position(start, names), _position(end or start, names)
        found.update((first + step - 1) % len(names) + 1 for step in range((last - first) % len(names) + 1))
    return tuple(sorted(found))


def _minutes(text: str) -> tuple[int, int]:
    match = re.fullmatch(f"{_TIME}-{_TIME}", text)
    start, end = (int(match[n]) * 60 + int(match[n + 1] or 0) if match else -1 for n in (1, 3))
    if not (0 <= start <= MINUTES_PER_DAY and 0 <= end <= MINUTES_PER_DAY):
        raise ValueError(f"{text!r} is not a range of times. Write it as '15:00-21:00'")
    return start, end


def _times(value: object) -> tuple[str, ...]:
    return tuple(text for text in _ranges(value) if _minutes(text))


class Period(Section):
    """A price for some hours of some days, on the site's clock. What is not stated is not restricted."""

    price: Rate
    name: str = ""
    hours: Annotated[tuple[str, ...], BeforeValidator(_times)] = ("00:00-24:00",)
    days: Annotated[tuple[int, ...], BeforeValidator(lambda v: _members(v, _DAYS))] = tuple(range(1, 8))
    months: Annotated[tuple[int, ...], BeforeValidator(lambda v: _members(v, _MONTHS))] = tuple(range(1, 13))

    @property
    def spans_minutes(self) -> list[tuple[int, int]]:
        """Half-open spans of the day. A range that passes midnight gives two."""
        spans = []
        for start, end in map(_minutes, self.hours):
            spans += [(start, end)] if start < end else [(start, MINUTES_PER_DAY), (0, end)]
        return spans


def _leaves_no_gap(periods: tuple[Period, ...]) -> tuple[Period, ...]:
    for month, day in product(range(1, 13), range(1, 8)):
        reached = 0
        in_force = (period for period in periods if month in period.months and day in period.days)
        for start, end in sorted(span for period in in_force for span in period.spans_minutes):
            reached = max(reached, end) if start <= reached else reached
        if reached < MINUTES_PER_DAY:
            when = f"{reached // 60:02}:{reached % 60:02} on a {calendar.day_name[day - 1]}"
            raise ValueError(
                f"no period covers {when} in {calendar.month_name[month]}. "
                "End the list with a period that has only a price"
            )
    return periods


class PriceFile(MeterOptions):
    """Prices from a table. Each is multiplied by `scale`, and `add` is added for network charges."""

    file: ExistingFile
    scale: Rate = 1.0
    add: Rate = 0.0


def _spelt_out(value: object) -> object:
    if isinstance(value, str):
        return float(value) if re.fullmatch(r"-?\d+(\.\d*)?", value) else {"file": value}
    return value


def _kind(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "periods"
    return "table" if isinstance(value, dict | PriceFile) else "flat"


Price = Annotated[
    Annotated[Rate, Tag("flat")]
    | Annotated[tuple[Period, ...], AfterValidator(_leaves_no_gap), Tag("periods")]
    | Annotated[PriceFile, Tag("table")],
    Discriminator(_kind),
    BeforeValidator(_spelt_out),
]


class Tariff(Section):
    """Prices per kWh, in any one currency. Of several periods that apply, the first wins."""

    buy: Price
    sell: Price = 0.0
    export_charge: Price = 0.0
    daily_charge: Annotated[Rate, Field(ge=0)] = 0.0
