"""Which columns say when, and so which interval each row covers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from gridfence_shared.meters import vocabulary
from gridfence_shared.meters.cells import Block, Column
from gridfence_shared.meters.dates import (
    Stamps,
    clock_of,
    is_numeric_stamp,
    is_stamp,
    read_stamps,
    split_range,
)
from gridfence_shared.meters.options import zone_named
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.table import DAY_S, HOUR_S, Floats, Ints
from gridfence_shared.meters.vocabulary import says
from gridfence_shared.meters.zones import infer_zone, offset_named, zone_stated

_INTERVALS_A_DAY = (24, 48, 96, 144, 288)


@dataclass(frozen=True, eq=False)
class Timing:
    """Each row's time on the file's own clock.

    `offset_s` and `length_s` are NaN where the file does not give them. `elapsed_s` is true time to be added
    once the zone is applied, for intervals that are counted from midnight. `marks` is the end of its interval
    that a stamp names, where the file says.
    """

    wall_s: Floats
    offset_s: Floats
    length_s: Floats
    elapsed_s: Floats
    lines: Ints
    marks: str | None
    zone: tzinfo | None

    def rows(self, rows: Ints) -> "Timing":
        arrays = (self.wall_s, self.offset_s, self.length_s, self.elapsed_s)
        wall_s, offset_s, length_s, elapsed_s = (array[rows] for array in arrays)
        return Timing(wall_s, offset_s, length_s, elapsed_s, self.lines[rows], self.marks, self.zone)

    @property
    def is_dates_only(self) -> bool:
        return not (self.wall_s % DAY_S).any()


def is_time_column(column: Column) -> bool:
    sample = [text for text in column.texts[:20] if text]
    numeric = says(vocabulary.TIME, column.name) and not vocabulary.unit_of(column.name)
    timely = [is_stamp(t) or clock_of(t) is not None or (numeric and is_numeric_stamp(t)) for t in sample]
    return sum(timely) > len(timely) / 2


def read_timing(columns: Sequence[Column], block: Block, source: Source) -> Timing:
    """The timing that a block's columns of dates and times give between them."""
    preferred = [column for column in columns if not says(vocabulary.BOOKKEEPING, column.name)]
    columns = preferred if any(is_stamp(column.texts[0]) for column in preferred) else columns
    ranged = [part for column in columns for part in split_range(column)]
    stamps = [_with_heading_offset(each) for each in read_stamps(ranged, block, source)]
    ends = [
        each for each in stamps if says(vocabulary.END, each.name) and not says(vocabulary.START, each.name)
    ]
    start, end = _join([each for each in stamps if each not in ends]), _join(ends)
    marks = "start" if any(says(vocabulary.START, each.name) for each in stamps) else None
    length_s = np.full(len(block.lines), np.nan)
    if end and (start is None or (_lacks(start.clock_s) and not _lacks(end.clock_s))):
        start, marks = replace(end, day_s=start.day_s) if start and _lacks(end.day_s) else end, "end"
    elif start and end:
        length_s, marks = _lengths(start, end), "start"
    if start is None or np.isnan(start.day_s).any():
        line = block.lines[np.isnan(start.day_s).argmax() if start else 0]
        raise source.fault("the row lacks its date or its time", "Add it.", line)
    wall_s = start.day_s + np.nan_to_num(start.clock_s)
    offset_s, zone = _stated_zone(start, block)
    return Timing(wall_s, offset_s, length_s, np.zeros(len(wall_s)), block.lines, marks, zone)


def with_zone(timing: Timing, series: Sequence[Ints], source: Source) -> Timing:
    """The timing with a zone for the stamps that have no offset. `series` holds the rows of each series."""
    if not np.isnan(timing.offset_s).any():
        return replace(timing, zone=None)
    if timing.zone:
        return timing
    if source.options.timezone:
        return replace(timing, zone=zone_named(source.options.timezone))
    return replace(
        timing, zone=infer_zone((timing.wall_s[rows] + timing.elapsed_s[rows] for rows in series), source)
    )


