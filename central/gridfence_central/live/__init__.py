"""Live envelopes: short leases on top of the firm envelopes, from each cycle's measurements."""

from gridfence_central.live.allocator import LiveAllocator
from gridfence_central.live.cycle import LEASE_CYCLES, Later, Measurement, Offer, Outcome, Promise, SiteState
from gridfence_central.live.reissue import fit_beside_leases

__all__ = [
    "LEASE_CYCLES",
    "Later",
    "LiveAllocator",
    "Measurement",
    "Offer",
    "Outcome",
    "Promise",
    "SiteState",
    "fit_beside_leases",
]
