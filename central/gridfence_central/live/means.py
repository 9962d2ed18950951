"""Promise 3: the normal limits hold as 10-minute means."""

from collections import deque
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.certificates import flag_worst
from gridfence_central.allocation.geometry import support, use
from gridfence_central.allocation.limits import Limits
from gridfence_central.live.model import OperatingPoint
from gridfence_central.live.street import Street
from gridfence_central.live.voltages import Survey
from gridfence_central.network.arrays import Complexes, Indices, Reals

WINDOW_S = 600
_RESERVE = 0.015
"""The stress by which one cycle may miss its aim, as when the source steps, and leave the mean inside."""
_LEAST_MARGIN = 0.001
_TOLERANCE = 1e-3
"""The estimate must be this far beyond a limit before the promise is called broken."""
_SILENT_CYCLES = 2
"""One lost reading is no news, and after a restart no site has been heard yet."""


class MeanRows(NamedTuple):
    """What the sites that report may add to their last means, in the next cycle."""

    gradient: Complexes
    room: Reals
    unheard: Reals
    """How much of that the silent sites could take."""
    limit: Indices
    drift: Reals
    """By limit: how much worse than its model the feeder has lately been."""


class _Cycle(NamedTuple):
    stress: Reals
    model_error: Reals
    had_leases: bool


class Means:
    """Each limit's estimated stress in the cycles of the last ten minutes."""

    def __init__(self, limits: Limits, cycle_s: float) -> None:
        self._limits, self._count = limits, max(round(WINDOW_S / cycle_s), 1)
        self._margin = max(_RESERVE / self._count, _LEAST_MARGIN)
        self._cycles: deque[_Cycle] = deque(maxlen=self._count)
        self._silent_cycles = 0
        self.breach: str | None = None
        """How the promise is broken, or may be, as of the last cycle."""

    def next_rows(self, point: OperatingPoint, survey: Survey, street: Street) -> MeanRows:
        """Take in a cycle. The next is aimed inside each limit, and lower to make up for any that was not."""
        estimate = survey.estimate
        stress, watched = point.stress + estimate.correction, point.watched
        gradient, silent = survey.gradient, street.is_silent
        on_silent, (unheard, inferred) = gradient[:, silent], np.zeros((2, len(stress)))
        if silent.any():
            moves = support(on_silent, street.everything[silent]) - use(on_silent, estimate.site_kva[silent])
            unheard[watched] = moves.sum(axis=1).clip(0)
            inferred[watched] = use(on_silent, (estimate.site_kva - point.site_kva)[silent]).sum(axis=1)
        self._cycles.append(_Cycle(stress, estimate.correction - inferred, street.has_leases))
        self.breach = self._breach(stress + unheard, street)
        aim = np.minimum(-self._margin * self._count - self._total(self._count - 1), -self._margin)
        drift = np.mean([each.model_error for each in self._cycles], axis=0).clip(0)
        return MeanRows(gradient, (aim - stress - survey.doubt)[watched], unheard[watched], watched, drift)

    def _total(self, count: int) -> Reals:
        """Of the latest cycles. Those that were not seen count as having met their aim."""
        seen = [each.stress for each in self._cycles][max(len(self._cycles) - count, 0) :]
        return np.asarray(sum(seen, np.zeros(len(self._limits))) - self._margin * (count - len(seen)))

    def _breach(self, at_worst: Reals, street: Street) -> str | None:
        """What demand does with nothing lent is no fault of the leases."""
        causes: list[tuple[Reals, str]] = []
        if any(each.had_leases for each in self._cycles):
            causes.append((self._total(self._count) / self._count, "the 10-minute mean is beyond"))
        self._silent_cycles = (self._silent_cycles + 1) * street.has_silent_leases
        if self._silent_cycles >= _SILENT_CYCLES:
            causes.append((at_worst, "sites that fell silent with leases could break"))
        is_limit = ~self._limits.is_trigger
        flags = (
            flag_worst(self._limits, stress, is_limit & (stress > _TOLERANCE), how) for stress, how in causes
        )
        return next((each[0] for each in flags if each), None)
