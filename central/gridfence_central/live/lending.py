"""Choosing one cycle's targets under both sets of rows, and drawing them back until they are certified."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from gridfence_central.allocation.geometry import support, use
from gridfence_central.allocation.guarantee import Examination
from gridfence_central.allocation.programme import SolverError
from gridfence_central.live.borrowers import Borrowers
from gridfence_central.live.means import MeanRows
from gridfence_central.live.short_term import ShortTermGuarantee
from gridfence_central.live.street import Street
from gridfence_central.live.targets import LinearRows, choose_targets
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study.file import Objective

log = logging.getLogger(__name__)

_MARGIN = 3e-4
"""Rows stop this much short of the short-term limits, so that the search seldom fails."""
_HEADROOM = 1.5e-3
"""What new leases alone leave free. Capacity moves between sites through it, while the old leases run out."""
_SOLVES = 2
_DRAWN_BACK = (0.9, 0.5)


class Lender:
    def __init__(self, objective: Objective, limit_count: int) -> None:
        self._objective = objective
        self._was_tight = np.zeros((3, limit_count), bool)
        """For the means, for new leases alone, and for old and new together."""

    def lend(
        self,
        borrowers: Borrowers,
        last: Complexes,
        street: Street,
        means: MeanRows,
        guarantees: Sequence[ShortTermGuarantee],
    ) -> tuple[Complexes, str | None]:
        """Sites by the two vertices that each is lent, or NaN; and what breaks promise 2 even with none."""
        unavoidable: list[Examination | None] = [None] * len(guarantees)
        breach = None
        for lent in self._proposals(borrowers, last, street, means, guarantees):
            region = np.hstack([street.everything, np.where(np.isnan(lent), street.firm[:, :1], lent)])
            if all(
                each.certifies(region, found) for each, found in zip(guarantees, unavoidable, strict=True)
            ):
                return lent, breach
            if not any(unavoidable):
                examined = [each.examine(street.everything) for each in guarantees]
                breach = next(filter(None, map(ShortTermGuarantee.breach, guarantees, examined)), None)
                unavoidable = list(examined)
        return _nothing(street), breach

    def _proposals(
        self,
        borrowers: Borrowers,
        last: Complexes,
        street: Street,
        means: MeanRows,
        guarantees: Sequence[ShortTermGuarantee],
    ) -> Iterator[Complexes]:
        """Each failed certification has left a row behind by the time the next is asked for."""

        def for_all_sites(targets: Complexes) -> Complexes:
            lent = _nothing(street)
            lent[borrowers.sites] = borrowers.lent(targets)
            return lent

        if not borrowers.want_more:
            yield _nothing(street)
            return
        options = borrowers.options(np.where(np.isnan(last), borrowers.tips, last))
        reach = np.repeat(street.firm[:, :1], options.shape[1], axis=1)
        reach[borrowers.sites] = options
        for each in guarantees:
            each.follow(street.everything, np.hstack([street.everything, reach]))
        try:
            for _ in range(_SOLVES):
                yield for_all_sites(targets := self._solve(borrowers, options, street, means, guarantees))
        except SolverError as error:
            log.warning("the programme for leases was not solved: %s", error)
            return
        for part in _DRAWN_BACK:
            yield for_all_sites(borrowers.tips + part * (targets - borrowers.tips))

    def _solve(
        self,
        borrowers: Borrowers,
        options: Complexes,
        street: Street,
        means: MeanRows,
        guarantees: Sequence[ShortTermGuarantee],
    ) -> Complexes:
        sites = borrowers.sites
        gradient, room, limit = map(np.concatenate, zip(*(each.rows for each in guarantees), strict=True))
        room = room - _MARGIN - means.drift[limit]

        def beside(region: Complexes, room: Reals) -> LinearRows:
            paid = support(gradient, region)
            return LinearRows(gradient[:, sites], room - paid.sum(axis=1), paid[:, sites])

        alone = street.everything.copy()
        alone[sites, street.lasting.shape[1] :] = street.firm[sites, :1]
        on_means = means.gradient[:, sites]
        paid = use(on_means, borrowers.expected_kva(borrowers.tips[:, None])[:, 0])
        gained = (paid - use(on_means, street.kva[sites])).sum(axis=1)
        each_limit = means.limit, limit, limit
        targets, tight = choose_targets(
            borrowers,
            options,
            [
                LinearRows(on_means, means.room - gained, paid),
                beside(alone, room - _HEADROOM),
                beside(street.everything, room),
            ],
            self._objective,
            np.concatenate([was[each] for was, each in zip(self._was_tight, each_limit, strict=True)]),
        )
        kind = np.arange(3).repeat([len(each) for each in each_limit])
        self._was_tight[:] = False
        self._was_tight[kind[tight], np.concatenate(each_limit)[tight]] = True
        return targets


def _nothing(street: Street) -> Complexes:
    return np.full((len(street.firm), 2), np.nan, complex)
