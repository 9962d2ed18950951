"""One Modbus unit: finding out what it is, reading it, and backing off while it fails."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from gridfence_edge.devices.device_map import DeviceMap, Identity, Measurements, Setting
from gridfence_edge.devices.interface import DeviceError, Transport, refusal
from gridfence_edge.devices.profile import Profile
from gridfence_edge.devices.registers import Register, Request, Words, plan_requests
from gridfence_edge.devices.settings import DeviceSettings
from gridfence_edge.devices.sunspec_map import read_sunspec_map
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

NO_SUCH_REGISTERS = (1, 2, 3)  # Devices differ in which exception code they give for that.
_DEVICE_FAILURE = 4
_FIRST_BACK_OFF_S = 0.5
_FAILURES_BEFORE_REDISCOVERY = 3
_DISCOVERY_SLICE_S = 0.5
_LOOK_AGAIN_S = 60.0
_ASLEEP_BACK_OFF_S = 2.0

Sample = dict[str, float | None]


class Unit:
    def __init__(
        self,
        name: str,
        settings: DeviceSettings,
        profile: Profile | None,
        transport: Transport,
        clock: Clock,
        max_back_off_s: float,
    ) -> None:
        self.name, self.settings, self.clock = name, settings, clock
        self._profile = profile
        self._transport = transport
        self._max_back_off_s = max_back_off_s
        self._max_words = settings.max_words or (profile.max_words if profile else 125)
        self._bridge_gaps = True
        self._map: DeviceMap | None = None
        self._identity: Identity | None = None
        self._found: dict[Request, Sequence[int] | None] = {}
        self._plans: dict[object, list[Request]] = {}
        self._failures = 0
        self._error = DeviceError("starting", "not yet read")
        self._retry_at_s = self._mapped_s = -math.inf
        self._has_shown_volts = self._failed_reads = False

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Wrap each use of the device. While it is backing off, the last failure is raised at once."""
        if self.clock.monotonic_s() < self._retry_at_s:
            raise DeviceError(*self._error.args)
        try:
            yield
        except DeviceError as error:
            # Other failures cost no waiting, and a device whose readings are garbled may still take commands.
            if error.condition in ("unreachable", "busy", "unsupported", "asleep"):
                self._back_off(error)
            raise

    def map(self) -> DeviceMap:
        if self._map is None:
            self._map = self._discover()
            self._mapped_s = self.clock.monotonic_s()
            self._found.clear()
            self._plans.clear()
            if (identity := self._map.identity) != self._identity:
                self._identity = identity
                log.info("%s is %s", self.name, identity)
        return self._map

    def forget(self) -> None:
        """Discover the device afresh at its next use: its firmware or its map may have changed."""
        self._map = None
        self._found.clear()
        self._failed_reads = False

    def look_again_in_time(self) -> None:
        """For a device that lacks an ability: it may have hidden it while starting, or gained it since."""
        if self._map and self.clock.monotonic_s() - self._mapped_s >= _LOOK_AGAIN_S:
            self.forget()

    def sample(self, measurements: Measurements) -> tuple[Sample, Words]:
        """Every measurement, and the words behind them. A blank or misplaced block gets one more try."""
        for _ in range(2):
            words = self.fetch(measurements, lambda: _with_guards(measurements))
            sample = {name: register.decode(words) for name, register in measurements.registers.items()}
            if holds(measurements.guards, words) and not self._is_blank(sample):
                self._failures = 0
                return sample, words
        if not holds(measurements.guards, words):
            self.forget()
        raise DeviceError("garbled", "the measurements read as zeros, or are not where they were")

    def fetch(self, key: object, registers: Callable[[], Iterable[Register]]) -> dict[int, int]:
        """The words of `registers`, whose requests are planned once for each `key`."""
        if key not in self._plans:
            self._plans[key] = plan_requests(registers(), self._max_words, self._bridge_gaps)
        words: dict[int, int] = {}
        try:
            for request in self._plans[key]:
                words.update(enumerate(self._read(request), request.location))
        except DeviceError as error:
            if error.code not in NO_SUCH_REGISTERS:
                raise
            self._plans.clear()
            self._bridge_gaps = not self._bridge_gaps
            if not self._bridge_gaps:  # It may refuse only the words between those that we need.
                return self.fetch(key, registers)
            self.forget()
            raise DeviceError("unsupported", f"{error.detail}. Check the profile and max_words") from None
        return words

    def write(self, address: int, words: Sequence[int], function: int) -> None:
        self._transport.write(self.settings.unit, address, words, function)

    def _read(self, request: Request) -> Sequence[int]:
        try:
            return self._transport.read(self.settings.unit, request.table, request.address, request.size)
        except DeviceError as error:
            if error.code == _DEVICE_FAILURE:  # How some inverters answer all night.
                raise DeviceError("asleep", error.detail, error.code) from None
            raise

    def _discover(self) -> DeviceMap:
        rated_kw = getattr(self.settings, "rated_kw", None)
        if self._profile:
            stated = self._profile.rating_registers
            return self._profile.device_map(self.fetch("ratings", lambda: stated), rated_kw)
        deadline_s = self.clock.monotonic_s() + _DISCOVERY_SLICE_S

        def read(address: int, count: int) -> Sequence[int] | None:
            # Replies are kept, so that a slow device is discovered over several cycles and stalls none.
            request = Request(address, count)
            if request not in self._found:
                if self.clock.monotonic_s() > deadline_s:
                    raise DeviceError("starting", "reading its SunSpec models")
                self._found[request] = self._read_if_there(request)
            return self._found[request]

        device = read_sunspec_map(read, self.settings.base_address, self._max_words, rated_kw)
        if self._failed_reads and not (device and (device.meters or device.converter)):
            raise DeviceError("asleep", refusal(_DEVICE_FAILURE).detail, _DEVICE_FAILURE)
        if device is None:
            raise DeviceError("unsupported", "it has no SunSpec marker. Check the unit, or name a profile")
        return device

    def _read_if_there(self, request: Request, may_retry: bool = True) -> Sequence[int] | None:
        """None for registers that it lacks, which some devices report as a failure."""
        try:
            return self._read(request)
        except DeviceError as error:
            if error.code == _DEVICE_FAILURE:
                if may_retry:
                    return self._read_if_there(request, may_retry=False)
                self._failed_reads = True
            elif error.code not in NO_SUCH_REGISTERS:
                raise
            return None

    def _is_blank(self, sample: Sample) -> bool:
        """No voltage and no power, from a device that is faulted or has shown a voltage before."""
        volts = sample.get("v1_volts")
        volts = sample.get("v_volts") if volts is None else volts
        self._has_shown_volts |= bool(volts)
        if volts != 0 or sample.get("p_kw") or sample.get("asleep"):
            return False
        return self._has_shown_volts or bool(sample.get("faulted"))

    def _back_off(self, error: DeviceError) -> None:
        self._failures += 1
        self._error = DeviceError(*error.args)  # Without the traceback, which would hold its frames alive.
        # A sleeper refuses at once, and may wake at full power, so it is not left for long.
        longest_s = min(self._max_back_off_s, _ASLEEP_BACK_OFF_S if error.condition == "asleep" else math.inf)
        delay_s = min(_FIRST_BACK_OFF_S * 2 ** min(self._failures - 1, 10), longest_s)
        self._retry_at_s = self.clock.monotonic_s() + delay_s
        if self._failures == _FAILURES_BEFORE_REDISCOVERY or error.condition in ("unsupported", "asleep"):
            self.forget()


def holds(guards: Iterable[Setting], words: Words) -> bool:
    return all(register.decode(words) == value for register, value in guards)


def _with_guards(measurements: Measurements) -> list[Register]:
    return [*measurements.registers.values(), *(register for register, _ in measurements.guards)]
