"""Series on a regular UTC grid, and windows onto them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Ints = NDArray[np.intp]

HOUR_S = 3600
DAY_S = 86_400
_YEAR_S = 365.2425 * DAY_S


@dataclass(frozen=True)
class Gap:
    """A run of intervals for which the file has no reading."""

    column: str
    start: datetime
    end: datetime


@dataclass(frozen=True, eq=False)
class Table:
    """Means over consecutive intervals: one row for each interval and one column for each series.

    `values` has no holes. `filled` marks those that were estimated because the file had a gap.
    """

    path: Path
    start: datetime
    interval: timedelta
    columns: tuple[str, ...]
    values: Floats
    filled: Flags
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def end(self) -> datetime:
        return self.start + len(self) * self.interval

    @property
    def starts_s(self) -> Floats:
        """The start of each interval, in seconds since 1970."""
        return self.start.timestamp() + self.interval.total_seconds() * np.arange(len(self), dtype=float)

    def column(self, name: str | None = None) -> Floats:
        """One series, named in any letter case. A table of one column needs no name."""
        return self.values[:, self._index(name)]

    def select(self, names: Sequence[str]) -> "Table":
        indices = [self._index(name) for name in names]
        columns = tuple(self.columns[index] for index in indices)
        return replace(self, columns=columns, values=self.values[:, indices], filled=self.filled[:, indices])

    def gaps(self) -> list[Gap]:
        steps = np.diff(self.filled.T.astype(np.int8), prepend=0, append=0)
        firsts, ends = np.argwhere(steps == 1).tolist(), np.argwhere(steps == -1).tolist()
        return [
            Gap(self.columns[column], self.start + first * self.interval, self.start + end * self.interval)
            for (column, first), (_, end) in zip(firsts, ends, strict=True)
        ]

    def window(self, start: datetime, interval: timedelta, count: int, *, repeat: bool = False) -> "Table":
        """Time-weighted means over `count` intervals from `start`, so energy is kept.

        A window that the table does not cover is refused, unless `repeat` lets other days stand in.
        """
        start = start.astimezone(UTC)
        end = start + count * interval
        length_s = interval.total_seconds()
        offsets_s = (start - self.start).total_seconds() + length_s * np.arange(count, dtype=float)
        notes = []
        if start < self.start or end > self.end:
            covers = f"covers {self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M} UTC"
            if not repeat or self.end - self.start < timedelta(days=1):
                wanted = f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC is needed"
                raise InputError(self.path, f"it {covers}, but {wanted}", "Change the period or the file.")
            offsets_s = _stand_ins(offsets_s, length_s, (self.end - self.start).total_seconds())
            notes.append(f"The file {covers}, so like days stand in for times outside that.")
        step_s = self.interval.total_seconds()
        values = _means(self.values, offsets_s / step_s, length_s / step_s)
        filled = _means(self.filled, offsets_s / step_s, length_s / step_s) > 1e-9
        if filled.any():
            names = ", ".join(np.array(self.columns)[filled.any(axis=0)][:5])
            notes.append(f"{filled.sum()} values in the period are estimates that fill gaps ({names}).")
        return Table(self.path, start, interval, self.columns, values, filled, tuple(notes))

    def _index(self, name: str | None) -> int:
        names = [column.lower() for column in self.columns]
        if name is None and len(names) == 1:
            return 0
        if name is None:
            mend = f"Name one, such as {self.columns[0]!r}."
            raise InputError(self.path, f"it has {len(names)} columns of values", mend)
        if name.strip().lower() not in names:
            raise InputError(self.path, f"there is no column {name!r}", did_you_mean(name, names))
        return names.index(name.strip().lower())


def _stand_ins(offsets_s: Floats, length_s: float, span_s: float) -> Floats:
    """Move intervals from outside [0, span) into it by whole days, keeping the season or else the weekday."""
    outside = (offsets_s < 0) | (offsets_s + length_s > span_s)
    moved_s = offsets_s
    if span_s >= 364 * DAY_S:
        years = np.floor(offsets_s / _YEAR_S)
        moved_s = offsets_s - np.round(years * _YEAR_S / (7 * DAY_S)) * 7 * DAY_S
    cycle_s = 7 * DAY_S if span_s >= 7 * DAY_S else DAY_S
    period_s = span_s // cycle_s * cycle_s
    return np.where(outside, moved_s % period_s, offsets_s)


def _means(values: Floats | Flags, firsts: Floats, length: float) -> Floats:
    """Means of a step function over [first, first + length), counted in rows, which wrap at the end."""
    if not len(firsts):
        return np.zeros((0, values.shape[1]))
    if length == 1 and np.array_equal(firsts, np.round(firsts)):
        return np.asarray(values[firsts.astype(int) % len(values)], dtype=float)
    rows = np.floor(firsts).astype(int)
    total = np.zeros((len(firsts), values.shape[1]))
    for step in range(int(np.ceil(length)) + 1):
        overlap = np.minimum(rows + step + 1, firsts + length) - np.maximum(rows + step, firsts)
        total += np.maximum(overlap, 0)[:, None] * values[(rows + step) % len(values)]
    return total / length
