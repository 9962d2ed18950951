"""Sizing on typical days against the robust LP of the whole year: time, memory, and the cost of its sizes.

python -m benchmarks.planning_sizing [--homes 1 2 3] [--step-minutes 60]
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.planning_homes import days_from, measured, site
from gridfence_edge.planning import Brief, Costs, Sizes
from gridfence_edge.planning.appraisal import appraise
from gridfence_edge.planning.operation import Operation
from gridfence_edge.planning.program import Program
from gridfence_edge.planning.sizing import add_sized_site
from gridfence_edge.planning.typical import every_day
from gridfence_edge.planning.year import Year

BRIEF = Brief(Costs(pv_per_kw=1000, battery_per_kwh=600, battery_per_kw=200))


def typical(year):
    """All that `gridfence size` does once its files are read, the replay of the year included."""
    return appraise(year, BRIEF, site()).sizes, None


def whole(year, sizes=None):
    """One LP over every interval, with the sizes free or fixed."""
    program, (horizon, calendar) = Program(), every_day(year.horizon)
    block = add_sized_site(program, horizon, calendar, BRIEF, sizes=sizes)
    operation = Operation.of(block, program.solve(), horizon)
    found = Sizes.of(operation.system)
    return found, operation.expected_cost @ calendar.weights + BRIEF.annual_investment(found)


def measure(method, home, step_s, *arguments):
    timeline = days_from(0, 365, step_s)
    year = Year(timeline, measured(home, timeline, site(), BRIEF.sizing.uncertainty), ())
    began_s = time.process_time()
    sizes, cost = method(year, *arguments)
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return sizes, cost, time.process_time() - began_s, int(status["VmHWM"].split()[0]) / 1024


def alone(*arguments):
    """Measure in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--step-minutes", type=int, default=60)
    options = parser.parse_args()
    print(
        "| Home | Sizes: kW, kW, kWh | LP's sizes | LP's cost | Excess | Time s | LP s | Ratio | MB | LP MB |"
    )
    print("|---|---|---|---|---|---|---|---|---|---|")
    for home in (number - 1 for number in options.homes):
        sizes, _, time_s, peak_mb = alone(typical, home, 60 * options.step_minutes)
        best, least, lp_s, lp_mb = alone(whole, home, 60 * options.step_minutes)
        cost = alone(whole, home, 60 * options.step_minutes, sizes)[1]
        shown = [", ".join(f"{size:.1f}" for size in each) for each in (sizes, best)]
        print(
            f"| {home + 1} | {shown[0]} | {shown[1]} | {least:.0f} | {cost / least - 1:.2%} "
            f"| {time_s:.1f} | {lp_s:.0f} | {lp_s / time_s:.0f} | {peak_mb:.0f} | {lp_mb:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
