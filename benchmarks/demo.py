"""A day of `gridfence demo` on each street, as the tables of docs/benchmarks/demo.md.

python -m benchmarks.demo [example] [ieee906] [-- OPTIONS OF THE DEMO]
"""

import json
import resource
import subprocess
import sys
import time

from tests.support.processes import GRIDFENCE
from tests.support.reference import REFERENCE

STREETS = {
    "example": [],
    "ieee906": ["--study", str(REFERENCE / "studies/ieee906-25.toml"), "--set", "live.enabled=true"],
}
ROWS = [
    ("Exported, kWh", "exported_kwh", ",.0f"),
    ("Imported, kWh", "imported_kwh", ",.0f"),
    ("Change in batteries' charge, kWh", "charge_change_kwh", "+,.0f"),
    ("**Net export, with that change, kWh**", "net_kwh", ",.0f"),
    ("Curtailed, kWh", "curtailed_kwh", ",.0f"),
    ("Highest voltage, 10-minute mean, pu", "mean_v_max_pu", ".4f"),
    ("Highest voltage, instant, pu", "v_max_pu", ".4f"),
    ("Highest loading, 10-minute mean", "mean_loading", ".0%"),
    ("Highest loading, instant", "loading", ".0%"),
    ("Minutes with a 10-minute mean beyond a limit", "mean_minutes_outside_limits", ",.0f"),
]


def processor_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(name, options):
    began_s, used_s = time.monotonic(), processor_s()
    command = [*GRIDFENCE, "demo", "--once", "--json", *STREETS[name], *options]
    result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(f"## {name}\n\n| | Firm | Live | Uncontrolled |\n|---|--:|--:|--:|")
    for label, key, form in ROWS:
        values = (format(result[prefix + key], form) for prefix in ("firm_", "", "uncontrolled_"))
        print(f"| {label} | {' | '.join(values)} |")
    print(
        f"\n{result['breaches']} of {result['readings']:,} readings are breaches. Central lent every"
        f" {result['lease_cycle_s']} s. It took {time.monotonic() - began_s:.0f} s, and"
        f" {processor_s() - used_s:.0f} s of processor time.\n",
        flush=True,
    )


def main():
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    if not set(words[:split]) <= set(STREETS):
        sys.exit(__doc__)
    for name in words[:split] or STREETS:
        run(name, words[split + 1 :])


if __name__ == "__main__":
    main()
