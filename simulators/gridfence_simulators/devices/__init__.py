"""Simulated meters, inverters and batteries, in memory or on Modbus."""

from gridfence_simulators.devices.device import Device
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.home import Home
from gridfence_simulators.devices.server import DeviceServer
from gridfence_simulators.devices.specs import (
    BatterySpec,
    HomeSpec,
    ImageSpec,
    InverterSpec,
    MeterSpec,
    StorageSpec,
)

__all__ = [
    "BatterySpec",
    "Device",
    "DeviceServer",
    "Faults",
    "Home",
    "HomeSpec",
    "ImageSpec",
    "InverterSpec",
    "MeterSpec",
    "StorageSpec",
]
