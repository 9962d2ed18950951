"""What the control loop sees of any device. Export, injection and discharge are positive."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

Condition = Literal["starting", "unreachable", "busy", "asleep", "garbled", "refused", "unsupported", "worn"]
Table = Literal["holding", "input"]

# What a device does once the gateway stops writing: go to the safe limit that it was given, keep its last
# command, drop it (full output, or a battery's own programme), or something that it does not disclose.
OnSilence = Literal["fallback", "hold", "release", "unknown"]


class DeviceError(Exception):
    """A device could not be read or commanded. The driver recovers by itself, so keep calling it."""

    def __init__(self, condition: Condition, detail: str, code: int | None = None) -> None:
        super().__init__(condition, detail, code)
        self.condition, self.detail = condition, detail
        self.code = code  # The Modbus exception code, if the device sent one.

    def __str__(self) -> str:
        return f"{self.condition}: {self.detail}"


_EXCEPTIONS: dict[int, tuple[Condition, str]] = {
    1: ("refused", "illegal function"),
    2: ("refused", "illegal address"),
    3: ("refused", "illegal value"),
    4: ("refused", "device failure"),
    5: ("busy", "still working"),
    6: ("busy", "device busy"),
    10: ("unreachable", "no path to this unit number"),
    11: ("unreachable", "no answer from this unit number"),
}


def refusal(code: int) -> DeviceError:
    """The error for a Modbus exception reply."""
    condition, meaning = _EXCEPTIONS.get(code, ("refused", "unknown"))
    return DeviceError(condition, f"Modbus exception {code}, {meaning}", code)


@dataclass(frozen=True, slots=True)
class MeterReading:
    p_kw: float
    q_kvar: float | None = None
    v_volts: float | None = None  # The mean over the phases.
    phases_kw: tuple[float, ...] = ()  # Empty unless every phase is measured.
    phases_volts: tuple[float, ...] = ()
    fingerprint: int = 0  # Of every word read. It stays the same while a meter is frozen.


@dataclass(frozen=True, slots=True)
class InverterAbilities:
    rated_kw: float
    rated_kva: float
    ceiling_kw: float  # The rating, or the installer's limit. A hybrid's PV and battery share it.
    can_limit: bool = True
    max_inject_kvar: float = 0.0  # Both are zero without reactive control.
    max_absorb_kvar: float = 0.0
    step_kw: float = 0.0  # The limit's resolution. Limits are rounded down to it.
    phases: int = 1
    on_silence: OnSilence = "unknown"


@dataclass(frozen=True, slots=True)
class InverterReading:
    p_kw: float  # Of a hybrid, the PV's part alone.
    q_kvar: float | None
    abilities: InverterAbilities
    limit_kw: float | None = None  # What the device was last told, after rounding and the write budget.
    asleep: bool = False
    obedient: bool = True  # False once measured power has stayed above the limit.
    q_obedient: bool = True
    short_of_writes: bool = False  # Its setpoints wear its flash, and it has none to spare for leases.


@dataclass(frozen=True, slots=True)
class BatteryAbilities:
    max_charge_kw: float
    max_discharge_kw: float
    rated_kva: float
    capacity_kwh: float | None
    can_command: bool = True
    min_soc: float = 0.0
    max_inject_kvar: float = 0.0  # Zero in a hybrid, whose inverter takes the reactive command.
    max_absorb_kvar: float = 0.0
    phases: int = 1
    on_silence: OnSilence = "unknown"


@dataclass(frozen=True, slots=True)
class BatteryReading:
    p_kw: float
    q_kvar: float | None
    soc: float | None  # From 0 to 1.
    abilities: BatteryAbilities
    full: bool = False
    empty: bool = False
    obedient: bool = True  # False once measured power has stayed away from the command without cause.
    q_obedient: bool = True
    short_of_writes: bool = False

    @property
    def stored_kwh(self) -> float | None:
        capacity_kwh = self.abilities.capacity_kwh
        return None if self.soc is None or capacity_kwh is None else self.soc * capacity_kwh


class Meter(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def signs(self) -> tuple[str, str]:
        """Which of import and export the meter is taken to count as positive, for P and for Q."""

    def read(self) -> MeterReading: ...


class Inverter(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def abilities(self) -> InverterAbilities | None:
        """As last seen, even in an earlier run. None for a device that has never answered."""

    def read(self) -> InverterReading: ...

    def command(self, limit_kw: float, q_kvar: float | None = None, safe_kw: float = 0.0) -> float | None:
        """Limit PV power and set reactive power, or with None leave that to the device.

        Call it every cycle. `safe_kw` is the limit for the device to take if the gateway falls silent.
        Gives the limit that is now in force, or None if none of ours is.
        """

    def park(self, safe_kw: float) -> None:
        """Before a clean stop: leave `safe_kw` in force, and hand back reactive control."""

    def restore(self) -> None:
        """After a test: put back the limit that was in force before it, and hand back reactive control."""


class Battery(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def abilities(self) -> BatteryAbilities | None:
        """As last seen. None until the device has answered."""

    @property
    def hybrid_of(self) -> str | None:
        """The name of the inverter whose AC limit this battery shares."""

    def read(self) -> BatteryReading: ...

    def command(self, p_kw: float, q_kvar: float | None = None) -> float | None:
        """Discharge at `p_kw`, or charge if it is negative. Gives the power that is now in force.

        Call it every cycle, before commanding the inverters.
        """

    def release(self) -> None:
        """Hand the battery back to its own programme."""


class Transport(Protocol):
    """Modbus registers behind one socket or serial port. Every failure is a `DeviceError`."""

    def read(self, unit: int, table: Table, address: int, count: int) -> Sequence[int]: ...

    def write(self, unit: int, address: int, words: Sequence[int], function: int) -> None:
        """Write holding registers with function code 6 (one word) or 16."""

    def close(self) -> None: ...
