"""The linear programme of one cycle: each borrower's target, for the study's objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import use
from gridfence_central.allocation.programme import Capacity, Claims, Programme
from gridfence_central.live.borrowers import Borrowers
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import Objective

_LOG_STEPS = np.array([0.08, 0.18, 0.3, 0.43, 0.58, 0.77, 1.0])
"""Of the most that a site can gain."""
_LEAST_HELD = 0.02
"""Of the connection limit. The logarithm needs a site that exports nothing to hold something."""
_ROUNDING = 1e-5
"""The least room, so that rounding does not stop a lease from being renewed as it is."""
_EXCESS_PRICES = np.array([1e4, 1e6, 0, 0])
"""By priority, for each unit of stress. No export is worth that much."""


class Priority(IntEnum):
    """What a row is on. Where not all can be met, the higher comes first."""

    UNHEARD = 0
    """The next cycle's means, with each silent site at its worst."""
    MEANS = 1
    """The next cycle's means, as they are expected."""
    NEW_CORNERS = 2
    """The worst vertices of new leases alone."""
    ALL_CORNERS = 3
    """Those of old and new leases together."""


class LinearRows(NamedTuple):
    """Rows by borrowers."""

    gradient: Complexes
    room: Reals
    paid: Reals
    """The use that is already counted."""
    floor: Reals
    """The least use that a site is credited with."""
    limit: Indices
    priority: Indices

    @classmethod
    def joined(cls, parts: Sequence["LinearRows"]) -> "LinearRows":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Capacity(Capacity):
    """Rows on the borrowers' mean operating points, and rows on their worst vertices."""

    borrowers: Borrowers
    floor: Reals
    is_mean: Mask
    expected_kva: dict[bytes, Complexes]
    """By points. The programme asks about the same ones for one batch of rows after another."""

    def cost(self, rows: Indices | slice, points: Complexes) -> Reals:
        assert self.paid is not None
        rows = np.arange(len(self.room))[rows]
        is_mean, used = self.is_mean[rows], np.empty((len(rows), *points.shape))
        if is_mean.any():
            if (key := points.tobytes()) not in self.expected_kva:
                self.expected_kva[key] = self.borrowers.expected_kva(points)
            used[is_mean] = use(self.gradient[rows[is_mean], :, None], self.expected_kva[key])
        ends = np.moveaxis(self.borrowers.vertices(points), -1, 0)[: 1 if self.borrowers.all_steer else 2]
        used[~is_mean] = reduce(
            np.maximum, (use(self.gradient[rows[~is_mean], :, None], end) for end in ends)
        )
        return np.asarray(np.maximum(used, self.floor[rows, :, None]) - self.paid[rows, :, None])


def choose_targets(
    borrowers: Borrowers,
    options: Complexes,
    rows: LinearRows,
    objective: Objective,
    likely: Mask,
) -> tuple[Complexes, Mask]:
    """The targets, and the rows that they fill. Those that are `likely` to bind are a good start.

    A row that is overfull with nothing lent may not be added to. If it is on means, leases relieve it as far
    as they can: export on one phase lowers the voltage of the others.
    """
    tips = borrowers.tips
    expected_kva, held_kw = borrowers.expected_kva(options), borrowers.firm_kva.real
    gain_kw = expected_kva.real - held_kw[:, None]
    claims = Claims(
        options,
        gain_kw,
        tips,
        np.maximum(held_kw, 0) + _LEAST_HELD * borrowers.terms.high.real,
        borrowers.terms.weight,
        np.outer(gain_kw.max(axis=1), _LOG_STEPS),
    )
    is_mean = rows.priority <= Priority.MEANS
    capacity = _Capacity(
        rows.gradient,
        np.where(is_mean, rows.room, rows.room.clip(_ROUNDING)),
        rows.paid,
        np.where(rows.priority == Priority.UNHEARD, np.inf, -rows.room.clip(max=0) * is_mean),
        _EXCESS_PRICES[rows.priority] * borrowers.terms.weight.max(),
        borrowers=borrowers,
        floor=rows.floor,
        is_mean=is_mean,
        expected_kva={options.tobytes(): expected_kva},
    )
    return Programme(claims, capacity).best_mix(objective, likely)
