"""The worst-case AC check of anyone's envelopes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import numpy as np

from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.allocation.certificates import certificate
from gridfence_central.allocation.choice import best_guarantee
from gridfence_central.allocation.geometry import as_region
from gridfence_central.allocation.guarantee import Examination, Guarantee
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.power_factor import breaks_power_factor
from gridfence_central.allocation.search import Finding
from gridfence_central.allocation.terms import unbounded_terms
from gridfence_central.network.arrays import Complexes
from gridfence_central.study import Case, Window
from gridfence_central.study.sites import choose_sites, possible_sites
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Schedule
from gridfence_shared.polygon import Point
from gridfence_shared.text import counted

TOLERANCE = 1e-4
"""In stress: 0.0001 pu of voltage, or 0.1% of a rating."""
_ORIGIN_KVA = 2e-3
_NO_SOLUTION = "the power flow does not converge within the envelopes"


@dataclass(frozen=True)
class Breach:
    """The worst of its kind in one interval."""

    start: datetime
    what: str
    value: float | None = None
    """In pu of nominal voltage, or of the rating."""
    volts: float | None = None


@dataclass(frozen=True)
class Verdict:
    """The figures are the worst that the search met, whoever caused them."""

    v_max_pu: float | None
    v_min_pu: float | None
    loading: float | None
    breaches: tuple[Breach, ...]
    intervals: int
    overloaded_intervals: int
    """Intervals in which demand alone breaks a limit. There, envelopes may add only the allowance."""
    v_max_volts: float | None = None
    v_min_volts: float | None = None

    @property
    def passed(self) -> bool:
        return not self.breaches


def verify(
    case: Case,
    schedules: Sequence[Schedule],
    intervals: int | None = None,
    *,
    repeat: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Verdict:
    """Search every interval of `schedules`, or that many evenly spread, for corners that break a limit.

    The sites are those that have schedules. Each may also be at its fallback export.
    """
    case = replace(case, sites=choose_sites(case.study, case.feeder, _site_names(case, schedules)))
    windows = _windows(schedules, intervals)
    breaches, overloaded = list(_origins_left_out(schedules)), 0
    with single_threaded():
        limits = Limits(case)
        worst = np.full(len(limits), -np.inf)
        for done, window in enumerate(windows, start=1):
            forecast = case.forecast(window, repeat)
            guarantee = best_guarantee(limits, forecast, 0)
            demand_kva = case.sites.total(forecast.demand_kva[0])
            region = as_region(
                [_points(*each, window.start) for each in zip(schedules, demand_kva, strict=True)]
            )
            if case.sites.min_power_factor.any():
                breaches += _poor_power_factors(case, forecast.demand_kva[0], schedules, window.start)
            overloaded += not guarantee.checks or bool((guarantee.inherited > 0).any())
            if guarantee.checks:
                guarantee, examination = guarantee.judge(region)
                worst = np.fmax(worst, examination.worst.stress)
                breaches += _breaches(guarantee, examination, window.start)
            else:
                breaches.append(Breach(window.start, _NO_SOLUTION))
            if progress:
                progress(done, len(windows))
    if not np.isfinite(worst).all():
        return Verdict(None, None, None, tuple(breaches), len(windows), overloaded)
    seen = certificate(limits, Finding(worst))
    figures = seen.v_max_pu, seen.v_min_pu, seen.loading
    return Verdict(*figures, tuple(breaches), len(windows), overloaded, seen.v_max_volts, seen.v_min_volts)


def _site_names(case: Case, schedules: Sequence[Schedule]) -> list[str]:
    known = possible_sites(case.study, case.feeder)
    names = [schedule.site.lower() for schedule in schedules]
    for name in names:
        if name not in known:
            cause = f"there are envelopes for {name!r}, an unknown site on this feeder"
            raise InputError(case.study.path, cause, did_you_mean(name, list(known)))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError("envelopes", f"there are two schedules for {twice!r}", "Keep the one in force.")
    return names


def _windows(schedules: Sequence[Schedule], most: int | None) -> list[Window]:
    """The spans within which no site's envelope changes."""
    spans = {(each.start, each.end) for schedule in schedules for each in schedule.envelopes}
    if not spans:
        raise InputError("envelopes", "the schedules hold no envelope", "There is nothing to check.")
    edges = sorted({edge for span in spans for edge in span})
    windows = [
        Window(start, end - start, 1)
        for start, end in pairwise(edges)
        if any(schedule.envelope_at(start) for schedule in schedules)
    ]
    count = min(most or len(windows), len(windows))
    return [windows[(2 * index + 1) * len(windows) // (2 * count)] for index in range(count)]


def _points(schedule: Schedule, demand_kva: complex, instant: datetime) -> list[Point]:
    envelope = schedule.envelope_at(instant)
    points = list(envelope.vertices) if envelope else [(0.0, 0.0), (-demand_kva.real, -demand_kva.imag)]
    fallback = schedule.fallback_export_kw or 0.0, 0.0
    is_inside = not fallback[0] or (envelope and envelope.polygon.contains(fallback))
    return points if is_inside else [*points, fallback]


def _origins_left_out(schedules: Sequence[Schedule]) -> Iterator[Breach]:
    """A site cannot promise to export or import, so an envelope that obliges it to is not safe."""
    for schedule in schedules:
        for envelope in schedule.envelopes:
            if not envelope.polygon.contains((0, 0), _ORIGIN_KVA):
                yield Breach(envelope.start, f"the envelope of {schedule.site} leaves out (0, 0)")
                break


def _poor_power_factors(
    case: Case, demand_kva: Complexes, schedules: Sequence[Schedule], start: datetime
) -> Iterator[Breach]:
    """The vertex with the poorest power factor, of those that break their site's limit."""
    envelopes = [schedule.envelope_at(start) for schedule in schedules]
    region = as_region([each.vertices if each else [(0.0, 0.0)] for each in envelopes])
    is_poor = breaks_power_factor(region, unbounded_terms(case, demand_kva))
    if is_poor.any():
        factors = np.where(is_poor, np.abs(np.cos(np.angle(region))), np.inf)
        site, vertex = divmod(int(factors.argmin()), region.shape[1])
        point, others = region[site, vertex], int(is_poor.any(axis=1).sum()) - 1
        yield Breach(
            start,
            f"the envelope of {schedules[site].site} has a power factor of {factors[site, vertex]:.3f} at "
            f"{point.real:g} kW and {point.imag:g} kvar, under its least of "
            f"{case.sites.min_power_factor[site]:g}"
            + (f" (and {counted(others, 'other site')})" if others else ""),
        )


def _breaches(guarantee: Guarantee, examination: Examination, start: datetime) -> Iterator[Breach]:
    limits, worst, excess = guarantee.limits, examination.worst, guarantee.excess(examination)
    if not worst.converged:
        yield Breach(start, _NO_SOLUTION)
    for kind in limits.kinds:
        if excess[kind].max(initial=0) > TOLERANCE:
            limit = kind.start + int(excess[kind].argmax())
            level, nominal_volts = limits.level(limit, worst.stress[limit]), limits.nominal_volts(limit)
            yield Breach(start, limits.describe(limit), level, nominal_volts and level * nominal_volts)
