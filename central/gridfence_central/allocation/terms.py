"""What each site may have, and must have, in one interval: the bounds (27)-(28) and the core."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridfence_central.allocation.geometry import truncate
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study import Case, Sites, Window
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.messages import MessageError, Request
from gridfence_shared.text import read_text

CEILINGS = "the site is not energised", "the site's own request", "the operator's cap", "connection limit"
"""What can bind a site, other than the network."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """Intervals by sites, with NaN where there is no bound.

    A request never cuts into the core. The operator's `export_cap_kw` cuts firm export too.
    """

    request_min_kw: Reals | None = None
    request_max_kw: Reals | None = None
    export_cap_kw: Reals | None = None

    @classmethod
    def from_requests(cls, requests: Iterable[Request], sites: Sites, window: Window) -> "Bounds":
        """Each interval takes the widest of the ranges that overlap it. A site's latest request wins."""
        low_kw, high_kw = np.full((2, window.count, len(sites)), np.nan)
        latest = {sites.index(each.site): each for each in sorted(requests, key=lambda each: each.issued_at)}
        for site, request in latest.items():
            for span in request.intervals:
                first = max((span.start - window.start) // window.interval, 0)
                rows = slice(first, max(-((window.start - span.end) // window.interval), 0))
                low_kw[rows, site] = np.fmin(low_kw[rows, site], span.p_min_kw)
                high_kw[rows, site] = np.fmax(high_kw[rows, site], span.p_max_kw)
        return cls(low_kw, high_kw)

    def at(self, index: int, site_count: int) -> Reals:
        """The three bounds by site."""
        each = (self.request_min_kw, self.request_max_kw, self.export_cap_kw)
        return np.array([np.full(site_count, np.nan if bound is None else bound[index]) for bound in each])


@dataclass(frozen=True, eq=False)
class Terms:
    """Two nested rectangles for each site, by their lower left and upper right corners. Both hold (0, 0)."""

    low: Complexes
    high: Complexes
    core_low: Complexes
    core_high: Complexes
    forecast_kva: Complexes
    forecast_part: float
    """How far out in its core a site's forecast demand lies."""
    firm_export_kw: Reals
    reactive: Mask
    weight: Reals
    ceiling: tuple[str, ...]
    """Why each site's export can go no higher than `high`."""
    kvar_per_kw: Reals
    """The least power factor, as tan(acos(pf)). It is infinite where there is none."""
    reach_low_kvar: Reals
    reach_high_kvar: Reals
    """A steered site can hold any Q between these, whatever its demand. Any other may be anywhere between."""
    own_low_kvar: Reals
    own_high_kvar: Reals
    """How far beyond the core's Q the devices of a site that is not steered go by themselves."""

    @property
    def has_own_reactive(self) -> Mask:
        return np.asarray(self.own_low_kvar < self.own_high_kvar)

    def q_range_at(self, p_kw: Reals) -> tuple[Reals, Reals]:
        """The reactive power that a vertex at this net export may have. The last axis is by site.

        For a site that is not steered, it is the range that must all be allowed there.
        """
        least_kvar, most_kvar = self.power_factor_range_at(p_kw)
        return np.maximum(self.reach_low_kvar, least_kvar), np.minimum(self.reach_high_kvar, most_kvar)

    def power_factor_range_at(self, p_kw: Reals) -> tuple[Reals, Reals]:
        """What the least power factor leaves to a vertex. The Q that no one chooses is exempt."""
        is_limited = np.isfinite(self.kvar_per_kw)
        kvar = np.where(is_limited, np.where(is_limited, self.kvar_per_kw, 0) * np.abs(p_kw), np.inf)
        exempt = self.core_low.imag + self.own_low_kvar, self.core_high.imag + self.own_high_kvar
        return np.minimum(-kvar, exempt[0]), np.maximum(kvar, exempt[1])

    def only(self, sites: Indices) -> "Terms":
        arrays: dict[str, Any] = {
            name: each[sites] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **arrays, ceiling=tuple(self.ceiling[site] for site in sites.tolist()))


def interval_terms(case: Case, energised: Mask, demand_kva: Complexes, bounds: Reals) -> Terms:
    sites, devices = case.sites, case.reactive
    request_min_kw, request_max_kw, export_cap_kw = bounds
    most_kw = truncate(np.fmin(sites.max_export_kw, export_cap_kw.clip(0)) * energised)
    least_kw, kvar = -truncate(sites.max_import_kw), truncate(devices.connection_kvar)
    firm_kw = np.minimum(truncate(sites.firm_export_kw), most_kw)
    band = -sites.total(demand_kva) * (1 + case.study.demand.uncertainty)
    band = band + 1e-4 * (np.sign(band.real) + 1j * np.sign(band.imag))  # So that truncating cannot cut it.
    core_p = np.minimum(band.real, -sites.firm_import_kw), np.maximum(band.real, firm_kw)
    demand_q = np.minimum(band.imag, 0), np.maximum(band.imag, 0)
    core_q = demand_q[0] - sites.firm_kvar, demand_q[1] + sites.firm_kvar
    core_low, core_high = (
        truncate(p).clip(least_kw, most_kw) + 1j * truncate(q).clip(-kvar, kvar)
        for p, q in zip(core_p, core_q, strict=True)
    )
    low_kw = np.minimum(np.fmax(least_kw, truncate(request_min_kw)), core_low.real)
    high_kw = np.maximum(np.fmin(most_kw, truncate(request_max_kw)), core_high.real)
    ceiling = np.select(
        [~energised, high_kw < most_kw, export_cap_kw < sites.max_export_kw],
        list(CEILINGS[:-1]),
        CEILINGS[-1],
    )
    # The devices may first have to cancel the demand's Q. Those that cannot span its band cannot hold a Q.
    reach = devices.min_kvar + demand_q[1], devices.max_kvar + demand_q[0]
    steered = devices.steered & (reach[0] <= reach[1])
    own = np.where(devices.steered, 0, [devices.min_kvar, devices.max_kvar])
    unsteered = np.minimum(demand_q[0] + own[0], core_q[0]), np.maximum(demand_q[1] + own[1], core_q[1])
    reach_low, reach_high = truncate(np.where(steered, reach, unsteered).clip(-kvar, kvar))
    with np.errstate(divide="ignore"):
        kvar_per_kw = np.sqrt(1 - sites.min_power_factor**2) / sites.min_power_factor
    return Terms(
        low_kw + 1j * np.minimum(reach_low, core_low.imag),
        high_kw + 1j * np.maximum(reach_high, core_high.imag),
        core_low,
        core_high,
        -sites.total(demand_kva),
        1 / (1 + case.study.demand.uncertainty),
        firm_kw,
        steered,
        sites.weight,
        tuple(ceiling.tolist()),
        np.broadcast_to(kvar_per_kw, len(sites)),
        reach_low,
        reach_high,
        np.where(steered, 0, reach_low - core_low.imag),
        np.where(steered, 0, reach_high - core_high.imag),
    )


def unbounded_terms(case: Case, demand_kva: Complexes) -> Terms:
    """With no request and no operator's cap."""
    return interval_terms(case, energised_sites(case), demand_kva, Bounds().at(0, len(case.sites)))


def energised_sites(case: Case) -> Mask:
    terminals = np.bincount(
        [each.customer for each in case.feeder.terminals], minlength=len(case.feeder.customers)
    )
    return np.asarray(case.sites.total(terminals) > 0)


def study_requests(case: Case) -> list[Request]:
    """The requests in the study's file of them: JSON Lines, as the sites send them."""
    path = case.study.participants.requests
    requests = []
    for number, line in enumerate(read_text(path).split("\n") if path else (), start=1):
        if not line.strip():
            continue
        place = f"{path}, line {number}"
        try:
            requests.append(request := Request.decode(line, limit_bytes=None))
        except MessageError as error:
            raise InputError(place, str(error), "Each line must be one site's request.") from None
        if request.site.lower() not in case.sites.names:
            raise InputError(
                place, f"{request.site!r} is not a participant", did_you_mean(request.site, case.sites.names)
            )
    return requests
