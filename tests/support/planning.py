"""Synthetic homes for the planning tests, and a check of a plan that uses only its JSON."""

import json
import math
from datetime import UTC, datetime, timedelta
from itertools import pairwise, product

import numpy as np

from gridfence_edge.planning import Forecast, Horizon, System
from gridfence_edge.planning.planner import as_plan
from gridfence_shared.messages import Envelope, Schedule, Span
from gridfence_shared.polygon import Polygon

MIDNIGHT = datetime(2026, 1, 14, 14, tzinfo=UTC)
"""In standard time at Sydney and Brisbane."""
HALF_HOUR = timedelta(minutes=30)
HOME = System(pv_kw=6.6, battery_kw=5, battery_kwh=10, initial_kwh=5)
WIDE = Polygon.box(-20, 20, -20, 20)
SLANTED = Polygon.hull([(-8, -3), (3, -3), (1, 2), (-8, 2)])


def sun_at(hour):
    return 0.8 * np.clip(np.sin((np.asarray(hour) % 24 - 6) / 12 * np.pi), 0, 1).round(9)


def demand_at(hour):
    return 0.4 + 1.2 * np.exp(-((np.asarray(hour) % 24 - 19) ** 2) / 6)


def hours_of(count, days=1):
    return (np.arange(count * days) + 0.5) * 24 / count


def day(count=24, *, buy=0.3, sell=0.06, polygon=WIDE, uncertainty=0.3):
    hours = hours_of(count)
    forecast = Forecast.around(sun_at(hours), demand_at(hours), 0.3 * demand_at(hours), uncertainty)
    return Horizon.of(24 / count, forecast, buy, sell, [polygon] * count)


def plan_of(operation):
    edges = [MIDNIGHT + timedelta(hours=float(hour)) for hour in np.cumsum([0, *operation.horizon.hours])]
    return as_plan("home", [Span(start=a, end=b) for a, b in pairwise(edges)], operation)


def schedule(polygon=WIDE, *, start=MIDNIGHT, count=48, step=HALF_HOUR, site="home"):
    envelopes = (
        Envelope(start=start + n * step, end=start + (n + 1) * step, vertices=polygon.vertices)
        for n in range(count)
    )
    return Schedule(site=site, issued_at=start, envelopes=tuple(envelopes))


def write_table(path, start, step=HALF_HOUR, **columns):
    rows = (
        ",".join([(start + n * step).isoformat(), *(f"{value:.5f}" for value in row)])
        for n, row in enumerate(zip(*columns.values(), strict=True))
    )
    path.write_text("\n".join([",".join(["timestamp", *columns]), *rows]) + "\n")
    return path


def write_history(folder, days=14, end=MIDNIGHT):
    """Days of varied weather and habits, and the TOML that names them."""
    random, hours = np.random.default_rng(1), hours_of(48, days)
    start = end - timedelta(days=days)
    write_table(
        folder / "demand.csv", start, demand_kw=demand_at(hours) * random.uniform(0.6, 1.4, len(hours))
    )
    write_table(
        folder / "solar.csv", start, pv_per_kw=sun_at(hours) * np.repeat(random.uniform(0.4, 1, days), 48)
    )
    return '[history]\ndemand = "demand.csv"\nsolar = "solar.csv"\n'


def corner_states(interval, system):
    """At each corner of the box: the five variables, the PV's output, and the connection point."""
    forecast = interval["forecast"]
    for sun, demand_kw in product(interval["box"]["pv_per_kw"], interval["box"]["demand_kw"]):
        state = {
            name: x + per_pv * sun + per_kw * demand_kw
            for name, (x, per_pv, per_kw) in interval["policy"].items()
        }
        state["pv_kw"] = system.pv_kw * (forecast["pv_per_kw"] + sun) - state["curtail_kw"]
        state["battery_kw"] = state["discharge_kw"] - state["charge_kw"]
        state["p_kw"] = state["pv_kw"] + state["battery_kw"] - forecast["demand_kw"] - demand_kw
        state["q_kvar"] = state["pv_kvar"] + state["battery_kvar"] - forecast["demand_kvar"]
        yield state


def assert_holds(plan, system, polygons, tolerance=2e-4):
    """Every device limit at every corner, stored energy on every path, and each polygon unless softened."""
    plan = plan if isinstance(plan, dict) else json.loads(plan.model_dump_json())
    least_kwh = most_kwh = start_kwh = system.starting_kwh
    for interval, polygon in zip(plan["intervals"], polygons, strict=True):
        hours = (
            datetime.fromisoformat(interval["end"]) - datetime.fromisoformat(interval["start"])
        ) / timedelta(hours=1)
        gains_kwh = []
        for state in corner_states(interval, system):
            assert (
                min(state[name] for name in ("curtail_kw", "pv_kw", "charge_kw", "discharge_kw")) > -tolerance
            )
            assert math.hypot(state["pv_kw"], state["pv_kvar"]) < system.pv_kva + tolerance
            assert math.hypot(state["battery_kw"], state["battery_kvar"]) < system.battery_kw + tolerance
            assert system.pv_reactive or state["pv_kvar"] == 0
            assert system.battery_reactive or state["battery_kvar"] == 0
            assert interval["softened"] or polygon.contains((state["p_kw"], state["q_kvar"]), 10 * tolerance)
            net_kw, efficiency = state["battery_kw"], system.efficiency
            gains_kwh.append(-hours * max(net_kw / efficiency, net_kw * efficiency))
            gains_kwh.append(hours * (state["charge_kw"] * efficiency - state["discharge_kw"] / efficiency))
        least_kwh, most_kwh = least_kwh + min(gains_kwh), most_kwh + max(gains_kwh)
        assert least_kwh > min(system.floor_kwh, start_kwh) - tolerance
        assert most_kwh < max(system.battery_kwh, start_kwh) + tolerance
