"""The example street in real time, as a process: homes on Modbus, and the AC feeder that joins them.

`python -m tests.support.street STUDY FOLDER SEED` writes each home's device tables to homes.json, and the
truth to trace.jsonl. Every home runs a heater for as long as the file `heaters` exists.
"""

import json
import math
import random
import sys
import time
from pathlib import Path

import numpy as np

from gridfence_central.study import load_case, load_study
from gridfence_shared.files import write_text
from gridfence_simulators.devices import BatterySpec, DeviceServer, Home, HomeSpec, InverterSpec

STEP_S = 0.1
HEATER_KW = 2.0


def make_home(number):
    """Old and new SunSpec models by turns, and a battery in every third home."""
    models = ("100", "700")[number % 2]
    battery = [] if number % 3 else [BatterySpec(rated_kw=3, capacity_kwh=10, soc=0.5, models=models)]
    inverter = [InverterSpec(rated_kw=13, pv_kw=13, models=models)]
    return Home(HomeSpec(inverter=inverter, battery=battery, seed=number))


def sun(time_s, offset):
    """Full sun, with a cloud that comes and goes about every 20 s."""
    return min(1.0, 1.6 + 1.4 * math.sin(time_s / 3.2 + offset))


def run(study, folder, seed, server):
    case = load_case(load_study(study))
    demand_kva = case.forecast(case.window(count=1)).demand_kva[0]
    own_kva = case.sites.total(demand_kva)
    homes = [make_home(number) for number in range(len(own_kva))]
    terminals = [case.feeder.terminals_of(customers)[0] for customers in case.sites.customers]
    offsets = [random.Random(f"{seed} {name}").uniform(0, 1.5) for name in case.sites.names]
    tables = [home.settings(host="127.0.0.1", port=server.serve_tcp(home)) for home in homes]
    write_text(folder / "homes.json", json.dumps(dict(zip(case.sites.names, tables, strict=True))))

    began_s = last_s = time.monotonic()
    while True:
        time.sleep(STEP_S)
        now_s = time.monotonic()
        heater_kw = HEATER_KW * (folder / "heaters").exists()
        for home, kva, offset in zip(homes, own_kva, offsets, strict=True):
            home.sun = sun(now_s - began_s, offset)
            home.load_kw, home.load_kvar = float(kva.real) + heater_kw, float(kva.imag)
            home.step(now_s - last_s)
        last_s = now_s
        actual = [complex(home.p_kw, home.q_kvar) for home in homes]
        uncontrolled = [complex(home.available_kw - home.load_kw, -home.load_kvar) for home in homes]
        flow = case.feeder.solve(case.sites.inject(np.array([actual, uncontrolled]), demand_kva))
        assert flow.converged.all()
        voltage_pu, uncontrolled_pu = flow.voltage_pu
        for home, terminal in zip(homes, terminals, strict=True):
            home.volts = float(voltage_pu[terminal] * case.feeder.terminals[terminal].nominal_volts)
        yield {
            "at_s": time.time(),
            "v_max_pu": voltage_pu.max(),
            "v_min_pu": voltage_pu.min(),
            "uncontrolled_v_max_pu": uncontrolled_pu.max(),
            "p_kw": dict(zip(case.sites.names, np.real(actual), strict=True)),
            "q_kvar": dict(zip(case.sites.names, np.imag(actual), strict=True)),
        }


if __name__ == "__main__":
    study, folder, seed = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3]
    with DeviceServer() as server, (folder / "trace.jsonl").open("w") as trace:
        for row in run(study, folder, seed, server):
            print(json.dumps(row), file=trace, flush=True)
