"""The site's devices as one cycle sees them: read together, and commanded together."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.snapshot import Command, Snapshot, Wiring
from gridfence_edge.daemon.links import Job, Links
from gridfence_edge.devices import DeviceError, Devices, Inverter
from gridfence_edge.site_file import SiteFile
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

ReadingT = TypeVar("ReadingT")

_PARKING_S = 10.0
_READ_STATES = {"asleep": State.DEVICE_ASLEEP, "busy": State.DEVICE_SLOW, "garbled": State.DEVICE_GARBLED}
_WRITE_STATES = _READ_STATES | dict.fromkeys(("refused", "worn", "unsupported"), State.DEVICE_DISOBEDIENT)


@dataclass
class _Device(Generic[ReadingT]):
    """The latest news of one device. Only the thread of its link writes here."""

    name: str
    link: str
    source: Callable[[], ReadingT]
    reading: ReadingT | None = None
    read_s: float = -math.inf
    told_kw: float | None = None
    read_error: DeviceError | None = None
    write_error: DeviceError | None = None
    is_parked: bool = False

    def read(self, clock: Clock) -> None:
        try:
            self.reading, self.read_s, self.read_error = self.source(), clock.monotonic_s(), None
        except DeviceError as error:
            self.reading, self.read_error = None, DeviceError(*error.args)  # Without its traceback's frames.

    def write(self, send: Callable[..., object], command: Command, *safe_kw: float) -> None:
        try:
            send(*command, *safe_kw)
        except DeviceError as error:
            self.write_error = DeviceError(*error.args)
        else:
            self.write_error, self.told_kw = None, command.p_kw

    def leave(self, job: Job) -> None:
        try:
            job()
        except DeviceError as error:
            log.warning("%s could not be left in its safe state: %s", self.name, error)
        else:
            self.is_parked = True


class Equipment:
    def __init__(self, site: SiteFile, devices: Devices, clock: Clock, threaded: bool) -> None:
        assert site.meter
        assert devices.meter
        self._devices, self._clock, self._control = devices, clock, site.control
        inverters = list(zip(devices.inverters, site.inverter, strict=True))
        batteries = list(zip(devices.batteries, site.battery, strict=True))
        self._meter = _Device(devices.meter.name, site.meter.link, devices.meter.read)
        self._inverters = {d.name: _Device(d.name, s.link, d.read) for d, s in inverters}
        self._batteries = {d.name: _Device(d.name, s.link, d.read) for d, s in batteries}
        self._all: list[_Device[Any]] = [self._meter, *self._inverters.values(), *self._batteries.values()]
        self._links = Links({device.link for device in self._all}, threaded)
        self._stated_kw = {d.name: s.rated_kw or 0.0 for d, s in inverters}
        self._started_s = self._round_s = clock.monotonic_s()
        self.wiring = {d.name: Wiring(_phase(s.phase)) for d, s in inverters}
        for battery, settings in batteries:
            host = self.wiring.get(battery.hybrid_of or "", Wiring(_phase(settings.phase)))
            self.wiring[battery.name] = Wiring(host.phase, battery.hybrid_of)

    def read(self) -> Snapshot:
        self._round_s = self._clock.monotonic_s()
        jobs = [(device.link, partial(device.read, self._clock)) for device in self._all]
        self._links.run("read", jobs, self._control.cycle_s / 2)
        now_s = self._clock.monotonic_s()
        inverters = {name: r for name, d in self._inverters.items() if (r := self._fresh(d, now_s))}
        batteries = {name: b for name, d in self._batteries.items() if (b := self._fresh(d, now_s))}
        unseen_kw = sum(self._most_kw(each) for each in self._devices.inverters if each.name not in inverters)
        unseen_kw += sum(
            max(d.told_kw or 0, 0) for name, d in self._batteries.items() if name not in batteries
        )
        return Snapshot(now_s, self._fresh(self._meter, now_s), inverters, batteries, unseen_kw)

    def command(self, commands: Mapping[str, Command], unattended_kw: float) -> None:
        """A device that cannot be read may still listen, so after a while it is sent what is always safe."""
        shares_kw = self._shares_kw(unattended_kw)
        jobs: list[tuple[str, Job]] = []
        for driver in self._devices.batteries:
            battery = self._batteries[driver.name]
            if command := commands.get(driver.name) or self._unread_command(battery, 0.0):
                jobs.append((battery.link, partial(battery.write, driver.command, command)))
        for each in self._devices.inverters:
            inverter, safe_kw = self._inverters[each.name], shares_kw[each.name]
            if command := commands.get(each.name) or self._unread_command(inverter, safe_kw):
                jobs.append((inverter.link, partial(inverter.write, each.command, command, safe_kw)))
        self._links.run("write", jobs, self._control.cycle_s / 4)

    def park(self, unattended_kw: float) -> set[str]:
        """Leave the site safe with no gateway, and name the devices that did not confirm it in time.

        Limits go first, since a released battery stops absorbing.
        """
        shares_kw = self._shares_kw(unattended_kw)
        steps: list[tuple[_Device[Any], Job]] = [
            *((self._inverters[d.name], partial(d.park, shares_kw[d.name])) for d in self._devices.inverters),
            *((self._batteries[d.name], d.release) for d in self._devices.batteries),
        ]
        self._links.run(
            "park", [(device.link, partial(device.leave, job)) for device, job in steps], _PARKING_S
        )
        return {device.name for device, _ in steps if not device.is_parked}

    def close(self) -> None:
        self._links.close()
        self._devices.close()

    def faults(self, now_s: float) -> Iterator[Fault]:
        starting = now_s - self._started_s <= self._control.stale_s
        for device in self._all:
            error = device.read_error
            if starting and (error.condition == "starting" if error else not device.write_error):
                continue
            if device is self._meter:
                if now_s - device.read_s > self._control.stale_s:
                    yield Fault(
                        State.METER_LOST if error else State.METER_STALE, str(error or "no fresh reading")
                    )
            elif error:
                yield Fault(_READ_STATES.get(error.condition, State.DEVICE_LOST), error.detail, device.name)
            elif error := device.write_error:
                yield Fault(_WRITE_STATES.get(error.condition, State.DEVICE_LOST), error.detail, device.name)
            elif device.read_s < self._round_s:
                yield Fault(State.DEVICE_SLOW, "it does not answer within a cycle", device.name)

    def _fresh(self, device: _Device[ReadingT], now_s: float) -> ReadingT | None:
        is_fresh = device.read_s >= self._round_s or now_s - device.read_s <= self._control.stale_s
        return device.reading if is_fresh else None

    def _unread_command(self, device: _Device[Any], safe_kw: float) -> Command | None:
        if device.told_kw is None or self._clock.monotonic_s() - device.read_s <= self._control.stale_s:
            return None
        return Command(min(safe_kw, max(device.told_kw, 0.0)))

    def _ceiling_kw(self, inverter: Inverter) -> float:
        return inverter.abilities.ceiling_kw if inverter.abilities else self._stated_kw[inverter.name]

    def _most_kw(self, inverter: Inverter) -> float:
        """What an inverter that cannot be read may be making."""
        device, abilities = self._inverters[inverter.name], inverter.abilities
        if device.read_error and device.read_error.condition == "asleep":
            return 0.0
        if device.told_kw is not None and abilities and abilities.on_silence in ("hold", "fallback"):
            return device.told_kw
        return self._ceiling_kw(inverter)

    def _shares_kw(self, export_kw: float) -> dict[str, float]:
        """Limits for the inverters that keep to `export_kw` with no load, on every phase if need be."""
        ceilings = {each.name: self._ceiling_kw(each) for each in self._devices.inverters}
        free = [
            each.name for each in self._devices.inverters if each.abilities and not each.abilities.can_limit
        ]
        room_kw = export_kw - self._control.other_generation_kw - sum(ceilings[name] for name in free)
        guess_kw = max(ceilings.values(), default=0.0) or 1.0  # For an inverter that has never answered.
        weights = {name: 0.0 if name in free else kw or guess_kw for name, kw in ceilings.items()}
        scale = max(room_kw, 0.0) / (sum(weights.values()) or 1.0)
        one_phase = 1 / 3 if self._control.worst_phase else 1.0
        return {
            name: weight * scale * (1.0 if self.wiring[name].phase is None else one_phase)
            for name, weight in weights.items()
        }


def _phase(letter: str | None) -> int | None:
    return None if letter is None else "ABC".index(letter)
