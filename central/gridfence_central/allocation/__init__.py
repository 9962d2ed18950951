"""Dynamic operating envelopes: allocating them, and checking them in AC."""

from gridfence_central.allocation.allocator import Allocator, allocate_parts, network_optimum
from gridfence_central.allocation.linear import LinearRows
from gridfence_central.allocation.result import Allocation, Certificate, IntervalAllocation
from gridfence_central.allocation.terms import Bounds
from gridfence_central.allocation.verification import Breach, Verdict, verify

__all__ = [
    "Allocation",
    "Allocator",
    "Bounds",
    "Breach",
    "Certificate",
    "IntervalAllocation",
    "LinearRows",
    "Verdict",
    "allocate_parts",
    "network_optimum",
    "verify",
]
