"""How long the dashboard's queries take over HTTP, with 10,000 sites and ten million readings stored.

python -m benchmarks.dashboard [--database URL] [--feeders 200] [--rounds 100]

An empty database is filled first. One that this has filled before is used as it is.
"""

import argparse
import logging
import random
import secrets
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from datetime import timedelta

import httpx

from benchmarks import dashboard_fleet as fleet
from gridfence_central.service.operations import Operations
from gridfence_central.store import open_store
from gridfence_central.web import HttpServer, TokenRole, create_app, create_token
from gridfence_shared.clock import ManualClock
from tests.support.fleet import settings_for

TARGET_MS = 200
TODAY = {"start": fleet.MIDNIGHT.isoformat(), "end": (fleet.MIDNIGHT + timedelta(days=1)).isoformat()}


def queries(rng, feeder_count):
    """What each view asks for, about a feeder, a site and a page picked at random."""
    number = rng.randint(1, feeder_count)
    feeder, site = fleet.feeder_name(number), fleet.site_name(number, rng.randrange(fleet.SITES_PER_FEEDER))
    page = {"limit": 50}
    any_page = {**page, "offset": rng.randrange(feeder_count * fleet.SITES_PER_FEEDER)}
    whole_day = {"site": site, "limit": 10_000, **TODAY}
    return {
        "Every view: counts": ("overview", {}),
        "Fleet: worst first": ("sites", page),
        "Fleet: any page": ("sites", any_page),
        "Fleet: search": ("sites", {**page, "search": site[:-1]}),
        "Fleet: offline only": ("sites", {**page, "state": "offline"}),
        "Fleet: what leases gained": ("overview/leases", {}),
        "Feeders: all": ("feeders", {"limit": 10_000}),
        "Feeder: summary": ("feeders", {"feeder": feeder}),
        "Feeder: map": (f"feeders/{feeder}/map", {}),
        "Feeder: state": (f"feeders/{feeder}/state", {}),
        "Feeder: day": (f"feeders/{feeder}/trend", TODAY),
        "Feeder: polygons": ("sites", {"feeder": feeder, "limit": 60}),
        "Site: state": (f"sites/{site}", {}),
        "Site: day of readings": ("readings", {**whole_day, "step_s": 60}),
        "Site: day of leases": ("leases", {**whole_day, "step_s": 60}),
        "Site: day of envelopes": ("envelopes", whole_day),
        "Site at 5 s: day of readings": ("readings", {**whole_day, "site": fleet.QUICK_SITE, "step_s": 60}),
        "Site at 5 s: day of leases": ("leases", {**whole_day, "site": fleet.QUICK_SITE, "step_s": 60}),
        "Site: figures": ("figures", {"site": site, **TODAY}),
        "Breaches: newest": ("breaches", page),
        "Breaches: any of 200 pages": ("breaches", any_page),
        "Breaches: search": ("breaches", {**page, "search": site[:-1]}),
        "Breaches: today, over 4 kW": ("breaches", {**page, **TODAY, "min_excess_kw": 4}),
        "Breaches: one feeder": ("breaches", {**page, "feeder": feeder}),
        "Figures: 50 sites": ("figures", {**any_page, **TODAY}),
        "Figures: 10 feeders": ("figures", {"by": "feeder", "limit": 10, "offset": number - 1, **TODAY}),
        "Activity: open alerts": ("alerts", {**page, "active": True}),
    }


def measure(client, feeder_count, rounds):
    """Milliseconds for each query in each round. No round is thrown away as a warm-up."""
    rng, times_ms = random.Random(1), defaultdict(list)
    for _ in range(rounds):
        for label, (path, parameters) in queries(rng, feeder_count).items():
            began = time.perf_counter()
            answer = client.get(path, params=parameters).raise_for_status()
            times_ms[label].append(1000 * (time.perf_counter() - began))
            assert answer.json().get("items") != [], f"{label} found nothing, so its time means nothing"
    return times_ms


def serve_and_measure(store, url, rounds):
    settings = settings_for(url, http={"requests_per_minute": 1_000_000})
    token = create_token(store, f"benchmark {secrets.token_hex(4)}", TokenRole.VIEWER, fleet.NOW)
    server = HttpServer(create_app(Operations(store, settings, ManualClock(fleet.NOW))), "127.0.0.1", 0)
    server.start()
    options = {"headers": {"Authorization": f"Bearer {token}"}, "timeout": 120, "trust_env": False}
    try:
        with httpx.Client(base_url=f"{server.url}/api/v1", **options) as client:
            return measure(client, fleet.count_rows(store, "feeders") - 1, rounds)
    finally:
        server.stop()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--database", help="a temporary SQLite file by default")
    parser.add_argument("--feeders", type=int, default=200, help="of 50 sites, each with 1,000 readings")
    parser.add_argument("--rounds", type=int, default=100)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # Filling the database raises alerts.
    with tempfile.TemporaryDirectory() as folder:
        url = settings_for(arguments.database or f"sqlite:///{folder}/central.db").database
        with open_store(url) as store:
            if not fleet.count_rows(store, "feeders"):
                fleet.fill(store, arguments.feeders)
            tables = ("feeders", "sites", "readings", "envelopes", "site_leases", "events")
            print(", ".join(f"{fleet.count_rows(store, table):,} {table}" for table in tables), end="\n\n")
            times_ms = serve_and_measure(store, url, arguments.rounds)

    slow_ms = {
        label: statistics.quantiles(each, n=20, method="inclusive")[-1] for label, each in times_ms.items()
    }
    print("| Query | Median, ms | 95th percentile, ms |\n|---|--:|--:|")
    for label, each in times_ms.items():
        print(f"| {label} | {statistics.median(each):.0f} | {slow_ms[label]:.0f} |")
    sys.exit(0 if max(slow_ms.values()) < TARGET_MS else 1)


if __name__ == "__main__":
    main()
