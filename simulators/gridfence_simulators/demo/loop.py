"""Central, the edges and the street, stepped together by one clock.

This module keeps time and measures the feeder. All that the parts tell each other goes over MQTT or Modbus.
"""

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Self

import numpy as np

from gridfence_central.service.central import Central
from gridfence_central.settings import ComplianceSettings, Settings
from gridfence_central.study import Case, Window
from gridfence_central.web import TokenRole, create_token, sign_in_link
from gridfence_edge.daemon import Edge, InlinePlanner
from gridfence_shared.clock import ManualClock
from gridfence_shared.config import validate
from gridfence_shared.mqtt import MqttSettings
from gridfence_simulators.demo.broker import LOOPBACK
from gridfence_simulators.demo.cadence import Cadence
from gridfence_simulators.demo.errors import StalledError
from gridfence_simulators.demo.firm import FirmStreet, Layout
from gridfence_simulators.demo.gateways import commission, site_file, write_forecasts
from gridfence_simulators.demo.listener import Listener
from gridfence_simulators.demo.street import Equipment, Street
from gridfence_simulators.demo.summary import Summary
from gridfence_simulators.demo.weather import Weather, draw_weather
from gridfence_simulators.devices import DeviceServer

_ROLL_HOURS = 12  # A run in every interval would take longer than the interval is on screen.
_PATIENCE_S = 60


@dataclass(frozen=True)
class Options:
    equipment: Equipment
    once: bool = False
    """Allocate only the study's period. Otherwise central rolls forward for ever, as it does in service."""
    overrides: Sequence[str] = ()
    disobedient: Collection[str] = ()
    http_port: int = 0
    seed: int = 0
    longest_cycle_s: float | None = None


