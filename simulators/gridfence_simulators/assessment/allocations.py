"""The envelopes of each approach, chunk by chunk. Both objectives use the same ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridfence_central.network.arrays import Complexes, Indices
from gridfence_central.study import Case, Forecast
from gridfence_simulators.assessment.baselines import fixed_limits
from gridfence_simulators.assessment.conditions import Conditions
from gridfence_simulators.assessment.envelopes import Envelopes, joined
from gridfence_simulators.assessment.jobs import PAPER_RULES, LimitsJob, PaperJob, SecureJob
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
        if "optimal-fixed" in settings.approaches:
            jobs.append((LimitsJob(case, conditions.forecast, common, dynamic=False), ["optimal-fixed"]))
        for chunk in conditions.chunks:
            forecast = conditions.forecast.part(chunk.start, len(chunk))
            jobs += polygon_jobs(case, forecast, settings.approaches)
            if "dynamic-p" in settings.approaches:
                jobs.append((LimitsJob(case, forecast, common, dynamic=True), ["dynamic-p"]))
        return cls(conditions, store, sources_of(store, "Allocating", jobs))

    def of_chunk(self, approach: Approach, chunk: int) -> Envelopes:
        conditions = self.conditions
        count = len(conditions.chunks[chunk])
        if approach == "fixed":
            return fixed_limits(conditions.case, conditions.settings.fixed_kw).repeated(count)
        if approach == "optimal-fixed":
            return load_envelopes(self.store, self.sources[approach][0]).repeated(count)
        return load_envelopes(self.store, self.sources[approach][chunk])

    def rings(self, approach: Approach, intervals: Indices) -> Complexes:
        """For intervals in rising order."""
        parts = []
        for number, chunk in enumerate(self.conditions.chunks):
            if len(rows := intervals[np.isin(intervals, chunk)] - chunk.start):
                parts.append(self.of_chunk(approach, number).rings[rows])
        return joined(parts)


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
