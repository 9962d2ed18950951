"""A fleet's work on a real Dask cluster that loses a worker, against the same work done locally."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from distributed import Client
from sqlalchemy import select

from gridfence_central.service.central import Central
from gridfence_central.settings import Settings
from gridfence_central.store.schema import envelopes, runs, sites
from gridfence_shared.clock import ManualClock
from gridfence_simulators.example import write_example
from tests.support.dask_cluster import DaskCluster
from tests.support.processes import run_gridfence, wait_until

pytestmark = pytest.mark.slow

NOW = datetime.fromisoformat("2026-01-15T06:00:00+10:00")
SITE = """\
site = "{name}"
timezone = "Australia/Brisbane"
history = {{ demand = "demand.csv", demand_column = "{name}", solar = "solar.csv", solar_column = "{name}" }}
tariff = {{ buy = 0.35, sell = 0.03 }}
costs = {{ pv_per_kw = 1000, battery_per_kwh = 400, battery_per_kw = 200, years = 15, discount_rate = 0.05 }}
"""


def while_losing_a_worker(folder, work):
    """The result of `work(address)` on two workers, one of which is killed with a job in hand."""
    with DaskCluster(folder) as cluster, Client(cluster.address, set_as_default=False) as client:
        victim = cluster.workers[0]
        address = next(a for a, pid in client.run(os.getpid).items() if pid == victim.pid)

        def frozen_at_work():
            victim.send_signal(signal.SIGSTOP)
            time.sleep(0.1)  # So that the scheduler has heard all that it had to say.
            if client.processing()[address]:
                return True
            victim.send_signal(signal.SIGCONT)
            assert not running.done(), running.result()
            return False

        with ThreadPoolExecutor(1) as background:
            running = background.submit(work, cluster.address)
            wait_until(frozen_at_work, what="the worker to take a job")
            victim.kill()
            return running.result()


def test_feeders_allocated_on_a_cluster_that_loses_a_worker_get_the_local_envelopes(tmp_path, broker):
    example = write_example(tmp_path).read_text()
    feeders = []
    for number in range(8):
        study = tmp_path / f"study{number}.toml"
        study.write_text(example.replace("[participants]", f"[participants]\nseed = {number}"))
        feeders.append({"name": f"feeder{number}", "study": study, "site_prefix": f"{number}-"})

    def allocate(scheduler=None):
        database = f"sqlite:///{tmp_path}/{'cluster' if scheduler else 'local'}.db"
        dispatch = {"scheduler": scheduler, "workers": 2, "horizon_hours": 6}
        settings = Settings(
            database=database, roles=["allocate"], mqtt=broker.settings, feeder=feeders, dispatch=dispatch
        )
        central = Central(settings, ManualClock(NOW))
        central.start(background=False)
        try:
            central.tick()
            with central.operations.store.read() as connection:
                assert connection.scalars(select(runs.c.error)).all() == [None] * len(feeders)
                query = select(sites.c.name, envelopes.c.start, envelopes.c.vertices).join_from(
                    sites, envelopes
                )
                return {(name, start): ring for name, start, ring in connection.execute(query) if ring}
        finally:
            central.stop()

    local = allocate()

    assert len(local) == 8 * 20 * 12
    assert while_losing_a_worker(tmp_path, allocate) == local


def test_sites_sized_on_a_cluster_that_loses_a_worker_get_the_local_sizes(tmp_path):
    write_example(tmp_path)
    paths = [tmp_path / f"home{number:02}.toml" for number in range(1, 7)]
    for path in paths:
        path.write_text(SITE.format(name=path.stem))

    def size(*options):
        result = run_gridfence("size", *paths, "--json", *options)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)["sites"]

    local = size()

    assert len({site["annual_cost"] for site in local}) == len(paths)
    assert while_losing_a_worker(tmp_path, lambda address: size("--scheduler", address)) == local
