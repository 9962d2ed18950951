"""The driver of a PV inverter, or of a hybrid's AC side."""

import logging

from gridfence_edge.devices.converter import Converter, require_finite
from gridfence_edge.devices.device_map import DeviceMap
from gridfence_edge.devices.installer_limit import InstallerLimit
from gridfence_edge.devices.interface import DeviceError, InverterAbilities, InverterReading
from gridfence_edge.devices.limiter import Limiter
from gridfence_edge.devices.obedience import Obedience, tolerance_kw
from gridfence_edge.devices.rating import RatingEstimate
from gridfence_edge.devices.reactive import Reactive
from gridfence_edge.devices.settings import InverterSettings

log = logging.getLogger(__name__)

_OF_ONE_DEVICE = {"installer_limit": None, "parked_at": None, "follows_reactive": None, "own_kvar": (0, 0)}


class InverterDriver:
    def __init__(self, converter: Converter, settings: InverterSettings, is_hybrid: bool) -> None:
        self.name = converter.unit.name
        self.abilities = converter.record.memory.abilities
        self._converter, self._settings, self._is_hybrid = converter, settings, is_hybrid
        self._installer = InstallerLimit(self.name, converter.record)
        self._reactive = Reactive(converter, settings)
        self._obedience = Obedience(settings.response_s)
        self._device: DeviceMap | None = None
        self._limiter: Limiter | None = None
        self._estimate: RatingEstimate | None = None
        self._described: tuple[object, ...] = ()
        self._rated_kw = self._ac_kw = 0.0

    def read(self) -> InverterReading:
        converter = self._converter
        with converter.unit.attempt():
            device = converter.read("inverter")
            if "p_kw" not in converter.sample:
                raise DeviceError("unsupported", "it gives no AC power, so it is no inverter")
            measured_kw = converter.sample["p_kw"]
            ac_kw = self._ac_kw = measured_kw or 0.0
            now_s = converter.unit.clock.monotonic_s()
            if self._estimate:
                self._estimate.update(now_s, ac_kw, self._share_in_force)
            abilities = self._keep_up_with(device)
        if self._limiter is None:
            converter.unit.look_again_in_time()
        is_idle = abs(ac_kw) < tolerance_kw(self._rated_kw)
        asleep = measured_kw is None or bool(is_idle and converter.sample.get("asleep"))
        share = self._share_in_force
        excess_kw = 0.0 if share is None else max(ac_kw - share * self._rated_kw, 0.0)
        actuator = self._limiter.actuator if self._limiter else None
        return InverterReading(
            self._pv_kw(),
            self._reactive.measured_kvar,
            abilities,
            self._pv_limit_kw,
            asleep,
            self._obedience.judge(actuator, now_s, ac_kw, excess_kw, self._rated_kw),
            self._reactive.judge(now_s, asleep),
            converter.is_short_of_writes,
        )

    def command(self, limit_kw: float, q_kvar: float | None = None, safe_kw: float = 0.0) -> float | None:
        require_finite(min(limit_kw, 0.0), q_kvar, min(safe_kw, 0.0))  # An infinite limit is no limit.
        self._converter.pv_limit_kw = limit_kw
        self._command(limit_kw + self._battery_target_kw, q_kvar, safe_kw)
        return self._pv_limit_kw

    def park(self, safe_kw: float) -> None:
        self._command(safe_kw, None, safe_kw)
        if (share := self._share_in_force) is not None:
            self._converter.record.update(parked_at=share)

    def restore(self) -> None:
        if self._limiter and self._share_in_force is not None:
            self.park(self._limiter.first_share * self._rated_kw)

    def _command(self, ac_limit_kw: float, q_kvar: float | None, safe_kw: float) -> None:
        with self._converter.unit.attempt():
            self._keep_up_with(self._converter.unit.map())
            if self._limiter:
                self._limiter.set(ac_limit_kw, safe_kw, self._ac_kw)
            self._reactive.command(q_kvar)
        if self._limiter is None:
            raise DeviceError("unsupported", "it has no power limit that can be set")

    def _keep_up_with(self, device: DeviceMap) -> InverterAbilities:
        """Abilities as they stand after a discovery, a new estimate or a new installer's limit."""
        if device is not self._device:
            self._adopt(device)
        rated_kw = self._rated_kw = (
            self._estimate.rated_kw if self._estimate else device.ratings.rated_kw or 0.0
        )
        if limiter := self._limiter:
            limiter.rated_kw = rated_kw
            if self._settings.installer_limit_kw is not None:
                self._installer.state(self._settings.installer_limit_kw / rated_kw)
            if device is not self._device or not self._installer.is_known:
                limiter.look(self._ac_kw)
        facts = (rated_kw, self._installer.share, limiter and limiter.on_silence)
        if self.abilities is None or device is not self._device or facts != self._described:
            self.abilities, self._device, self._described = self._describe(device), device, facts
            if self._estimate is None:
                self._converter.record.update(abilities=self.abilities)
        return self.abilities

    def _adopt(self, device: DeviceMap) -> None:
        record, serial_number = self._converter.record, device.identity.serial_number
        if serial_number and serial_number != record.memory.serial_number:
            replaced = _OF_ONE_DEVICE if record.memory.serial_number else {}
            record.update(serial_number=serial_number, **replaced)
        actuator = self._converter.actuator("limit", device.limit, self._settings)
        if actuator is None:
            self._limiter = None
        elif self._limiter is None or self._limiter.actuator is not actuator:
            self._limiter = Limiter(actuator, self._installer, self._settings.on_silence == "release")
        if device.ratings.rated_kw:
            self._estimate = None
        elif self._estimate is None:
            log.warning("%s does not state its rating, so it will be estimated. Set rated_kw", self.name)
            self._estimate = RatingEstimate(self._ac_kw)

    def _describe(self, device: DeviceMap) -> InverterAbilities:
        limiter, rated_kw = self._limiter, self._rated_kw
        rated_kva = device.ratings.rated_kva or rated_kw
        self._reactive.adopt(device, rated_kva)
        return InverterAbilities(
            rated_kw,
            rated_kva,
            ceiling_kw=rated_kw * self._installer.share if limiter else rated_kw,
            can_limit=limiter is not None,
            max_inject_kvar=self._reactive.max_inject_kvar,
            max_absorb_kvar=self._reactive.max_absorb_kvar,
            step_kw=limiter.step * rated_kw if limiter else 0.0,
            phases=device.converter.phases if device.converter else 1,
            on_silence=limiter.on_silence if limiter else "unknown",
        )

    def _pv_kw(self) -> float:
        if not self._is_hybrid:
            return self._ac_kw
        battery_kw = self._converter.battery_kw()
        return max(self._ac_kw - (self._battery_target_kw if battery_kw is None else battery_kw), 0.0)

    @property
    def _share_in_force(self) -> float | None:
        return self._limiter.share_in_force if self._limiter else None

    @property
    def _pv_limit_kw(self) -> float | None:
        share = self._share_in_force
        return None if share is None else max(share * self._rated_kw - self._battery_target_kw, 0.0)

    @property
    def _battery_target_kw(self) -> float:
        return self._converter.battery_target_kw or 0.0
