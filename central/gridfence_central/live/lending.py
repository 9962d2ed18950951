"""Choosing one cycle's targets under both sets of rows, and drawing them back until they are certified."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import support, use
from gridfence_central.allocation.guarantee import Examination
from gridfence_central.allocation.programme import SolverError
from gridfence_central.live.borrowers import LONGEST_STRIDE, Borrowers
from gridfence_central.live.means import MeanRows
from gridfence_central.live.short_term import ShortTermGuarantee
from gridfence_central.live.street import Holdings, Street
from gridfence_central.live.targets import LinearRows, Priority, choose_targets
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import Objective

log = logging.getLogger(__name__)

_MARGIN = 3e-4
"""Rows stop this much short of the short-term limits, so that the search seldom fails."""
_HEADROOM = 1e-3
"""What new leases alone leave free. Capacity moves between sites through it, while the old leases run out."""
_SOLVES = 2
_DRAWN_BACK = (0.9, 0.5)
_SHORTEST_STRIDE = 0.1
"""Of the longest."""


class Loans(NamedTuple):
    vertices: Complexes
    """Sites by the two vertices that each is lent, or NaN."""
    is_offered: Mask
    """Those sites, and any whose last loan is taken back."""
    breach: str | None
    """What breaks promise 2 with nothing more lent."""


@dataclass(frozen=True, eq=False)
class _Interval:
    """One of those that a new lease overlaps."""

    guarantee: ShortTermGuarantee
    holdings: Holdings
    firm: Complexes
    """The present firm envelopes. A lease carries its own with it into a later interval."""

    def with_leases(self, region: Complexes, is_offered: Mask, points: Complexes | None = None) -> Complexes:
        offered = self.firm if points is None else np.hstack([self.firm, points])
        return np.hstack(
            [region, np.where(is_offered[:, None] & np.isfinite(offered), offered, region[:, :1])]
        )

    def corner_rows(self, borrowers: Indices, drift: Reals) -> Iterator[LinearRows]:
        gradient, room, limit = self.guarantee.rows
        lasting, everything = self.holdings
        alone, asks = everything.copy(), np.isin(np.arange(len(lasting)), borrowers)
        alone[borrowers, lasting.shape[1] :] = lasting[borrowers, :1]
        for priority, region, spare in (
            (Priority.NEW_CORNERS, alone, _MARGIN + _HEADROOM),
            (Priority.ALL_CORNERS, everything, _MARGIN),
        ):
            paid = support(gradient, self.with_leases(region, asks))
            left = room - spare - drift[limit] - paid.sum(axis=1)
            own = paid[:, borrowers]
            yield LinearRows(gradient[:, borrowers], left, own, own, limit, np.full(len(limit), priority))


def _mean_rows(borrowers: Borrowers, street: Street, means: MeanRows) -> Iterator[LinearRows]:
    """Export on one phase relieves the others. Export that is only claimed must not be lent on."""
    gradient = means.gradient[:, borrowers.sites]
    present = use(gradient, street.kva[borrowers.sites])
    floor = np.where(borrowers.is_proven, -np.inf, present)
    paid = np.maximum(use(gradient, borrowers.firm_kva), floor)
    room = means.room - (paid - present).sum(axis=1)
    rows = LinearRows(gradient, room, paid, floor, means.limit, np.full(len(room), Priority.MEANS))
    yield rows
    if means.unheard.any():
        yield rows._replace(room=room - means.unheard, priority=np.full(len(room), Priority.UNHEARD))


class Lender:
    def __init__(self, objective: Objective, site_count: int, limit_count: int) -> None:
        self._objective = objective
        self._was_tight = np.zeros((len(Priority), limit_count), bool)
        self._targets, self._moves = np.full(site_count, np.nan, complex), np.zeros(site_count, complex)
        self._strides = np.full(site_count, LONGEST_STRIDE)

    def lend(
        self,
        borrowers: Borrowers,
        had_loan: Mask,
        street: Street,
        means: MeanRows,
        guarantees: Sequence[ShortTermGuarantee],
    ) -> Loans:
        intervals = [_Interval(*each, street.firm) for each in zip(guarantees, street.holdings, strict=True)]
        last = np.where(had_loan[borrowers.sites], self._targets[borrowers.sites], borrowers.tips)
        unavoidable: Sequence[Examination | None] = [None] * len(intervals)
        vertices, breach = np.full((len(had_loan), 2), np.nan, complex), None
        for targets in self._proposals(borrowers, last, street, means, intervals):
            vertices[borrowers.sites] = borrowers.lent(targets)
            is_offered = had_loan | np.isfinite(vertices[:, 0])
            if not (is_offered.any() or street.has_leases):
                break
            if all(
                each.guarantee.certifies(
                    each.with_leases(each.holdings.everything, is_offered, vertices), found
                )
                for each, found in zip(intervals, unavoidable, strict=True)
            ):
                self._note_move(borrowers, last, targets)
                return Loans(vertices, is_offered, breach)
            if not any(unavoidable):
                unavoidable = examined = [
                    each.guarantee.examine(each.holdings.everything) for each in intervals
                ]
                breach = next(filter(None, map(ShortTermGuarantee.breach, guarantees, examined)), None)
        return Loans(np.full_like(vertices, np.nan), np.zeros_like(had_loan), breach)

    def _proposals(
        self,
        borrowers: Borrowers,
        last: Complexes,
        street: Street,
        means: MeanRows,
        intervals: Sequence[_Interval],
    ) -> Iterator[Complexes]:
        """Each failed certification has left a row behind by the time the next is asked for."""
        if borrowers.want_more:
            options = borrowers.options(last, self._strides[borrowers.sites])
            reach = np.full((len(street.firm), options.shape[1]), np.nan, complex)
            reach[borrowers.sites] = options
            asks = np.isfinite(reach[:, 0])
            for each in intervals:
                held = each.holdings.everything
                each.guarantee.follow(each.with_leases(held, asks), each.with_leases(held, asks, reach))
            try:
                for _ in range(_SOLVES):
                    yield (targets := self._solve(borrowers, options, street, means, intervals))
                yield from (borrowers.tips + part * (targets - borrowers.tips) for part in _DRAWN_BACK)
            except SolverError as error:
                log.warning("the programme for leases was not solved: %s", error)
        yield borrowers.tips

    def _solve(
        self,
        borrowers: Borrowers,
        options: Complexes,
        street: Street,
        means: MeanRows,
        intervals: Sequence[_Interval],
    ) -> Complexes:
        parts = [*_mean_rows(borrowers, street, means)]
        parts += [rows for each in intervals for rows in each.corner_rows(borrowers.sites, means.drift)]
        rows = LinearRows.joined(parts)
        likely = self._was_tight[rows.priority, rows.limit]
        targets, tight = choose_targets(borrowers, options, rows, self._objective, likely)
        self._was_tight[:] = False
        self._was_tight[rows.priority[tight], rows.limit[tight]] = True
        return targets

    def _note_move(self, borrowers: Borrowers, last: Complexes, targets: Complexes) -> None:
        """A target that turns back has overshot, so its stride shortens. One that keeps on lengthens it."""
        sites, longest = borrowers.sites, np.array([LONGEST_STRIDE.real, LONGEST_STRIDE.imag])
        moves, before, strides = (
            np.column_stack([each.real, each.imag])
            for each in (targets - last, self._moves[sites], self._strides[sites])
        )
        strides = (strides * np.where(moves * before > 1e-6, 1.5, 0.5)).clip(
            _SHORTEST_STRIDE * longest, longest
        )
        self._strides[sites] = strides @ np.array([1, 1j])
        self._targets[sites], self._moves[sites] = targets, targets - last
