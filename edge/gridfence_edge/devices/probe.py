"""Finding out what a device is and can do, without writing to it."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import TypeVar

from gridfence_edge.devices.battery import BatteryDriver
from gridfence_edge.devices.converter import Converter
from gridfence_edge.devices.device_map import DeviceMap
from gridfence_edge.devices.interface import (
    BatteryReading,
    DeviceError,
    InverterReading,
    MeterReading,
    Transport,
)
from gridfence_edge.devices.inverter import InverterDriver
from gridfence_edge.devices.meter import MeterDriver
from gridfence_edge.devices.patience import Wait, patiently
from gridfence_edge.devices.profile import load_profile
from gridfence_edge.devices.record import Record
from gridfence_edge.devices.reversion import Reversion
from gridfence_edge.devices.settings import BatterySettings, DeviceSettings, InverterSettings, MeterSettings
from gridfence_edge.devices.unit import Unit
from gridfence_shared.clock import Clock
from gridfence_shared.errors import InputError

T = TypeVar("T")
SettingsT = TypeVar("SettingsT", bound=DeviceSettings)

_TRIES = 2
_MENDS = {
    "unreachable": "Check the address, the unit (SMA uses 126, Fronius meters 200), the framing, "
    "and that Modbus is enabled on the device.",
    "asleep": "Some inverters answer only by day.",
    "busy": "Stop its other clients, or try a longer --gap.",
}


@dataclass
class Findings:
    settings: DeviceSettings
    device: DeviceMap
    p_kw: float | None = None  # In the device's own sign.
    meters: list[MeterReading | None] = field(default_factory=list)
    inverter: InverterReading | None = None
    battery: BatteryReading | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def has_inverter(self) -> bool:
        """A battery's own inverter does not count. One with PV shows it by its strings or by its profile."""
        registers = self.device.converter.registers if self.device.converter else {}
        has_pv = 160 in self.device.models or not self.device.models
        return "p_kw" in registers and (has_pv or not self.device.has_battery)


def probe(settings: DeviceSettings, transport: Transport, clock: Clock, wait: Wait) -> Findings:
    unit = Unit(
        settings.address, settings, load_profile(settings.profile), transport, clock, max_back_off_s=0
    )

    def discover() -> DeviceMap:
        with unit.attempt():
            return unit.map()

    def noting(part: str, read: Callable[[], T]) -> T | None:
        try:
            return patiently(read, wait, _TRIES, settings.timeout_s)
        except DeviceError as error:
            findings.notes.append(f"The {part} cannot be read: {error.detail}.")
            return None

    with closing(transport):
        try:
            findings = Findings(settings, patiently(discover, wait, _TRIES, settings.timeout_s))
        except DeviceError as error:
            raise InputError(settings.address, error.detail, _MENDS.get(error.condition, "")) from None
        device = findings.device
        # A meter's sign is left as it is, since only commissioning can tell which way it is wired.
        for index in range(1, len(device.meters) + 1):
            meter = MeterDriver(unit, _as(MeterSettings, settings, index=index, positive="export"))
            findings.meters.append(noting("meter", meter.read))
        inverter_settings = _as(InverterSettings, settings)
        converter = Converter(
            unit, inverter_settings, Record(None), Reversion((), 1.0), cycle_s=1.0, dry_run=True
        )
        if findings.has_inverter:
            findings.inverter = noting(
                "inverter", InverterDriver(converter, inverter_settings, device.has_battery).read
            )
        if device.has_battery:
            host = "inverter" if findings.has_inverter else None
            findings.battery = noting(
                "battery", BatteryDriver("battery", converter, _as(BatterySettings, settings), host).read
            )
    if device.converter:
        findings.p_kw = converter.sample.get("p_kw", converter.sample.get("battery_kw"))
    elif findings.meters and findings.meters[0]:
        findings.p_kw = findings.meters[0].p_kw
    findings.notes += _advice(findings)
    return findings


def _as(kind: type[SettingsT], settings: DeviceSettings, **more: object) -> SettingsT:
    return kind.model_validate(settings.model_dump() | more)


def _advice(findings: Findings) -> list[str]:
    device, inverter = findings.device, findings.inverter
    advice = {
        "It lists no meter, inverter or battery that Gridfence knows.": not (
            device.meters or device.converter
        ),
        "It is asleep, and may show more by day.": inverter and inverter.asleep,
        "It does not state its rating. Set rated_kw.": findings.has_inverter and not device.ratings.rated_kw,
        "Its power cannot be limited. Check that Modbus control is enabled on it.": findings.has_inverter
        and not device.limit,
        "It shows a limit of zero. Unless it generates regardless, set installer_limit_kw.": inverter
        and not inverter.abilities.ceiling_kw,
        "If it has PV as well, list it as an [[inverter]] too.": device.has_battery
        and not findings.has_inverter,
    }
    return [text for text, applies in advice.items() if applies]
