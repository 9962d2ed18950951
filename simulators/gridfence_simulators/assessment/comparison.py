"""Every approach under one objective, as in the paper's Figure 4: size, plan, and try the plans in AC."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gridfence_central.network.arrays import Complexes, Reals
from gridfence_edge.planning import Brief
from gridfence_edge.planning.settings import Objective
from gridfence_simulators.assessment.allocations import Allocations
from gridfence_simulators.assessment.central import CentralOptimum, central_optimum
from gridfence_simulators.assessment.conditions import Conditions
from gridfence_simulators.assessment.envelopes import under_export_limits
from gridfence_simulators.assessment.jobs import OperationJob
from gridfence_simulators.assessment.outcome import Outcome, Room
from gridfence_simulators.assessment.scenarios import Tally, Trial
from gridfence_simulators.assessment.settings import BASELINES, Approach
from gridfence_simulators.assessment.sites import Installed, Policies, SizingJob
from gridfence_simulators.assessment.store import Store

_SITES_SIZED_TOGETHER = 6
_MOST_IDLE_SCENARIOS = 100


@dataclass(frozen=True, eq=False)
class Comparison:
    conditions: Conditions
    objective: Objective
    store: Store

    def begin_central(self) -> Callable[[], CentralOptimum]:
        conditions, rows = self.conditions, self.conditions.period.representative
        days = tuple(conditions.forecast.part(day.start, len(day)) for day in conditions.representative_days)
        outlook, briefs = conditions.outlook.during(rows), self._briefs("central")
        work = partial(
            central_optimum, conditions.case, days, outlook, self._yearly_weights, briefs, self.store
        )
        return self.store.begin(f"Central optimum for {self.objective}", work)

    def central(self, optimum: CentralOptimum) -> Outcome:
        days, rows = self.conditions.representative_days, self.conditions.period.representative
        rings, briefs = optimum.rings, self._briefs("central")

        def jobs() -> Iterator[OperationJob]:
            for day in days:
                own = np.searchsorted(rows, day)
                yield self._job(day, rings[own], briefs, optimum.policies.during(own))

        keys = self.store.complete("Scenarios of the central optimum", jobs)
        return Outcome(rows, optimum.sizes, self._tallies(keys), None)

    def decentralised(self, allocations: Allocations) -> Iterator[tuple[Approach, Outcome]]:
        """Outcomes come one at a time, since a year of one is large."""
        settings = self.conditions.settings
        approaches = [name for name in settings.approaches if name != "central"]
        with_leases = Trial(settings.live_scenarios, settings.seed, clamped=True)
        sizes = dict(zip(approaches, self._sizes(allocations, approaches), strict=True))

        def jobs() -> Iterator[OperationJob]:
            for approach in approaches:
                briefs = self._briefs(approach)
                for number, chunk in enumerate(allocations.chunks(approach)):
                    job = self._job(chunk, allocations.planned_on(approach, number), briefs, sizes[approach])
                    yield replace(job, trials=(with_leases,), has_leases=True) if approach == "live" else job

        keys = iter(self.store.complete(f"Plans and scenarios for {self.objective}", jobs))
        for approach in approaches:
            chunks = allocations.chunks(approach)
            room = Room.of(allocations.of_chunk(approach, number) for number in range(len(chunks)))
            tallies = self._tallies([next(keys) for _ in chunks])
            yield approach, Outcome(np.concatenate(chunks), sizes[approach], tallies, room)

    def idle(self) -> Outcome:
        """The feeder as it is, with nothing installed."""
        sites, chunks, settings = self.conditions.case.sites, self.conditions.chunks, self.conditions.settings
        trials = (Trial(min(settings.scenarios, _MOST_IDLE_SCENARIOS), settings.seed),)
        briefs = self.conditions.briefs("cost", reactive=False)

        def jobs() -> Iterator[OperationJob]:
            for chunk in chunks:
                rings = under_export_limits(sites, np.zeros((len(chunk), len(sites))))
                yield self._job(chunk, rings, briefs, Policies.idle(len(chunk), len(sites)), trials)

        tallies = self._tallies(self.store.complete("Scenarios with nothing installed", jobs))
        return Outcome(np.concatenate(chunks), np.zeros((len(sites), 3)), tallies, None)

    def _sizes(self, allocations: Allocations, approaches: Sequence[Approach]) -> Reals:
        """Approaches by sites by sizes."""
        rows, count = self.conditions.period.representative, len(self.conditions.case.sites)
        outlook = self.conditions.outlook.during(rows)

        def jobs() -> Iterator[SizingJob]:
            for approach in approaches:
                rings, briefs = allocations.rings(approach, rows), self._briefs(approach)
                for first in range(0, count, _SITES_SIZED_TOGETHER):
                    some = slice(first, first + _SITES_SIZED_TOGETHER)
                    yield SizingJob(
                        outlook.of_sites(some), self._yearly_weights, rings[:, some], briefs[some]
                    )

        keys = self.store.complete(f"Sizing for {self.objective}", jobs)
        sizes = [each for key in keys for each in self.store.load(key, Installed)[0].sizes]
        return np.reshape(sizes, (len(approaches), count, 3))

    def _job(
        self,
        chunk: range,
        rings: Complexes,
        briefs: tuple[Brief, ...],
        equipment: Reals | Policies,
        trials: tuple[Trial, ...] = (),
    ) -> OperationJob:
        conditions = self.conditions
        forecast, outlook = (
            conditions.forecast.part(chunk.start, len(chunk)),
            conditions.outlook.during(chunk),
        )
        return OperationJob(
            conditions.case,
            chunk.start,
            forecast,
            outlook,
            rings,
            briefs,
            equipment,
            trials or self._trials,
            conditions.settings.obligations == "attempt",
        )

    def _tallies(self, keys: list[str]) -> tuple[Tally, ...]:
        """By trial, with the chunks joined."""
        by_trial = zip(*(self.store.load(key, Tally) for key in keys), strict=True)
        return tuple(Tally(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_trial)

    def _briefs(self, approach: Approach) -> tuple[Brief, ...]:
        return self.conditions.briefs(self.objective, reactive=approach not in BASELINES)

    @cached_property
    def _trials(self) -> tuple[Trial, ...]:
        """Within the boxes, and then the same wider draws with the clamp off and on."""
        settings = self.conditions.settings
        wide = Trial(settings.wide_scenarios, settings.seed, settings.wide_factor)
        within = Trial(settings.scenarios, settings.seed)
        return (within, wide, wide._replace(clamped=True)) if wide.scenarios else (within,)

    @cached_property
    def _yearly_weights(self) -> Reals:
        period = self.conditions.period
        return period.weights[period.representative] / period.years
