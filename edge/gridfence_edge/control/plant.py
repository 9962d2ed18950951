"""The devices that take commands, as the clamp sees them in one cycle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gridfence_shared.polygon import Point

Powers = Sequence[float]
"""Real power in kW for each unit of a plant, in order."""


@dataclass(frozen=True, slots=True)
class Unit:
    """A PV inverter or a battery. Generation and discharge are positive."""

    name: str
    is_battery: bool
    measured_kw: float
    low_kw: float
    high_kw: float
    """What the sun or the stored energy allows."""
    wish_kw: float
    """What the policy would like."""
    ceiling_kw: float
    """The AC power that the hardware and its installer allow."""
    rated_kva: float
    inject_kvar: float = 0.0
    absorb_kvar: float = 0.0
    phase: int | None = None
    """None where the power is spread over all phases."""
    partner: int | None = None
    """In a hybrid, the index of the unit that shares this one's AC limit."""
    lagging: bool = False
    """It has had a cycle to obey its last limit, and is still above it."""
    trusted: bool = False
    """A battery that can be taken at its word, with no need to see it move first."""

    @property
    def is_steered(self) -> bool:
        return bool(self.inject_kvar or self.absorb_kvar)


@dataclass(frozen=True, slots=True)
class Plant:
    units: tuple[Unit, ...]
    rest: Point = (0.0, 0.0)
    """Everything else behind the meter: minus the demand, plus any generation that takes no commands."""
    rest_phases_kw: tuple[float, ...] = ()
    """Given only where each phase is limited."""

    @property
    def is_steered(self) -> bool:
        """Whether reactive power can be set."""
        return any(unit.is_steered for unit in self.units)

    def ac_kw(self, index: int, powers: Powers) -> float:
        partner = self.units[index].partner
        return powers[index] + (0.0 if partner is None else powers[partner])

    def reactive_reach(self, powers: Powers) -> list[tuple[float, float]]:
        """Each unit's least and most reactive power at these real powers."""
        reach = []
        for index, unit in enumerate(self.units):
            spare_kvar = math.sqrt(max(unit.rated_kva**2 - self.ac_kw(index, powers) ** 2, 0.0))
            reach.append((-min(unit.absorb_kvar, spare_kvar), min(unit.inject_kvar, spare_kvar)))
        return reach

    def within_ac_limits(self, powers: Powers) -> list[float]:
        """`powers`, with what a hybrid cannot put out stored if possible, and otherwise curtailed."""
        fitted = list(powers)
        for index, unit in enumerate(self.units):
            if unit.partner is not None and not unit.is_battery:
                room_kw = max(unit.ceiling_kw - fitted[index], self.units[unit.partner].low_kw)
                fitted[unit.partner] = min(fitted[unit.partner], room_kw)
                fitted[index] = min(fitted[index], unit.ceiling_kw - fitted[unit.partner])
        return fitted


def within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
