"""How often the next day falls inside the forecast's box, on homes and days that it has not seen.

python -m benchmarks.planning_coverage [--every-days 5]
"""

import argparse

import numpy as np

from benchmarks.planning_homes import days_from, history, profiles, site
from gridfence_edge.planning.forecast import outlook

DAYLIGHT_PER_KW = 0.02


def trial(home, day, settings):
    """For each half-hour of a day: whether demand and sun were in the box, daylight, and the box's widths."""
    timeline, past = days_from(day, 1), history(home)
    forecast = outlook(timeline, settings, [past]).forecast
    demand_kw, sun = past.demand_kw.means(timeline), past.pv_per_kw.means(timeline)
    inside = [
        (bounds[:, 0] - 1e-6 <= came) & (came <= bounds[:, 1] + 1e-6)
        for came, bounds in ((demand_kw, forecast.demand_bounds_kw), (sun, forecast.pv_bounds))
    ]
    return (
        *inside,
        forecast.pv_per_kw > DAYLIGHT_PER_KW,
        np.ptp(forecast.demand_box, axis=1),
        np.ptp(forecast.pv_box, axis=1),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every-days", type=int, default=5)
    step = parser.parse_args().every_days
    print("| History, days | Asked | Demand | Worst home | Sun | Both | Demand box kW | Sun box per kW |")
    print("|---|---|---|---|---|---|---|---|")
    for days, coverage in ((28, 0.5), (28, 0.8), (28, 0.9), (28, 0.95), (7, 0.9), (2, 0.9)):
        settings = site(forecast={"coverage": coverage, "days": days})
        homes = range(len(profiles()[0].columns))
        trials = np.array([[trial(home, day, settings) for day in range(28, 365, step)] for home in homes])
        demand, sun, daylight, demand_width, sun_width = np.moveaxis(trials, 2, 0)
        lit = daylight > 0
        print(
            f"| {days} | {coverage:.0%} | {demand.mean():.1%} | {demand.mean(axis=(1, 2)).min():.1%} "
            f"| {sun[lit].mean():.1%} | {(demand * sun)[lit].mean():.1%} "
            f"| {demand_width.mean():.2f} | {sun_width[lit].mean():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
