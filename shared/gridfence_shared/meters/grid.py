"""Putting channels on one regular grid, and filling their gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from gridfence_shared.meters.channel import Channel
from gridfence_shared.meters.source import Source, listed
from gridfence_shared.meters.table import DAY_S, HOUR_S, Flags, Floats, Table
from gridfence_shared.meters.zones import wall_text
from gridfence_shared.text import counted

MAX_VALUES = 200_000_000

_SPARSEST = 100  # With more intervals than this for each reading, a date is surely mistyped.
_SMALL_COUNT = 100_000


@dataclass(frozen=True)
class Grid:
    start_s: float
    interval_s: float
    count: int

    @property
    def edges_s(self) -> Floats:
        return self.start_s + self.interval_s * np.arange(self.count + 1, dtype=float)

    def table(self, series: dict[str, Floats], filled: Sequence[Flags], source: Source) -> Table:
        start, interval = datetime.fromtimestamp(self.start_s, UTC), timedelta(seconds=self.interval_s)
        values, flags = np.array(list(series.values())).T, np.array(filled).T
        return Table(source.path, start, interval, tuple(series), values, flags, tuple(source.notes))


@dataclass(frozen=True, eq=False)
class Gridded:
    """A channel on a grid.

    `means` is NaN in a gap. `measured` counts only the time that was read, so it sums to the file's energy.
    `spread` marks means that rest on a longer reading or on part of the interval.
    """

    means: Floats
    measured: Floats
    spread: Flags
    estimated: Flags


def tabulate(columns: dict[str, Channel], source: Source) -> Table:
    """The channels as the columns of one table."""
    grid = grid_for(list(columns.values()), source)
    placed = {name: place(channel, grid) for name, channel in columns.items()}
    absent = {name: np.isnan(each.means) for name, each in placed.items()}
    note_gaps(absent, {name: each.spread for name, each in placed.items()}, grid, source)
    series = {name: fill(each.means, grid.interval_s) for name, each in placed.items()}
    filled = [absent[name] | each.spread | each.estimated for name, each in placed.items()]
    return grid.table(series, filled, source)


def grid_for(channels: Sequence[Channel], source: Source) -> Grid:
    """The coarsest grid that covers the channels and loses none of their detail."""
    minutes = source.options.interval_minutes
    natural_s = np.gcd.reduce([max(round(channel.interval_s), 1) for channel in channels])
    interval_s = float(round(minutes * 60) if minutes else natural_s)
    first = min(channels, key=lambda channel: channel.starts_s[0])
    start_s, end_s = float(first.starts_s[0]), max(channel.ends_s[-1] for channel in channels)
    if ((first.starts_s - start_s) % min(interval_s, HOUR_S)).any():
        start_s -= start_s % min(interval_s, HOUR_S)
    count = int(np.ceil((end_s - start_s) / interval_s))
    span = f"its times run from {wall_text(start_s)} to {wall_text(end_s)} UTC"
    if count * len(channels) > MAX_VALUES:
        mend = f"Split it, or use {source.setting('interval_minutes', '30')}."
        raise source.fault(f"{span}, which is over the limit of {MAX_VALUES:,} values", mend)
    if count > max(_SMALL_COUNT, _SPARSEST * max(len(channel.means) for channel in channels)):
        raise source.fault(f"{span}, with next to no readings between", "Look for a mistyped date.")
    return Grid(start_s, interval_s, count)


def place(channel: Channel, grid: Grid) -> Gridded:
    lengths_s = channel.ends_s - channel.starts_s
    if (
        len(lengths_s) == grid.count
        and channel.starts_s[0] == grid.start_s
        and (lengths_s == grid.interval_s).all()
    ):
        return Gridded(channel.means, channel.means, np.zeros(grid.count, dtype=bool), channel.estimated)
    # Between two readings of a register that has not moved, nothing is unknown however long the wait.
    longest_s = 1.5 * channel.interval_s if channel.cumulative else max(1.5 * channel.interval_s, HOUR_S)
    stretched = (lengths_s > max(longest_s, grid.interval_s)) & (channel.means != 0)
    covered, measured, spread, estimated = _shares(
        channel, grid, 1.0, channel.means, stretched, channel.estimated
    )
    means = np.divide(measured, covered, out=np.full(grid.count, np.nan), where=covered > 0)
    return Gridded(means, measured, (spread > 0.5) | ((covered > 0) & (covered < 0.99)), estimated > 0)


def fill(means: Floats, interval_s: float) -> Floats:
    """Fill gaps of up to an hour along a line, and longer ones from the same time on the nearest day."""
    absent = np.isnan(means)
    if not absent.any():
        return means
    known = np.flatnonzero(~absent)
    line = np.interp(np.arange(len(means)), known, means[known])
    if DAY_S % interval_s:
        return line
    bounds = np.concatenate([[-1], known, [len(means)]])
    following = np.searchsorted(bounds, np.arange(len(means)))
    long = absent & ((bounds[following] - bounds[following - 1] - 1) * interval_s > HOUR_S)
    like_days = _from_nearest_day(means, int(DAY_S // interval_s))
    return np.where(long & ~np.isnan(like_days), like_days, line)


def note_gaps(absent: dict[str, Flags], spread: dict[str, Flags], grid: Grid, source: Source) -> None:
    """Say which series have gaps, and how they were filled."""
    for flags, how in (
        (absent, "Gaps of up to an hour are interpolated, and longer ones copy the nearest day"),
        (spread, "Each takes an even share of the reading that spans it"),
    ):
        if names := [name for name in flags if flags[name].any()]:
            anywhere = np.any([flags[name] for name in names], axis=0)
            first = wall_text(grid.start_s + grid.interval_s * int(anywhere.argmax()))
            lack = "no reading" if flags is absent else "no reading of its own"
            intervals = counted(int(anywhere.sum()), "interval")
            source.note(f"{listed(names)}: {lack} for {intervals}, first at {first} UTC. {how}.")


def _shares(channel: Channel, grid: Grid, *quantities: Floats | Flags | float) -> list[Floats]:
    """Each quantity's mean over each interval of the grid, counting time with no reading as zero."""
    edges_s = grid.edges_s
    cuts_s = np.unique(np.concatenate([edges_s, channel.starts_s, channel.ends_s]))
    readings = np.searchsorted(channel.starts_s, cuts_s[:-1], side="right") - 1
    inside = (readings >= 0) & (cuts_s[:-1] < channel.ends_s[readings])
    intervals = np.searchsorted(edges_s, cuts_s[:-1][inside], side="right") - 1
    weights = np.diff(cuts_s)[inside] / grid.interval_s
    pieces = (np.broadcast_to(each, channel.means.shape)[readings[inside]] for each in quantities)
    return [np.bincount(intervals, weights * piece, grid.count).astype(float) for piece in pieces]


def _from_nearest_day(means: Floats, per_day: int) -> Floats:
    days = np.append(means, np.full(-len(means) % per_day, np.nan)).reshape(-1, per_day)
    index = np.arange(len(days))[:, None]
    before = np.maximum.accumulate(np.where(np.isnan(days), -2 * len(days), index))
    after = np.minimum.accumulate(np.where(np.isnan(days), 3 * len(days), index)[::-1])[::-1]
    nearest = np.where(index - before <= after - index, before, after).clip(0, len(days) - 1)
    return np.take_along_axis(days, nearest, axis=0).ravel()[: len(means)]
