"""Our own edge in this process, on a clock that the rig moves. It uses the real drivers and registers."""

import errno
import os
from collections.abc import Callable
from concurrent.futures import Future
from datetime import UTC, datetime, timedelta
from pathlib import Path

from gridfence_edge.daemon import Edge, InlinePlanner
from gridfence_edge.daemon.disk import Disk
from gridfence_edge.daemon.planners import PlannerError
from gridfence_edge.planning.job import PlanJob
from gridfence_edge.policy import Plan
from gridfence_edge.site_file import SiteFile, check_runnable
from gridfence_shared.clock import ManualClock
from gridfence_shared.config import validate
from gridfence_shared.polygon import Point
from gridfence_simulators.hil.bench import SimulatedHome, Truth, site_table
from gridfence_simulators.hil.memory_broker import MemoryBroker, MemoryLink
from gridfence_simulators.hil.scenario import Event, Scenario

_INSTANT_S = 1e-6


class _FillableDisk(Disk):
    full = False

    def replace(self, name: str, text: str) -> None:
        self._need_room()
        super().replace(name, text)

    def append(self, name: str, text: str, durable: bool) -> None:
        if self.full:
            super().append(name, text[: len(text) // 2], durable=False)  # As far as the last block went.
        self._need_room()
        super().append(name, text, durable=False)

    def _need_room(self) -> None:
        if self.full:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


class _MortalPlanner(InlinePlanner):
    dead = False

    def submit(self, job: PlanJob) -> Future[Plan]:
        if not self.dead:
            return super().submit(job)
        future: Future[Plan] = Future()
        future.set_exception(PlannerError("its process was killed"))
        return future


class SimulatedBench:
    def __init__(self, scenario: Scenario, state_dir: Path, source: Path) -> None:
        self.origin = scenario.start
        self.plant = SimulatedHome(scenario, source)
        self.site = validate(site_table(scenario, self.plant.home.settings(), state_dir), SiteFile, source)
        check_runnable(self.site, source)
        self._clock = ManualClock(scenario.start)
        self._broker = MemoryBroker()
        self._disk, self._planner = _FillableDisk(state_dir), _MortalPlanner()
        self._link = MemoryLink(self._broker)
        self._broker_is_up = self._is_wanted = True
        self._t_s = self._cycle_due_s = 0.0
        self.edge: Edge | None = None

    def dial(self) -> MemoryLink:
        return MemoryLink(self._broker)

    def begin(self) -> None:
        """The edge starts in the first step, so that events at zero come before its boot."""

    def act(self, event: Event, t_s: float) -> None:
        self.plant.act(event, t_s)
        if event.clock_error_s == "unset":
            self._clock.jump_to(datetime.fromtimestamp(0, UTC))
        elif event.clock_error_s is not None:
            self._clock.jump_to(self.origin + timedelta(seconds=self._t_s + event.clock_error_s))
        if event.disk:
            self._disk.full = event.disk == "full"
        if event.planner:
            self._planner.dead = event.planner == "dead"
        if event.broker:
            self._broker_is_up = event.broker == "up"
        if event.gateway:
            self._is_wanted = event.gateway == "start"
        if self.edge and not self._is_wanted:
            (self.edge.stop if event.gateway == "stop" else self.edge.abort)()
            self.edge = None
        self._plug()

    def advance(self, t_s: float) -> tuple[float, Truth]:
        if self._is_wanted and self.edge is None:
            connect = self.plant.home.connect
            self.edge = Edge(
                self.site, self._clock, self._planner, connect=connect, dial=self._dial, disk=self._disk
            )
            self._cycle_due_s = self._t_s
            self._plug()
        while self.edge and self._cycle_due_s <= t_s + _INSTANT_S:
            self._run_until(self._cycle_due_s)
            self.edge.step()
            self._cycle_due_s += self.site.control.cycle_s
        self._run_until(t_s)
        return t_s, self.plant.truth()

    def reach(self, controlled: bool) -> tuple[Point, Point]:
        return self.plant.reach(controlled)

    def states(self) -> frozenset[str]:
        if self.edge is None:
            return frozenset({"offline"})
        return frozenset({self.edge.state, *(fault.state for fault in self.edge.faults)})

    def close(self) -> None:
        if self.edge:
            self.edge.abort()

    def _run_until(self, t_s: float) -> None:
        if t_s > self._t_s + _INSTANT_S:
            self.plant.step(self._t_s, t_s)
            self._clock.advance(t_s - self._t_s)
            self._t_s = t_s

    def _dial(self, on_connect: Callable[[], None]) -> MemoryLink:
        self._link = MemoryLink(self._broker, on_connect)
        return self._link

    def _plug(self) -> None:
        (self._link.start if self.edge and self._broker_is_up else self._link.stop)()
