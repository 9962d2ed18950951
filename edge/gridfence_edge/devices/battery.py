"""The driver of a battery, on its own inverter or inside a hybrid."""

from dataclasses import replace

from gridfence_edge.devices.actuator import Actuator
from gridfence_edge.devices.converter import Converter, hold, require_finite
from gridfence_edge.devices.device_map import Control, DeviceMap
from gridfence_edge.devices.interface import BatteryAbilities, BatteryReading, DeviceError
from gridfence_edge.devices.obedience import Obedience
from gridfence_edge.devices.reactive import Reactive
from gridfence_edge.devices.reversion import BatteryTimer
from gridfence_edge.devices.settings import BatterySettings

_AT_BOUND = 0.001
_NEAR_BOUND = 0.1  # Batteries taper, and keep reserves that they do not declare.
_CLEAR_OF_BOUND = 0.01
_MOST_SOC = 1.05
_STANDBY = 0.01  # Of the rating: what a resting battery may show.
_NUDGE = 0.02


class BatteryDriver:
    def __init__(
        self, name: str, converter: Converter, settings: BatterySettings, hybrid_of: str | None
    ) -> None:
        self.name, self.hybrid_of = name, hybrid_of
        self.abilities: BatteryAbilities | None = None
        self._converter, self._settings = converter, settings
        self._reactive = Reactive(converter, settings, allowed=hybrid_of is None)
        self._obedience = Obedience(settings.response_s)
        self._timer = BatteryTimer(converter.reversion, hybrid_of)
        self._device: DeviceMap | None = None
        self._actuator: Actuator | None = None
        self._sets_hybrid_ac = False  # Its one setpoint is for the PV and the battery together.
        self._setpoint_kw: float | None = None
        self._reading: BatteryReading | None = None
        self._full_at: float | None = None  # The charge at which it last stopped short by itself.
        self._empty_at: float | None = None

    def read(self) -> BatteryReading:
        converter = self._converter
        with converter.unit.attempt():
            device = converter.read("battery")
        # Faults from here on are the battery's alone, and must not hold up a hybrid's inverter.
        abilities = self._keep_up_with(device)
        p_kw, soc = self._measured_kw(), converter.sample.get("soc")
        if soc is not None and not 0 <= soc <= _MOST_SOC:
            raise DeviceError("garbled", f"its state of charge reads {soc:.0%}")
        now_s = converter.unit.clock.monotonic_s()
        obedient = self._judge(now_s, p_kw, soc, abilities)
        self._reading = BatteryReading(
            p_kw,
            None if self.hybrid_of else self._reactive.measured_kvar,
            None if soc is None else min(soc, 1.0),
            abilities,
            *self._bounds(soc, abilities.min_soc),
            obedient,
            self._reactive.judge(now_s),
            converter.is_short_of_writes,
        )
        return self._reading

    def command(self, p_kw: float, q_kvar: float | None = None) -> float | None:
        require_finite(p_kw, q_kvar)
        converter, reading = self._converter, self._reading or self.read()
        if self.hybrid_of:  # Unless the command gets through, the AC limit must allow for what it is doing.
            converter.battery_target_kw = min(reading.p_kw, p_kw)
        with converter.unit.attempt():
            device = converter.unit.map()
        abilities = self._keep_up_with(device)
        if self._actuator is None:
            raise DeviceError("unsupported", "it has no power setpoint")
        reserve = self._settings.min_soc
        at_reserve = reserve > 0 and reading.soc is not None and reading.soc <= reserve
        p_kw = min(max(p_kw, -abilities.max_charge_kw), 0.0 if at_reserve else abilities.max_discharge_kw)
        pv_kw = self._pv_kw(reading) if self._sets_hybrid_ac else 0.0
        timer_s = self._timer.timer_s(
            converter.unit.clock.monotonic_s(), p_kw + pv_kw, not converter.writer.budget.is_low
        )
        with converter.unit.attempt():
            rating_kw = abilities.max_discharge_kw
            self._setpoint_kw = hold(self._actuator, p_kw + pv_kw, rating_kw, timer_s, is_ceiling=True)
            in_force_kw = None if self._setpoint_kw is None else self._setpoint_kw - pv_kw
            if self.hybrid_of:
                converter.battery_target_kw = _expected_kw(in_force_kw, reading)
            self._reactive.command(q_kvar)
        return in_force_kw

    def release(self) -> None:
        self._setpoint_kw = self._converter.battery_target_kw = None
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

    def _judge(self, now_s: float, p_kw: float, soc: float | None, abilities: BatteryAbilities) -> bool:
        """Whether it obeys. Stopping short near either end of its charge is a bound, and no disobedience."""
        rating_kw = abilities.max_discharge_kw
        measured_kw = (self._converter.sample.get("p_kw") or 0.0) if self._sets_hybrid_ac else p_kw
        miss_kw = 0.0 if self._setpoint_kw is None else measured_kw - self._setpoint_kw
        charges_short = miss_kw > 0 and p_kw <= _STANDBY * rating_kw
        discharges_short = miss_kw < 0 and p_kw >= -_STANDBY * rating_kw
        full, empty = self._bounds(soc, abilities.min_soc)
        if (full and charges_short) or (empty and discharges_short):
            miss_kw = 0.0
        if self._obedience.judge(self._actuator, now_s, measured_kw, miss_kw, rating_kw):
            return True
        if soc is not None and charges_short and soc > 1 - _NEAR_BOUND:
            self._full_at = soc
        elif soc is not None and discharges_short and soc < abilities.min_soc + _NEAR_BOUND:
            self._empty_at = soc
        else:
            return False
        return True

    def _bounds(self, soc: float | None, min_soc: float) -> tuple[bool, bool]:
        """Whether it is full or empty: by its own word, by its charge, or by where it last stopped."""
        sample = self._converter.sample
        full, empty = bool(sample.get("full")), bool(sample.get("empty"))
        if soc is None:
            return full, empty
        full_at, empty_at = (
            at is not None and abs(soc - at) < _CLEAR_OF_BOUND for at in (self._full_at, self._empty_at)
        )
        self._full_at, self._empty_at = (
            self._full_at if full_at else None,
            self._empty_at if empty_at else None,
        )
        return full or full_at or soc >= 1 - _AT_BOUND, empty or empty_at or soc <= min_soc + _AT_BOUND

    def _pv_kw(self, reading: BatteryReading) -> float:
        """The PV's part of an AC setpoint. With a full battery that caps the PV, so it feels for more."""
        pv_kw = (self._converter.sample.get("p_kw") or 0.0) - reading.p_kw
        if reading.full:
            pv_kw += _NUDGE * reading.abilities.rated_kva
        return max(min(pv_kw, self._converter.pv_limit_kw), 0.0)

    def _keep_up_with(self, device: DeviceMap) -> BatteryAbilities:
        if self.abilities is None or device is not self._device:
            try:
                self.abilities, self._device = self._describe(device), device
            except DeviceError:
                self._converter.unit.look_again_in_time()
                raise
        if self._actuator is None:
            self._converter.unit.look_again_in_time()
        return self.abilities

    def _describe(self, device: DeviceMap) -> BatteryAbilities:
        settings, ratings = self._settings, device.ratings
        if not (device.has_battery or (device.ac_power and not self.hybrid_of)):
            raise DeviceError("unsupported", "it shows no battery. Check the unit")
        discharge_kw = ratings.discharge_kw or ratings.charge_kw or settings.rated_kw or ratings.rated_kw
        if not discharge_kw:
            raise DeviceError("unsupported", "it does not state its power. Set rated_kw")
        charge_kw = ratings.charge_kw or discharge_kw
        if ratings.rated_kw and not self.hybrid_of:  # All of its power goes through the AC side.
            charge_kw, discharge_kw = min(charge_kw, ratings.rated_kw), min(discharge_kw, ratings.rated_kw)
        rated_kva = ratings.rated_kva or ratings.rated_kw or discharge_kw
        actuator = self._actuator = self._converter.actuator("battery", self._control(device), settings)
        self._reactive.adopt(device, rated_kva)
        return BatteryAbilities(
            charge_kw,
            discharge_kw,
            rated_kva,
            settings.capacity_kwh or ratings.capacity_kwh,
            can_command=actuator is not None,
            min_soc=max(settings.min_soc, ratings.min_soc or 0.0),
            max_inject_kvar=self._reactive.max_inject_kvar,
            max_absorb_kvar=self._reactive.max_absorb_kvar,
            phases=device.converter.phases if device.converter else 1,
            on_silence=actuator.on_silence(must_stay=False) if actuator else "unknown",
        )

    def _control(self, device: DeviceMap) -> Control | None:
        """A battery on its own inverter is best set at the AC side, and one in a hybrid by itself."""
        choices = [device.battery_power, device.ac_power]
        if not self.hybrid_of:
            choices.reverse()
        control = next((each for each in choices if each and each.base), None)
        self._sets_hybrid_ac = bool(self.hybrid_of and control and control is device.ac_power)
        if control and control.grid_charging and self._settings.grid_charging:
            return replace(control, borrowed=((control.grid_charging, 1),))
        return control


def _expected_kw(in_force_kw: float | None, reading: BatteryReading) -> float:
    if in_force_kw is None or not reading.obedient:
        return reading.p_kw
    stopped = reading.full if in_force_kw < 0 else reading.empty
    return 0.0 if stopped else in_force_kw
