"""The drivers of a whole site."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gridfence_edge.devices.battery import BatteryDriver
from gridfence_edge.devices.converter import Converter
from gridfence_edge.devices.interface import Battery, Inverter, Meter, Transport
from gridfence_edge.devices.inverter import InverterDriver
from gridfence_edge.devices.meter import MeterDriver
from gridfence_edge.devices.profile import Profile, load_profile
from gridfence_edge.devices.record import Record
from gridfence_edge.devices.reversion import Reversion
from gridfence_edge.devices.settings import (
    BatterySettings,
    ControlledSettings,
    DeviceSettings,
    InverterSettings,
    MeterSettings,
)
from gridfence_edge.devices.unit import Unit
from gridfence_shared.clock import Clock
from gridfence_shared.errors import InputError

Connect = Callable[[DeviceSettings], Transport]

_METER_BACK_OFF_S = 2.0  # Generation is held down for as long as the meter is away.
_OTHER_BACK_OFF_S = 8.0
_LINK_KEYS = ("framing", "baudrate", "parity", "stopbits")


@dataclass(frozen=True)
class Devices:
    meter: Meter | None
    inverters: tuple[Inverter, ...]
    batteries: tuple[Battery, ...]
    transports: tuple[Transport, ...] = ()
    records: Mapping[str, Record] = field(default_factory=dict)
    """By name, for each device with an AC side of its own."""

    def close(self) -> None:
        for transport in self.transports:
            transport.close()


def open_devices(
    meter: MeterSettings | None,
    inverters: Sequence[InverterSettings],
    batteries: Sequence[BatterySettings],
    clock: Clock,
    *,
    state_dir: Path | None = None,
    cycle_s: float = 1.0,
    dry_run: bool = False,
    connect: Connect | None = None,
) -> Devices:
    """Make the drivers. No device is contacted until it is read, so a site can start at night."""
    named_inverters = [(s.name or f"inverter{number}", s) for number, s in enumerate(inverters, 1)]
    named_batteries = [(s.name or f"battery{number}", s) for number, s in enumerate(batteries, 1)]
    named_meter = [(meter.name or "meter", meter)] if meter else []
    profiles = _profiles({"meter": named_meter, "inverter": named_inverters, "battery": named_batteries})
    everything: list[tuple[str, DeviceSettings]] = [*named_meter, *named_inverters, *named_batteries]
    _check_names(everything)
    links = {
        link: (connect or _modbus(clock))(settings) for link, settings in _links(everything, profiles).items()
    }

    def unit(name: str, settings: DeviceSettings, back_off_s: float) -> Unit:
        return Unit(name, settings, profiles[settings.profile], links[settings.link], clock, back_off_s)

    converters: dict[str, Converter] = {}
    reversion = Reversion([*inverters, *batteries], cycle_s)

    def converter(name: str, settings: ControlledSettings) -> Converter:
        if settings.address not in converters:
            record = Record(state_dir / "devices" / f"{name}.json" if state_dir else None, read_only=dry_run)
            own = unit(name, settings, _OTHER_BACK_OFF_S)
            converters[settings.address] = Converter(own, settings, record, reversion, cycle_s, dry_run)
        return converters[settings.address]

    inverter_at = {settings.address: name for name, settings in named_inverters}
    battery_addresses = {settings.address for settings in batteries}
    devices = Devices(
        next((MeterDriver(unit(name, s, _METER_BACK_OFF_S), s) for name, s in named_meter), None),
        tuple(
            InverterDriver(converter(name, s), s, s.address in battery_addresses)
            for name, s in named_inverters
        ),
        tuple(
            BatteryDriver(name, converter(name, s), s, inverter_at.get(s.address))
            for name, s in named_batteries
        ),
        tuple(links.values()),
        {each.unit.name: each.record for each in converters.values()},
    )
    reversion.inverters = devices.inverters
    return devices


def _modbus(clock: Clock) -> Connect:
    from gridfence_edge.devices.transport import ModbusLink  # Reading a site file should not load pymodbus.

    return lambda settings: ModbusLink(settings, clock)


def _profiles(roles: Mapping[str, Sequence[tuple[str, DeviceSettings]]]) -> dict[str, Profile | None]:
    profiles: dict[str, Profile | None] = {}
    for role, named in roles.items():
        seen: dict[str, str] = {}
        for name, settings in named:
            profile = profiles[settings.profile] = load_profile(settings.profile)
            if profile and getattr(profile, role) is None:
                raise InputError(
                    name, f"profile {settings.profile} has no [{role}] table", "Name another profile."
                )
            if (other := seen.setdefault(settings.address, name)) != name:
                raise InputError(name, f"{other} is already at {settings.address}", "List each device once.")
    return profiles


def _check_names(named: Sequence[tuple[str, DeviceSettings]]) -> None:
    names = [name.lower() for name, _ in named]
    for name, _ in named:
        if names.count(name.lower()) > 1:
            raise InputError(name, "two devices have this name", "Give each its own.")


def _links(
    named: Sequence[tuple[str, DeviceSettings]], profiles: Mapping[str, Profile | None]
) -> dict[str, DeviceSettings]:
    sharing: dict[str, list[DeviceSettings]] = {}
    for name, settings in named:
        devices = sharing.setdefault(settings.link, [])
        devices.append(settings)
        for key in _LINK_KEYS:
            if getattr(settings, key) != getattr(devices[0], key):
                cause = f"its {key} differs from that of another device on {settings.link}"
                raise InputError(name, cause, "Devices that share a connection must agree.")
    return {
        link: link_settings(devices, [profiles[each.profile] for each in devices])
        for link, devices in sharing.items()
    }


def link_settings(devices: Sequence[DeviceSettings], profiles: Sequence[Profile | None]) -> DeviceSettings:
    """The settings of a socket or serial port: the most patient of those of the devices on it."""
    gaps_s = [
        profile.gap_s if profile and settings.gap_s is None else settings.gap_s or 0.0
        for settings, profile in zip(devices, profiles, strict=True)
    ]
    longest = {
        key: max(getattr(settings, key) for settings in devices) for key in ("timeout_s", "connect_wait_s")
    }
    return devices[0].model_copy(update=longest | {"gap_s": max(gaps_s)})
