"""The driver of a battery, on its own inverter or inside a hybrid."""

from dataclasses import replace

from gridfence_edge.devices.actuator import Actuator
from gridfence_edge.devices.converter import Converter, Reactive, hold, require_finite
from gridfence_edge.devices.device_map import Control, DeviceMap
from gridfence_edge.devices.interface import BatteryAbilities, BatteryReading, DeviceError
from gridfence_edge.devices.obedience import Obedience
from gridfence_edge.devices.settings import BatterySettings

_AT_BOUND = 0.001
_NEAR_BOUND = 0.1  # Batteries taper and keep reserves that they do not declare.
_CLEAR_OF_BOUND = 0.01


class BatteryDriver:
    def __init__(
        self, name: str, converter: Converter, settings: BatterySettings, hybrid_of: str | None
    ) -> None:
        self.name, self.hybrid_of = name, hybrid_of
        self.abilities: BatteryAbilities | None = None
        self._converter, self._settings = converter, settings
        self._reactive = Reactive(
            converter, settings.model_copy(update={"reactive": False}) if hybrid_of else settings
        )
        self._obedience = Obedience(settings.response_s)
        self._device: DeviceMap | None = None
        self._actuator: Actuator | None = None
        self._sets_hybrid_ac = False
        self._target_kw: float | None = None
        self._reading: BatteryReading | None = None
        self._full_at: float | None = None
        self._empty_at: float | None = None

    def read(self) -> BatteryReading:
        converter = self._converter
        with converter.unit.attempt():
            abilities = self._keep_up_with(converter.read("battery"))
            p_kw = self._measured_kw()
        now_s, soc = converter.unit.clock.monotonic_s(), converter.sample.get("soc")
        full, empty = self._bounds(soc, abilities.min_soc)
        miss_kw = 0.0 if self._target_kw is None else p_kw - self._target_kw
        short_of_charge = miss_kw > 0 and p_kw <= abilities.max_discharge_kw * _CLEAR_OF_BOUND
        short_of_discharge = miss_kw < 0 and p_kw >= -abilities.max_charge_kw * _CLEAR_OF_BOUND
        excused = (full and short_of_charge) or (empty and short_of_discharge)
        obedient = self._obedience.judge(now_s, p_kw, 0.0 if excused else miss_kw, abilities.max_discharge_kw)
        if not obedient and soc is not None:
            if short_of_charge and soc > 1 - _NEAR_BOUND:
                self._full_at, full, obedient = soc, True, True
            elif short_of_discharge and soc < abilities.min_soc + _NEAR_BOUND:
                self._empty_at, empty, obedient = soc, True, True
        if self._actuator and not obedient:
            self._actuator.doubt(reassert=True)
        q_kvar = None if self.hybrid_of else self._reactive.measured_kvar
        soc = None if soc is None else min(soc, 1.0)
        self._reading = BatteryReading(
            p_kw, q_kvar, soc, abilities, full, empty, obedient, self._reactive.judge(now_s, False)
        )
        return self._reading

    def command(self, p_kw: float, q_kvar: float | None = None) -> float | None:
        require_finite(p_kw, q_kvar)
        reading = self._reading or self.read()
        converter = self._converter
        # Until the command is through, a hybrid's AC limit has to allow for what the battery is doing.
        converter.battery_target_kw = min(reading.p_kw, p_kw) if self.hybrid_of else None
        with converter.unit.attempt():
            abilities = self._keep_up_with(converter.unit.map())
            if self._actuator is None:
                raise DeviceError("unsupported", "it has no power setpoint")
            at_reserve = reading.soc is not None and reading.soc <= self._settings.min_soc
            p_kw = min(max(p_kw, -abilities.max_charge_kw), 0.0 if at_reserve else abilities.max_discharge_kw)
            pv_kw = self._pv_kw(reading) if self._sets_hybrid_ac else 0.0
            in_force_kw = hold(self._actuator, p_kw + pv_kw, abilities.max_discharge_kw)
            self._target_kw = None if in_force_kw is None else in_force_kw - pv_kw
            if self.hybrid_of:
                converter.battery_target_kw = self._expected_kw(reading)
            self._reactive.command(q_kvar)
        return self._target_kw

    def release(self) -> None:
        self._target_kw = self._converter.battery_target_kw = None
        with self._converter.unit.attempt():
            if self._actuator:
                self._actuator.release()
            self._reactive.command(None)

    def _measured_kw(self) -> float:
        converter, sample = self._converter, self._converter.sample
        own_kw, ac_kw = converter.battery_kw(), sample.get("p_kw")
        if self.hybrid_of:  # One that does not measure its battery has to be taken at its word.
            return (converter.battery_target_kw or 0.0) if own_kw is None else own_kw
        has_pv = "charge_kw" in sample or "charging" in sample
        p_kw = own_kw if ac_kw is None or (has_pv and own_kw is not None) else ac_kw
        if p_kw is None:
            raise DeviceError("asleep", "it gives no power reading")
        return p_kw

    def _bounds(self, soc: float | None, min_soc: float) -> tuple[bool, bool]:
        """Whether it is full or empty: by its own word, by its charge, or where it last stopped."""
        sample = self._converter.sample
        full, empty = bool(sample.get("full")), bool(sample.get("empty"))
        if soc is None:
            return full, empty
        if self._full_at is not None and soc < self._full_at - _CLEAR_OF_BOUND:
            self._full_at = None
        if self._empty_at is not None and soc > self._empty_at + _CLEAR_OF_BOUND:
            self._empty_at = None
        return (
            full or soc >= 1 - _AT_BOUND or self._full_at is not None,
            empty or soc <= min_soc + _AT_BOUND or self._empty_at is not None,
        )

    def _expected_kw(self, reading: BatteryReading) -> float:
        target_kw = self._target_kw
        if target_kw is None or not reading.obedient:
            return reading.p_kw
        stopped = reading.full if target_kw < 0 else reading.empty
        return 0.0 if stopped else target_kw

    def _pv_kw(self, reading: BatteryReading) -> float:
        pv_kw = (self._converter.sample.get("p_kw") or 0.0) - reading.p_kw
        return max(min(pv_kw, self._converter.pv_limit_kw), 0.0)

    def _keep_up_with(self, device: DeviceMap) -> BatteryAbilities:
        if device is self._device and self.abilities:
            return self.abilities
        settings, ratings = self._settings, device.ratings
        if not (device.has_battery or (device.ac_power and not self.hybrid_of)):
            raise DeviceError("unsupported", "it shows no battery. Check the unit")
        rated_kw = ratings.rated_kw or settings.rated_kw
        discharge_kw = ratings.discharge_kw or ratings.charge_kw or settings.rated_kw or rated_kw
        if not discharge_kw:
            raise DeviceError("unsupported", "it does not state its power. Set rated_kw")
        charge_kw = ratings.charge_kw or discharge_kw
        if rated_kw and not self.hybrid_of:  # All of its power goes through the AC side.
            charge_kw, discharge_kw = min(charge_kw, rated_kw), min(discharge_kw, rated_kw)
        rated_kva = ratings.rated_kva or rated_kw or discharge_kw
        actuator = self._actuator = self._converter.actuator("battery", self._control(device), settings)
        self._reactive.adopt(device, rated_kva)
        self._device = device
        self.abilities = BatteryAbilities(
            charge_kw,
            discharge_kw,
            rated_kva,
            settings.capacity_kwh or ratings.capacity_kwh,
            can_command=actuator is not None,
            min_soc=max(settings.min_soc, ratings.min_soc or 0.0),
            max_inject_kvar=self._reactive.max_inject_kvar,
            max_absorb_kvar=self._reactive.max_absorb_kvar,
            phases=device.converter.phases if device.converter else 1,
            on_silence=actuator.on_silence(0 if actuator.is_stored else actuator.timer_s)
            if actuator
            else "unknown",
        )
        return self.abilities

    def _control(self, device: DeviceMap) -> Control | None:
        """A battery on its own inverter is best set at the AC side, and one in a hybrid by itself."""
        choices = (
            (device.battery_power, device.ac_power)
            if self.hybrid_of
            else (device.ac_power, device.battery_power)
        )
        control = next((control for control in choices if control and control.base), None)
        self._sets_hybrid_ac = self.hybrid_of is not None and control is device.ac_power
        if control and control.grid_charging and self._settings.grid_charging:
            return replace(control, setup=(*control.setup, (control.grid_charging, 1)))
        return control
