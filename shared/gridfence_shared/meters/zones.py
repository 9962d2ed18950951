"""From a wall clock to UTC, across clock changes."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from gridfence_shared.meters.source import Source
from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats

# Abbreviations with more than one meaning (CST, EST, IST) are left out, and so count as no zone at all.
_HOURS_AHEAD = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"edt": -4, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "nem time": 10, "market time": 10},
}
_OFFSET = r"([+-])(\d\d?)(?::?(\d\d))?"
# A heading that says CET or PST often means the local clock, summer time included, so those do not count.
_IN_HEADING = re.compile(
    rf"(?<![a-z])(?:(?:utc|gmt) ?{_OFFSET}|utc|gmt|aest|acst|awst|nzst|(?:nem|market) time)(?![a-z])"
)
_IANA = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+")
_FAMILIAR = ("Australia/Sydney", "Australia/Adelaide", "Europe/Brussels", "Europe/London", "America/New_York")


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


def infer_zone(wall_s: Floats, source: Source) -> tzinfo:
    """The zone whose clock changes the file shows, provided that all such zones agree on its times."""
    times_s, counts = np.unique(wall_s, return_counts=True)
    repeated_s = times_s[counts > 1]
    fits = {}
    for name in _zones_repeating(repeated_s[0]) if len(repeated_s) else []:
        instants = localise(wall_s, ZoneInfo(name))
        if not instants.skipped.any() and np.array_equal(np.unique(wall_s[instants.twice]), repeated_s):
            fits[name] = instants.utc_s
    names = sorted(fits, key=lambda name: (name not in _FAMILIAR, name))
    if not names or any(not np.array_equal(fits[name], fits[names[0]]) for name in names):
        examples = names[:2] or [_FAMILIAR[0], "+10:00"]
        raise source.ambiguity("its times do not say which zone they are in", "timezone", *examples)
    source.assume(f"The clock changes in the file are those of {names[0]}.", "timezone", "ZONE")
    return ZoneInfo(names[0])


def wall_text(wall_s: float) -> str:
    return f"{_wall(wall_s):%Y-%m-%d %H:%M}"


def _wall(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def _second_time_round(wall_s: Floats) -> Flags:
    """Which times in a repeated hour come after the change, whether the two are listed in turn or paired."""
    steps_s = np.diff(wall_s, prepend=-np.inf)
    return np.logical_or.accumulate(steps_s < 0) if (steps_s < 0).any() else steps_s == 0


def _zones_repeating(wall_s: float) -> list[str]:
    def repeats(name: str) -> bool:
        first = _wall(wall_s).replace(tzinfo=ZoneInfo(name))
        return first.timestamp() < first.replace(fold=1).timestamp()

    return [name for name in _zone_names() if "/" in name and repeats(name)]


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
