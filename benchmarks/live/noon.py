"""The benchmark's hour on IEEE 906: its five rows, and true streets that differ from central's model."""

import logging
import re
import tempfile
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from gridfence_central.network import load_feeder
from gridfence_central.study import Window, load_case, load_study
from gridfence_shared.messages import ReactiveRange
from tests.support.lending import Conditions
from tests.support.reference import REFERENCE

KVAR_PER_KW = 0.44
_FEEDER = REFERENCE / "data/feeders/ieee906"
logging.getLogger("gridfence_central.study.case").setLevel(logging.ERROR)


@dataclass(frozen=True)
class Row:
    study: str
    pv_kw: float
    sky: str
    floor_kwh: float

    def __str__(self):
        return f"{self.study}, {self.pv_kw:g} kW, {self.sky}"

    @property
    def path(self):
        return REFERENCE / f"studies/{self.study}.toml"

    def overrides(self, *more):
        return [
            'demand.source="loadshapes"',
            "time.start=2013-01-01T11:30:00+00:00",
            "time.intervals=2",
            f"participants.max_export_kw={self.pv_kw}",
            f"participants.max_kvar={KVAR_PER_KW * self.pv_kw}",
            'allocation.objective="fair"',
            "live.enabled=true",
            *more,
        ]

    def case(self, *more):
        return load_case(load_study(self.path, self.overrides(*more)))

    def conditions(self, case):
        minutes = case.forecast(Window(case.window().start, timedelta(minutes=1), 60))
        sun_per_kw = np.full((3600, len(case.sites)), 0.85)
        if self.sky == "cloud":
            path = REFERENCE / "data/profiles/clouds_1s.csv.gz"
            sensors = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
            sun_per_kw = sensors[:, np.arange(len(case.sites)) % sensors.shape[1]].clip(0, 1)
        demand_kva, source_pu = (each.repeat(60, axis=0) for each in (minutes.demand_kva, minutes.source_pu))
        return Conditions(
            case.feeder, demand_kva, self.pv_kw * sun_per_kw, source_pu, KVAR_PER_KW * self.pv_kw
        )


ROWS = (
    Row("ieee906-25", 13, "clear", 138),
    Row("ieee906-75", 8, "clear", 218),
    Row("ieee906-75", 8, "cloud", 165),
    Row("ieee906-100-fair", 8, "clear", 232),
    Row("ieee906-100-fair", 8, "cloud", 195),
)


def longer_lines(conditions):
    lengths = re.findall(r"Line\.(\w+) .*Length=([\d.]+)", (_FEEDER / "Lines.txt").read_text())
    return _edited(conditions, [f"edit line.{name} length={1.2 * float(metres)}" for name, metres in lengths])


def wrong_phases(conditions, seed=0):
    loads = re.findall(r"Load\.(\w+) .*Bus1=(\d+)\.(\d)", (_FEEDER / "Loads.txt").read_text())
    random = np.random.default_rng(seed)
    moved = [(*loads[each], random.integers(2)) for each in random.choice(len(loads), 6, replace=False)]
    return _edited(
        conditions,
        [f"edit load.{name} bus1={bus}.{(int(phase) + by) % 3 + 1}" for name, bus, phase, by in moved],
    )


def source_step(conditions):
    """Up or down every quarter of an hour, at the worst moment: just after a cycle's readings."""
    is_up = (np.arange(len(conditions.source_pu)) - 1) // 900 % 2 == 1
    is_up[0] = False
    return replace(conditions, source_pu=conditions.source_pu + 0.015 * is_up[:, None])


def no_reactive_control(case, conditions):
    """As gateways report it."""
    reports = dict.fromkeys(case.sites.names, ReactiveRange(steered=False))
    return case.with_reactive_reports(reports), replace(conditions, device_kvar=0.0)


def _edited(conditions, commands):
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "master.dss")
        script.write_text("\n".join([f'redirect "{_FEEDER / "Master.dss"}"', *commands, "solve"]))
        return replace(conditions, feeder=load_feeder(script, source_pu=1.0, existing_der=False))
