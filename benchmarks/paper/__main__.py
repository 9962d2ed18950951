"""The paper's experiments on IEEE 906 and IEEE 37, and the figures that bear on each of its claims.

python -m benchmarks.paper [EXPERIMENT ...] [--case ieee906-25 ...] [--out DIR] [--set KEY=VALUE]

Each experiment is one `gridfence assess` for each case, whose report is left in DIR. A repeated run resumes.
"""

import argparse
import csv
import json
import subprocess
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from gridfence_shared.text import aligned
from tests.support.processes import GRIDFENCE
from tests.support.reference import HAVE_REFERENCE, NO_REFERENCE, REFERENCE

CASES = ("ieee906-25", "ieee906-75", "ieee37-25", "ieee37-75")
CONNECTION_KW = {"ieee906": 15, "ieee37": 300}
PAPERS = "paper-equal,paper-inverse-sensitivity"

SOME_DAYS = ["assessment.every_day=false"]
# The paper limits no size. A hundred times the connection is never reached.
ANY_SIZE = [
    f"assessment.equipment.{key}={{huge}}" for key in ("max_pv_kw", "max_battery_kw", "max_battery_kwh")
]
REACH_ENVELOPES = [*ANY_SIZE, "assessment.equipment.shortfall_per_kwh=50"]
SECTION_V_D = ["participants.reactive=false", "assessment.objective=throughput"]
NO_BATTERY = "assessment.equipment.max_battery_kw=0"
# The paper's Table II earns 0.21 for each kWh that the network can take, after paying for the equipment.
GOOD_PRICES = ["assessment.tariff.buy=0.48", "assessment.tariff.sell=0.4"]
WITH_CENTRAL = f"assessment.approaches=central,{PAPERS},secure"
WITH_BASELINES = f"assessment.approaches={PAPERS},secure,fixed,optimal-fixed,dynamic-p"
EXPERIMENTS = {
    "shared": [*SOME_DAYS, *REACH_ENVELOPES, "assessment.objective=throughput", WITH_CENTRAL],
    "cost": [*SOME_DAYS, *ANY_SIZE, WITH_CENTRAL],
    "lucrative": [*SOME_DAYS, *ANY_SIZE, *GOOD_PRICES, WITH_CENTRAL],
    "ignoring": [*SOME_DAYS, *ANY_SIZE, "assessment.obligations=ignore", f"assessment.approaches={PAPERS}"],
    "shares": [
        *SOME_DAYS,
        *ANY_SIZE,
        "allocation.shares=inverse-sensitivity",
        "assessment.approaches=secure",
    ],
    "limits": [*SECTION_V_D, NO_BATTERY, WITH_BASELINES],
    "storage": [*SECTION_V_D, *SOME_DAYS, *REACH_ENVELOPES, WITH_BASELINES],
    "common": [
        *SECTION_V_D,
        *SOME_DAYS,
        NO_BATTERY,
        "assessment.baseline_limits=common",
        "assessment.approaches=optimal-fixed,dynamic-p",
    ],
}
COLUMNS = {
    "room MWh": lambda each: f"{each.get('export_room_kwh', np.nan) / 1e3:.1f}",
    "export MWh": lambda each: f"{each['exported_kwh'] / 1e3:.1f}",
    "net MWh": lambda each: f"{(each['exported_kwh'] - each['imported_kwh']) / 1e3:.1f}",
    "shortfall MWh": lambda each: f"{each['shortfall_kwh'] / 1e3:.1f}",
    "PV kW": lambda each: f"{each['installed_pv_kw']:.0f}",
    "battery kWh": lambda each: f"{each['installed_battery_kwh']:.0f}",
    "cost": lambda each: f"{each['total_cost']:.0f}",
    "over": lambda each: f"{each['over_voltages']:.2f}",
    "under": lambda each: f"{each['under_voltages']:.2f}",
    "thermal": lambda each: f"{each['thermal_violations']:.2f}",
    "loading": lambda each: f"{each['loading']:.3f}",
    "flagged": lambda each: f"{each.get('flagged_violations', np.nan):.2f}",
    "v max": lambda each: f"{each['v_max_pu']:.4f}",
    "v min": lambda each: f"{each['v_min_pu']:.4f}",
    "allows": lambda each: f"{each.get('worst_case', {}).get('v_max_pu') or np.nan:.3f}",
}


def command(experiment, case, out, changes):
    feeder, percent = case.split("-")
    overrides = [
        f"network.feeder={REFERENCE}/data/feeders/{feeder}/Master.dss",
        f"demand.source={REFERENCE}/data/profiles/demand_kw.csv.gz",
        f"solar.source={REFERENCE}/data/profiles/pv_per_kw.csv.gz",
        f"participants.sites={int(percent) / 100}",
        *(each.format(huge=100 * CONNECTION_KW[feeder]) for each in EXPERIMENTS[experiment]),
        *changes,
    ]
    folders = "--out", out / f"{experiment}-{case}", "--cache", out / "cache"
    study = Path(__file__).with_name(f"{feeder}.toml")
    return [*GRIDFENCE, "assess", study, *folders, *(f"--set={each}" for each in overrides)]


def shapes(folder, approach):
    """Mean room and area by site, how much the areas vary, and the rank correlation of room with distance."""
    with (folder / "sites.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["approach"] == approach]
    rise, room_kw, area = (
        np.array([float(row[key] or "nan") for row in rows])
        for key in ("voltage_rise_percent_per_kw", "mean_export_room_kw", "mean_area_kva2")
    )
    spread = area.std() / area.mean() if area.mean() > 1e-3 else np.nan
    rank = spearmanr(rise, room_kw).statistic if np.ptp(room_kw) > 1e-6 else np.nan
    return [f"{value:.2f}" for value in (room_kw.mean(), area.mean(), spread, rank)]


def show(folder):
    (run,) = json.loads((folder / "results.json").read_text())["runs"]
    header = [
        folder.name,
        *COLUMNS,
        "site kW",
        "area",
        "area CV",
        "by distance",
        "on the days: room",
        "export",
    ]
    rows = []
    for name, each in (run["approaches"] | {"nothing": run["without_der"]}).items():
        sampled = run["on_representative_days"].get(name)
        extra = (
            [*shapes(folder, name), *(COLUMNS[key](sampled) for key in ("room MWh", "export MWh"))]
            if sampled
            else [""] * 6
        )
        rows.append([name, *(figure(each) for figure in COLUMNS.values()), *extra])
    print(aligned(header, rows, 1), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--case", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--out", type=Path, default=Path("build/paper"))
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(unknown)}")
    if not HAVE_REFERENCE:
        parser.exit(message=f"skipped: {NO_REFERENCE}\n")
    for experiment in options.experiments or EXPERIMENTS:
        for case in options.case:
            subprocess.run(
                command(experiment, case, options.out, options.set), stdout=subprocess.DEVNULL, check=True
            )
            show(options.out / f"{experiment}-{case}")
