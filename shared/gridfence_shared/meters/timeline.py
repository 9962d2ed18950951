"""From one series' stamps to ordered intervals in UTC."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from gridfence_shared.meters.source import Source
from gridfence_shared.meters.spacing import cadence, snap_jitter, usual_step_s
from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats, Ints
from gridfence_shared.meters.timing import Timing
from gridfence_shared.meters.zones import (
    Instants,
    localise,
    offsets_at,
    wall_text,
    zones_repeating,
)
from gridfence_shared.text import counted

_MOST_REVISED = 0.25  # Beyond this share, repeated stamps are two series and not corrections.


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `rows` to use, in order of time. A register is read at `read_s`; other values cover an interval."""

    rows: Ints
    starts_s: Floats
    ends_s: Floats
    read_s: Floats
    interval_s: float


def build_timeline(timing: Timing, values: Floats, registers: bool, source: Source) -> Timeline:
    """Place rows of `values` in time. Rows of `registers` are readings at instants, not of intervals."""
    rows = np.arange(len(values))
    if np.sign(np.diff(timing.wall_s + timing.elapsed_s)).sum() < 0:
        rows = rows[::-1]
    timing = timing.rows(rows)
    marks_end = not registers and _marks_end(timing, source)
    if marks_end:
        timing = replace(timing, wall_s=_close_days(timing.wall_s))
    zone = timing.zone
    instants = _instants(timing, zone, marks_end)
    _check_skipped(instants.skipped, timing, values[rows], zone, source)
    _check_repeated_hour(instants, timing, zone, source)
    real = np.flatnonzero(~instants.skipped)
    times_s = snap_jitter(instants.utc_s[real] + timing.elapsed_s[real])
    kept = _without_repeats(times_s, values[rows[real]], timing.lines[real], source)
    times_s, timing, rows = times_s[kept], timing.rows(real[kept]), rows[real[kept]]
    if np.isnan(timing.length_s).all():
        lengths_s, interval_s = cadence(-times_s[::-1] if marks_end else times_s, source)
        starts_s = times_s - lengths_s[::-1] if marks_end else times_s
        return Timeline(rows, starts_s, times_s if marks_end else times_s + lengths_s, times_s, interval_s)
    ends_s = times_s + _stated_lengths(times_s, timing, zone, source)
    return Timeline(
        rows, times_s, ends_s, ends_s, float(np.gcd.reduce(np.ceil(ends_s - times_s).astype(int)))
    )


def _marks_end(timing: Timing, source: Source) -> bool:
    if not np.isnan(timing.length_s).all():
        return False
    if marks := source.options.stamps or timing.marks:
        return marks == "end"
    first_s, last_s = timing.wall_s[[0, -1]] % DAY_S
    if first_s and first_s == usual_step_s(np.diff(timing.wall_s)) and last_s == 0:
        sentence = "Stamps are taken to end their intervals, since that makes whole days."
        source.assume(sentence, "stamps", "start")
        return True
    if first_s and np.isnan(timing.offset_s).all():
        source.assume("Stamps are taken to start their intervals.", "stamps", "end")
    return False


def _close_days(wall_s: Floats) -> Floats:
    """Move on a day each 00:00 that is listed under the date of the day that it ends."""
    steps_s = np.diff(wall_s, prepend=wall_s[0])
    closing = (wall_s % DAY_S == 0) & (steps_s > -DAY_S) & (steps_s <= HOUR_S - DAY_S)
    return np.where(closing, wall_s + DAY_S, wall_s)


def _instants(timing: Timing, zone: tzinfo | None, marks_end: bool) -> Instants:
    stated = ~np.isnan(timing.offset_s)
    if zone is None:
        return Instants(timing.wall_s - timing.offset_s, ~stated, ~stated)
    instants = localise(timing.wall_s, zone)
    if marks_end:
        # An interval that ends as the clock changes may be stamped by the old clock or by the new.
        by_old = localise(timing.wall_s - 1, zone)
        instants = min(instants, replace(by_old, utc_s=by_old.utc_s + 1), key=_misfits)
    utc_s = np.where(stated, timing.wall_s - timing.offset_s, instants.utc_s)
    return Instants(utc_s, instants.skipped & ~stated, instants.twice & ~stated)


