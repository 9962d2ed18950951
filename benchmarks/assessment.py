"""The time and memory of `gridfence assess`, from an empty cache and with its report.

python -m benchmarks.assessment [example|STUDY|week|year ...] [--keep DIR]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.measuring import measured
from gridfence_simulators.example import write_example
from tests.support.reference import HAVE_REFERENCE, NO_REFERENCE, REFERENCE

DAYS = ("ieee37", "ieee906-25", "ieee906-75", "ieee906-100-fair", "csiro-4wire")
YEAR = "time.start=2012-07-01T00:00:00+10:00", "time.interval_minutes=60", "time.intervals=8760"
RUNS = {
    "example": (None,),
    **{name: (name,) for name in DAYS},
    "week": ("ieee906-75", "time.intervals=336"),
    "year": ("ieee906-25", *YEAR, "assessment.approaches=secure"),
}


def run(name, folder):
    study, *overrides = RUNS[name]
    if study and not HAVE_REFERENCE:
        return f"skipped: {NO_REFERENCE}"
    path = REFERENCE / "studies" / f"{study}.toml" if study else write_example(folder)
    with tempfile.TemporaryDirectory() as cache:
        result = measured(
            "assess", path, "--out", folder, "--cache", cache, *(f"--set={each}" for each in overrides)
        )
    cost = "{wall_s:.0f} s, {cpu_s:.0f} CPU-s, {peak_mb:.0f} MB".format_map(result)
    secure = "{voltage_violations:g} voltage violations, up to {v_max_pu:.4f} pu".format_map(
        result["approaches"]["secure"]
    )
    return f"{cost}; secure has {secure}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="RUN", help=", ".join(RUNS))
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the reports here")
    options = parser.parse_args()
    if unknown := set(options.names) - set(RUNS):
        parser.error(f"no such run: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names or RUNS:
            folder = (options.keep or Path(scratch)) / name
            folder.mkdir(parents=True, exist_ok=True)
            print(f"{name}: {run(name, folder)}", flush=True)
