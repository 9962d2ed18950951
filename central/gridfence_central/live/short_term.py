"""Promise 2: no mix of firm envelopes and unexpired leases passes the short-term limits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.certificates import flag_worst
from gridfence_central.allocation.checks import NO_WORSE
from gridfence_central.allocation.geometry import support
from gridfence_central.allocation.guarantee import Examination, Guarantee
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.rows import Rows
from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.network.regulation import Aims
from gridfence_central.study import Case, Forecast

_HAIR = 2e-5
_MOST_SPARE = 4e-3


def short_term_case(case: Case) -> Case:
    """The case with the short-term limits in place of the normal ones."""
    network, live = case.study.network, case.study.live
    wider = {
        "v_min_pu": network.v_min_pu - live.short_term_pu,
        "v_max_pu": network.v_max_pu + live.short_term_pu,
        "max_loading": network.max_loading * live.short_term_loading,
    }
    return replace(case, study=case.study.model_copy(update={"network": network.model_copy(update=wider)}))


class CornerRows(NamedTuple):
    """The sum over the sites of each one's worst vertex must stay within `room`."""

    gradient: Complexes
    room: Reals
    limit: Indices


class ShortTermGuarantee:
    """The short-term limits in one interval. Its rows follow the worst corners from cycle to cycle."""

    def __init__(self, limits: Limits, forecast: Forecast, index: int, firm: Complexes) -> None:
        self._limits, self._guarantee = limits, Guarantee(limits, forecast, index)
        if self._guarantee.checks and limits.case.feeder.regulated:
            self._guarantee = self._guarantee.judge(firm)[0]
        self._rows = [Rows(check.situation, check.allowed) for check in self._guarantee.checks]
        self._spare = np.zeros(len(limits))
        """By limit: how much more room the last search found than the rows had promised."""

    @property
    def converged(self) -> bool:
        """Whether demand alone has a solution."""
        return bool(self._rows)

    @property
    def sides(self) -> Aims | None:
        """Where the controls are taken to be."""
        return self._rows[0].situation.sides if self._rows else None

    @property
    def rows(self) -> CornerRows:
        parts = [(rows.whole_gradient(), rows.room, rows.limit) for rows in self._rows]
        gradient, room, limit = map(np.concatenate, zip(*parts, strict=True))
        return CornerRows(gradient, room + self._spare[limit], limit)

    def follow(self, region: Complexes, reach: Complexes) -> None:
        """Take tangents at the worst corners of `region`, to the limits that `reach` might break."""
        for rows in self._rows:
            rows.cover(reach)
            rows.refresh(region)
            rows.cover(reach)

    def certifies(self, region: Complexes, unavoidable: Examination | None = None) -> bool:
        """A limit may also go as far as was found `unavoidable`. A failure is kept as a row."""
        allowed = [rows.allowed for rows in self._rows]
        if unavoidable:
            found = zip(allowed, unavoidable.findings, strict=True)
            allowed = [np.maximum(bar, finding.stress + _HAIR) for bar, finding in found]
        examination = self._guarantee.examine(region, allowed, may_stop=True, depth=_MOST_SPARE)
        is_certified = self._guarantee.accepts(examination, allowed, unavoidable)
        for rows, finding in zip(self._rows, examination.findings, strict=True):
            rows.cut_off(finding, overshoot=0.1)
        self._learn_spare(region, examination)
        return is_certified

    def examine(self, region: Complexes) -> Examination:
        return self._guarantee.examine(region)

    def breach(self, found: Examination) -> str | None:
        """What `found` says of the promise, if it is broken."""
        if not found.worst.converged:
            return "the power flow does not converge within what the sites hold"
        is_over = self._guarantee.excess(found) > NO_WORSE
        flags = flag_worst(
            self._guarantee.limits, found.worst.stress, is_over, "what the sites hold can break"
        )
        return flags[0] if flags else None

    def _learn_spare(self, region: Complexes, found: Examination) -> None:
        """Rows are cautious about curvature. The search is exact only where a limit is near."""
        self._spare[:] = 0
        gradient, room, limit = self.rows
        predicted = support(gradient, region).sum(axis=1) - room
        each = [
            finding.stress - rows.allowed for finding, rows in zip(found.findings, self._rows, strict=True)
        ]
        for kind in self._limits.kinds:
            own = predicted[(kind.start <= limit) & (limit < kind.stop)]
            if len(own) and (actual := np.max(each, axis=0)[kind].max()) > -_MOST_SPARE:
                self._spare[kind] = np.clip(own.max() - actual, 0, _MOST_SPARE)
