"""From a wall clock to UTC, across clock changes."""

import re
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from gridfence_shared.meters.source import Source
from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats

# Abbreviations with more than one meaning (CST, EST, IST) are left out, and so count as no zone at all.
_ABBREVIATIONS = {
    -8: "pst",
    -7: "pdt,mst",
    -6: "mdt",
    -5: "cdt",
    -4: "edt",
    0: "z,utc,gmt,wet",
    1: "bst,cet",
    2: "cest,eet",
    3: "eest",
    8: "awst",
    9.5: "acst",
    10: "aest,nem time,market time",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_HOURS_AHEAD = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split(",")}
_OFFSET = r"([+-])(\d\d?)(?::?(\d\d))?"
# A heading that says CET or PST often means the local clock, summer time included, so those do not count.
_IN_HEADING = re.compile(
    rf"(?<![a-z])(?:(?:utc|gmt) ?{_OFFSET}|utc|gmt|aest|acst|awst|nzst|(?:nem|market) time)(?![a-z])"
)
_IANA = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+")
# One zone for each widespread rule of daylight saving.
_CHANGING_ZONES = (
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
    *("Europe/London", "Europe/Brussels", "Europe/Helsinki"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Santiago"),
)


@dataclass(frozen=True, eq=False)
class Instants:
    """Times in UTC, marked where the wall clock `skipped` them, or showed them `twice`."""

    utc_s: Floats
    skipped: Flags
    twice: Flags


def offset_named(text: str) -> float | None:
    """Seconds ahead of UTC for `+10:00`, `UTC+10`, `Z` or `AEST`."""
    if match := re.fullmatch(rf"(?:utc|gmt)? ?{_OFFSET}", text.lower()):
        offset_s = int(match[2]) * HOUR_S + int(match[3] or 0) * 60
        return None if offset_s > 14 * HOUR_S else -offset_s if match[1] == "-" else offset_s
    hours = _HOURS_AHEAD.get(text.lower())
    return None if hours is None else hours * HOUR_S


def zone_stated(text: str) -> tzinfo | None:
    """The zone that a heading, or a line above the table, names."""
    for name in _IANA.findall(text):
        if name in _zone_names():
            return ZoneInfo(name)
    match = _IN_HEADING.search(text.lower())
    offset_s = offset_named(match[0]) if match else None
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))


def localise(wall_s: Floats, zone: tzinfo) -> Instants:
    """Wall-clock times, in the order in which they were recorded, as instants."""
    changes_s, offsets_s = _changes(zone, _wall(wall_s.min() - DAY_S).year, _wall(wall_s.max() + DAY_S).year)
    early = np.searchsorted(changes_s + offsets_s[:-1], wall_s, side="right")
    late = np.searchsorted(changes_s + offsets_s[1:], wall_s, side="right")
    twice = late > early
    rule = np.minimum(early, late)
    for change in np.unique(late[twice]):
        rows = np.flatnonzero(twice & (late == change))
        rule[rows[_second_time_round(wall_s[rows])]] = change
    return Instants(wall_s - offsets_s[rule], early > late, twice)


def offsets_at(utc_s: Floats, zone: tzinfo) -> Floats:
    changes_s, offsets_s = _changes(zone, _wall(utc_s.min()).year, _wall(utc_s.max()).year)
    return offsets_s[np.searchsorted(changes_s, utc_s, side="right")]


def infer_zone(series_s: Iterable[Floats], source: Source) -> tzinfo:
    """The zone whose clock changes the file shows, if there is just one."""
    names: list[str] = next(filter(None, map(zones_repeating, series_s)), [])
    if len(names) != 1:
        examples = names or ["Australia/Sydney", "+10:00"]
        raise source.ambiguity("its times do not say which zone they are in", "timezone", *examples)
    source.assume(f"The clock changes in the file are those of {names[0]}.", "timezone", "ZONE")
    return ZoneInfo(names[0])


def zones_repeating(wall_s: Floats) -> list[str]:
    """The zones whose clocks show exactly the repeated ones of these times twice, and skip none."""
    times_s, counts = np.unique(wall_s, return_counts=True)
    repeated_s = times_s[counts > 1]

    def fits(name: str) -> bool:
        instants = localise(wall_s, ZoneInfo(name))
        return not instants.skipped.any() and np.array_equal(np.unique(wall_s[instants.twice]), repeated_s)

    return list(filter(fits, _CHANGING_ZONES)) if len(repeated_s) else []


def wall_text(wall_s: float) -> str:
    return f"{_wall(wall_s):%Y-%m-%d %H:%M}"


def _wall(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _second_time_round(wall_s: Floats) -> Flags:
    """Which times in a repeated hour come after the change, whether the two are listed in turn or paired."""
    steps_s = np.diff(wall_s, prepend=-np.inf)
    return np.logical_or.accumulate(steps_s < 0) if (steps_s < 0).any() else steps_s == 0


@lru_cache(maxsize=1)
def _zone_names() -> set[str]:
    return available_timezones()


@lru_cache(maxsize=64)
def _changes(zone: tzinfo, first_year: int, last_year: int) -> tuple[Floats, Floats]:
    """The instants at which the zone's offset changes, and the offsets before, between and after them."""

    def offset_s(utc_s: int) -> float:
        return (datetime.fromtimestamp(utc_s, zone).utcoffset() or timedelta()).total_seconds()

    first_s, last_s = (
        int(datetime(year, 1, 1, tzinfo=UTC).timestamp()) for year in (first_year, last_year + 1)
    )
    changes_s, offsets_s = [], [offset_s(first_s)]
    for week_s in range(first_s, last_s, 7 * DAY_S):
        week = range(week_s, week_s + 7 * DAY_S + 1, 60)
        if offset_s(week[-1]) != offsets_s[-1]:
            changes_s.append(week[bisect_left(week, True, key=lambda at: offset_s(at) != offsets_s[-1])])
            offsets_s.append(offset_s(week[-1]))
    return np.array(changes_s, dtype=float), np.array(offsets_s)
