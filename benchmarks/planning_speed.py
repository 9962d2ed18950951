"""The time of one plan once loaded, by each route to the solver, and the cost of rounding its binaries.

python -m benchmarks.planning_speed
"""

import statistics
import time
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.planning_homes import SYSTEM, days_from, history, measured, site
from gridfence_edge.planning import plan_day, plan_envelopes
from gridfence_edge.planning.day import solve_day, stored_energy_value
from gridfence_edge.planning.forecast import outlook
from gridfence_edge.planning.horizon import half_planes
from gridfence_edge.planning.reference import reference_cost
from gridfence_edge.planning.timeline import instant
from gridfence_shared.messages import Envelope
from gridfence_shared.polygon import Polygon

SUMMER_DAY = 197
SHAPES = {
    "export limit": Polygon.box(-14, 1.5, -5, 5),
    "ten sides": Polygon.hull(
        [(-4, -1), (-3, -2.5), (0, -3), (2.5, -3), (3, -2), (2.4, 0), (1.2, 2), (0, 3), (-3, 2.5), (-4.2, 1)]
    ),
}


def median_s(function, repeats):
    function()
    times_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        function()
        times_s.append(time.perf_counter() - began_s)
    return statistics.median(times_s)


def expected(home, timeline, polygon):
    forecast = outlook(timeline, site(), [history(home)]).forecast
    planes = half_planes([polygon] * len(timeline.starts_s))
    return replace(measured(home, timeline, site()), forecast=forecast, planes=planes)


def timings():
    print("| Intervals | Envelope | Whole plan s | Through CVXPY s | Direct s | Reference form s |")
    print("|---|---|---|---|---|---|")
    for step_s in (1800, 300):
        timeline = days_from(SUMMER_DAY, 1, step_s)
        for name, polygon in SHAPES.items():
            envelopes = [
                Envelope(start=instant(t), end=instant(t + step_s), vertices=polygon.vertices)
                for t in timeline.starts_s
            ]
            horizon = expected(0, timeline, polygon)
            whole_s = median_s(partial(plan_envelopes, site(), envelopes, SYSTEM, history(0)), 5)
            cvxpy_s, direct_s = (
                median_s(partial(plan_day, horizon, SYSTEM, direct=d), 5) for d in (False, True)
            )
            reference_s = median_s(partial(reference_cost, horizon, SYSTEM), 1)
            times = " | ".join(f"{time_s:.3f}" for time_s in (whole_s, cvxpy_s, direct_s, reference_s))
            print(f"| {len(envelopes)} | {name} | {times} |", flush=True)


def rounding_gaps():
    """The relaxation bounds the exact optimum from below, so a plan's distance from it bounds its loss."""
    gaps = []
    for home in range(30):
        horizon = expected(home, days_from(30 + 11 * home, 1), SHAPES["ten sides"])
        bound = solve_day(horizon, SYSTEM, stored_energy_value(horizon, SYSTEM))
        if not bound.shortfall_kva.any():
            bare_bill = horizon.bill(-horizon.forecast.demand_kw).sum()
            gaps.append((plan_day(horizon, SYSTEM).objective - bound.objective) / bare_bill)
    print(f"\nAbove the relaxation on {len(gaps)} days, as a share of the bill with no equipment:")
    print(f"mean {np.mean(gaps):.2%}, worst {max(gaps):.2%}")


if __name__ == "__main__":
    timings()
    rounding_gaps()
