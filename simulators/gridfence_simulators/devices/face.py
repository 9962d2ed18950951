"""The registers that a simulated device shows, and the instruments behind them."""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from gridfence_edge.devices.interface import Table
from gridfence_simulators.devices.faults import Faults
from gridfence_simulators.devices.physics import Orders

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, BUSY = 1, 2, 3, 4, 6
SENTINEL_FLOAT = (0xFF7F, 0xFFFF)


class Refusal(Exception):
    """A Modbus exception reply."""

    def __init__(self, code: int) -> None:
        self.code = code


class Face:
    """Registers that do nothing. Live devices override what they need."""

    base_address = 0
    next_lapse_s = math.inf  # Until the first reversion timer runs out.

    def read(self, table: Table, address: int, count: int, faults: Faults) -> list[int]:
        raise Refusal(ILLEGAL_ADDRESS)

    def write(self, address: int, words: Sequence[int], faults: Faults) -> None:
        raise Refusal(ILLEGAL_ADDRESS)

    def measure(self, faults: Faults, blank: bool) -> None:
        """Bring the measurements up to date, or with `blank` make them all zero."""

    def orders(self) -> Orders:
        return Orders()

    def advance(self, dt_s: float, faults: Faults) -> bool:
        """Run the reversion timers. True if one ran out."""
        return False

    def reset(self) -> None:
        """Lose every command, as after a power cut."""


class Grid(Protocol):
    """The connection point, as a meter sees it."""

    load_kvar: float
    exported_kwh: float
    imported_kwh: float

    @property
    def phases_kw(self) -> tuple[float, ...]: ...

    @property
    def phase_loads_kw(self) -> tuple[float, ...]: ...

    @property
    def q_kvar(self) -> float: ...

    @property
    def terminal_volts(self) -> float: ...


class MeterValues(NamedTuple):
    phases_kw: list[float]
    q_kvar: float
    volts: float
    hz: float


class Instrument:
    """Turns true values into readings."""

    def __init__(self, noise_kw: float, rng: random.Random) -> None:
        self._noise_kw = noise_kw
        self._rng = rng

    def power(self, true_kw: float, faults: Faults, parts: int = 1) -> float:
        """One of `parts` readings whose sum has the stated noise."""
        if faults.reads_zero:
            return 0.0
        noise_kw = self._rng.gauss(0, self._noise_kw / math.sqrt(parts)) if self._noise_kw else 0.0
        return (true_kw + noise_kw) * (-faults.gain if faults.reversed else faults.gain)

    def reactive(self, true_kvar: float, faults: Faults) -> float:
        return self.power(-true_kvar if faults.reversed_q else true_kvar, faults)

    def hz(self) -> float:
        """The frequency wanders, as it does on any grid, so a live meter never looks frozen."""
        return 49.95 + 0.1 * self._rng.random()

    def meter(self, grid: Grid, faults: Faults, sign: int) -> MeterValues:
        true_kw = [-kw for kw in grid.phase_loads_kw] if faults.in_load_path else grid.phases_kw
        q_kvar = -grid.load_kvar if faults.in_load_path else grid.q_kvar
        phases_kw = [sign * self.power(kw, faults, len(true_kw)) for kw in true_kw]
        return MeterValues(phases_kw, sign * self.reactive(q_kvar, faults), grid.terminal_volts, self.hz())