def _misfits(instants: Instants) -> int:
    steps_s = np.diff(instants.utc_s)
    return int(instants.skipped.sum() + np.sum(steps_s != usual_step_s(steps_s)))


def _check_skipped(
    skipped: Flags, timing: Timing, values: Floats, zone: tzinfo | None, source: Source
) -> None:
    """Some files pad the hour that the clock skips. Readings in that hour mean that the zone is wrong."""
    wrong = skipped & (np.nan_to_num(values).any(axis=1) | skipped.all())
    if zone and wrong.any():
        wall_s = timing.wall_s[wrong][:1]
        hours, minutes = divmod(int(offsets_at(wall_s - DAY_S, zone)[0]) // 60, 60)
        standard = f"{hours + (hours < 0 < minutes):+03}:{minutes:02}"
        cause = f"there is a reading at {wall_text(wall_s[0])}, a time that clocks in {zone} skipped"
        mend = f"If the file ignores daylight saving, use {source.setting('timezone', standard)}."
        raise source.fault(cause, mend, timing.lines[wrong][0])
    if skipped.any():
        source.note("Left out the empty rows for the hour that the clock skipped.")


def _check_repeated_hour(instants: Instants, timing: Timing, zone: tzinfo | None, source: Source) -> None:
    """A file that repeats just the hour at which some other zone's clocks go back is in that zone."""
    if zone is None or timing.elapsed_s.any() or len(np.unique(instants.utc_s)) == len(instants.utc_s):
        return
    if names := zones_repeating(timing.wall_s):
        cause = f"it repeats an hour in which clocks in {zone} did not go back"
        raise source.ambiguity(cause, "timezone", *names)


def _without_repeats(times_s: Floats, values: Floats, lines: Ints, source: Source) -> Ints:
    """The rows in order of time. Of several for one time, the last in the file that holds a value stands."""
    if (np.diff(times_s) > 0).all():
        return np.arange(len(times_s))
    blank = np.isnan(values).all(axis=1)
    order = np.lexsort((lines, ~blank, times_s))
    repeats = np.flatnonzero(np.diff(times_s[order]) == 0)
    earlier, later = order[repeats], order[repeats + 1]
    differs = (np.abs(values[earlier] - values[later]) > 0).any(axis=1)
    if differs.sum() > max(_MOST_REVISED * len(times_s), 1):
        cause = "many times have several different readings, and no column tells them apart"
        mend = "Add a column that names each row's meter or channel, or give the time of day."
        raise source.fault(cause, mend, lines[later[differs]][0])
    if differs.any():
        revised = f"{counted(differs.sum(), 'time')} (first at line {lines[later[differs]].min()})"
        source.note(f"Readings differ for {revised}, and the later row stands.")
    if not differs.all():
        source.note(f"Left out {counted(int(np.sum(~differs)), 'repeated row')}.")
    return np.delete(order, repeats)


def _stated_lengths(starts_s: Floats, timing: Timing, zone: tzinfo | None, source: Source) -> Floats:
    """The lengths that the file gives, mended where a clock change or an inclusive end distorts them."""
    lengths_s, steps_s = timing.length_s, np.diff(starts_s)
    if timing.is_dates_only and not lengths_s.any():  # From a day to the same day, inclusive.
        lengths_s = lengths_s + DAY_S
    usual_s = usual_step_s(lengths_s)
    shortfall_s = usual_step_s(steps_s) - usual_s if len(steps_s) else -usual_s % 60
    if shortfall_s in (1, 60) and usual_s % 300:
        lengths_s, usual_s = lengths_s + shortfall_s, usual_s + shortfall_s
    if zone:
        shifts_s = offsets_at(starts_s + usual_s, zone) - offsets_at(starts_s, zone)
        lengths_s = np.where(shifts_s == 0, lengths_s, usual_s - shifts_s * (usual_s >= DAY_S))
    lengths_s = np.where(np.isnan(lengths_s), usual_s, np.round(lengths_s))
    room_s = np.append(steps_s, np.inf)
    faulty = (lengths_s <= 0) | (lengths_s > DAY_S + HOUR_S) | (lengths_s > room_s + 1)
    if faulty.any():
        cause = "the interval is empty, is longer than a day or overlaps the next"
        raise source.fault(cause, "Check its start and its end.", timing.lines[faulty][0])
    return np.where(lengths_s > room_s, room_s, lengths_s)
