"""A simulated home: its load, its devices, and the power at its connection point."""

import math
import random
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from gridfence_edge.devices import DeviceSettings, Transport
from gridfence_edge.devices.profile import load_profile
from gridfence_edge.devices.settings import SUNSPEC
from gridfence_shared.errors import InputError
from gridfence_simulators.devices.device import Device, Silence
from gridfence_simulators.devices.face import Face, Instrument, Refusal
from gridfence_simulators.devices.image import ImageFace
from gridfence_simulators.devices.memory_link import MemoryLink
from gridfence_simulators.devices.physics import Converter, Surroundings
from gridfence_simulators.devices.profile_face import ProfileFace
from gridfence_simulators.devices.specs import (
    BatterySpec,
    ConverterSpec,
    DeviceSpec,
    HomeSpec,
    ImageSpec,
    InverterSpec,
    MeterSpec,
)
from gridfence_simulators.devices.sunspec_bank import SunSpecFace
from gridfence_simulators.devices.sunspec_converter import SunSpecConverter
from gridfence_simulators.devices.sunspec_meter import SunSpecMeter

_HOUR_S = 3600
_PATIENT_TIMEOUT_S = 5.0  # A server in the same process answers late when the machine is busy.


class Home(Surroundings):
    """Set `sun`, `load_kw`, `load_kvar`, `load_shares` and `volts` from outside, and call `step`."""

    def __init__(self, spec: HomeSpec) -> None:
        super().__init__(spec.sun, spec.load_kw, spec.load_kvar, spec.volts)
        self.spec = spec
        self.load_shares: Sequence[float] = (1.0,) * spec.phases
        self.time_s = 0.0
        self.exported_kwh = self.imported_kwh = 0.0  # From the mean power of each step.
        self.mean_p_kw, self.mean_q_kvar = -spec.load_kw, -spec.load_kvar  # Over the last step.
        self.devices: dict[str, Device] = {}
        self._lock = threading.RLock()
        self._converters: list[Converter] = []
        self._units: dict[int, list[Device]] = {}
        self._specs: dict[str, DeviceSpec] = {}
        for name, unit, device_spec in _numbered(spec):
            if name in self.devices:
                raise InputError(name, "two devices have this name", "Give each its own.")
            self.devices[name], self._specs[name] = self._add(name, unit, device_spec), device_spec
        self._all = [device for devices in self._units.values() for device in devices]

    @property
    def p_kw(self) -> float:
        return self.pv_kw + self.battery_kw - self.load_kw

    @property
    def q_kvar(self) -> float:
        return sum(converter.q_kvar for converter in self._converters) - self.load_kvar

    @property
    def terminal_volts(self) -> float:
        """At the connection point, to first order: ΔV = (R P + X Q) / V on each phase."""
        spec = self.spec
        if not (self.volts and (spec.source_r_ohm or spec.source_x_ohm)):
            return self.volts
        rise = spec.source_r_ohm * self.p_kw + spec.source_x_ohm * self.q_kvar
        return self.volts + 1000 * rise / spec.phases / self.volts

    @property
    def phase_loads_kw(self) -> tuple[float, ...]:
        whole = sum(self.load_shares)
        return tuple(self.load_kw * share / whole for share in self.load_shares)

    @property
    def phases_kw(self) -> tuple[float, ...]:
        phases_kw = [-kw for kw in self.phase_loads_kw]
        for converter in self._converters:
            phase = converter.spec.phase
            fed = ["ABC".index(phase)] if phase else range(len(phases_kw))
            for number in fed:
                phases_kw[number] += converter.p_kw / len(fed)
        return tuple(phases_kw)

    @property
    def pv_kw(self) -> float:
        return sum(converter.pv_kw for converter in self._converters)

    @property
    def available_kw(self) -> float:
        return sum(converter.available_kw for converter in self._converters)

    @property
    def battery_kw(self) -> float:
        return sum(converter.battery_kw for converter in self._converters)

    @property
    def stored_kwh(self) -> float:
        return sum(converter.stored_kwh for converter in self._converters)

    @property
    def curtailed_kwh(self) -> float:
        return sum(converter.curtailed_kwh for converter in self._converters)

    def step(self, dt_s: float) -> None:
        """Run for `dt_s`, stopping wherever a reversion timer runs out."""
        if not 0 < dt_s < math.inf:
            raise ValueError(f"a step must be a positive number of seconds, not {dt_s}")
        with self._lock:
            start_kwh, start_kvarh = self._totals()
            left_s = dt_s
            while left_s > 0:
                part_s = min([left_s, *(device.face.next_lapse_s for device in self._all)])
                self._run(part_s)
                left_s -= part_s
            end_kwh, end_kvarh = self._totals()
            self.time_s += dt_s
            self.mean_p_kw = (end_kwh - start_kwh) * _HOUR_S / dt_s - self.load_kw
            self.mean_q_kvar = (end_kvarh - start_kvarh) * _HOUR_S / dt_s - self.load_kvar
            self.exported_kwh += max(self.mean_p_kw, 0) * dt_s / _HOUR_S
            self.imported_kwh += max(-self.mean_p_kw, 0) * dt_s / _HOUR_S

    def route(self, unit: int, address: int) -> Device:
        """The device that answers for `address`, or what a request for an unknown unit gets."""
        if unit not in self._units:
            raise Silence if self.spec.wrong_unit == "silence" else Refusal(self.spec.wrong_unit)
        first, *chained = self._units[unit]
        return next((device for device in chained if address >= device.face.base_address), first)

    def connect(self, settings: DeviceSettings) -> Transport:
        """For `open_devices`: the same registers with no socket."""
        return MemoryLink(self.route, settings.timeout_s)

    def settings(self, **address: object) -> dict[str, Any]:
        """The `meter`, `inverter` and `battery` tables of a site file for this home, served at `address`."""
        tables: dict[str, Any] = {"inverter": [], "battery": []}
        for name, spec in self._specs.items():
            if not isinstance(spec, MeterSpec | ConverterSpec):
                continue
            table = {"name": name, **(address or {"host": "simulated"}), "unit": self.devices[name].unit}
            table |= {"profile": spec.profile, "timeout_s": _PATIENT_TIMEOUT_S}
            if spec.base_address != 40000:
                table["base_address"] = spec.base_address
            if isinstance(spec, MeterSpec):
                tables["meter"] = table | ({"positive": spec.positive} if spec.positive else {})
                continue
            table |= {"phase": spec.phase} if spec.phase else {}
            tables["inverter" if isinstance(spec, InverterSpec) else "battery"].append(table)
            if isinstance(spec, InverterSpec) and spec.storage:
                tables["battery"].append(table | {"name": f"{name}-battery"})
        return tables

    def _run(self, dt_s: float) -> None:
        shortfall_kw = self.load_kw
        if any(converter.storage for converter in self._converters):
            shortfall_kw -= sum(
                c.available_kw if c.storage else min(c.available_kw, c.limit_kw) for c in self._converters
            )
        for converter in self._converters:
            converter.step(dt_s, shortfall_kw)
            shortfall_kw -= converter.battery_kw
        for device in self._all:
            device.advance(dt_s)

    def _totals(self) -> tuple[float, float]:
        return sum(c.ac_kwh for c in self._converters), sum(c.kvarh for c in self._converters)

    def _add(self, name: str, unit: int, spec: DeviceSpec) -> Device:
        host = self._units.get(unit, [None])[0]
        if host:
            host_profile = getattr(self._specs[host.name], "profile", None)
            if not (isinstance(spec, MeterSpec) and host.converter and spec.profile == host_profile):
                mend = "Only a meter can share a unit, with an inverter or battery of the same profile."
                raise InputError(name, f"{host.name} already has unit {unit}", mend)
            if spec.profile != SUNSPEC:  # Its registers are among those that the host already serves.
                return host
        converter = None
        if isinstance(spec, InverterSpec | BatterySpec):
            if "ABC".index(spec.phase or "A") >= self.spec.phases:
                raise InputError(name, f"the home has no phase {spec.phase}", "Set phases = 3.")
            converter = Converter(spec, self)
            self._converters.append(converter)
        rng = random.Random(f"{self.spec.seed} {name}")
        face = self._face(name, unit, spec, converter, rng, host.face if host else None)
        device = Device(
            name, unit, face, converter, spec.faults, rng, self._lock, lambda: self.available_kw <= 0
        )
        self._units.setdefault(unit, []).append(device)
        return device

    def _face(
        self,
        name: str,
        unit: int,
        spec: DeviceSpec,
        converter: Converter | None,
        rng: random.Random,
        host: Face | None,
    ) -> Face:
        if isinstance(spec, ImageSpec):
            return ImageFace(spec.file)
        assert isinstance(spec, MeterSpec | ConverterSpec)
        instrument = Instrument(spec.noise_kw, rng)
        if profile := load_profile(spec.profile):
            role = {MeterSpec: "meter", InverterSpec: "inverter", BatterySpec: "battery"}[type(spec)]
            if getattr(profile, role) is None:
                raise InputError(
                    name, f"profile {spec.profile} has no [{role}] table", "Name another profile."
                )
            return ProfileFace(profile, self, instrument, converter, getattr(spec, "positive", None))
        if isinstance(spec, MeterSpec):
            return SunSpecMeter(spec, unit, self, instrument, host if isinstance(host, SunSpecFace) else None)
        assert converter is not None
        return SunSpecConverter(converter, unit, 1 if spec.phase else self.spec.phases, self, instrument)


def _numbered(home: HomeSpec) -> Iterator[tuple[str, int, DeviceSpec]]:
    """Each device with its name and unit, the meter last. By default it is 2, and the rest 1, 3, 4..."""
    kinds = {"image": home.image, "inverter": home.inverter, "battery": home.battery}
    named: list[tuple[str, DeviceSpec]] = [
        (spec.name or f"{kind}{number}", spec)
        for kind, specs in kinds.items()
        for number, spec in enumerate(specs, 1)
    ]
    taken = {spec.unit for _, spec in named}
    meter_unit = home.meter and (home.meter.unit or next(unit for unit in range(2, 256) if unit not in taken))
    free = (unit for unit in range(1, 248) if unit not in taken and unit != meter_unit)
    for name, spec in named:
        if (unit := spec.unit or next(free, None)) is None:
            raise InputError(name, "no unit number is left for it", "Simulate fewer devices in one home.")
        yield name, unit, spec
    if home.meter and meter_unit:
        yield home.meter.name or "meter", meter_unit, home.meter
