"""The site's devices as one cycle sees them: read together, commanded together, and never waited for long."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.snapshot import Command, Snapshot, Wiring
from gridfence_edge.devices import Battery, DeviceError, Inverter, InverterSettings
from gridfence_edge.devices.site import Devices
from gridfence_edge.site_file import SiteFile
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

ReadingT = TypeVar("ReadingT")
Job = Callable[[], None]

_PARKING_S = 10.0
_READ_STATES = {"asleep": State.DEVICE_ASLEEP, "busy": State.DEVICE_SLOW, "garbled": State.DEVICE_GARBLED}
_WRITE_STATES = _READ_STATES | dict.fromkeys(("refused", "worn", "unsupported"), State.DEVICE_DISOBEDIENT)


@dataclass
class _Device(Generic[ReadingT]):
    """The latest news of one device. Only the thread of its link writes here."""

    name: str
    link: str
    read: Callable[[], ReadingT]
    reading: ReadingT | None = None
    read_s: float = -math.inf
    read_error: DeviceError | None = None
    write_error: DeviceError | None = None


@dataclass
class _Link:
    """A socket or serial port. At most one round of reads and one of writes wait for it."""

    thread: ThreadPoolExecutor | None
    rounds: dict[str, Future[None]] = field(default_factory=dict)

    def run(self, kind: str, jobs: list[Job]) -> None:
        if self.thread is None:
            _run_all(jobs)
            return
        if earlier := self.rounds.get(kind):
            if earlier.done():
                earlier.result()  # An error that is no device's fault is a bug, and must not be lost.
            elif kind == "read" or not earlier.cancel():
                return
        self.rounds[kind] = self.thread.submit(_run_all, jobs)


class Equipment:
    """With `threaded`, each link has a thread, so that a slow device holds up only those beside it."""

    def __init__(self, site: SiteFile, devices: Devices, clock: Clock, threaded: bool) -> None:
        assert site.meter
        assert devices.meter
        self._devices, self._clock, self._control = devices, clock, site.control
        self.meter = _Device(devices.meter.name, site.meter.link, devices.meter.read)
        inverters = list(zip(devices.inverters, site.inverter, strict=True))
        batteries = list(zip(devices.batteries, site.battery, strict=True))
        self._settings = {driver.name: settings for driver, settings in inverters}
        self.inverters = {d.name: _Device(d.name, s.link, d.read) for d, s in inverters}
        self.batteries = {d.name: _Device(d.name, s.link, d.read) for d, s in batteries}
        self.wiring = {d.name: Wiring(_phase(s.phase)) for d, s in inverters}
        for battery, settings in batteries:
            host = self.wiring.get(battery.hybrid_of or "", Wiring(_phase(settings.phase)))
            self.wiring[battery.name] = Wiring(host.phase, battery.hybrid_of)
        self._all: list[_Device[object]] = [self.meter, *self.inverters.values(), *self.batteries.values()]  # type: ignore[list-item]
        self._links = {
            device.link: _Link(ThreadPoolExecutor(1, "modbus") if threaded else None) for device in self._all
        }
        self._told_kw: dict[str, float] = {}
        self._started_s = self._round_s = clock.monotonic_s()

    def read(self) -> Snapshot:
        self._round_s = self._clock.monotonic_s()
        self._run("read", [(device.link, partial(self._read, device)) for device in self._all])
        self._wait("read", self._control.cycle_s / 2)
        now_s = self._clock.monotonic_s()
        inverters = {name: r for name, d in self.inverters.items() if (r := self._fresh(d, now_s))}
        batteries = {name: r for name, d in self.batteries.items() if (r := self._fresh(d, now_s))}
        unseen_kw = sum(self._most_kw(each) for each in self._devices.inverters if each.name not in inverters)
        unseen_kw += sum(max(self._told_kw.get(name, 0.0), 0.0) for name in self.batteries.keys() - batteries)
        return Snapshot(now_s, self._fresh(self.meter, now_s), inverters, batteries, unseen_kw)

    def command(self, commands: Mapping[str, Command], unattended_kw: float) -> None:
        """A device that cannot be read may still listen, so after a while it is sent what is always safe."""
        safe_kw, now_s = self._shares_kw(unattended_kw), self._clock.monotonic_s()
        jobs: list[tuple[str, Job]] = []
        drivers: list[Battery | Inverter] = [*self._devices.batteries, *self._devices.inverters]
        for driver in drivers:
            device = self.inverters.get(driver.name) or self.batteries[driver.name]
            command = commands.get(driver.name)
            if (
                command is None
                and device.read_s > -math.inf
                and now_s - device.read_s > self._control.stale_s
            ):
                command = Command(
                    min(safe_kw.get(driver.name, 0.0), max(self._told_kw.get(driver.name, 0), 0))
                )
            if command is not None:
                extra = (safe_kw[driver.name],) if driver.name in safe_kw else ()
                jobs.append((device.link, partial(self._write, device, driver.command, *command, *extra)))
        self._run("write", jobs)
        self._wait("write", self._control.cycle_s / 4)

    def park(self, unattended_kw: float) -> None:
        """Leave the site safe with no gateway: limits down first, since a released battery stops absorbing."""
        safe_kw = self._shares_kw(unattended_kw)
        limit = [(self.inverters[d.name], partial(d.park, safe_kw[d.name])) for d in self._devices.inverters]
        release = [(self.batteries[d.name], d.release) for d in self._devices.batteries]
        self._run("park", [(d.link, partial(_leave, d.name, job)) for d, job in (*limit, *release)])
        self._wait("park", _PARKING_S)

    def close(self) -> None:
        for link in self._links.values():
            if link.thread:
                link.thread.shutdown(cancel_futures=True)
        self._devices.close()

    def faults(self, now_s: float) -> Iterator[Fault]:
        starting = now_s - self._started_s <= self._control.stale_s
        for device in self._all:
            error, silent_s = device.read_error, now_s - max(device.read_s, self._started_s)
            if error and error.condition == "starting" and starting:
                continue
            if device is self.meter:
                if silent_s > self._control.stale_s or (error and device.read_s == -math.inf):
                    yield (
                        Fault(State.METER_LOST, str(error))
                        if error
                        else Fault(State.METER_STALE, "no fresh reading")
                    )
            elif error:
                yield Fault(_READ_STATES.get(error.condition, State.DEVICE_LOST), error.detail, device.name)
            elif error := device.write_error:
                yield Fault(_WRITE_STATES.get(error.condition, State.DEVICE_LOST), error.detail, device.name)
            elif device.read_s < self._round_s and not starting:
                yield Fault(State.DEVICE_SLOW, "it does not answer within a cycle", device.name)

    def _run(self, kind: str, jobs: list[tuple[str, Job]]) -> None:
        for name, link in self._links.items():
            link.run(kind, [job for link_name, job in jobs if link_name == name])

    def _wait(self, kind: str, timeout_s: float) -> None:
        if rounds := [link.rounds[kind] for link in self._links.values() if kind in link.rounds]:
            wait(rounds, timeout_s)

    def _read(self, device: _Device[object]) -> None:
        try:
            device.reading, device.read_s, device.read_error = device.read(), self._clock.monotonic_s(), None
        except DeviceError as error:
            device.reading, device.read_error = None, DeviceError(*error.args)

    def _write(
        self, device: _Device[object], command: Callable[..., None], p_kw: float, *rest: float
    ) -> None:
        try:
            command(p_kw, *rest)
        except DeviceError as error:
            device.write_error = DeviceError(*error.args)
        else:
            device.write_error, self._told_kw[device.name] = None, p_kw

    def _fresh(self, device: _Device[ReadingT], now_s: float) -> ReadingT | None:
        is_fresh = device.read_s >= self._round_s or now_s - device.read_s <= self._control.stale_s
        return device.reading if is_fresh else None

    def _most_kw(self, inverter: Inverter) -> float:
        """What an inverter that cannot be read may be making."""
        error, abilities = self.inverters[inverter.name].read_error, inverter.abilities
        if error and error.condition == "asleep":
            return 0.0
        keeps_limit = (
            abilities and abilities.on_silence in ("hold", "fallback") and inverter.name in self._told_kw
        )
        return (
            self._told_kw[inverter.name]
            if keeps_limit
            else _ceiling_kw(inverter, self._settings[inverter.name])
        )

    def _shares_kw(self, export_kw: float) -> dict[str, float]:
        """Limits for the inverters that keep to `export_kw` with no load, on every phase if need be."""
        ceilings = {
            each.name: _ceiling_kw(each, self._settings[each.name]) for each in self._devices.inverters
        }
        unlimited = [
            each.name for each in self._devices.inverters if each.abilities and not each.abilities.can_limit
        ]
        room_kw = export_kw - self._control.other_generation_kw - sum(ceilings[name] for name in unlimited)
        guess_kw = max(ceilings.values(), default=0.0) or 1.0  # For an inverter that has never answered.
        weights = {name: 0.0 if name in unlimited else kw or guess_kw for name, kw in ceilings.items()}
        each_kw = max(room_kw, 0.0) / (sum(weights.values()) or 1.0)
        one_phase = 1 / 3 if self._control.worst_phase else 1.0
        return {
            n: w * each_kw * (1.0 if self.wiring[n].phase is None else one_phase) for n, w in weights.items()
        }


def _ceiling_kw(inverter: Inverter, settings: InverterSettings) -> float:
    return inverter.abilities.ceiling_kw if inverter.abilities else settings.rated_kw or 0.0


def _phase(letter: str | None) -> int | None:
    return None if letter is None else "ABC".index(letter)


def _run_all(jobs: list[Job]) -> None:
    for job in jobs:
        job()


def _leave(name: str, job: Job) -> None:
    try:
        job()
    except DeviceError as error:
        log.warning("%s could not be left in its safe state: %s", name, error)
