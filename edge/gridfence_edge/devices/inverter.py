"""The driver of a PV inverter, or of a hybrid's AC side."""

import logging
import math
from dataclasses import replace

from gridfence_edge.devices.actuator import Actuator
from gridfence_edge.devices.converter import DEADBAND, STORED_DEADBAND, Converter, Reactive, require_finite
from gridfence_edge.devices.device_map import DeviceMap
from gridfence_edge.devices.installer_limit import InstallerLimit, Seen
from gridfence_edge.devices.interface import DeviceError, InverterAbilities, InverterReading
from gridfence_edge.devices.obedience import Obedience, tolerance_kw
from gridfence_edge.devices.rating import RatingEstimate
from gridfence_edge.devices.settings import InverterSettings

log = logging.getLogger(__name__)


class InverterDriver:
    """Limits are worked out as shares of the rating, and turned into the setpoint's unit at the last."""

    def __init__(self, converter: Converter, settings: InverterSettings, is_hybrid: bool) -> None:
        self.name = converter.unit.name
        self.abilities = converter.record.memory.abilities
        self._converter, self._settings, self._is_hybrid = converter, settings, is_hybrid
        self._installer = InstallerLimit(self.name, converter.record)
        self._reactive = Reactive(converter, settings)
        self._obedience = Obedience(settings.response_s)
        self._device: DeviceMap | None = None
        self._limiter: Actuator | None = None
        self._estimate: RatingEstimate | None = None
        self._rated_kw = 0.0
        self._ac_kw = 0.0

    def read(self) -> InverterReading:
        converter = self._converter
        with converter.unit.attempt():
            device = converter.read("inverter")
            if "p_kw" not in converter.sample:
                raise DeviceError("unsupported", "it gives no AC power, so it is no inverter")
            ac_kw = converter.sample["p_kw"]
            self._ac_kw = ac_kw or 0.0
            abilities = self._keep_up_with(device)
        now_s = converter.unit.clock.monotonic_s()
        asleep = ac_kw is None or bool(
            converter.sample.get("asleep") and abs(ac_kw) < tolerance_kw(self._rated_kw)
        )
        share = self._share_in_force
        excess_kw = 0.0 if share is None else max(self._ac_kw - share * self._rated_kw, 0.0)
        obedient = self._obedience.judge(now_s, self._ac_kw, excess_kw, self._rated_kw)
        if self._limiter and self._obedience.off_target:
            self._limiter.doubt(reassert=not obedient)
        pv_kw = self._ac_kw
        if self._is_hybrid:
            battery_kw = converter.battery_kw()
            pv_kw = max(pv_kw - (self._battery_target_kw if battery_kw is None else battery_kw), 0.0)
        return InverterReading(
            pv_kw,
            self._reactive.measured_kvar,
            abilities,
            self._pv_limit_kw,
            asleep,
            obedient,
            self._reactive.judge(now_s, asleep),
        )

    def command(self, limit_kw: float, q_kvar: float | None = None, safe_kw: float = 0.0) -> float | None:
        require_finite(min(limit_kw, 0.0), q_kvar, safe_kw)
        self._converter.pv_limit_kw = limit_kw
        self._command(limit_kw + self._battery_target_kw, q_kvar, safe_kw)
        return self._pv_limit_kw

    def park(self, safe_kw: float) -> None:
        self._command(safe_kw, None, safe_kw)
        self._converter.record.update(parked_at=self._share_in_force)

    def hand_back(self) -> None:
        """Leave the device with the installer's limit alone, as after a test."""
        self._command(math.inf, None, math.inf)

    def _command(self, ac_limit_kw: float, q_kvar: float | None, safe_kw: float) -> None:
        if self._device is None:
            self.read()
        with self._converter.unit.attempt():
            self._keep_up_with(self._converter.unit.map())
            if self._limiter is None:
                raise DeviceError("unsupported", "it has no power limit that can be set")
            if self._installer.is_known:
                self._limit(self._limiter, ac_limit_kw / self._rated_kw, safe_kw / self._rated_kw)
            self._reactive.command(q_kvar)

    def _limit(self, limiter: Actuator, share: float, safe_share: float) -> None:
        if not limiter.is_due(*self._setpoints(limiter, share, safe_share)):
            return
        self._look(limiter)  # Before every write, or a limit that the installer has just set would be lost.
        record = self._converter.record
        if record.memory.parked_at is not None:
            record.update(parked_at=None)
        value, fallback = self._setpoints(limiter, share, safe_share)
        limiter.apply(value, self._timer_s(limiter), fallback)

    def _setpoints(self, limiter: Actuator, share: float, safe_share: float) -> tuple[float, float | None]:
        """The limit and its fallback in the setpoint's unit, rounded down and within the installer's."""
        full, ceiling = self._full(limiter), self._installer.share
        resolution = self._resolution(limiter)

        def rounded(share: float, step: float) -> float:
            return math.floor(max(share, 0.0) / step + 1e-6) * step * full

        if share >= ceiling:
            value = rounded(ceiling, resolution)
        else:
            value = rounded(share, max(resolution, STORED_DEADBAND) if limiter.is_stored else resolution)
            if limiter.sent is not None and 0 <= value - limiter.sent < DEADBAND * full:
                value = limiter.sent
        if self._may_release:
            return value, None
        return value, rounded(min(safe_share, self._installer.fallback_share), resolution)

    def _keep_up_with(self, device: DeviceMap) -> InverterAbilities:
        """Abilities as they stand after a discovery, a new estimate or a new installer's limit."""
        if device is not self._device:
            self._adopt(device)
        elif self._limiter and not self._installer.is_known:
            self._look(self._limiter)
        if self._estimate:
            now_s = self._converter.unit.clock.monotonic_s()
            self._rate(device, self._estimate.update(now_s, self._ac_kw, self._share_in_force))
        ceiling_kw = self._rated_kw * (self._installer.share if self._limiter else 1.0)
        on_silence = self._limiter.on_silence(self._timer_s(self._limiter)) if self._limiter else "unknown"
        abilities = self.abilities
        assert abilities is not None  # Adopting a device sets them.
        if (ceiling_kw, on_silence) != (abilities.ceiling_kw, abilities.on_silence):
            abilities = self.abilities = replace(abilities, ceiling_kw=ceiling_kw, on_silence=on_silence)
        if abilities is not self._converter.record.memory.abilities and not self._estimate:
            self._converter.record.update(abilities=abilities)
            self.abilities = self._converter.record.memory.abilities
        return abilities

    def _adopt(self, device: DeviceMap) -> None:
        record, serial_number = self._converter.record, device.identity.serial_number
        if serial_number and serial_number != record.memory.serial_number:
            replaced = {"installer_limit": None, "parked_at": None} if record.memory.serial_number else {}
            record.update(serial_number=serial_number, **replaced)
        self._limiter = self._converter.actuator("limit", device.limit, self._settings)
        if device.ratings.rated_kw:
            self._estimate = None
        elif self._estimate is None:
            log.warning("%s does not state its rating, so it will be estimated. Set rated_kw", self.name)
            self._estimate = RatingEstimate(self._ac_kw)
        self._rated_kw = 0.0
        self._rate(device, self._estimate.rated_kw if self._estimate else device.ratings.rated_kw or 0.0)
        if self._limiter:
            self._look(self._limiter)
        self._device = device

    def _rate(self, device: DeviceMap, rated_kw: float) -> None:
        if rated_kw == self._rated_kw:
            return
        self._rated_kw = rated_kw
        rated_kva = device.ratings.rated_kva or rated_kw
        self._reactive.adopt(device, rated_kva)
        if self._settings.installer_limit_kw is not None:
            self._installer.state(self._settings.installer_limit_kw / rated_kw)
        self.abilities = InverterAbilities(
            rated_kw,
            rated_kva,
            ceiling_kw=rated_kw,
            can_limit=self._limiter is not None,
            max_inject_kvar=self._reactive.max_inject_kvar,
            max_absorb_kvar=self._reactive.max_absorb_kvar,
            step_kw=self._resolution(self._limiter) * rated_kw if self._limiter else 0.0,
            phases=device.converter.phases if device.converter else 1,
        )

    def _look(self, limiter: Actuator) -> None:
        held, full = limiter.check(), self._full(limiter)
        limit = held.value / full if held.enabled and held.value is not None else None
        seen = Seen(
            limit,
            None if held.fallback is None else held.fallback / full,
            has_timer=bool(held.timer_s),
            bears_our_mark=held.timer_s == limiter.timer_s,
            exceeded=self._ac_kw > (limit or 0.0) * self._rated_kw + tolerance_kw(self._rated_kw),
        )
        self._installer.observe(seen, (value / full for value in limiter.recent))

    def _timer_s(self, limiter: Actuator) -> int:
        if limiter.is_stored or not (limiter.can_fall_back or self._may_release):
            return 0
        # The odd second lets a gateway that has lost its records see that an installer's limit lies beneath.
        return limiter.timer_s + (self._installer.share < 1)

    def _full(self, limiter: Actuator) -> float:
        """The setpoint that stands for the whole rating."""
        return self._rated_kw / (limiter.control.base or self._rated_kw)

    def _resolution(self, limiter: Actuator) -> float:
        setpoint = limiter.control.setpoint
        return 1e-4 if setpoint.kind == "float32" else abs(setpoint.scale) / self._full(limiter)

    @property
    def _may_release(self) -> bool:
        """Letting the limit lapse would also drop an installer's limit, so then it is never allowed."""
        return self._settings.on_silence == "release" and self._installer.share == 1

    @property
    def _share_in_force(self) -> float | None:
        limiter = self._limiter
        return None if limiter is None or limiter.sent is None else limiter.sent / self._full(limiter)

    @property
    def _pv_limit_kw(self) -> float | None:
        share = self._share_in_force
        return None if share is None else max(share * self._rated_kw - self._battery_target_kw, 0.0)

    @property
    def _battery_target_kw(self) -> float:
        return self._converter.battery_target_kw or 0.0
