"""Which of the sites' voltages to believe, and whether they are enough to lend on."""

from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import use
from gridfence_central.allocation.limits import Limits
from gridfence_central.live.estimate import Estimate, estimate
from gridfence_central.live.model import OperatingPoint
from gridfence_central.live.phases import ALIKE_PU, WrongPhases
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

_PLAUSIBLE_PU = 0.7, 1.3
_FROZEN_CYCLES = 3
_FROZEN_PU = 0.005
"""A reading is frozen if it stays exactly the same while the sites' power should move it this far."""
_SUSPECT_S = 3600
"""A wrong phase shows only while the phases' voltages differ, so a contradiction is remembered."""
_QUORUM = 3
"""The fewest meters among which a wrong one is outvoted."""
_MOST_SOURCE_ERROR_PU = 0.1
_BENEFIT_OF_DOUBT_PU = 0.003
"""The most that one contradicted meter can cost the street. It may be right, but on another phase."""
_BOUND_PART = 0.25
"""Of the way from a voltage limit to its short-term limit: where a gateway gives up its lease."""
_LINE_RATIOS = np.array([1, 3**0.5, 2])


class Survey(NamedTuple):
    estimate: Estimate
    doubt: Reals
    """By limit: the stress to keep in hand, because the estimate may be wrong."""
    gradient: Complexes
    """Watched limits by sites. A site that may be on another phase is charged for that too."""
    most_kw: Reals
    """By site, or NaN. A suspect meter limits its own site's lease in full, and no one else's."""
    is_beyond: Mask
    """By site: its voltage is believed, and is beyond a limit."""
    doubted: dict[int, str]
    too_little: str | None
    """Why the estimate is not to be lent on."""


