"""What it may do to currents that a site's phase is wrong in the records.

A voltage that its neighbours contradict is the only sign of it. No meter sees the currents themselves.
"""

import numpy as np

from gridfence_central.allocation.limits import Limits
from gridfence_central.network.arrays import Indices, Mask, Reals

ALIKE_PU = 0.02
"""A reading that is further than this from a phase's voltages is not explained by being on it."""
_ON_ONE_PHASE = 0.75
"""Of the power that is misplaced. Each site could be on either of two phases, and they seldom all agree."""


class WrongPhases:
    def __init__(self, limits: Limits) -> None:
        feeder, self._limits = limits.case.feeder, limits
        phases = (feeder.terminals_of(own) for own in limits.case.sites.customers)
        self._site_phase = ["".join(feeder.terminals[at].phase for at in own) for own in phases]
        self._terminal_phase = np.array([feeder.terminals[at].phase for at in limits.terminals])

    def may_explain(self, site_pu: Reals, street_pu: Reals) -> Mask:
        """By site: whether its reading is like the estimated voltage of some other phase."""
        explains = np.zeros(len(site_pu), bool)
        for site in np.flatnonzero(np.isfinite(site_pu)).tolist():
            others_pu = street_pu[self._terminal_phase != self._site_phase[site]]
            explains[site] = (np.abs(others_pu - site_pu[site]) < ALIKE_PU).any()
        return explains

    def stress_per_kva(self, sites: Indices) -> Reals:
        """Limits by these sites: what each one's power adds if it enters on another phase."""
        limits, added = self._limits, np.zeros((len(sites), len(self._limits)))
        feeder, players = limits.case.feeder, np.arange(limits.spread.shape[0])
        branch, watch, loading = feeder.conductors
        for own, site in zip(added, sites.tolist(), strict=True):
            carried = (
                limits.sensitivity.swing(1.0 * (players == site))[limits.circuit.port_count + watch] * loading
            )
            by_branch = np.zeros(len(feeder.branches))
            np.maximum.at(by_branch, branch, carried)
            moved = _ON_ONE_PHASE * (by_branch[branch] - carried)
            np.maximum.at(own[limits.kinds[2]], watch, moved / np.where(loading > 0, loading, np.inf))
        return np.asarray((added * limits.scale).T)
