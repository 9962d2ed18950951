"""Commissioning: a small step on each device, to confirm that it obeys and that the signs are right.

Each step is taken and then taken back, so that a drifting load or sun is not mistaken for a response.
Steps lower export and absorb reactive power wherever they can.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import TypeVar

from gridfence_edge.devices.interface import (
    Battery,
    BatteryReading,
    DeviceError,
    Inverter,
    InverterReading,
    MeterReading,
)
from gridfence_edge.devices.patience import Wait, patiently
from gridfence_edge.devices.settings import (
    ControlledSettings,
)
from gridfence_edge.devices.site import Devices
from gridfence_edge.devices.verdicts import (
    Change,
    Check,
    Result,
    judge_phase,
    judge_power,
    judge_reactive,
    judge_response,
)

log = logging.getLogger(__name__)

_POLL_S = 0.25
_SAMPLES = 3
_TRIES = 12
_LEAST_STEP = 0.3  # kW or kvar.

T = TypeVar("T")
Readings = dict[str, InverterReading | BatteryReading]
Values = dict[str, float]


class Commissioning:
    def __init__(
        self,
        devices: Devices,
        converters: Sequence[ControlledSettings],
        wait: Wait,
        step_share: float = 0.15,
        settle_s: float = 3.0,
    ) -> None:
        """`converters` are the settings of the inverters and then the batteries, as `devices` has them."""
        assert devices.meter is not None
        self._meter, self._records = devices.meter, devices.records
        self._inverters = {inverter.name: inverter for inverter in devices.inverters}
        self._batteries = {battery.name: battery for battery in devices.batteries}
        self._drivers: dict[str, Inverter | Battery] = {**self._inverters, **self._batteries}
        self._settings: dict[str, ControlledSettings] = dict(zip(self._drivers, converters, strict=True))
        self._wait, self._step_share, self._settle_s = wait, step_share, settle_s
        self._first: Readings = {}
        self._held_kw: Values = {}
        self._held_kvar: Values = {}

    def run(self, may_write: bool = True) -> list[Check]:
        checks = list(self._contact())
        if checks[0].result != "pass":
            return checks
        if not may_write:
            return [*checks, Check("site", "steps", "unsure", "none was taken, since this is a dry run")]
        try:
            for name, reading in self._first.items():
                log.info("Stepping %s", name)
                try:
                    checks += self._check_power(name, reading)
                    if not any(
                        (check.subject, check.result) == ("meter sign", "fail") for check in checks
                    ):  # Q follows P's sign.
                        checks += self._check_reactive(name, reading)
                except DeviceError as error:
                    checks.append(Check(name, "step", "fail", f"the step was cut short: {error.detail}"))
        finally:
            checks += self._restore()
        return checks

    def _contact(self) -> Iterator[Check]:
        readers: dict[str, Callable[[], MeterReading | InverterReading | BatteryReading]] = {
            self._meter.name: self._meter.read
        }
        for name, driver in self._drivers.items():
            readers[name] = driver.read
        for name, read in readers.items():
            try:
                reading = self._patiently(read)
            except DeviceError as error:
                yield Check(name, "contact", "fail", str(error))
                continue
            yield Check(name, "contact", "pass", f"it reads {reading.p_kw:+.2f} kW, export positive")
            if not isinstance(reading, MeterReading):
                self._first[name] = reading

    def _patiently(self, use: Callable[[], T]) -> T:
        return patiently(use, self._wait, _TRIES, _POLL_S)

    def _check_power(self, name: str, reading: InverterReading | BatteryReading) -> Iterator[Check]:
        start_kw, step_kw, hindrance = self._power_step(reading)
        if hindrance:
            yield Check(name, "power", *hindrance)
            return
        moved = self._step(self._held_kw, name, start_kw, step_kw)
        response = Check(name, "power", *judge_response(step_kw, moved[f"{name} kW"]))
        yield response
        if response.result != "pass":
            return
        devices, meter = moved["devices kW"], moved["meter kW"]
        load = min(
            moved["meter less devices kW"], moved["meter plus devices kW"], key=lambda change: change.drift
        )
        sign = Check(name, "meter sign", *judge_power(devices, meter, load, self._meter.signs[0]))
        yield sign
        phases = [moved[key] for key in ("phase 1", "phase 2", "phase 3") if key in moved]
        if sign.result == "pass" and len(phases) > 1 and reading.abilities.phases == 1:
            yield Check(name, "phase", *judge_phase(phases, self._settings[name].phase))

    def _power_step(
        self, reading: InverterReading | BatteryReading
    ) -> tuple[float, float, tuple[Result, str] | None]:
        """Where to start, how far to step, and what stands in the way if anything does."""
        if isinstance(reading, InverterReading):
            step_kw = -max(self._step_share * reading.abilities.rated_kw, _LEAST_STEP)
            if not reading.abilities.can_limit:
                return 0.0, 0.0, ("fail", "it has no power limit that can be set")
            if reading.p_kw < _LEAST_STEP:
                return (
                    0.0,
                    0.0,
                    ("unsure", "it is not generating. Try again in sun, with its limit above zero"),
                )
            return reading.p_kw, max(step_kw, -reading.p_kw), None
        abilities = reading.abilities
        if not abilities.can_command:
            return 0.0, 0.0, ("fail", "it has no power setpoint")
        step_kw = -max(self._step_share * abilities.max_charge_kw, _LEAST_STEP)
        start_kw = reading.p_kw
        no_room = start_kw + step_kw < (
            0.0 if reading.full or (reading.soc or 0) > 0.9 else -abilities.max_charge_kw
        )
        return start_kw, -step_kw if no_room else step_kw, None

    def _check_reactive(self, name: str, reading: InverterReading | BatteryReading) -> Iterator[Check]:
        abilities = reading.abilities
        if name in self._records:  # Its own settings may have been changed.
            self._records[name].update(own_kvar=(0.0, 0.0))
        if not abilities.max_absorb_kvar:
            yield Check(name, "reactive sign", "skipped", "it has no reactive control of its own")
            return
        if isinstance(reading, InverterReading) and reading.asleep:
            yield Check(name, "reactive sign", "unsure", "it is asleep. Try again in sun")
            return
        step_kvar = -min(max(self._step_share * abilities.rated_kva, _LEAST_STEP), abilities.max_absorb_kvar)
        # Power is held where the step cannot squeeze it, so that only Q moves the voltage.
        room_kw = (abilities.rated_kva**2 - step_kvar**2) ** 0.5
        self._held_kw[name] = min(reading.p_kw, room_kw)
        moved = self._step(self._held_kvar, name, 0.0, step_kvar)
        del self._held_kvar[name]
        if "meter kvar" not in moved:
            yield Check(name, "reactive sign", "unsure", "the meter does not measure reactive power")
            return
        signs = self._meter.signs[1], self._settings[name].reactive_positive
        result, detail = judge_reactive(step_kvar, moved["meter kvar"], moved.get("volts"), *signs)
        if result != "unsure":
            self._records[name].update(
                follows_reactive=result == "pass",
                reactive_kvar=(-abilities.max_absorb_kvar, abilities.max_inject_kvar),
            )
        yield Check(name, "reactive sign", result, detail)

    def _step(self, held: Values, name: str, start: float, step: float) -> dict[str, Change]:
        stages = []
        for value in (start, start + step, start):
            held[name] = value
            stages.append(self._settle())
        return {
            key: Change.of(*(stage[key] for stage in stages))
            for key in stages[0]
            if all(key in s for s in stages)
        }

    def _settle(self) -> Values:
        """Keep the commands up while the devices follow, then take the mean of a few readings."""
        samples = []
        for _ in range(max(round(self._settle_s / _POLL_S), 1) + _SAMPLES):
            self._patiently(self._command)
            self._wait(_POLL_S)
            samples.append(self._patiently(self._measure))
        last = samples[-_SAMPLES:]
        return {key: fmean(sample[key] for sample in last) for key in last[0] if all(key in s for s in last)}

    def _command(self) -> None:
        # Every battery is pinned, or one that balances the home by itself would hide the step from the meter.
        for name, battery in self._batteries.items():
            if name in self._first and battery.abilities and battery.abilities.can_command:
                battery.command(self._held_kw.get(name, self._first[name].p_kw), self._held_kvar.get(name))
        hosts = {battery.hybrid_of for name, battery in self._batteries.items() if name in self._held_kw}
        for name, inverter in self._inverters.items():
            if (
                name in self._first
                and (name in self._held_kw or name in hosts)
                and inverter.abilities
                and inverter.abilities.can_limit
            ):
                limit_kw = self._held_kw.get(name, self._first[name].p_kw)
                inverter.command(limit_kw, self._held_kvar.get(name), safe_kw=limit_kw)

    def _measure(self) -> Values:
        meter = self._meter.read()
        values = {f"{name} kW": self._drivers[name].read().p_kw for name in self._first}
        total_kw = sum(values.values())
        for name, battery in self._batteries.items():  # A hybrid's limit acts on its two parts together.
            if name in self._first and battery.hybrid_of in self._first:
                values[f"{battery.hybrid_of} kW"] += values[f"{name} kW"]
        values |= {"devices kW": total_kw, "meter kW": meter.p_kw}
        # Whichever way round the meter is, one of these two is the load alone.
        values |= {
            "meter less devices kW": meter.p_kw - total_kw,
            "meter plus devices kW": meter.p_kw + total_kw,
        }
        values |= {f"phase {number}": kw for number, kw in enumerate(meter.phases_kw, 1)}
        optional = {"meter kvar": meter.q_kvar, "volts": meter.v_volts}
        return values | {key: value for key, value in optional.items() if value is not None}

    def _restore(self) -> list[Check]:
        failures = []
        undo = {name: battery.release for name, battery in self._batteries.items()}
        undo |= {name: inverter.restore for name, inverter in self._inverters.items()}
        for name in filter(self._first.__contains__, undo):
            try:
                self._patiently(undo[name])
            except DeviceError as error:
                failures.append(
                    Check(name, "restore", "fail", f"it may still hold a test's command: {error.detail}")
                )
        return failures