class Voltmeters:
    """The sites' meters. One whose terminals the study exempts from the voltage limits is not used."""

    def __init__(self, limits: Limits) -> None:
        feeder, sites = limits.case.feeder, limits.case.sites
        owner = np.full(len(feeder.customers), -1)
        owner[sites.members] = np.arange(len(sites)).repeat(sites.sizes)
        terminals = [feeder.terminals[each] for each in limits.terminals]
        is_own = owner[[each.customer for each in terminals]] == np.arange(len(sites))[:, None]
        self._meters: Reals = is_own / np.maximum(is_own.sum(axis=1), 1)[:, None]
        volts = self._meters @ np.array([each.nominal_volts for each in terminals])
        self._model_volts = self._nominal_volts = np.where(volts > 0, volts, np.nan)
        self._is_across_lines = self._meters @ [len(each.phase) > 1 for each in terminals] > 0
        network, beyond_pu = limits.case.study.network, _BOUND_PART * limits.case.study.live.short_term_pu
        self._bounds_pu = network.v_max_pu + beyond_pu, network.v_min_pu - beyond_pu
        self._last_pu, self._last_kva = np.full(len(sites), np.nan), np.full(len(sites), np.nan, complex)
        self._repeats, self._missed_pu = np.zeros(len(sites), int), np.zeros(len(sites))
        self._has_missed = np.zeros(len(sites), bool)
        self._phases, self._suspect_cycles = WrongPhases(limits), np.zeros(len(sites), int)
        self._memory_cycles = round(_SUSPECT_S / limits.case.study.live.cycle_s)

    def survey(self, point: OperatingPoint, site_volts: Reals) -> Survey:
        self._follow_wiring(site_volts)
        site_pu = site_volts / self._nominal_volts
        is_read = np.isfinite(site_pu)
        is_plausible = (_PLAUSIBLE_PU[0] < site_pu) & (site_pu < _PLAUSIBLE_PU[1])
        is_frozen = self._frozen(point, site_pu)
        found = estimate(point, self._meters, np.where(is_plausible & ~is_frozen, site_pu, np.nan))
        doubted = {}
        for site in np.flatnonzero(is_read & ~found.believed).tolist():
            misfit_volts = found.misfit_pu[site] * self._nominal_volts[site]
            doubted[site] = f"its voltage of {site_volts[site]:.1f} V " + (
                f"is nothing like its nominal {self._nominal_volts[site]:.0f} V"
                if not is_plausible[site]
                else "is frozen"
                if is_frozen[site]
                else f"is {misfit_volts:+.1f} V from what its neighbours imply"
            )
        is_contradicted = ~found.believed & np.isfinite(found.misfit_pu)
        contradicted_pu = np.where(is_contradicted, site_pu, np.nan)
        suspects = self._suspects(point, found, contradicted_pu)
        per_kva, suspect_kva = self._phases.stress_per_kva(suspects), found.site_kva[suspects]
        doubt = found.error + _benefit_of_doubt(point, found, contradicted_pu) + per_kva @ np.abs(suspect_kva)
        gradient = point.gradient[:, : len(site_pu)].copy()
        gradient[:, suspects] += per_kva[point.watched] * np.exp(1j * np.angle(suspect_kva))
        is_contradicted[suspects] = True
        most_kw = self._own_limit_kw(point, np.where(is_contradicted, site_pu, np.nan))
        most_kw[(site_pu > self._bounds_pu[0]) | (site_pu < self._bounds_pu[1])] = (
            0  # Its gateway would refuse.
        )
        network = point.situation.limits.case.study.network
        is_beyond = found.believed & ((site_pu > network.v_max_pu) | (site_pu < network.v_min_pu))
        return Survey(
            found, doubt, gradient, most_kw, is_beyond, doubted, self._too_little(found, is_read.sum())
        )

    def bounds_volts(self, site: int) -> tuple[float | None, float | None]:
        """The high and low readings at which a site's gateway is to give up its lease."""
        if np.isnan(volts := float(self._nominal_volts[site])):
            return None, None
        return round(self._bounds_pu[0] * volts, 1), round(self._bounds_pu[1] * volts, 1)

    def _follow_wiring(self, site_volts: Reals) -> None:
        """A meter across two lines may give the voltage between them, or that of each to neutral."""
        choices = self._model_volts[:, None] / np.where(self._is_across_lines[:, None], _LINE_RATIOS, 1)
        nearest = np.nan_to_num(np.abs(choices - site_volts[:, None])).argmin(axis=1)
        chosen = choices[np.arange(len(choices)), nearest]
        self._nominal_volts = np.where(np.isfinite(site_volts), chosen, self._nominal_volts)

    def _suspects(self, point: OperatingPoint, found: Estimate, contradicted_pu: Reals) -> Indices:
        """The sites that may be on another phase than the records say."""
        limits = point.situation.limits
        street_pu = (point.stress + found.correction + limits.bound)[limits.kinds[0]]
        is_suspect = self._phases.may_explain(contradicted_pu, street_pu)
        self._suspect_cycles = np.where(is_suspect, self._memory_cycles, self._suspect_cycles - 1)
        return np.flatnonzero(self._suspect_cycles > 0)

    def _own_limit_kw(self, point: OperatingPoint, site_pu: Reals) -> Reals:
        """The export that would bring each of these readings just inside the limit, whoever is right."""
        by_site = point.gradient[: self._meters.shape[1], : len(site_pu)].real
        pu_per_kw = np.maximum((self._meters * by_site.T).sum(axis=1), 1e-6)
        room_pu = point.situation.limits.case.study.network.v_max_pu - _BENEFIT_OF_DOUBT_PU - site_pu
        return np.asarray(point.site_kva.real + room_pu / pu_per_kw)

    def _frozen(self, point: OperatingPoint, site_pu: Reals) -> Mask:
        """Only measured power counts. A step in the forecast moves the model, but not the street."""
        is_same, by_site = site_pu == self._last_pu, point.gradient[: self._meters.shape[1], : len(site_pu)]
        measured_kva = np.where(point.unknown_kva[: len(site_pu)] > 0, np.nan, point.site_kva)
        step_pu = self._meters @ use(by_site, np.nan_to_num(measured_kva - self._last_kva)).sum(axis=1)
        self._last_pu, self._last_kva, self._repeats = site_pu, measured_kva, (self._repeats + 1) * is_same
        self._missed_pu = (self._missed_pu + step_pu) * is_same
        self._has_missed = (self._has_missed | (np.abs(self._missed_pu) > _FROZEN_PU)) & is_same
        return np.asarray((self._repeats + 1 >= _FROZEN_CYCLES) & self._has_missed)

    def _too_little(self, found: Estimate, read: int) -> str | None:
        if not np.isfinite(self._nominal_volts).any():
            return "the study exempts every site from the voltage limits, so no meter shows how near they are"
        believed = int(found.believed.sum())
        needed = max(min(_QUORUM, int(np.isfinite(self._nominal_volts).sum())), read // 2 + 1)
        if believed < needed:
            return f"{believed} of {len(found.believed)} sites report a believable voltage, and {needed} must"
        if abs(found.source_error_pu) > _MOST_SOURCE_ERROR_PU:
            return f"the sites' voltages are all about {found.source_error_pu:+.2f} pu from the model's"
        return None


def _benefit_of_doubt(point: OperatingPoint, found: Estimate, contradicted_pu: Reals) -> Reals:
    """By limit. A contradicted meter that reads beyond the street's extreme counts for a little."""
    limits, doubt = point.situation.limits, np.zeros(len(point.stress))
    for kind in limits.kinds[:2]:
        stress = (contradicted_pu - limits.bound[kind.start]) * limits.scale[kind.start]
        beyond = stress - (point.stress + found.correction)[kind].max()
        doubt[kind] = min(beyond[beyond < ALIKE_PU].max(initial=0), _BENEFIT_OF_DOUBT_PU)
    return doubt
