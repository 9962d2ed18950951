"""A small, weak street with a day or more of sun and demand, for assessments that take a second."""

import numpy as np

from gridfence_central.study import load_case, load_study
from gridfence_simulators.assessment.conditions import Conditions
from gridfence_simulators.assessment.settings import read_settings
from tests.support.feeders import street, write_table

HOMES, PER_DAY = 6, 8
STUDY = f"""
[network]
feeder = "master.dss"
v_min_pu = 0.95
v_max_pu = 1.05
[time]
start = 2024-06-01T00:00:00Z
interval_minutes = {1440 // PER_DAY}
intervals = {PER_DAY}
[demand]
source = "demand.csv"
background_uncertainty = 0.0
[solar]
source = "solar.csv"
[participants]
sites = ["home1", "home3", "home4", "home5"]
max_export_kw = 15.0
max_kvar = 6.6
[allocation]
objective = "throughput"
import_weight = 0.0
[assessment]
scenarios = 40
wide_scenarios = 40
fixed_kw = 12
"""


def write_weak_street(folder, clearness=(1.0,)):
    """There is a day of data for each value of `clearness`."""
    sun = np.outer(clearness, [0, 0, 0.3, 0.8, 0.8, 0.3, 0, 0]).ravel()
    shape = np.tile([0.4, 0.4, 0.9, 0.5, 0.5, 1.2, 1.6, 0.7], len(clearness))
    demand = {f"home{n}": (shape * (0.6 + 0.1 * n)).round(3) for n in range(1, HOMES + 1)}
    write_table(folder / "demand.csv", demand, minutes=1440 // PER_DAY)
    write_table(folder / "solar.csv", {"sun": sun}, minutes=1440 // PER_DAY)
    (folder / "master.dss").write_text(street(HOMES, span_m=150))
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def conditions_of(path, *overrides):
    study = load_study(path, overrides)
    return Conditions.of(load_case(study), read_settings(study))
