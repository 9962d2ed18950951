"""A simulated week at a one-second cycle, with random weather, load, envelopes and faults.

python -m benchmarks.edge_week [--days 7] [--seed 1]
"""

import argparse
import gc
import logging
import math
import random
import sys
import tempfile
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import psutil

from gridfence_simulators.hil import Scenario
from gridfence_simulators.hil.player import Player
from gridfence_simulators.hil.simulated import SimulatedBench

DAY_S = 86400
HALF_HOUR_S = 1800

HOME = {
    "meter": {"noise_kw": 0.005},
    "inverter": [{"rated_kw": 4, "pv_kw": 5}, {"rated_kw": 3, "models": "700"}],
    "battery": [{"rated_kw": 3, "capacity_kwh": 8, "models": "700"}],
}
METER_FAULTS = ({"offline": True}, {"frozen": True}, {"reads_zero": True}, {"gain": 1000}, {"garbled": 0.3})
DEVICE_FAULTS = (
    {"offline": True},
    {"garbled": 0.5},
    {"busy": 0.5},
    {"delay_s": 8},
    {"ignores_commands": True},
    {"stuck": True},
    {"refuses_writes": True},
    {"asleep": True},
)
SPOILS = ("malformed", "oversized", "non-convex", "older", "far-future", "other-site")


def weather_and_load(rng, duration_s):
    for t_s in range(0, duration_s, 120):
        clear = max(math.sin((t_s % DAY_S / DAY_S - 0.25) * 2 * math.pi), 0.0)
        yield {
            "t_s": t_s,
            "sun": clear * rng.choice((1, 1, 1, 0.6, 0.25)),
            "over_s": rng.choice((0, 10, 100)),
        }
        load_kw = rng.uniform(0.1, 0.6) + rng.choice((0, 0, 0, 1.0, 2.4, 4.0))
        yield {
            "t_s": t_s + rng.randrange(120),
            "load_kw": load_kw,
            "load_kvar": load_kw * rng.uniform(0, 0.3),
        }


def schedules(rng, duration_s):
    """Each half-hour a new schedule for the next three hours, which also changes the present limit."""
    for t_s in range(0, duration_s, HALF_HOUR_S):
        envelopes = []
        for from_s in range(t_s, t_s + 6 * HALF_HOUR_S, HALF_HOUR_S):
            export_kw = rng.choice((0.5, 1.5, 3.0, 5.0))
            vertices = [(-5, -2), (export_kw + 1.5, -2), (export_kw, 0), (export_kw - 1, 1), (-5, 1)]
            envelopes.append({"from_s": from_s, "to_s": from_s + HALF_HOUR_S, "vertices": vertices})
        yield {"t_s": t_s + (rng.randrange(600) if t_s else 0), "envelopes": envelopes}


def faults(rng, duration_s):
    """About one every quarter of an hour, lasting from seconds to hours, so that some overlap."""
    t_s = 0
    while (t_s := t_s + round(rng.expovariate(1 / 900))) < duration_s:
        device = rng.choice(("inverter1", "inverter2", "battery1"))
        begin, end = rng.choice(
            (
                ({"faults": {"meter": rng.choice(METER_FAULTS)}}, {"faults": {"meter": {}}}),
                ({"faults": {device: rng.choice(DEVICE_FAULTS)}}, {"faults": {device: {}}}),
                ({"faults": {device: rng.choice(DEVICE_FAULTS)}}, {"faults": {device: {}}}),
                ({"reboot": device}, {}),
                ({"broker": "down"}, {"broker": "up"}),
                ({"central": "down"}, {"central": "up"}),
                ({"export_kw": 50, "spoil": rng.choice(SPOILS)}, {}),
                ({"clock_error_s": rng.choice((-DAY_S, -600, 30, 7200))}, {"clock_error_s": 0}),
                ({"planner": "dead"}, {"planner": "alive"}),
                ({"disk": "full"}, {"disk": "free"}),
            )
        )
        yield {"t_s": t_s, **begin}
        yield {"t_s": min(t_s + round(10 ** rng.uniform(0.5, 3.9)), duration_s - 1), **end}


def week(duration_s, seed, cycle_s=1):
    rng = random.Random(seed)
    events = [event for source in (weather_and_load, schedules, faults) for event in source(rng, duration_s)]
    site = {
        "fallback": {"export_kw": 0.5},
        "control": {"planner": True, "cycle_s": cycle_s},
        "tariff": {"buy": 0.30, "sell": 0.06},
    }
    table = {"duration_s": duration_s, "step_s": cycle_s, "home": HOME, "site": site, "at": events}
    return Scenario.model_validate(table | {"start": datetime(2026, 1, 12, tzinfo=UTC)})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    scenario, seconds_in = week(arguments.days * DAY_S, arguments.seed), Counter()
    with tempfile.TemporaryDirectory() as folder:
        player = Player(scenario, SimulatedBench(scenario, Path(folder), Path("week")))
        count, longest_s, too_long = 0, 0.0, []
        print("day  resident MB  Python blocks  excursions  longest s  over 15 s", flush=True)
        for sample in player.samples():
            seconds_in.update(sample.states)
            if sample.t_s % DAY_S:
                continue
            # The rig's own records are cleared, so that what is measured is the gateway.
            found = player.excursions.found
            count, longest_s = count + len(found), max(longest_s, *(each.length_s for each in found))
            too_long += [each for each in found if each.length_s > scenario.criteria.response_s]
            del found[: -1 if sample.excess_kva > scenario.criteria.tolerance_kva else None]
            player.operator.readings.clear()
            player.operator.offers.clear()
            gc.collect()
            resident_mb, blocks = psutil.Process().memory_info().rss / 1e6, sys.getallocatedblocks()
            row = f"{sample.t_s / DAY_S:3.0f}  {resident_mb:11.1f}  {blocks:13}  {count:10}  {longest_s:9.0f}"
            print(f"{row}  {len(too_long):9}", flush=True)
    print(
        "hours in each state:", ", ".join(f"{state} {s / 3600:.1f}" for state, s in seconds_in.most_common())
    )
    for excursion in too_long:
        print(excursion)
    sys.exit(bool(too_long))


if __name__ == "__main__":
    main()
