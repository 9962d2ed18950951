"""One cycle's `SiteState`s as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import as_region, support, use
from gridfence_central.live.cycle import Later, Measurement, SiteState
from gridfence_central.network.arrays import Complexes, Mask, Reals

_SILENT = Measurement(np.nan, np.nan)
_EXPORT_SIDES = np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 33))
_STRAY_KVA, _STRAY_PART = 0.3, 0.05
"""How far a site's mean may lie outside all that it holds before it is taken to be out of control."""


class Holdings(NamedTuple):
    """Where the sites may be in one interval, as a row of points for each."""

    lasting: Complexes
    """For as long as a new lease lasts."""
    everything: Complexes
    """That, followed by their unexpired leases."""


@dataclass(frozen=True, eq=False)
class Street:
    """Each array has an entry, or a row of points, for each site."""

    firm: Complexes
    granted: Complexes
    """Every envelope and lease that it may be using."""
    holdings: Sequence[Holdings]
    """In the present interval, and in each later one that a new lease overlaps."""
    kva: Complexes
    volts: Reals
    available_kw: Reals
    """These three are NaN where they are not known."""
    is_astray: Mask
    """It exports beyond all that it holds, so it is taken to hold the point where it is."""
    is_absurd: Mask
    """Its power cannot be true, so it is taken to be silent."""
    any_lease: bool

    @classmethod
    def of(
        cls, sites: Sequence[SiteState], interval_count: int, most_kva: Reals, before: "Street | None"
    ) -> "Street":
        """The means are of the cycle `before`, so a site may have been anywhere that it held then."""
        measured = np.array([each.measured or _SILENT for each in sites], float).T
        is_absurd = np.hypot(*measured[:2]) > most_kva
        p_kw, q_kvar, volts, available_kw = np.where(is_absurd, np.nan, measured)
        kva, firm = p_kw + 1j * q_kvar, as_region([each.firm.vertices for each in sites])
        present = [Later((each.firm, *each.held), each.leases) for each in sites]
        by_site = (
            [now, *each.later, *[now] * interval_count] for each, now in zip(sites, present, strict=True)
        )
        regions = [_regions(each) for each in islice(zip(*by_site, strict=False), interval_count)]
        sides = np.tile(_EXPORT_SIDES[:, None], len(sites))
        allowed = np.hstack([*regions[0], before.granted if before else firm])
        outside_kva = (use(sides, kva) - support(sides, allowed)).max(axis=0)
        is_astray = (p_kw > _STRAY_KVA) & (outside_kva > _STRAY_KVA + _STRAY_PART * np.abs(kva))
        holdings = []
        for held, leased in regions:
            lasting = np.column_stack([held, np.where(is_astray, kva, held[:, 0])])
            holdings.append(Holdings(lasting, np.hstack([lasting, leased])))
        granted, any_lease = np.hstack(regions[0]), any(each.leases for each in sites)
        return cls(firm, granted, holdings, kva, volts, available_kw, is_astray, is_absurd, any_lease)

    @property
    def everything(self) -> Complexes:
        """In the present interval."""
        return self.holdings[0].everything

    @property
    def is_silent(self) -> Mask:
        return np.asarray(np.isnan(self.kva))

    @property
    def asks(self) -> Mask:
        return np.asarray(np.isfinite(self.available_kw) & ~self.is_silent & ~self.is_astray)

    @property
    def has_leases(self) -> bool:
        return self.any_lease or self.has_silent_leases

    @property
    def has_silent_leases(self) -> bool:
        beyond_firm_kw = self.granted.real.max(axis=1) - self.firm.real.max(axis=1)
        return bool((beyond_firm_kw[self.is_silent] > _STRAY_KVA).any())


def _regions(sites: Sequence[Later]) -> tuple[Complexes, Complexes]:
    """What is held, and what leases add to it. Most of a lease's vertices are its firm envelope's."""
    held = [
        dict.fromkeys(v for each in site.held for v in each.vertices) or {(0.0, 0.0): None} for site in sites
    ]
    leased = [
        list(dict.fromkeys(v for each in site.leases for v in each.vertices if v not in own)) or list(own)[:1]
        for site, own in zip(sites, held, strict=True)
    ]
    return as_region([list(each) for each in held]), as_region(leased)