class Demo:
    """Entering it starts every part, with their files in `folder`. Leaving it stops them in reverse order."""

    def __init__(
        self, case: Case, options: Options, mqtt: MqttSettings, folder: Path, stop: threading.Event
    ) -> None:
        self.case, self.period = case, case.window()
        self.clock = ManualClock(self.period.start)
        self.cadence = Cadence.of(case, options.longest_cycle_s)
        self.cycles_per_period = self.cadence.cycles_per_interval * self.period.count
        self.cycles_run = 0
        self.link = ""
        """To the dashboard, signed in."""

        self._options, self._mqtt, self._folder, self._stop = options, mqtt, folder, stop
        self._street = Street(
            case, options.equipment, self_consumption=False, disobedient=options.disobedient
        )
        self._uncontrolled = Street(case, options.equipment, self_consumption=True)
        self._feeder_name = case.feeder.name[:64]
        horizon = (self.period.start, self.period.end) if options.once else None
        self._central = Central(self._central_settings(), self.clock, horizon)
        self._edges: list[Edge] = []
        self._firm: FirmStreet | None = None
        self._listener = Listener(mqtt)

    def __enter__(self) -> Self:
        with ExitStack() as parts:
            self._start(parts)
            self._running = parts.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    @property
    def sun_is_up(self) -> bool:
        return any(home.sun > 0.02 for home in self._street.homes.values())

    def cycles(self) -> Iterator[None]:
        """Run, pausing after each control cycle."""
        rng = np.random.default_rng(self._options.seed)
        span = self.period.end - self.period.start
        for number in range(1) if self._options.once else count():
            period = Window(self.period.start + number * span, self.period.interval, self.period.count)
            weather = draw_weather(self.case, period, self.cadence.cycles_per_interval, rng)
            if self._firm:
                self._firm.begin(period, weather)
            if number == 0:
                self._take_control(weather)
            else:
                write_forecasts(self.case, period, self._folder)
            for cycle in range(self.cycles_per_period):
                self._run_cycle(weather, cycle)
                yield

    def summary(self) -> Summary:
        """The voltages are the simulated feeder's. The breaches are central's own findings."""
        operations, limits = self._central.operations, self.case.study.network
        breaches = self._central.breaches()
        return Summary(
            sites=len(self._edges),
            customers=len(self.case.feeder.customers),
            intervals=self.cycles_run // self.cadence.cycles_per_interval,
            limits_pu=(limits.v_min_pu, limits.v_max_pu),
            max_loading=limits.max_loading,
            live=self.case.study.live,
            cadence=self.cadence,
            controlled=self._street.outcome,
            firm=self._firm.outcome() if self._firm else self._street.outcome,
            uncontrolled=self._uncontrolled.outcome,
            readings=operations.counters()["readings_stored"],
            breaches=sum(event.readings for _, event in breaches),
            breached_sites=tuple(sorted({site for site, _ in breaches})),
            rules=operations.settings.compliance,
        )

    def _central_settings(self) -> Settings:
        cadence, overrides, rules = self.cadence, list(self._options.overrides), ComplianceSettings()
        if cadence.leases:
            overrides.append(f"live.cycle_s={cadence.window_s}")
            # A gateway sees a smaller lease only at its next cycle.
            rules = ComplianceSettings(grace_s=rules.grace_s + cadence.cycle_s)
        study = {"study": self.case.study.path.absolute(), "overrides": overrides}
        table = {
            "instance": "gridfence-demo",
            "http": {"host": LOOPBACK, "port": self._options.http_port},
            "mqtt": self._mqtt,
            "feeder": [{"name": self._feeder_name, **study}],
            "dispatch": {"workers": 1, "roll_hours": _ROLL_HOURS, "ack_timeout_s": 3 * cadence.window_s},
            "compliance": rules,
        }
        return validate(table, Settings, self._folder / "central.toml")

    def _start(self, parts: ExitStack) -> None:
        if self.cadence.leases:
            equipment, disobedient = self._options.equipment, self._options.disobedient
            layout = Layout(self.case, equipment, disobedient, self.cadence, self._folder / "firm")
            self._firm = parts.enter_context(FirmStreet(layout))
            parts.enter_context(self._listener)
        self._central.start(background=False)
        parts.callback(self._central.stop)
        self._central.tick()
        token = create_token(self._central.operations.store, "demo", TokenRole.OPERATOR, self.clock.now())
        self.link = sign_in_link(self._central.url or "", token, feeder=self._feeder_name)

        write_forecasts(self.case, self.period, self._folder)
        server = parts.enter_context(DeviceServer())
        for index, (site, home) in enumerate(self._street.homes.items()):
            devices = home.settings(host=LOOPBACK, port=server.serve_tcp(home))
            settings = site_file(site, index, devices, self._mqtt, self.cadence, self._folder)
            commission(settings, self._options.equipment, self.period.start)
            edge = Edge(settings, self.clock, InlinePlanner())
            edge.start()
            parts.callback(edge.stop)
            self._edges.append(edge)

    def _take_control(self, weather: Weather) -> None:
        """Every gateway has its schedule, and its devices have their limits, before time starts."""
        self._await_deliveries()
        if self._firm:
            self._firm.take_control()
        self._street.show(weather, 0)
        for edge in self._edges:
            edge.step()

    def _run_cycle(self, weather: Weather, cycle: int) -> None:
        if self._firm:
            self._firm.run(cycle)
        self._street.run(weather, cycle)
        self._uncontrolled.run(weather, cycle)
        self.clock.advance(self.cadence.cycle_s)
        for edge in self._edges:
            edge.step()
        self.cycles_run += 1
        if self.cycles_run % self.cadence.cycles_per_window == 0:
            self._await_readings()
            self._central.tick()
            self._await_deliveries()

    def _await_readings(self) -> None:
        expected = len(self._edges) * self.cycles_run // self.cadence.cycles_per_window
        self._wait(
            f"central did not get every reading up to {self.clock.now().isoformat()}",
            lambda timeout_s: (
                all(edge.drain(timeout_s) for edge in self._edges)
                and self._central.wait_for_readings(expected, timeout_s)
            ),
        )

    def _await_deliveries(self) -> None:
        issued = self._central.issued()
        for edge in self._edges:
            site = edge.site.site
            issued_at, lease = issued[site]
            if issued_at is None:
                raise StalledError(f"central could certify no schedule for {site}")
            self._wait(f"{site} did not get its schedule", partial(edge.wait_for_schedule, issued_at))
            if lease and lease.expires_at > self.clock.now():
                self._wait(f"{site} did not get its lease", partial(edge.wait_for_lease, lease.issued_at))
            if self._firm:
                overheard = partial(self._listener.wait_for_schedule, site, issued_at)
                self._wait(f"the schedule of {site} was not overheard", overheard)
        if self._firm and (schedules := self._listener.take()):
            self._firm.deliver(schedules)

    def _wait(self, failure: str, arrived: Callable[[float], bool]) -> None:
        """In short spells, since the Ctrl-C that stops the demo may stop the broker first."""
        for _ in range(_PATIENCE_S):
            if arrived(1.0) or self._stop.is_set():
                return
            self._central.tick()  # Only a tick publishes what an operator has just curtailed.
        raise StalledError(f"{failure}. Check that the broker is still running")
