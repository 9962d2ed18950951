"""From a block of cells to channels, whether it is wide, long or a day to a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridfence_shared.meters import vocabulary
from gridfence_shared.meters.cells import Block, Column
from gridfence_shared.meters.channel import Channel
from gridfence_shared.meters.day_rows import find_day_columns, unroll
from gridfence_shared.meters.labels import Group, groups, is_label, rows_saying
from gridfence_shared.meters.numerals import Numbers, is_absent, read_numbers
from gridfence_shared.meters.registers import differences, is_register, never_falls, rest_together
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.spacing import usual_step_s
from gridfence_shared.meters.table import HOUR_S, Flags, Floats
from gridfence_shared.meters.timeline import Timeline, build_timeline
from gridfence_shared.meters.timing import (
    Timing,
    is_period_column,
    is_time_column,
    read_timing,
    with_periods,
    with_zone,
)
from gridfence_shared.meters.vocabulary import Role, Unit, role_of, says, unit_of
from gridfence_shared.text import counted


@dataclass(frozen=True, eq=False)
class _Series:
    """One column of one group, with rows as they stand in the file."""

    name: str
    role: Role | None
    unit: Unit | None
    values: Floats

    @property
    def register_kwh(self) -> Floats:
        """Rounded, since a resting register must not seem to move by the noise of whoever wrote it."""
        return np.round(self.values * (self.unit.scale if self.unit else 1), 9)


def read_channels(block: Block, source: Source) -> list[Channel]:
    timing, numbers, labels = _read_cells(block, source)
    estimated = rows_saying(vocabulary.ESTIMATED, labels, len(timing.lines))
    nothing_used = rows_saying(vocabulary.NOTHING_USED, labels, len(timing.lines))
    if nothing_used.any():
        numbers = [
            replace(n, values=np.where(nothing_used & np.isnan(n.values), 0, n.values)) for n in numbers
        ]
    if not numbers:
        return []
    found = groups(labels, timing.wall_s + timing.elapsed_s)
    timing = with_zone(timing, [group.rows for group in found], source)
    channels = []
    for group in found:
        series = _with_units(_series_of(group, numbers), block, source)
        if series:
            channels += _place(series, group, timing.rows(group.rows), estimated[group.rows], source)
    return channels


def _read_cells(block: Block, source: Source) -> tuple[Timing, list[Numbers], list[Column]]:
    """The block's times, values and labels, with one row for each interval."""
    times = [column for column in block.columns if is_time_column(column)] or block.columns[:1]
    others = [column for column in block.columns if column not in times]
    timing = read_timing(times, block, source)
    if timing.is_dates_only and (day := find_day_columns(others, source)):
        numbers, timing, rows = unroll(day, read_numbers(day.columns, block, source), timing)
        labels = [column for column in others if column not in day.columns and is_label(column)]
        return timing, [numbers], [replace(column, codes=column.codes[rows]) for column in labels]
    if timing.is_dates_only and (period := next(filter(is_period_column, others), None)):
        timing = with_periods(timing, period, source)
        others.remove(period)
    if blank := [column.name for column in others if _lacks_values(column)]:
        source.note(f"There are no values under {listed(blank)}.")
    labels = [column for column in others if is_label(column)]
    values = [column for column in others if column not in labels]
    values = [column for column in values if not _counts_rows(column)] or values
    named = [replace(c, name=c.name or f"column {block.columns.index(c) + 1}") for c in values]
    return timing, read_numbers(named, block, source), labels


def _lacks_values(column: Column) -> bool:
    expected = column.name and column.texts and not says(vocabulary.STATUS, column.name)
    return bool(expected) and all(map(is_absent, column.texts))


def _counts_rows(column: Column) -> bool:
    if column.name:
        return says(vocabulary.COUNTER, column.name) or says(vocabulary.ZONE, column.name)
    return len(column.texts) > 2 and column.texts[:3] in (["0", "1", "2"], ["1", "2", "3"])


def _series_of(group: Group, numbers: Sequence[Numbers]) -> list[_Series]:
    """The group's columns that hold anything. Its labels supply what their headings leave out."""
    if group.channel:  # Long tables often carry a column that is never filled in.
        live = [each for each in numbers if role_of(each.name) or np.nan_to_num(each.values).any()]
        numbers = live or numbers
    row_role = role_of(group.channel)
    if row_role == Role.DEMAND and any(role_of(each.name) for each in numbers):
        row_role = None  # A label such as `Electric usage` says less than the headings.
    row_unit = (unit_of(group.unit) or Unit(group.unit, "other")) if group.unit else unit_of(group.channel)
    series = []
    for each in numbers:
        values = each.values if len(group.rows) == len(each.values) else each.values[group.rows]
        name = (group.channel if len(numbers) == 1 else f"{group.channel} {each.name}".strip()) or each.name
        unit = each.unit or unit_of(each.name) or row_unit
        if not np.isnan(values).all():
            series.append(_Series(name or "value", row_role or role_of(each.name), unit, values))
    return series


