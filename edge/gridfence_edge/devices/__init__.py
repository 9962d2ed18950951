"""Drivers for meters, inverters and batteries on Modbus."""

from gridfence_edge.devices.interface import (
    Battery,
    BatteryAbilities,
    BatteryReading,
    DeviceError,
    Inverter,
    InverterAbilities,
    InverterReading,
    Meter,
    MeterReading,
    Transport,
)
from gridfence_edge.devices.settings import BatterySettings, DeviceSettings, InverterSettings, MeterSettings
from gridfence_edge.devices.site import Devices, open_devices

__all__ = [
    "Battery",
    "BatteryAbilities",
    "BatteryReading",
    "BatterySettings",
    "DeviceError",
    "DeviceSettings",
    "Devices",
    "Inverter",
    "InverterAbilities",
    "InverterReading",
    "InverterSettings",
    "Meter",
    "MeterReading",
    "MeterSettings",
    "Transport",
    "open_devices",
]
