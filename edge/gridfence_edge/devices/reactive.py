"""Reactive power. A device keeps its own setting until something else is asked of it."""

from gridfence_edge.devices.actuator import Actuator
from gridfence_edge.devices.converter import Converter, hold
from gridfence_edge.devices.device_map import DeviceMap
from gridfence_edge.devices.obedience import Obedience, tolerance_kw
from gridfence_edge.devices.settings import ControlledSettings

_USUAL_SHARE = 0.44  # Of the apparent power, for a device that does not state its reactive rating.


class Reactive:
    def __init__(self, converter: Converter, settings: ControlledSettings, allowed: bool = True) -> None:
        self.max_inject_kvar = self.max_absorb_kvar = 0.0
        self._converter, self._settings = converter, settings
        self._allowed = allowed and settings.reactive
        self._sign = 1 if settings.reactive_positive == "injection" else -1
        self._actuator: Actuator | None = None
        self._rated_kva = 0.0
        self._target_kvar: float | None = None
        self._obedience = Obedience(settings.response_s)

    def adopt(self, device: DeviceMap, rated_kva: float) -> None:
        control = device.reactive if self._allowed and device.reactive and device.reactive.base else None
        self._actuator = self._converter.actuator("reactive", control, self._settings)
        self._rated_kva = rated_kva
        inject_kvar = device.ratings.inject_kvar or device.ratings.absorb_kvar or _USUAL_SHARE * rated_kva
        self.max_inject_kvar = inject_kvar if control else 0.0
        self.max_absorb_kvar = (device.ratings.absorb_kvar or inject_kvar) if control else 0.0

    @property
    def measured_kvar(self) -> float | None:
        q_kvar = self._converter.sample.get("q_kvar")
        return None if q_kvar is None else self._sign * q_kvar

    def judge(self, now_s: float, asleep: bool = False) -> bool:
        q_kvar, target_kvar = self.measured_kvar, self._target_kvar
        miss_kvar = 0.0 if q_kvar is None or target_kvar is None or asleep else q_kvar - target_kvar
        return self._obedience.judge(self._actuator, now_s, q_kvar or 0.0, miss_kvar, self._rated_kva)

    def command(self, q_kvar: float | None) -> None:
        if (actuator := self._actuator) is None:
            return
        if q_kvar is None:
            self._target_kvar = None
            actuator.release()
            return
        q_kvar = min(max(q_kvar, -self.max_absorb_kvar), self.max_inject_kvar)
        none_asked = abs(q_kvar) < actuator.deadband * self._rated_kva
        none_given = abs(self.measured_kvar or 0) < tolerance_kw(self._rated_kva) / 2
        if actuator.sent is not None or not (none_asked and none_given):
            in_force = hold(
                actuator, self._sign * q_kvar, self._rated_kva, self._converter.reversion.reactive_s
            )
            self._target_kvar = None if in_force is None else self._sign * in_force
