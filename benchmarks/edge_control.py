"""How fast and how closely the edge follows its limit, and what a decision and the daemon cost.

python -m benchmarks.edge_control [simulated] [decision] [process]
"""

import json
import logging
import math
import random
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from statistics import median, quantiles

import psutil

from benchmarks.edge_week import HOME, week
from gridfence_edge.control.controller import Controller
from gridfence_simulators.hil import Rig, Scenario
from gridfence_simulators.hil.live import LiveBench
from gridfence_simulators.hil.player import Player
from gridfence_simulators.hil.simulated import SimulatedBench

ROUND_S = 80
SOLVERS = ("numpy", "scipy", "clarabel", "highs", "cvxpy")
SITES = {
    "5 kW inverter": {"inverter": [{"rated_kw": 5}]},
    "5 kW inverter, limit in whole percent": {"inverter": [{"rated_kw": 5, "control_scale": 0}]},
    "two inverters and a battery": {**HOME, "battery": [{"rated_kw": 1, "capacity_kwh": 100}]},
    "5 kW hybrid": {
        "inverter": [{"rated_kw": 5, "pv_kw": 7, "storage": {"power_kw": 1, "capacity_kwh": 100}}]
    },
}


def steps(home, rounds, site=None):
    """Each round has a load rejection, a tighter schedule, and a scheduled tightening, at random instants."""
    rng, events, marks = random.Random(1), [], []
    for start_s in range(0, rounds * ROUND_S, ROUND_S):
        rejection_s, tighter_s, planned_s = (round(start_s + t_s + rng.random(), 2) for t_s in (25, 45, 65))
        envelopes = [
            {"from_s": tighter_s, "to_s": planned_s, "export_kw": 1.0},
            {"from_s": planned_s, "to_s": planned_s + ROUND_S, "export_kw": 0.0},
        ]
        events += [
            {"t_s": start_s, "export_kw": 2.5, "load_kw": 2.3},
            {"t_s": rejection_s, "load_kw": 0.2},
            {"t_s": tighter_s, "envelopes": envelopes},
        ]
        marks.append((rejection_s, tighter_s, planned_s))
    home = {"sun": 1, "meter": {"noise_kw": 0.005}, **home}
    table = {"duration_s": rounds * ROUND_S, "step_s": 0.05, "home": home, "at": events, "site": site or {}}
    return Scenario.model_validate(table), marks


def report_steps(name, scenario, marks, samples):
    rated_kw = sum(inverter.rated_kw for inverter in scenario.home.inverter)
    errors = [(s.t_s, s.truth.p_kw - s.allowance.polygon.p_range_kw[1]) for s in samples]

    def between(from_s, to_s):
        return [(t_s, over_kw) for t_s, over_kw in errors if from_s <= t_s < to_s]

    def settling_s(from_s):
        return max((t_s - from_s for t_s, over_kw in between(from_s, from_s + 15) if over_kw > 0), default=0)

    held = [
        -100 * over_kw / rated_kw
        for mark in marks
        for t_s in mark
        for _, over_kw in between(t_s + 5, t_s + 13)
    ]
    figures = {
        "load rejection, worst s": max(settling_s(mark[0]) for mark in marks),
        "tighter envelope, worst s": max(settling_s(mark[1]) for mark in marks),
        "scheduled tightening, most over kW": max(
            kw for mark in marks for _, kw in between(mark[2], mark[2] + 13)
        ),
        "held below the limit, least %": min(held),
        "held below the limit, most %": max(held),
    }
    print(name, json.dumps({key: round(value, 3) for key, value in figures.items()}), flush=True)


def simulated(folder):
    for number, (name, home) in enumerate(SITES.items()):
        scenario, marks = steps(home, rounds=10)
        with closing(SimulatedBench(scenario, folder / str(number), Path(name))) as bench:
            report_steps(name, scenario, marks, list(Player(scenario, bench).samples()))


def decision(folder):
    """The processor time of `observe` and `decide`, over a night and a morning with random faults."""
    times_ms = []

    def timed(method):
        def call(*arguments):
            began_s = time.thread_time()
            result = method(*arguments)
            times_ms.append(1000 * (time.thread_time() - began_s))
            return result

        return call

    originals = Controller.observe, Controller.decide
    Controller.observe, Controller.decide = map(timed, originals)
    scenario = week(14 * 3600, seed=1, cycle_s=4)
    with closing(SimulatedBench(scenario, folder / "decision", Path("week"))) as bench:
        curtailing = [bench.edge.status.curtailed for _ in Player(scenario, bench).samples()]
    Controller.observe, Controller.decide = originals
    cycles_ms = [observe + decide for observe, decide in zip(times_ms[::2], times_ms[1::2], strict=True)]
    percentiles = quantiles(cycles_ms, n=1000)
    print(
        f"decision: {len(cycles_ms)} cycles, {sum(curtailing)} curtailing; "
        f"median {median(cycles_ms):.2f} ms, "
        f"99% {percentiles[989]:.2f} ms, 99.9% {percentiles[998]:.2f} ms, worst {max(cycles_ms):.2f} ms"
    )


def process(folder):
    """The real daemon over sockets, with its planner."""
    site = {"control": {"planner": True}, "tariff": {"buy": 0.30, "sell": 0.06}}
    scenario, marks = steps(SITES["two inverters and a battery"], rounds=2, site=site)
    (folder / "live").mkdir()
    with closing(LiveBench(scenario, Rig(), folder / "live", Path("process"))) as bench:
        samples = list(Player(scenario, bench).samples())
        (daemon,) = (each for each in psutil.Process().children() if "edge" in each.cmdline())
        status = Path(f"/proc/{daemon.pid}/status").read_text()
        peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        loaded = [name for name in SOLVERS if any(name in each.path for each in daemon.memory_maps())]
        planner_mb = math.fsum(child.memory_info().rss for child in daemon.children()) / 1e6
        core = sum(daemon.cpu_times()[:2]) / scenario.duration_s
    report_steps("real daemon, two inverters and a battery", scenario, marks, samples)
    print(f"control process: peak {peak_mb:.0f} MB, {core:.1%} of a core, solvers loaded: {loaded or 'none'}")
    print(f"planner process: {planner_mb:.0f} MB")


def main():
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (simulated, decision, process)}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