def is_period_column(column: Column) -> bool:
    """Whether this numbers the intervals of each day."""
    numbered = len(column.texts) > 1 and all(text.isdecimal() and int(text) <= 300 for text in column.texts)
    return numbered and says(vocabulary.PERIOD, column.name) and not vocabulary.unit_of(column.name)


def with_periods(timing: Timing, column: Column, source: Source) -> Timing:
    """The timing of rows that give a date and the number of an interval within it."""
    numbers = np.array([int(text) for text in column.texts])[column.codes]
    if numbers.min() == 0 and numbers.max() < 24:  # Hours of the wall clock.
        return replace(timing, wall_s=timing.wall_s + numbers * HOUR_S, marks="start")
    numbers -= min(numbers.min(), 1)
    length_s = period_length_s(numbers.max() + 1)
    if length_s is None and not source.options.interval_minutes:
        cause = f"{listed([column.name])} numbers intervals whose length cannot be told"
        raise source.ambiguity(cause, "interval_minutes", "30")
    length_s = length_s or (source.options.interval_minutes or 0) * 60
    return replace(
        timing, elapsed_s=numbers * length_s, length_s=np.full(len(numbers), length_s), marks="start"
    )


def period_length_s(count: int) -> float | None:
    """The length of intervals of which a day of 23, 24 or 25 hours has `count`."""
    usual = next((usual for usual in _INTERVALS_A_DAY if count * 24 / usual in (23, 24, 25)), None)
    return DAY_S / usual if usual else None


def _lacks(values: Floats) -> bool:
    return bool(np.isnan(values).all())


def _with_heading_offset(stamps: Stamps) -> Stamps:
    """Stamps under a heading such as `Time (UTC)`, given that offset where they have none."""
    zone = zone_stated(stamps.name)
    offset = zone.utcoffset(None) if zone else None
    if offset is None:
        return stamps
    return replace(stamps, offset_s=np.nan_to_num(stamps.offset_s, nan=offset.total_seconds()))


def _join(stamps: Sequence[Stamps]) -> Stamps | None:
    """One date and time from columns that may hold either, or the same in several zones."""
    dated = [each for each in stamps if not _lacks(each.day_s)]
    clocks = [each for each in stamps if _lacks(each.day_s) and not _lacks(each.clock_s)]
    if not dated:
        return clocks[0] if clocks else None
    best = max(dated, key=lambda each: (np.nan_to_num(each.clock_s).any(), not _lacks(each.offset_s)))
    if np.nan_to_num(best.clock_s).any() or not clocks:
        return best
    clock = clocks[0]
    offset_s = best.offset_s if _lacks(clock.offset_s) else clock.offset_s
    # A row with a date but no time is marked as having neither.
    return Stamps(f"{best.name} {clock.name}", best.day_s + 0 * clock.clock_s, clock.clock_s, offset_s)


def _lengths(start: Stamps, end: Stamps) -> Floats:
    clocks_s = np.nan_to_num(end.clock_s) - np.nan_to_num(start.clock_s)
    shifts_s = np.nan_to_num(start.offset_s - end.offset_s)
    if _lacks(end.day_s):
        return np.where(np.isnan(end.clock_s), np.nan, (clocks_s + shifts_s) % DAY_S)
    return end.day_s - start.day_s + clocks_s + shifts_s


def _stated_zone(stamps: Stamps, block: Block) -> tuple[Floats, tzinfo | None]:
    """Offsets and zone, completed from the heading, a column of zones or a line above the table."""
    offset_s, zone = stamps.offset_s, zone_stated(stamps.name)
    for column in block.columns:
        if says(vocabulary.ZONE, column.name) and column.texts:
            offsets_s = np.array([offset_named(text) for text in column.texts], dtype=float)
            offset_s = np.where(np.isnan(offset_s), offsets_s[column.codes], offset_s)
            zone = zone or (zone_stated(column.texts[0]) if len(column.texts) == 1 else None)
    remarks = [line for line in block.preamble.split("\n") if says(vocabulary.ZONE_REMARK, line)]
    return offset_s, zone or zone_stated(" ".join(remarks))
