"""`gridfence central` under a fleet's telemetry, through mosquitto.

    python -m benchmarks.central_ingest [--postgres] [--seconds 300]

After the steady load come a minute in which feeders are reissued, and a minute with two `kill -9`s.
Exits with status 1 if a reading is lost or counted twice, or a breach is missed.
"""

import argparse
import json
import os
import secrets
import sys
import tempfile
import threading
import time
from bisect import bisect
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx
import numpy as np
import psutil
from sqlalchemy import func, select

from benchmarks.central_gateways import HOMES_PER_FEEDER, Fleet, write_feeders
from gridfence_central.store import open_store
from gridfence_central.store.schema import events, hours, readings, runs
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.processes import GRIDFENCE, free_port, wait_until

BROKER = "max_inflight_messages 1000\nmax_queued_messages 1000000"
PHASE_S = 60
BREACH_EVERY = 1009  # A prime, so that each breach falls on another site.


class Service:
    """The real command, in a process of its own."""

    def __init__(self, folder, database, broker, feeders):
        port, self._token = free_port(), secrets.token_urlsafe(24)
        self._config, self._log = folder / "central.toml", folder / "central.log"
        http = f"[http]\nport = {port}\nrequests_per_minute = 100000"
        self._config.write_text(f'database = "{database}"\n{http}\n[mqtt]\nport = {broker.port}\n{feeders}')
        headers = {"Authorization": f"Bearer {self._token}"}
        self._api = httpx.Client(
            base_url=f"http://127.0.0.1:{port}", headers=headers, trust_env=False, timeout=30
        )

    def start(self):
        environment = os.environ | {"GRIDFENCE_ADMIN_TOKEN": self._token}
        with self._log.open("a") as log:
            self.process = psutil.Popen([*GRIDFENCE, "central", self._config], stderr=log, env=environment)

    def kill(self):
        workers = self.process.children(recursive=True)
        for process in (self.process, *workers):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    def cpu_s(self):
        return sum(self.process.cpu_times()[:4])

    def upload_forecasts(self, feeders):
        """Demand doubles everywhere, so that every site's schedule has to be reissued."""
        start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
        demand_kw = {f"home{n}": [1.2] * 26 for n in range(HOMES_PER_FEEDER)}
        forecast = {"start": start.isoformat(), "interval_minutes": 60, "demand_kw": demand_kw}
        for number in range(feeders):
            self._api.put(f"/api/v1/feeders/f{number}/forecast", json=forecast).raise_for_status()

    def shows_breach(self, site, start):
        try:
            items = (
                self._api.get("/api/v1/breaches", params={"site": site}).raise_for_status().json()["items"]
            )
        except httpx.TransportError:
            return False
        return any(datetime.fromisoformat(item["start"]) == start for item in items)


def under_load(service, fleet, options):
    """One unbroken stream through three phases. Returns how long each breach took to show, by phase."""
    steady_s, total_s, marks = options.seconds, options.seconds + 2 * PHASE_S, {}
    began_s, cpu_s = time.monotonic(), service.cpu_s()

    def reissue():
        marks["steady_cores"] = round((service.cpu_s() - cpu_s) / steady_s, 2)
        marks["steady_rss_mb"] = round(service.process.memory_info().rss / 1e6)
        threading.Thread(target=service.upload_forecasts, args=[len(fleet.sites) // HOMES_PER_FEEDER]).start()

    def restart():
        marks.setdefault(
            "sites_reissued", sum(at_s > began_s + steady_s for at_s in fleet.scheduled.values())
        )
        service.kill()
        service.start()

    steps = [(steady_s, reissue), (steady_s + PHASE_S + 2, restart), (steady_s + 1.5 * PHASE_S, restart)]
    sender = fleet.send(options.rate, total_s, BREACH_EVERY)
    delays_s, shown = {"steady": [], "reissue": [], "kill_9": []}, 0
    while (sender.is_alive() or shown < len(fleet.breaches)) and time.monotonic() < began_s + total_s + 120:
        if steps and time.monotonic() >= began_s + steps[0][0]:
            steps.pop(0)[1]()
        if shown < len(fleet.breaches) and service.shows_breach(*fleet.breaches[shown][:2]):
            sent_s = fleet.breaches[shown][2]
            phase = bisect([steady_s, steady_s + PHASE_S], sent_s - began_s)
            list(delays_s.values())[phase].append(time.monotonic() - sent_s)
            shown += 1
        else:
            time.sleep(0.05)
    return marks | {"breaches_shown": shown, "breach_visible_s": {k: spread(v) for k, v in delays_s.items()}}


def spread(values):
    percentiles = np.percentile(values or [np.nan], [50, 95, 100]).round(2).tolist()
    return {"count": len(values), **dict(zip(("median", "p95", "worst"), percentiles, strict=True))}


def stored(store):
    with store.read() as connection:
        judged_s = hours.c.compliant_s + hours.c.breach_s + hours.c.unavoidable_s + hours.c.fallback_s
        return {
            "readings_stored": connection.scalar(select(func.count()).select_from(readings)),
            "seconds_rolled_up": round(connection.scalar(select(func.sum(judged_s))) or 0),
            "breach_readings_in_events": connection.scalar(select(func.sum(events.c.readings))) or 0,
            "runs": connection.scalar(select(func.count()).select_from(runs)),
        }


def measure(options, folder, stack):
    server = stack.enter_context(Postgres(durable=True)) if options.postgres else None
    database = server.new_database() if server else f"sqlite:///{folder / 'central.db'}"
    broker = stack.enter_context(Mosquitto(folder, extra=BROKER))
    feeders, sites = write_feeders(folder, options.sites // HOMES_PER_FEEDER)
    fleet, service = Fleet(broker.settings, sites), Service(folder, database, broker, feeders)
    stack.enter_context(fleet.link)
    began_s = time.monotonic()
    service.start()
    stack.callback(service.kill)
    wait_until(lambda: len(fleet.scheduled) == len(sites), timeout_s=3600, what="every site's schedule")
    result = {"sites": len(sites), "first_schedules_s": round(time.monotonic() - began_s, 1)}

    result |= under_load(service, fleet, options)
    with suppress(TimeoutError):  # A receipt is lost if central dies between its commit and its answer.
        wait_until(lambda: len(fleet.receipted) == fleet.sent, timeout_s=10)
    result |= stored(stack.enter_context(open_store(database)))
    return result | {
        "readings_sent": fleet.sent,
        "seconds_sent": round(fleet.sent * len(sites) / options.rate),
        "readings_receipted": len(fleet.receipted),
        "breaches_sent": len(fleet.breaches),
        "malformed_sent": fleet.malformed,
        "sender_worst_lag_s": round(fleet.worst_lag_s, 2),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--postgres", action="store_true")
    for name, default in {"sites": 10_000, "rate": 1000, "seconds": 300}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        result = measure(parser.parse_args(), Path(folder), stack)
    print(json.dumps(result, indent=2))
    exact = (
        result["readings_stored"] == result["readings_sent"]
        and result["seconds_rolled_up"] == result["seconds_sent"]
        and result["breaches_sent"] == result["breaches_shown"] == result["breach_readings_in_events"]
    )
    sys.exit(0 if exact else 1)


if __name__ == "__main__":
    main()
