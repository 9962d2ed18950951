"""What it may do to currents that a site's phase is wrong in the records.

A voltage that its neighbours contradict is the only sign of it. No meter sees the currents themselves.
"""

import numpy as np

from gridfence_central.allocation.limits import Limits
from gridfence_central.network.arrays import Reals

_ON_ONE_PHASE = 0.75
"""Of the power that is misplaced. Each site could be on either of two phases, and they seldom all agree."""


class WrongPhases:
    def __init__(self, limits: Limits) -> None:
        feeder, self._limits = limits.case.feeder, limits
        phases = (feeder.terminals_of(own) for own in limits.case.sites.customers)
        self._phase = np.array(["".join(feeder.terminals[at].phase for at in own) for own in phases])

    def added_stress(self, suspect_kva: Reals) -> Reals:
        """By limit: what is added if these powers of the sites enter on other phases."""
        limits, added = self._limits, np.zeros(len(self._limits))
        feeder, radius_kva = limits.case.feeder, np.zeros(limits.spread.shape[0])
        branch, watch, loading = feeder.conductors
        moved = np.zeros(len(watch))
        for phase in set(self._phase[suspect_kva > 0]):
            radius_kva[: len(suspect_kva)] = suspect_kva * (self._phase == phase)
            carried = limits.sensitivity.swing(radius_kva)[limits.circuit.port_count + watch] * loading
            by_branch = np.zeros(len(feeder.branches))
            np.maximum.at(by_branch, branch, carried)
            moved += _ON_ONE_PHASE * (by_branch[branch] - carried)
        np.maximum.at(added[limits.kinds[2]], watch, moved / np.where(loading > 0, loading, np.inf))
        return np.asarray(added * limits.scale)
