"""One cycle's `SiteState`s as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridfence_central.allocation.geometry import as_region, support, use
from gridfence_central.live.cycle import Measurement, SiteState
from gridfence_central.network.arrays import Complexes, Mask, Reals

_SILENT = Measurement(np.nan, np.nan)
_EXPORT_SIDES = np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 33))
_STRAY_KVA, _STRAY_PART = 0.3, 0.05
"""How far a site's mean may lie outside all that it holds before it is taken to be out of control."""


@dataclass(frozen=True, eq=False)
class Street:
    """Each array has an entry, or a row of points, for each site."""

    firm: Complexes
    lasting: Complexes
    """Where the site may be for as long as a new lease lasts."""
    everything: Complexes
    """That, and its unexpired leases."""
    kva: Complexes
    volts: Reals
    available_kw: Reals
    """These three are NaN where they are not known."""
    is_astray: Mask
    """It exports beyond all that it holds, so it is taken to hold the point where it is."""

    @classmethod
    def of(cls, sites: Sequence[SiteState]) -> "Street":
        p_kw, q_kvar, volts, available_kw = np.array([each.measured or _SILENT for each in sites], float).T
        kva, firm = p_kw + 1j * q_kvar, as_region([each.firm.vertices for each in sites])
        held, leased = (
            as_region(
                [_beyond(site, [v for each in getattr(site, name) for v in each.vertices]) for site in sites]
            )
            for name in ("held", "leases")
        )
        sides = np.tile(_EXPORT_SIDES[:, None], len(sites))
        outside_kva = (use(sides, kva) - support(sides, np.hstack([firm, held, leased]))).max(axis=0)
        is_astray = (p_kw > _STRAY_KVA) & (outside_kva > _STRAY_KVA + _STRAY_PART * np.abs(kva))
        lasting = np.hstack([firm, held, np.where(is_astray, kva, firm[:, 0])[:, None]])
        return cls(firm, lasting, np.hstack([lasting, leased]), kva, volts, available_kw, is_astray)

    @property
    def is_silent(self) -> Mask:
        return np.asarray(np.isnan(self.kva))

    @property
    def asks(self) -> Mask:
        return np.asarray(np.isfinite(self.available_kw) & ~self.is_silent & ~self.is_astray)

    @property
    def has_leases(self) -> bool:
        return bool(self._exports_more(self.everything).any())

    @property
    def has_silent_leases(self) -> bool:
        return bool((self._exports_more(self.everything) & self.is_silent).any())

    def _exports_more(self, region: Complexes) -> Mask:
        return np.asarray(region.real.max(axis=1) > self.firm.real.max(axis=1) + _STRAY_KVA)


def _beyond(site: SiteState, points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """The points that the firm envelope lacks. Most of a lease's are the firm envelope's own."""
    return sorted(set(points).difference(site.firm.vertices)) or [site.firm.vertices[0]]
