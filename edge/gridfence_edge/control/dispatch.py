"""From the clamp's target to a command for each device.

An inverter takes a limit, not a setpoint. The limits never add up to more than the envelope has room for,
so nothing winds up under cloud, and returning sun cannot overshoot.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gridfence_edge.control.clamp import Target
from gridfence_edge.control.plant import Plant, Powers, Unit


class Budget(NamedTuple):
    """The units' powers, each times its weight, may add up to `room_kw`."""

    weights: Sequence[float]
    room_kw: float


def budgets(plant: Plant, export_kw: float, output_kw: float = math.inf) -> list[Budget]:
    """What keeps each limited phase to its share of `export_kw`, and last the budget of the whole site."""
    count = len(plant.rest_phases_kw)
    per_phase = [
        Budget([phase_share(unit.phase, phase, count) for unit in plant.units], export_kw / count - rest_kw)
        for phase, rest_kw in enumerate(plant.rest_phases_kw)
    ]
    return [*per_phase, Budget([1.0] * len(plant.units), min(export_kw - plant.rest[0], output_kw))]


def phase_share(unit_phase: int | None, phase: int, count: int) -> float:
    return 1 / count if unit_phase is None else float(unit_phase == phase)


def shed(powers: Powers, floors: Powers, budget: Budget) -> list[float]:
    """`powers`, each lowered by the same fraction of the way to its floor until the budget is met."""
    spare = [
        max(power - floor, 0.0) if weight else 0.0
        for power, floor, weight in zip(powers, floors, budget.weights, strict=True)
    ]
    excess_kw, spare_kw = _weighed(budget, powers) - budget.room_kw, _weighed(budget, spare)
    fraction = min(excess_kw / spare_kw, 1.0) if excess_kw > 0 and spare_kw > 0 else 0.0
    return [power - fraction * each for power, each in zip(powers, spare, strict=True)]


def share_reactive(plant: Plant, target: Target) -> list[float]:
    """The target's reactive power, shared in proportion to what each unit has spare."""
    needed_kvar = target.point[1] - plant.rest[1]
    spare = [high if needed_kvar > 0 else low for low, high in plant.reactive_reach(target.powers_kw)]
    total_kvar = sum(spare)
    return [each * min(needed_kvar / total_kvar, 1.0) if total_kvar else 0.0 for each in spare]


def real_commands(
    plant: Plant, target: Target, kvars: Sequence[float], limits: Sequence[Budget], pv_cap_kw: float
) -> list[float]:
    """A setpoint for each battery and a limit for each inverter. `pv_cap_kw` is the policy's own limit."""
    batteries = _battery_setpoints(plant, target, limits)
    powers = [
        _counted_kw(unit, setpoint_kw) if unit.is_battery else _widest_limit_kw(unit, batteries, kvar)
        for unit, setpoint_kw, kvar in zip(plant.units, batteries, kvars, strict=True)
    ]
    is_pv = [0.0 if unit.is_battery else 1.0 for unit in plant.units]
    needed_kw = _weighed(Budget(is_pv, 0.0), target.powers_kw)
    limits = [*limits, Budget(is_pv, max(pv_cap_kw, needed_kw))]
    powers = _curtail(plant, powers, limits, [unit.is_battery for unit in plant.units])

    # The others make up for an inverter that is slow or deaf. It keeps being told its own share.
    behind = [u.lagging and u.measured_kw > p for u, p in zip(plant.units, powers, strict=True)]
    if any(behind):
        actual = [
            u.measured_kw if late else p for u, p, late in zip(plant.units, powers, behind, strict=True)
        ]
        fixed = [u.is_battery or late for u, late in zip(plant.units, behind, strict=True)]
        covered = _curtail(plant, actual, limits, fixed)
        powers = list(map(min, powers, covered))
    return [b if u.is_battery else p for u, b, p in zip(plant.units, batteries, powers, strict=True)]


def _battery_setpoints(plant: Plant, target: Target, limits: Sequence[Budget]) -> list[float]:
    """The target's battery powers, less whatever the inverters have yet to give up."""
    pairs = list(zip(plant.units, target.powers_kw, strict=True))
    powers = [target_kw if unit.is_battery else unit.measured_kw for unit, target_kw in pairs]
    *per_phase, total = limits
    powers = shed(powers, [u.low_kw if u.is_battery else math.inf for u in plant.units], total)
    # One phase's excess is no reason to charge from the grid.
    surplus_kw = max(target.point[0], 0.0) / max(sum(unit.is_battery for unit in plant.units), 1)
    floors = [max(u.low_kw, target_kw - surplus_kw) if u.is_battery else math.inf for u, target_kw in pairs]
    for budget in per_phase:
        sunlit = [p if u.is_battery else u.wish_kw for u, p in zip(plant.units, powers, strict=True)]
        powers = shed(sunlit, floors, budget)
    return powers


def _counted_kw(battery: Unit, setpoint_kw: float) -> float:
    """Room that a battery is to make counts only once it is made. A hybrid enforces the sum by itself."""
    is_sure = battery.trusted or battery.partner is not None
    return setpoint_kw if is_sure else max(setpoint_kw, battery.measured_kw)


def _widest_limit_kw(inverter: Unit, batteries: Powers, kvar: float) -> float:
    ac_kw = min(inverter.ceiling_kw, math.sqrt(max(inverter.rated_kva**2 - kvar**2, 0.0)))
    return max(ac_kw - (0.0 if inverter.partner is None else batteries[inverter.partner]), 0.0)


def _curtail(plant: Plant, powers: Powers, limits: Sequence[Budget], fixed: Sequence[bool]) -> list[float]:
    """Take first the room that the sun is not using, and only then real output."""
    unused = [math.inf if stays else unit.high_kw for unit, stays in zip(plant.units, fixed, strict=True)]
    nothing = [math.inf if stays else 0.0 for stays in fixed]
    for budget in limits:
        if _weighed(budget, powers) > budget.room_kw:
            powers = shed(shed(powers, unused, budget), nothing, budget)
    return list(powers)


def _weighed(budget: Budget, powers: Powers) -> float:
    return sum(weight * power for weight, power in zip(budget.weights, powers, strict=True))
