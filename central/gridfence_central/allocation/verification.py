"""The worst-case AC check of anyone's envelopes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import numpy as np

from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.allocation.geometry import as_region
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.rows import inherited_stress
from gridfence_central.allocation.search import MANY_TILTS, Finding, search
from gridfence_central.allocation.situation import Situation
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study import Case, Window
from gridfence_central.study.sites import choose_sites, possible_sites
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Schedule
from gridfence_shared.polygon import Point

TOLERANCE = 1e-4
"""In stress: 0.0001 pu of voltage, or 0.1% of a rating."""
_ORIGIN_KVA = 2e-3
_RANDOM_CORNERS = 48
_BEARINGS = 16


@dataclass(frozen=True)
class Breach:
    """The worst of its kind in one interval."""

    start: datetime
    what: str
    value: float | None = None
    """In pu of nominal voltage, or of the rating."""


@dataclass(frozen=True)
class Verdict:
    """The figures are the worst that the search met, whoever caused them."""

    v_max_pu: float | None
    v_min_pu: float | None
    loading: float | None
    breaches: tuple[Breach, ...]
    intervals: int
    overloaded_intervals: int
    """Intervals in which other customers alone break a limit. There, envelopes must not make it worse."""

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
        worst = np.full(len(limits.quantity), -np.inf)
        for done, window in enumerate(windows, start=1):
            forecast = case.forecast(window, repeat)
            situation = Situation(limits, forecast, 0)
            demand_kva = case.sites.total(forecast.demand_kva[0])
            region = as_region(
                [_points(*each, window.start) for each in zip(schedules, demand_kva, strict=True)]
            )
            finding, inherited = _examine(situation, region)
            worst = np.fmax(worst, finding.stress)
            overloaded += bool((inherited > 0).any())
            breaches += _breaches(limits, finding, inherited, window.start)
            if progress:
                progress(done, len(windows))
    if not np.isfinite(worst).all():
        return Verdict(None, None, None, tuple(breaches), len(windows), overloaded)
    return Verdict(*limits.extremes(worst), tuple(breaches), len(windows), overloaded)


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
    return [*points, (schedule.fallback_export_kw, 0.0)] if schedule.fallback_export_kw else points


def _origins_left_out(schedules: Sequence[Schedule]) -> Iterator[Breach]:
    """A site cannot promise to export or import, so an envelope that obliges it to is not safe."""
    for schedule in schedules:
        for envelope in schedule.envelopes:
            if not envelope.polygon.contains((0, 0), _ORIGIN_KVA):
                yield Breach(envelope.start, f"the envelope of {schedule.site} leaves out (0, 0)")
                break


def _examine(situation: Situation, region: Complexes) -> tuple[Finding, Reals]:
    limits = situation.limits
    if not situation.idle.converged.all():
        return Finding(np.full(len(limits.quantity), -np.inf), converged=False), np.ones(len(limits.quantity))
    inherited = np.maximum(inherited_stress(situation).stress, 0)
    players = limits.spread.shape[0]
    bearings = np.outer(np.exp(2j * np.pi * np.arange(_BEARINGS) / _BEARINGS), np.ones(players))
    random = np.exp(2j * np.pi * np.random.default_rng(0).random((_RANDOM_CORNERS, players)))
    finding = search(
        situation, region, inherited, situation.worst_corners(np.vstack([bearings, random]), region)
    )
    if finding.converged:
        # Searching again against the worst yet of each kind finds the extremes, far from a limit or past it.
        bar = np.concatenate(
            [np.full_like(each, each.max(initial=-1)) for each in (finding.stress[k] for k in limits.kinds)]
        )
        again = search(situation, region, bar, tilts=MANY_TILTS)
        finding = Finding(np.maximum(finding.stress, again.stress), again.converged)
    return finding, inherited


def _breaches(limits: Limits, finding: Finding, inherited: Reals, start: datetime) -> Iterator[Breach]:
    if not finding.converged:
        yield Breach(start, "the power flow does not converge within the envelopes")
    excess = finding.stress - inherited
    for kind in limits.kinds:
        if excess[kind].max(initial=0) > TOLERANCE:
            limit = kind.start + int(excess[kind].argmax())
            yield Breach(start, limits.describe(limit), limits.level(limit, finding.stress[limit]))
