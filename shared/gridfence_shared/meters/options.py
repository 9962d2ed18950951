"""What a user can say about a meter file that the file does not say itself."""

import re
from collections.abc import Mapping
from datetime import timedelta, timezone, tzinfo
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, ValidationError

from gridfence_shared.config import Section, ZoneName
from gridfence_shared.errors import InputError

_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
_UNITS = {unit.lower(): unit for unit in ("W", "kW", "MW", "Wh", "kWh", "MWh")}


def zone_named(name: str) -> tzinfo:
    """The zone of an IANA name, or of a fixed offset such as `+10:00`."""
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    return ZoneInfo(name)


def _zone_or_offset(name: str) -> str:
    if _OFFSET.fullmatch(name):
        return name
    try:
        return TypeAdapter[str](ZoneName).validate_python(name)
    except ValidationError:
        mend = "Use an IANA name such as 'Australia/Sydney', or an offset such as '+10:00'"
        raise ValueError(f"{name!r} is not a time zone. {mend}") from None


def _any_case(unit: object) -> object:
    return _UNITS.get(unit.lower(), unit) if isinstance(unit, str) else unit


class MeterOptions(Section):
    """Settles what a file leaves open. Whatever the file does state wins over `timezone` and `unit`."""

    timezone: Annotated[str, AfterValidator(_zone_or_offset)] | None = None
    unit: Annotated[Literal["W", "kW", "MW", "Wh", "kWh", "MWh"], BeforeValidator(_any_case)] | None = None
    date_order: Literal["day-first", "month-first", "year-first"] | None = None
    decimal: Literal["point", "comma"] | None = None
    stamps: Literal["start", "end"] | None = None
    cumulative: bool | None = None
    positive: Literal["import", "export"] | None = None
    meter: str | None = None
    column: str | None = None
    interval_minutes: Annotated[float, Field(ge=1 / 60, le=1440)] | None = None


def options_from_flags(flags: Mapping[str, object]) -> MeterOptions:
    """The options that a command was given, with any fault put down to its flag."""
    try:
        return MeterOptions.model_validate(flags)
    except ValidationError as error:
        fault = error.errors()[0]
    cause = (
        fault["msg"].removeprefix("Value error, ").replace("Input should be", f"{fault['input']!r} is not")
    )
    raise InputError(f"--{str(fault['loc'][0]).replace('_', '-')}", cause)