def _with_units(series: list[_Series], block: Block, source: Source) -> list[_Series]:
    """Give a unit to flows that state none: the user's, or one from above the table or the file's name."""
    any_stated = any(each.unit and each.unit.quantity == "active" for each in series)
    wanted = (source.options.column or "").lower()
    bare = {s for s in series if not s.unit and (s.role or not any_stated or s.name.lower() == wanted)}
    unit = _fallback_unit(block, source) if bare else None
    return [replace(each, unit=unit) if each in bare else each for each in series]


def _fallback_unit(block: Block, source: Source) -> Unit | None:
    if source.options.unit:
        return unit_of(source.options.unit)
    # A figure before a unit is a rating or a total, and says nothing of the table.
    remarks = [re.sub(r"\d[\d.,]* ?[a-zA-Z]+", "", line) for line in block.preamble.split("\n")]
    name = re.sub(r"\d[_ -]?[a-zA-Z]+", "", (source.member or source.path.name).split(".")[0])
    for place, texts in (("the lines above the table", remarks), ("the file's name", [name])):
        units = {
            unit for unit in map(unit_of, texts) if unit and (unit.quantity == "active" or unit.scale != 1)
        }
        if len(units) == 1:
            unit = units.pop()
            if unit.energy or unit.scale != 1:
                source.note(f"The unit ({unit.symbol}) is taken from {place}.")
            return unit
    return None


def _place(
    series: list[_Series], group: Group, timing: Timing, estimated: Flags, source: Source
) -> list[Channel]:
    registers = _registers(series, timing, source)
    values = np.array([each.values for each in series]).T
    timeline = build_timeline(timing, values, all(registers), source)
    channels = [
        (_from_register if register else _from_intervals)(each, group.meter, timeline, estimated, source)
        for each, register in zip(series, registers, strict=True)
    ]
    return [channel for channel in channels if len(channel.means)]


def _registers(series: list[_Series], timing: Timing, source: Source) -> list[bool]:
    """Which of the series accumulate."""
    energies = [each for each in series if each.unit and each.unit.energy]
    if source.options.cumulative is not None or not energies:
        if source.options.cumulative and not energies and any(each.unit is None for each in series):
            raise source.ambiguity("the registers state no unit", "unit", "kWh", "Wh")
        return [bool(source.options.cumulative) and each in energies for each in series]
    times_s = timing.wall_s + timing.elapsed_s - np.nan_to_num(timing.offset_s)
    _, order = np.unique(times_s, return_index=True)
    step_s = usual_step_s(np.diff(times_s[order]))
    kwh = {each: each.register_kwh[order] for each in energies}
    verdicts = {
        each: is_register(kwh[each], step_s, says(vocabulary.REGISTER, each.name)) for each in energies
    }
    if any(verdicts.values()) or rest_together(list(kwh.values()), step_s):
        return [each in kwh and (verdicts[each] is not False or never_falls(kwh[each])) for each in series]
    for each, verdict in verdicts.items():
        if verdict is None:
            cause = f"{listed([each.name])} may be a running total, or the energy of each interval"
            raise source.ambiguity(cause, "cumulative", "true", "false")
    return [False] * len(series)


def _from_intervals(
    series: _Series, meter: str, timeline: Timeline, estimated: Flags, source: Source
) -> Channel:
    unit, starts_s, ends_s = series.unit, timeline.starts_s, timeline.ends_s
    means = series.values[timeline.rows] * (unit.scale if unit else 1)
    if unit and unit.energy:
        means *= HOUR_S / (ends_s - starts_s)
    estimated = estimated[timeline.rows]
    if (absent := np.isnan(means)).any():
        if absent[0] or absent[-1]:
            source.note("Some series begin or end with cells that hold no reading.")
        starts_s, ends_s, means, estimated = (
            starts_s[~absent],
            ends_s[~absent],
            means[~absent],
            estimated[~absent],
        )
    return Channel(
        meter, series.name, series.role, unit, starts_s, ends_s, means, estimated, timeline.interval_s
    )


def _from_register(
    series: _Series, meter: str, timeline: Timeline, estimated: Flags, source: Source
) -> Channel:
    kwh = series.register_kwh[timeline.rows]
    read = ~np.isnan(kwh)
    steps = differences(timeline.read_s[read], kwh[read])
    name = listed([series.name])
    if steps.discarded:
        source.note(
            f"Left out {counted(steps.discarded, 'reading')} of {name} that the register went back on."
        )
    if steps.restarts:
        source.note(f"{name} was reset or replaced {counted(steps.restarts, 'time')}.")
    means = steps.kwh * HOUR_S / (steps.ends_s - steps.starts_s)
    doubtful_s = timeline.read_s[estimated[timeline.rows]]
    estimated = np.isin(steps.starts_s, doubtful_s) | np.isin(steps.ends_s, doubtful_s)
    arrays = (steps.starts_s, steps.ends_s, means, estimated)
    return Channel(
        meter, series.name, series.role, series.unit, *arrays, timeline.interval_s, cumulative=True
    )
