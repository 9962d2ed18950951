"""The facts of one cycle, and the commands that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gridfence_edge.control.faults import Fault
from gridfence_edge.devices import BatteryReading, InverterReading, MeterReading


class Wiring(NamedTuple):
    """What the site file says of one inverter or battery."""

    phase: int | None = None
    hybrid_of: str | None = None


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Readings by device name. A device that did not answer is left out."""

    now_s: float
    meter: MeterReading | None
    inverters: Mapping[str, InverterReading] = field(default_factory=dict)
    batteries: Mapping[str, BatteryReading] = field(default_factory=dict)
    unseen_kw: float = 0.0
    """The most that the devices which are left out may be generating."""

    @property
    def converters(self) -> dict[str, InverterReading | BatteryReading]:
        return {**self.inverters, **self.batteries}


class Command(NamedTuple):
    p_kw: float
    """A battery's setpoint, or an inverter's limit."""
    q_kvar: float | None = None
    """None leaves reactive power to the device."""


@dataclass(frozen=True, slots=True)
class Decision:
    commands: Mapping[str, Command]
    export_limit_kw: float
    """The export that the site is held below, at its present reactive power."""
    demand_kw: float | None
    """With `demand_kvar`, known only while the meter and every device answer."""
    demand_kvar: float
    curtailed: bool
    excess_kw: float
    """How far export is, or out of our sight may be, above the limit in force."""
    faults: tuple[Fault, ...]
