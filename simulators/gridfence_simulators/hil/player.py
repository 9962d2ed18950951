"""Playing a scenario's timeline on a bench."""

import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from gridfence_simulators.hil.bench import Bench
from gridfence_simulators.hil.judge import Excursions, Sample, Verdict, checks, unavoidable_kva
from gridfence_simulators.hil.live import LiveBench, Rig
from gridfence_simulators.hil.operator import Operator
from gridfence_simulators.hil.scenario import Event, Scenario, find_scenario, load_scenario
from gridfence_simulators.hil.simulated import SimulatedBench

_INSTANT_S = 1e-6


class Player:
    def __init__(self, scenario: Scenario, bench: Bench) -> None:
        self._scenario, self._bench = scenario, bench
        self._link = bench.dial()
        self.operator = Operator(
            bench.site.site, bench.site.fallback.export_kw, self._link, scenario.duration_s
        )
        self.excursions = Excursions(scenario.criteria.tolerance_kva)
        self._broker_is_up = self._gateway_is_up = True

    def samples(self) -> Iterator[Sample]:
        """Play the whole timeline. Nothing is kept, so a run can be as long as its consumer likes."""
        scenario, t_s = self._scenario, 0.0
        events = deque(sorted(scenario.at, key=lambda event: event.t_s))
        self._link.start()
        try:
            self._bench.begin()
            while t_s < scenario.duration_s - _INSTANT_S:
                while events and events[0].t_s <= t_s + _INSTANT_S:
                    self._act(events.popleft(), t_s)
                self.operator.lend(t_s, self._bench.origin)
                next_s = round(((t_s + _INSTANT_S) // scenario.step_s + 1) * scenario.step_s, 6)
                sample = self._sample(min(next_s, events[0].t_s if events else scenario.duration_s))
                self.excursions.add(sample)
                t_s = sample.t_s
                yield sample
        finally:
            self.operator.lender.close()
            self._link.stop()

    def _act(self, event: Event, t_s: float) -> None:
        self._bench.act(event, t_s)
        if event.broker:
            self._broker_is_up = event.broker == "up"
        if event.gateway:
            if event.gateway == "start" and not self._gateway_is_up:
                self.operator.lender.forget(t_s)
            self._gateway_is_up = event.gateway == "start"
        if event.central:
            self.operator.is_up = event.central == "up"
        self.operator.set_in_touch(self._broker_is_up and self._gateway_is_up, t_s)
        if event.issues_schedule:
            self.operator.issue(event, t_s, self._bench.origin)
        if event.lease:
            self.operator.lender.begin(event.lease, t_s)

    def _sample(self, until_s: float) -> Sample:
        t_s, truth = self._bench.advance(until_s)
        allowance = self.operator.allowance(min(t_s, self._scenario.duration_s - _INSTANT_S), truth.v_volts)
        excess_kva = allowance.polygon.distance_kva((truth.p_kw, truth.q_kvar))
        if excess_kva > self._scenario.criteria.tolerance_kva and (
            reach := self._bench.reach(self._gateway_is_up)
        ):
            excess_kva = max(excess_kva - unavoidable_kva(reach, allowance.polygon), 0.0)
        states = self._bench.states() or self.operator.states
        return Sample(t_s, truth, allowance, excess_kva, states, self.operator.reactive)


def run_scenario(name: str | Path, rig: Rig | None = None, overrides: tuple[str, ...] = ()) -> Verdict:
    """Play a file or a shipped scenario: in simulated time, or in real time on `rig`."""
    path, scenario = find_scenario(name), load_scenario(name, overrides)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridfence-hil-")))
        bench: Bench = (
            LiveBench(scenario, rig, folder, path) if rig else SimulatedBench(scenario, folder, path)
        )
        stack.enter_context(closing(bench))
        player = Player(scenario, bench)
        samples = tuple(player.samples())
    excursions = tuple(player.excursions.found)
    found = tuple(checks(scenario, samples, excursions, player.operator, bench.origin))
    return Verdict(
        path.stem, scenario.title or path.stem, found, excursions, samples, real_time=rig is not None
    )
