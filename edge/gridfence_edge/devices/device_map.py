"""A device as data. SunSpec discovery and TOML profiles both yield this, and so share the drivers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridfence_edge.devices.registers import Register
from gridfence_edge.devices.settings import Direction, EnablePolicy

Setting = tuple[Register, float]


@dataclass(frozen=True)
class Identity:
    manufacturer: str = ""
    model: str = ""
    firmware: str = ""
    serial_number: str = ""

    def __str__(self) -> str:
        details = [
            f"{label} {text}"
            for label, text in (("firmware", self.firmware), ("serial", self.serial_number))
            if text
        ]
        return ", ".join([f"{self.manufacturer} {self.model}".strip() or "unnamed", *details])


@dataclass(frozen=True, eq=False)
class Measurements:
    """Registers that are read together, by the name of their quantity.

    Meters: p_kw, q_kvar, hz, v_volts, and per phase p1_kw to p3_kw and v1_volts to v3_volts.
    Converters: AC p_kw, q_kvar and v_volts; the flags asleep, faulted, full, empty and charging; soc;
    and the battery's own power as battery_kw, or as charge_kw and discharge_kw.
    """

    registers: Mapping[str, Register]
    phases: int = 1
    guards: tuple[Setting, ...] = ()  # Registers that hold these values unless the map has moved.


@dataclass(frozen=True)
class Ratings:
    """None where the device does not say."""

    rated_kw: float | None = None
    rated_kva: float | None = None
    inject_kvar: float | None = None
    absorb_kvar: float | None = None
    charge_kw: float | None = None
    discharge_kw: float | None = None
    capacity_kwh: float | None = None
    min_soc: float | None = None


@dataclass(frozen=True)
class Selector:
    """A register that gives the direction of a setpoint that has no sign."""

    register: Register
    positive: int
    negative: int
    zero: int


@dataclass(frozen=True)
class Control:
    """The registers behind one command: a power limit, a power setpoint or a reactive setpoint."""

    source: str  # For people, such as "model 123".
    setpoint: Register
    base: float | None = 1.0  # The kW or kvar of a setpoint of 1. None for a share of an unknown rating.
    negative_base: float | None = None  # Where that differs below zero.
    live_base: Register | None = None  # Where the device states a base that moves.
    mirror: Register | None = None  # Takes the negated setpoint.
    selector: Selector | None = None
    enable: Register | None = None
    on: int = 1
    off: int = 0
    timer: Register | None = None
    fallback: Register | None = None  # The setpoint once the timer runs out,
    fallback_enable: Register | None = None  # and whether the control then stays on.
    reverts_unasked: bool = False  # It takes up the fallback with no such flag.
    setup: tuple[Setting, ...] = ()  # Modes that the setpoint relies on.
    borrowed: tuple[Setting, ...] = ()  # The same, but put back as they were on release.
    grid_charging: Register | None = None
    guards: tuple[Setting, ...] = ()  # Registers that hold these values unless the map has changed.
    repeatable: frozenset[int] | None = None  # Addresses that do not wear flash. None: the setpoints.

    @property
    def registers(self) -> list[Register]:
        settings = [*self.setup, *self.borrowed, *self.guards]
        optional = (self.mirror, self.enable, self.timer, self.fallback, self.fallback_enable)
        others = (self.live_base, self.grid_charging, self.selector.register if self.selector else None)
        return [self.setpoint, *filter(None, optional + others), *(register for register, _ in settings)]


@dataclass(frozen=True)
class DeviceMap:
    identity: Identity
    models: tuple[int, ...] = ()
    meters: tuple[Measurements, ...] = ()
    meter_positive: Direction = "import"
    converter: Measurements | None = None
    ratings: Ratings = field(default_factory=Ratings)
    has_battery: bool = False
    limit: Control | None = None
    reactive: Control | None = None
    battery_power: Control | None = None
    ac_power: Control | None = None  # Of the whole converter, so of a hybrid's PV and battery together.
    write_function: int | None = None
    enable: EnablePolicy = "once"
