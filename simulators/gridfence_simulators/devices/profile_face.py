"""A device with the register map of a TOML profile."""

import math
from collections.abc import Mapping, Sequence

from gridfence_edge.devices.device_map import Control, Measurements
from gridfence_edge.devices.interface import Table
from gridfence_edge.devices.profile import Profile
from gridfence_edge.devices.registers import INPUT_OFFSET, Register
from gridfence_edge.devices.settings import Direction
from gridfence_simulators.devices.face import ILLEGAL_ADDRESS, SENTINEL_FLOAT, Face, Grid, Instrument, Refusal
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.physics import Converter, Orders


class ProfileFace(Face):
    """Registers that the profile does not name read as zero."""

    def __init__(
        self,
        profile: Profile,
        grid: Grid,
        instrument: Instrument,
        converter: Converter | None,
        positive: Direction | None,
    ) -> None:
        self._grid, self._instrument, self._converter = grid, instrument, converter
        self._words: dict[int, int] = {}
        ratings = _ratings(converter)
        for name, stated in profile.stated_ratings.items():
            if isinstance(stated, Register):
                self._words |= stated.encode(ratings.get(name, 0.0))
        self._map = profile.device_map(self._words, ratings.get("rated_kw"))
        self._sign = 1 if (positive or self._map.meter_positive) == "export" else -1
        controls = (self._map.limit, self._map.reactive, self._map.battery_power) if converter else ()
        self._controls = [control for control in controls if control]
        self._left_s: dict[Control, float] = {}
        self._lapsed: set[Control] = set()
        self.reset()

    def read(self, table: Table, address: int, count: int, faults: Faults) -> list[int]:
        start = address + INPUT_OFFSET * (table == "input")
        if not any(location in self._words for location in range(start, start + count)):
            raise Refusal(ILLEGAL_ADDRESS)
        return [self._words.get(location, 0) for location in range(start, start + count)]

    def write(self, address: int, words: Sequence[int], faults: Faults) -> None:
        written = dict(enumerate(words, address))
        touched = [c for c in self._controls if any(at in written for r in c.registers for at in r.locations)]
        if not touched:
            raise Refusal(ILLEGAL_ADDRESS)
        self._words |= written
        for control in touched:
            self._lapsed.discard(control)
            self._left_s[control] = (control.timer.decode(self._words) if control.timer else None) or math.inf
        self.next_lapse_s = min(self._left_s.values())

    def measure(self, faults: Faults, blank: bool) -> None:
        for meter in self._map.meters:
            phases_kw, q_kvar, volts, hz = self._instrument.meter(self._grid, faults, self._sign)
            values = {"p_kw": sum(phases_kw), "q_kvar": q_kvar, "hz": hz}
            for number, kw in enumerate(phases_kw, 1):
                values |= {f"p{number}_kw": kw, f"v{number}_volts": volts}
            self._show(meter, {} if blank else values, faults)
        if (converter := self._converter) and self._map.converter:
            battery_kw = self._instrument.power(converter.battery_kw, faults)
            values = {
                "p_kw": self._instrument.power(converter.p_kw, faults),
                "q_kvar": self._instrument.reactive(converter.q_kvar, faults),
                "v_volts": self._grid.terminal_volts,
                "battery_kw": abs(battery_kw) if faults.unsigned_battery_power else battery_kw,
                "soc": converter.soc,
            }
            if not faults.blank_states:
                values |= {"asleep": converter.asleep, "charging": battery_kw < 0}
            self._show(self._map.converter, {} if blank else values, faults)

    def orders(self) -> Orders:
        device = self._map
        limit_kw, battery_kw = self._ordered(device.limit), self._ordered(device.battery_power)
        return Orders(
            limit_kw=math.inf if limit_kw is None else limit_kw,
            battery_low_kw=-math.inf if battery_kw is None else battery_kw,
            battery_high_kw=math.inf if battery_kw is None else battery_kw,
            q_kvar=self._ordered(device.reactive),
        )

    def advance(self, dt_s: float, faults: Faults) -> bool:
        self._left_s = {control: left_s - dt_s for control, left_s in self._left_s.items()}
        lapsed = [control for control, left_s in self._left_s.items() if left_s <= 1e-9]
        for control in lapsed:
            del self._left_s[control]
            if control.fallback:
                self._words |= control.setpoint.encode(control.fallback.decode(self._words) or 0.0)
                continue
            self._lapsed.add(control)
            if control.enable and not faults.stale_enable:
                self._words |= control.enable.encode(control.off)
        self.next_lapse_s = min(self._left_s.values(), default=math.inf)
        return bool(lapsed)

    def reset(self) -> None:
        self._left_s, self._lapsed, self.next_lapse_s = {}, set(self._controls), math.inf
        for control in self._controls:
            for register in control.registers:
                self._words |= register.encode(control.off if register == control.enable else 0)
        if self._converter and (limit := self._map.limit):
            installer_kw = getattr(self._converter.spec, "installer_limit_kw", None)
            limit_kw = self._converter.spec.rated_kw if installer_kw is None else installer_kw
            self._words |= limit.setpoint.encode(limit_kw / (limit.base or 1))
            if installer_kw is not None:
                self._lapsed.discard(limit)
                self._words |= limit.enable.encode(limit.on) if limit.enable else {}

    def _ordered(self, control: Control | None) -> float | None:
        """The kW or kvar that a control asks for, or None while it is off."""
        if control is None or control not in self._controls or control in self._lapsed:
            return None
        switches = [*control.setup, *([(control.enable, control.on)] if control.enable else [])]
        if any(register.decode(self._words) != value for register, value in switches):
            return None
        value = (control.setpoint.decode(self._words) or 0.0) * (control.base or 0.0)
        if selector := control.selector:
            signs = {selector.positive: 1, selector.negative: -1}
            return value * signs.get(int(selector.register.decode(self._words) or 0), 0)
        return value

    def _show(self, measurements: Measurements, values: Mapping[str, float], faults: Faults) -> None:
        for name, register in measurements.registers.items():
            value = values.get(name, 0.0)
            if register.bit is not None:
                value = (int(value) << register.bit) * register.scale
            elif register.true_for is not None:
                value = min(register.true_for, default=0) if value else max(register.true_for, default=0) + 1
            self._words |= register.encode(value)
            if faults.sentinel_floats and register.kind == "float32":
                self._words |= dict(zip(register.locations, SENTINEL_FLOAT, strict=True))


def _ratings(converter: Converter | None) -> dict[str, float]:
    if converter is None:
        return {}
    ratings = {
        "rated_kw": converter.spec.rated_kw,
        "inject_kvar": converter.max_kvar,
        "absorb_kvar": converter.max_kvar,
    }
    if storage := converter.storage:
        ratings |= {
            "charge_kw": storage.power_kw,
            "discharge_kw": storage.power_kw,
            "capacity_kwh": storage.capacity_kwh,
        }
    return ratings
