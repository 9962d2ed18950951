"""What one feeder and one site cost, as the basis for sizing a fleet. Times are CPU time unless stated.

python -m benchmarks.fleet
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gzip
import pickle
import socket
import sqlite3
import ssl
import tempfile
import time
from contextlib import ExitStack, closing
from datetime import timedelta
from pathlib import Path
from statistics import fmean

import psutil
from sqlalchemy import func, select

from gridfence_central.service.central import Central
from gridfence_central.settings import Settings
from gridfence_central.store.schema import runs, sites
from gridfence_central.study import load_case, load_study
from gridfence_edge.planning.appraisal import size_site
from gridfence_edge.site_file import load_site
from gridfence_shared.clock import ManualClock
from gridfence_shared.parallel import map_ordered
from gridfence_simulators.example import write_example
from tests.support.dask_cluster import DaskCluster
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until
from tests.support.reference import HAVE_REFERENCE, REFERENCE
from tests.support.service import Gateways
from tests.support.trust import Trust, site

ROLLS = 3
SITES = 200
CONNECT = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x"


def show(label, value, unit):
    print(f"  {label:<44}{value:>10.3g} {unit}", flush=True)


def cpu_s(work):
    """Of this thread alone, which leaves out the stand-in gateways."""
    before_s = time.thread_time()
    work()
    return time.thread_time() - before_s


def database_bytes(path):
    with closing(sqlite3.connect(path)) as database:
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
    return (pages - free) * size


def feeder(study, folder):
    """The service's whole run: gather, allocate and certify a day, store it, and publish it."""
    case = load_case(load_study(study))
    names, window = case.sites.names, case.window()
    print(f"{study.stem}: {len(case.feeder.customers)} customers, {len(names)} sites")
    clock, path = ManualClock(window.start), folder / f"{study.stem}.db"
    with Mosquitto(folder) as broker, Gateways(broker.settings) as gateways:
        settings = Settings(
            database=f"sqlite:///{path}",
            roles=["allocate"],
            mqtt=broker.settings,
            feeder=[{"name": "feeder", "study": study}],
            voltage={"interval_s": 86_400},
        )
        central = Central(settings, clock)
        central.start(background=False)

        def count(query):
            with central.operations.store.read() as connection:
                return connection.scalar(query)

        def run():
            spent_s = cpu_s(central.tick)
            for name in names:
                gateways.acknowledge(gateways.schedule(name, clock.now() - timedelta(seconds=1)))
            wait_until(lambda: not count(select(func.count(sites.c.unacked_since))), what="the acks")
            return spent_s

        def roll():
            """With its handover, if it had to hold room back."""
            clock.advance(window.interval.total_seconds() - 2)
            spent_s = run()
            clock.advance(2)
            return spent_s + cpu_s(central.tick)

        try:
            show("first run", run(), "s")
            clock.advance(2)
            before_bytes = database_bytes(path)
            show("each roll of the horizon", fmean(roll() for _ in range(ROLLS)), "s")
            show("runs for each roll", (count(select(func.count(runs.c.id))) - 1) / ROLLS, "")
            assert not count(select(func.count(runs.c.error)))
            show("database growth for each roll", (database_bytes(path) - before_bytes) / ROLLS / 1e3, "kB")
        finally:
            central.stop()
        payloads = [gateways.schedule(name).encode().encode() for name in names]
    show("model and profiles, pickled", len(pickle.dumps(case)) / 1e6, "MB")
    show("a schedule", fmean(map(len, payloads)) / 1e3, "kB")
    show("a schedule, if it were gzipped", fmean(len(gzip.compress(p)) for p in payloads) / 1e3, "kB")


def sizing(example):
    settings = load_site(example / "site.toml")
    size_site(settings)  # Loads the solver.
    show(
        "sizing, from the example's 28 days", fmean(cpu_s(lambda: size_site(settings)) for _ in range(3)), "s"
    )


def connections(folder):
    trust, holders = Trust(folder), [site(f"site{number}") for number in range(SITES)]
    with trust.authority() as authority:
        show("enrolment", 1e3 * cpu_s(lambda: authority.enrol(holders, days=1)) / SITES, "ms")
    with trust.broker, ExitStack() as held:
        (broker,) = (child for child in psutil.Process().children() if child.name() == "mosquitto")
        before_bytes, before_s = broker.memory_info().rss, sum(broker.cpu_times()[:2])
        for settings in map(trust.mqtt, holders):
            context = ssl.create_default_context(cafile=settings.ca)
            context.load_cert_chain(settings.cert, settings.key)
            plain = socket.create_connection((settings.host, settings.port))
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            secure = held.enter_context(context.wrap_socket(plain, server_hostname=settings.host))
            secure.sendall(CONNECT)
            assert secure.recv(4) == b"\x20\x02\x00\x00"
        show("the broker's TLS handshake", 1e3 * (sum(broker.cpu_times()[:2]) - before_s) / SITES, "ms")
        show(
            "the broker's memory for a connection",
            (broker.memory_info().rss - before_bytes) / SITES / 1e3,
            "kB",
        )


def dask_overhead(folder):
    with DaskCluster(folder) as cluster:
        began_s = time.perf_counter()
        assert sum(map_ordered(abs, [1] * SITES, scheduler=cluster.address)) == SITES
        show("an empty job on two workers, by the clock", 1e3 * (time.perf_counter() - began_s) / SITES, "ms")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        feeder(write_example(folder / "example"), folder)
        if HAVE_REFERENCE:
            feeder(REFERENCE / "studies/ieee906-100-fair.toml", folder)
        print("a site")
        sizing(folder / "example")
        connections(folder)
        print("Dask")
        dask_overhead(folder)


if __name__ == "__main__":
    main()
