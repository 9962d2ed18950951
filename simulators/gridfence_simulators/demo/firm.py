"""The same homes and gateways on firm envelopes alone, to set beside the street that has leases.

They are given the schedules that central sends to the real street, and no lease. Nothing that they say
reaches central. They run in a process of their own, so that on a second core they cost no time.
"""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from gridfence_central.study import Case, Window
from gridfence_edge.daemon import Edge, InlinePlanner
from gridfence_shared.clock import ManualClock
from gridfence_shared.messages import Schedule
from gridfence_shared.mqtt import MqttSettings
from gridfence_shared.parallel import process_pool
from gridfence_shared.topics import Channel, topic
from gridfence_simulators.demo.cadence import Cadence
from gridfence_simulators.demo.errors import StalledError
from gridfence_simulators.demo.gateways import commission, quieten, site_file, write_forecasts
from gridfence_simulators.demo.street import Equipment, Outcome, Street
from gridfence_simulators.demo.weather import Weather
from gridfence_simulators.hil.memory_broker import MemoryBroker, MemoryLink

Result = TypeVar("Result")

_MOST_BEHIND = 24


@dataclass(frozen=True)
class Layout:
    case: Case
    equipment: Equipment
    disobedient: Collection[str]
    cadence: Cadence
    folder: Path


class FirmStreet:
    """Its methods return at once, and the process does them in order."""

    def __init__(self, layout: Layout) -> None:
        self._pool = process_pool(1)
        self._pending: deque[Future[Any]] = deque([self._pool.submit(_build, layout)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def begin(self, period: Window, weather: Weather) -> None:
        self._queue(_Homes.begin, period, weather)

    def deliver(self, schedules: Collection[Schedule]) -> None:
        self._queue(_Homes.deliver, {schedule.site: schedule.encode() for schedule in schedules})

    def take_control(self) -> None:
        self._queue(_Homes.take_control)

    def run(self, cycle: int) -> None:
        self._queue(_Homes.run, cycle)

    def outcome(self) -> Outcome:
        """Once it has caught up."""
        return self._queue(_Homes.outcome, most_behind=0).result()

    def _queue(
        self, method: Callable[..., Result], *arguments: object, most_behind: int = _MOST_BEHIND
    ) -> Future[Result]:
        try:
            self._pending.append(future := self._pool.submit(_call, method, *arguments))
            while len(self._pending) > most_behind:
                self._pending.popleft().result()
        except BrokenExecutor:
            raise StalledError("the process that simulates firm envelopes alone has ended") from None
        return future


class _Homes:
    """Real gateways, with their Modbus registers and their broker in memory."""

    def __init__(self, layout: Layout) -> None:
        case, broker = layout.case, MemoryBroker()
        self._layout, self._clock = layout, ManualClock(case.window().start)
        self._street = Street(case, layout.equipment, self_consumption=False, disobedient=layout.disobedient)
        self._central = MemoryLink(broker)
        self._central.start()
        self._edges: list[Edge] = []
        layout.folder.mkdir()
        write_forecasts(case, case.window(), layout.folder)
        for index, (site, home) in enumerate(self._street.homes.items()):
            settings = site_file(site, index, home.settings(), MqttSettings(), layout.cadence, layout.folder)
            commission(settings, layout.equipment, self._clock.now())
            dial = partial(MemoryLink, broker)
            self._edges.append(Edge(settings, self._clock, InlinePlanner(), connect=home.connect, dial=dial))
            self._edges[-1].start()

    def begin(self, period: Window, weather: Weather) -> None:
        write_forecasts(self._layout.case, period, self._layout.folder)
        self._weather = weather

    def deliver(self, payloads: Mapping[str, str]) -> None:
        for site, payload in payloads.items():
            self._central.publish(topic(site, Channel.ENVELOPES), payload)

    def take_control(self) -> None:
        self._street.show(self._weather, 0)
        self._step()

    def run(self, cycle: int) -> None:
        self._street.run(self._weather, cycle)
        self._clock.advance(self._layout.cadence.cycle_s)
        self._step()

    def outcome(self) -> Outcome:
        return self._street.outcome

    def _step(self) -> None:
        for edge in self._edges:
            edge.step()


_homes: _Homes  # In the child process.


def _build(layout: Layout) -> None:
    global _homes
    quieten("gridfence_edge")
    _homes = _Homes(layout)


def _call(method: Callable[..., Result], *arguments: object) -> Result:
    return method(_homes, *arguments)
