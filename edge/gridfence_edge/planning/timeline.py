"""Series in time, read off at any set of intervals. Instants are seconds since 1970, so no day is special."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Self

import numpy as np

from gridfence_edge.planning.program import Floats
from gridfence_shared.messages import Span
from gridfence_shared.meters import Table

HALF_HOUR_S = 1800
DAY_S = 86_400
_TICK_S = 300
_ZONE_STEP_S = 900
"""Clocks only ever change on a quarter of an hour."""


@dataclass(frozen=True, eq=False)
class Timeline:
    starts_s: Floats
    ends_s: Floats

    @classmethod
    def of(cls, spans: Sequence[Span]) -> Self:
        return cls(*np.array([(span.start.timestamp(), span.end.timestamp()) for span in spans]).T)

    @classmethod
    def regular(cls, start_s: float, step_s: float, count: int) -> Self:
        edges_s = start_s + step_s * np.arange(count + 1, dtype=float)
        return cls(edges_s[:-1], edges_s[1:])

    @property
    def hours(self) -> Floats:
        return (self.ends_s - self.starts_s) / 3600

    @property
    def middles_s(self) -> Floats:
        return (self.starts_s + self.ends_s) / 2

    @property
    def ticks_s(self) -> Floats:
        """Intervals x instants, evenly spread, so that a mean along each row is a mean over time."""
        lengths_s = self.ends_s - self.starts_s
        count = math.ceil(float(lengths_s.max()) / _TICK_S)
        return self.starts_s[:, None] + np.outer(lengths_s, (np.arange(count) + 0.5) / count)


@dataclass(frozen=True, eq=False)
class Series:
    """Means over consecutive steps. NaN is an unknown value."""

    start_s: float
    step_s: float
    values: Floats

    @classmethod
    def of(cls, table: Table, values: Floats) -> Self:
        return cls(table.start.timestamp(), table.interval.total_seconds(), values)

    @classmethod
    def gathered(cls, instants_s: Floats, values: Floats) -> Self:
        """The mean of the known values that fall in each half-hour."""
        slots = (instants_s // HALF_HOUR_S).astype(np.intp)
        first, known = int(slots.min()), ~np.isnan(values)
        totals, counts = (np.bincount(slots - first, np.where(known, x, 0.0)) for x in (values, 1.0))
        return cls(first * HALF_HOUR_S, HALF_HOUR_S, totals / np.where(counts > 0, counts, np.nan))

    @property
    def end_s(self) -> float:
        return self.start_s + self.step_s * len(self.values)

    def at(self, instants_s: Floats) -> Floats:
        steps = np.floor((instants_s - self.start_s) / self.step_s).astype(np.intp)
        padded = np.append(self.values, np.nan)
        return padded[np.where((steps >= 0) & (steps < len(self.values)), steps, -1)]

    def until(self, instant_s: float) -> Self:
        """The steps that had ended by an instant."""
        count = max(math.floor((instant_s - self.start_s) / self.step_s), 0)
        return type(self)(self.start_s, self.step_s, self.values[:count])

    def means(self, timeline: Timeline) -> Floats:
        """The mean of the known values over each interval."""
        ticks_s = timeline.ticks_s
        if self.step_s < _TICK_S:  # Every step must count, or a short peak would be missed or magnified.
            count = round(_TICK_S / self.step_s)
            offsets_s = (np.arange(count) - (count - 1) / 2) * self.step_s
            ticks_s = (ticks_s[:, :, None] + offsets_s).reshape(len(ticks_s), -1)
        values = self.at(ticks_s)
        counts = (~np.isnan(values)).sum(axis=1)
        return np.asarray(np.nansum(values, axis=1) / np.where(counts > 0, counts, np.nan))


def local_s(instants_s: Floats, zone: tzinfo) -> Floats:
    """Instants as the local clock shows them, in seconds since its 1970."""
    steps, which = np.unique(instants_s // _ZONE_STEP_S, return_inverse=True)
    offsets = (datetime.fromtimestamp(step * _ZONE_STEP_S, zone).utcoffset() for step in steps.tolist())
    offsets_s = np.array([offset.total_seconds() if offset else 0.0 for offset in offsets])
    return np.asarray(instants_s + offsets_s[which].reshape(instants_s.shape))


def iso_weekday(clock_s: Floats) -> Floats:
    """Monday is 1."""
    return (clock_s // DAY_S + 3) % 7 + 1


def repeated_over(table: Table, timeline: Timeline) -> Table:
    """The table at its own step over a timeline, with like days standing in for any that it lacks."""
    step_s = table.interval.total_seconds()
    first = math.floor((timeline.starts_s[0] - table.start.timestamp()) / step_s)
    end = math.ceil((timeline.ends_s[-1] - table.start.timestamp()) / step_s)
    return table.window(
        table.start + timedelta(seconds=first * step_s), table.interval, end - first, repeat=True
    )


def instant(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
