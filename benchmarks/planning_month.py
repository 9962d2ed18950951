"""Ten homes run over a measured month under each way of controlling them.

python -m benchmarks.planning_month [--cases 1 2 3] [--homes 10] [--first-day 92] [--replan-hours 6]
"""

import argparse
import math
from typing import NamedTuple

import numpy as np

from benchmarks.planning_homes import SYSTEM, Room, days_from, history, measured, site
from gridfence_edge.control.clamp import clamp
from gridfence_edge.control.plant import Plant, Unit, within
from gridfence_edge.planning import plan_day, plan_envelopes
from gridfence_edge.planning.timeline import instant
from gridfence_edge.policy import Setpoints
from gridfence_shared.messages import Envelope

HOURS = 0.5
LEFT_OVER_PER_KWH = 0.10
"""What energy left in the battery is credited at, so that no method gains by ending empty."""


class Case(NamedTuple):
    tariff: str
    room: Room


class Method(NamedTuple):
    name: str
    clamped: bool
    coverage: float | None = None
    """Of the forecast's box, or None for no plan."""
    balanced: bool = False


CASES = (Case("flat", Room(7.0)), Case("time of use", Room()), Case("time of use", Room(import_kw=1.5)))
METHODS = (
    Method("Self-consumption", True),
    Method("Self-consumption", False),
    Method("Deterministic plan", False, 0.0),
    Method("Deterministic plan", True, 0.0),
    Method("Affine policy", False, 0.9),
    Method("Affine policy", True, 0.9),
    Method("Affine policy, balanced", True, 0.9, balanced=True),
    Method("Perfect foresight", False),
)


def replan(home, settings, room, now_s, stored_kwh):
    envelopes = [
        Envelope(start=instant(t), end=instant(t + 1800), vertices=room.at(t + 900).vertices)
        for t in now_s + 1800 * np.arange(48)
    ]
    return plan_envelopes(
        settings, envelopes, SYSTEM.model_copy(update={"initial_kwh": stored_kwh}), history(home)
    )


def wish(interval, balanced, sun, demand_kw, stored_kwh, reach_kw):
    available_kw = sun * SYSTEM.pv_kw
    if interval is None:
        return Setpoints(math.inf, 0.0, demand_kw - available_kw, 0.0)
    if balanced:
        return interval.setpoints(
            pv_per_kw=sun,
            available_kw=available_kw,
            demand_kw=demand_kw,
            stored_kwh=stored_kwh,
            battery_range_kw=reach_kw,
        )
    action = interval.action(sun, demand_kw)
    return Setpoints(available_kw - action.curtail_kw, action.pv_kvar, action.battery_kw, action.battery_kvar)


def obey(wanted, available_kw, reach_kw, rest, polygon):
    """The powers of PV and battery and the connection point, through the clamp if there is a `polygon`."""
    available_kw = min(available_kw, SYSTEM.pv_kva)
    pv_kw, battery_kw = within(wanted.pv_limit_kw, 0.0, available_kw), within(wanted.battery_kw, *reach_kw)
    kvar = wanted.pv_kvar + wanted.battery_kvar
    if polygon is None:
        return pv_kw, battery_kw, (rest[0] + pv_kw + battery_kw, rest[1] + kvar)
    units = (
        Unit("pv", False, pv_kw, 0.0, available_kw, pv_kw, *[SYSTEM.pv_kva] * 4),
        Unit("battery", True, battery_kw, *reach_kw, battery_kw, *[SYSTEM.battery_kw] * 4),
    )
    target = clamp(Plant(units, rest), polygon, (), kvar)
    return *target.powers_kw, target.point


def run(home, case, method, timeline, replan_steps):
    """Bill, curtailed kWh, half-hours outside the envelope, and the worst of them in kVA."""
    settings = site(case.tariff, forecast={"coverage": method.coverage or 0.0})
    came = measured(home, timeline, settings, room=case.room)
    if method.name == "Perfect foresight":
        best = plan_day(came, SYSTEM)
        return score(came, best.p_kw[:, 0], best.q_kvar[:, 0], best.curtail_kw[:, 0], best.stored_kwh[-1])
    flows, stored_kwh, efficiency, plan = [], SYSTEM.initial_kwh, SYSTEM.efficiency, None
    states = np.column_stack(
        (timeline.starts_s, came.forecast.pv_per_kw, came.forecast.demand_kw, came.forecast.demand_kvar)
    )
    for step, (now_s, sun, demand_kw, demand_kvar) in enumerate(states.tolist()):
        if method.coverage is not None and step % replan_steps == 0:
            plan = replan(home, settings, case.room, now_s, stored_kwh)
        room_kw = (SYSTEM.battery_kwh - stored_kwh) / efficiency / HOURS
        reach_kw = (-min(SYSTEM.battery_kw, room_kw), min(SYSTEM.battery_kw, stored_kwh * efficiency / HOURS))
        wanted = wish(
            plan and plan.interval_at(instant(now_s)), method.balanced, sun, demand_kw, stored_kwh, reach_kw
        )
        polygon = case.room.at(now_s + 900) if method.clamped else None
        pv_kw, battery_kw, point = obey(
            wanted, sun * SYSTEM.pv_kw, reach_kw, (-demand_kw, -demand_kvar), polygon
        )
        drawn_kwh = HOURS * max(battery_kw / efficiency, battery_kw * efficiency)
        stored_kwh = within(stored_kwh - drawn_kwh, 0.0, SYSTEM.battery_kwh)
        flows.append((*point, sun * SYSTEM.pv_kw - pv_kw))
    return score(came, *np.transpose(flows), stored_kwh)


def score(came, p_kw, q_kvar, curtailed_kw, stored_kwh):
    bill = came.bill(p_kw).sum() - LEFT_OVER_PER_KWH * (stored_kwh - SYSTEM.initial_kwh)
    excess_kva = came.excess_kva(p_kw, q_kvar)
    return bill, HOURS * curtailed_kw.sum(), (excess_kva > 0.01).sum(), excess_kva.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("homes", 10), ("first-day", 92), ("days", 31), ("replan-hours", 6)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--cases", type=int, nargs="+", default=range(1, len(CASES) + 1))
    options = parser.parse_args()
    timeline, replan_steps = days_from(options.first_day, options.days), 2 * options.replan_hours
    for case in (CASES[number - 1] for number in options.cases):
        print(f"\n{case.tariff}, {case.room}\n")
        print("| Control | Clamp | Bill | Curtailed kWh | Outside | Worst kVA | Homes worse off |")
        print("|---|---|---|---|---|---|---|")
        plain = None
        for method in METHODS:
            scores = [run(home, case, method, timeline, replan_steps) for home in range(options.homes)]
            bill, curtailed, outside, worst = np.transpose(scores)
            plain = bill if plain is None else plain
            print(
                f"| {method.name} | {'yes' if method.clamped else 'no'} | {bill.mean():.2f} "
                f"| {curtailed.mean():.1f} | {outside.sum():.0f} | {worst.max():.2f} "
                f"| {(bill > plain + 0.05).sum()} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
