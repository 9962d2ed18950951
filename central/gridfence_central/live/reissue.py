"""Reissuing firm envelopes while leases are in force."""

from collections.abc import Sequence
from dataclasses import replace

from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.allocation.guarantee import Guarantee
from gridfence_central.allocation.handover import hand_over
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.result import IntervalAllocation
from gridfence_central.allocation.terms import unbounded_terms
from gridfence_central.live.short_term import short_term_case
from gridfence_central.study import Case, Forecast
from gridfence_shared.polygon import Polygon


def fit_beside_leases(
    case: Case, forecast: Forecast, index: int, wanted: IntervalAllocation, held: Sequence[Sequence[Polygon]]
) -> IntervalAllocation:
    """As much of `wanted` as keeps the short-term limits beside what each site holds."""
    with single_threaded():
        guarantee = Guarantee(Limits(short_term_case(case)), forecast, index)
        fitted = hand_over(guarantee, unbounded_terms(case, forecast.demand_kva[index]), wanted, held)
    if fitted.polygons == wanted.polygons:
        return wanted
    # The firm envelopes have only shrunk, so their own certificate still holds for them.
    certificate = replace(wanted.certificate, flags=fitted.certificate.flags, held_back=True)
    return replace(fitted, certificate=certificate)
