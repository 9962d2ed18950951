"""The envelopes of each approach, chunk by chunk. Both objectives use the same ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridfence_central.network.arrays import Complexes, Indices
from gridfence_central.study import Case, Forecast
from gridfence_simulators.assessment.baselines import fixed_limits
from gridfence_simulators.assessment.conditions import Conditions
from gridfence_simulators.assessment.envelopes import Envelopes, joined
from gridfence_simulators.assessment.jobs import PAPER_RULES, LimitsJob, PaperJob, SecureJob
from gridfence_simulators.assessment.live import ExpectedLeasesJob
from gridfence_simulators.assessment.settings import Approach
from gridfence_simulators.assessment.store import Job, Store

Source = tuple[str, int]
"""A job's key, and the place among its results."""


@dataclass(frozen=True, eq=False)
class Allocations:
    conditions: Conditions
    store: Store
    sources: dict[Approach, list[Source]]

    @classmethod
    def made(cls, conditions: Conditions, store: Store) -> Self:
        settings, case = conditions.settings, conditions.case
        common = settings.baseline_limits == "common"
        jobs: list[tuple[Job, list[Approach]]] = []
        under_leases: tuple[Approach, ...] = ("secure",) if "live" in settings.approaches else ()
        if "optimal-fixed" in settings.approaches:
            jobs.append((LimitsJob(case, conditions.forecast, common, dynamic=False), ["optimal-fixed"]))
        for chunk in conditions.chunks:
            forecast = conditions.forecast.part(chunk.start, len(chunk))
            jobs += polygon_jobs(case, forecast, (*settings.approaches, *under_leases))
            if "dynamic-p" in settings.approaches:
                jobs.append((LimitsJob(case, forecast, common, dynamic=True), ["dynamic-p"]))
        made = cls(conditions, store, sources_of(store, "Allocating", jobs))
        if under_leases:
            return replace(made, sources=made.sources | sources_of(store, "Leases", made._lease_jobs()))
        return made

    def chunks(self, approach: Approach) -> list[range]:
        """The intervals that an approach covers. Leases are too slow for all but representative days."""
        return self.conditions.representative_days if approach == "live" else self.conditions.chunks

    def of_chunk(self, approach: Approach, chunk: int) -> Envelopes:
        conditions = self.conditions
        count = len(self.chunks(approach)[chunk])
        if approach == "fixed":
            return fixed_limits(conditions.case, conditions.settings.fixed_kw).repeated(count)
        if approach == "optimal-fixed":
            return load_envelopes(self.store, self.sources[approach][0]).repeated(count)
        return load_envelopes(self.store, self.sources[approach][chunk])

    def rings(self, approach: Approach, intervals: Indices) -> Complexes:
        """For intervals in rising order."""
        parts = []
        for number, chunk in enumerate(self.chunks(approach)):
            if len(rows := intervals[np.isin(intervals, chunk)] - chunk.start):
                parts.append(self.of_chunk(approach, number).rings[rows])
        return joined(parts)

    def planned_on(self, approach: Approach, chunk: int) -> Complexes:
        """The rings that sites plan in. No plan counts on a lease."""
        if approach == "live":
            return self._firm(self.chunks(approach)[chunk]).rings
        return self.of_chunk(approach, chunk).rings

    def _firm(self, day: range) -> Envelopes:
        number, chunk = next(each for each in enumerate(self.conditions.chunks) if day.start in each[1])
        return self.of_chunk("secure", number).during(range(day.start - chunk.start, day.stop - chunk.start))

    def _lease_jobs(self) -> list[tuple[Job, list[Approach]]]:
        conditions, pv_kw = self.conditions, self.conditions.most_pv_kw
        jobs: list[tuple[Job, list[Approach]]] = []
        for day in self.chunks("live"):
            forecast, sun = conditions.forecast.part(day.start, len(day)), conditions.outlook.sun_per_kw[day]
            jobs.append((ExpectedLeasesJob(conditions.case, forecast, self._firm(day), sun, pv_kw), ["live"]))
        return jobs


def polygon_jobs(
    case: Case, forecast: Forecast, approaches: tuple[Approach, ...]
) -> Iterator[tuple[Job, list[Approach]]]:
    """The jobs for those approaches that give polygons, each with the approaches that it serves."""
    if papers := [name for name in PAPER_RULES if name in approaches]:
        yield PaperJob(case, forecast, tuple(PAPER_RULES[name] for name in papers)), papers
    if "secure" in approaches:
        yield SecureJob(case, forecast), ["secure"]


def sources_of(
    store: Store, label: str, jobs: list[tuple[Job, list[Approach]]]
) -> dict[Approach, list[Source]]:
    sources: dict[Approach, list[Source]] = {}
    keys = store.complete(label, lambda: (job for job, _ in jobs))
    for key, (_, approaches) in zip(keys, jobs, strict=True):
        for place, approach in enumerate(approaches):
            sources.setdefault(approach, []).append((key, place))
    return sources


def load_envelopes(store: Store, source: Source) -> Envelopes:
    return store.load(source[0], Envelopes)[source[1]]
