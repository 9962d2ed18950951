"""A whole assessment: every approach, at each participation level and under each objective."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.live.short_term import short_term_case
from gridfence_central.network.arrays import Reals
from gridfence_central.study import Study, load_case
from gridfence_central.study.sites import possible_sites
from gridfence_edge.planning.settings import Objective
from gridfence_edge.planning.solvers import SolverError
from gridfence_shared.errors import InputError
from gridfence_simulators.assessment.allocations import Allocations
from gridfence_simulators.assessment.comparison import Comparison
from gridfence_simulators.assessment.conditions import Conditions
from gridfence_simulators.assessment.gallery import Gallery, voltage_rise
from gridfence_simulators.assessment.outcome import Figures, Outcome, Summary, rounded
from gridfence_simulators.assessment.settings import WITH_LIVE, Approach, read_settings
from gridfence_simulators.assessment.store import Store
from gridfence_simulators.assessment.worst_case import worst_case

log = logging.getLogger(__name__)

FORMAT = 1
_LIMITS = {"v_min_pu", "v_max_pu", "max_loading"}
_SMALLER_PROBLEM = "Try fewer assessment.representative_days, or lower limits in assessment.equipment."


@dataclass(frozen=True, eq=False)
class Finding:
    """One approach's figures."""

    totals: Figures
    sampled: Figures
    """The totals from the representative days alone, which is all that the central optimum covers."""
    by_site: dict[str, Reals]
    binding: list[Figures]

    @classmethod
    def of(cls, conditions: Conditions, outcome: Outcome, worst: Figures | None = None) -> "Finding":
        best = Summary.best(conditions, outcome)
        totals = best.totals() | ({"worst_case": worst} if worst else {})
        return cls(totals, Summary.sampled(conditions, outcome).totals(), best.by_site(), best.binding())


@dataclass(frozen=True, eq=False)
class Run:
    """One participation level under one objective."""

    conditions: Conditions
    objective: Objective
    findings: dict[Approach, Finding]
    without_der: Figures
    rise: Reals
    gallery: Gallery
    notes: tuple[str, ...] = ()

    @property
    def participation(self) -> float:
        case = self.conditions.case
        return len(case.sites) / len(possible_sites(case.study, case.feeder))

    @property
    def representative_days(self) -> list[Figures]:
        period, zone = self.conditions.period, self.conditions.case.zone
        day = period.per_day * period.window.interval
        return [
            rounded(
                {"start": (period.window.start + index * day).astimezone(zone).isoformat(), "weight": weight}
            )
            for index, weight in enumerate(period.day_weights.tolist())
            if weight
        ]

    def as_json(self) -> Figures:
        sites, findings = self.conditions.case.sites, self.findings.items()
        return {
            "participation": round(self.participation, 4),
            "sites": len(sites),
            "objective": self.objective,
            "reactive": bool(sites.reactive.any()),
            "approaches": {name: finding.totals for name, finding in findings},
            "without_der": self.without_der,
            "representative_days": self.representative_days,
            "on_representative_days": {name: finding.sampled for name, finding in findings},
        }


@dataclass(frozen=True, eq=False)
class Assessment:
    runs: tuple[Run, ...]

    @property
    def short_term_limits(self) -> Figures:
        """What no mix of leases may pass."""
        return rounded(
            short_term_case(self.runs[0].conditions.case).study.network.model_dump(include=_LIMITS)
        )

    def as_json(self) -> Figures:
        """What `results.json` holds. Its `approaches` are those of the first run."""
        conditions, runs = self.runs[0].conditions, [run.as_json() for run in self.runs]
        window, network, zone = conditions.period.window, conditions.case.study.network, conditions.case.zone
        return {
            "format": FORMAT,
            "feeder": conditions.case.feeder.name,
            "start": window.start.astimezone(zone).isoformat(),
            "end": window.end.astimezone(zone).isoformat(),
            "intervals": window.count,
            "interval_minutes": conditions.case.study.time.interval_minutes,
            "limits": network.model_dump(include=_LIMITS),
            **({"short_term_limits": self.short_term_limits} if "live" in self.runs[0].findings else {}),
            "settings": conditions.settings.model_dump(mode="json"),
            "notes": [
                *(note for run in self.runs for note in run.notes),
                *conditions.notes,
                *conditions.case.feeder.notes,
            ],
            "approaches": runs[0]["approaches"],
            "runs": runs,
        }


def assess(
    study: Study, cache: Path | None = None, workers: int | None = None, scheduler: str | None = None
) -> Assessment:
    """Assess a study. Finished work is kept in the folder `cache`, so that a repeated run resumes."""
    settings = read_settings(study)
    case = load_case(
        study.model_copy(update={"assessment": {}})
    )  # Jobs that ignore it must not depend on it.
    levels = [case.study.changed(f"participants.sites={share}") for share in settings.participation]
    cases = [case.with_study(level) for level in levels] or [case]
    every = [Conditions.of(each, settings) for each in cases]  # Bad input shows before any long work.
    with TemporaryDirectory() as scratch, single_threaded():
        store = Store(cache or Path(scratch), workers, scheduler)
        return Assessment(tuple(run for conditions in every for run in _runs(conditions, store)))


def _runs(conditions: Conditions, store: Store) -> Iterator[Run]:
    settings = conditions.settings
    comparisons = [Comparison(conditions, objective, store) for objective in settings.objective]
    centrals = [each.begin_central() if "central" in settings.approaches else None for each in comparisons]
    allocations, rise = Allocations.made(conditions, store), voltage_rise(conditions.case)
    gallery = Gallery.drawn(allocations, rise)
    worst: dict[Approach, Figures] = {
        name: worst_case(allocations, name) for name in settings.approaches if name != "central"
    }
    without_der = Summary.best(conditions, comparisons[0].idle()).totals()
    for comparison, central in zip(comparisons, centrals, strict=True):
        findings = {
            name: Finding.of(conditions, each, worst[name])
            for name, each in comparison.decentralised(allocations)
        }
        notes = []
        try:
            if central:
                findings["central"] = Finding.of(conditions, comparison.central(central()))
        except SolverError as error:
            cause = f"the central optimum for {comparison.objective} could not be solved ({error})"
            if not findings:
                raise InputError(conditions.case.study.path, cause, _SMALLER_PROBLEM) from None
            notes.append(f"With {len(conditions.case.sites)} sites, {cause}. {_SMALLER_PROBLEM}")
            log.warning(notes[-1])
        ordered = {name: findings[name] for name in WITH_LIVE if name in findings}
        yield Run(conditions, comparison.objective, ordered, without_der, rise, gallery, tuple(notes))
