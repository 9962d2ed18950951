"""`gridfence central` as a process, in real time."""

import json
import os
import socket
import subprocess
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from gridfence_central.service.central import Central
from gridfence_central.settings import load_settings
from gridfence_central.store import open_store
from gridfence_shared.errors import InputError
from gridfence_shared.topics import Channel
from tests.support.fleet import SLOW_ON_POSTGRESQL, rows
from tests.support.postgres import Postgres
from tests.support.processes import GRIDFENCE, free_port, wait_until
from tests.support.service import HOMES, write_lane

TOKEN = "a-token-that-only-tests-know"
SECOND = timedelta(seconds=1)


@pytest.fixture
def configure(tmp_path, broker):
    def write(database="sqlite:///central.db", port=None):
        write_lane(tmp_path)
        path = tmp_path / "central.toml"
        path.write_text(
            f'database = "{database}"\n[http]\nhost = "127.0.0.1"\nport = {port or free_port()}\n'
            f'[mqtt]\nhost = "127.0.0.1"\nport = {broker.port}\n'
            '[[feeder]]\nname = "lane"\nstudy = "study.toml"\n'
        )
        return path

    return write


@pytest.fixture
def run_central():
    with ExitStack() as running:

        def start(config):
            environment = os.environ | {"GRIDFENCE_ADMIN_TOKEN": TOKEN}
            process = running.enter_context(
                subprocess.Popen([*GRIDFENCE, "central", config], env=environment)
            )
            running.callback(process.kill)
            return process

        yield start


def send_plainly(gateways, site, start, p_kw):
    """Only the documented fields, as an outside gateway would send them."""
    reading = {"start": start.isoformat(), "end": (start + SECOND).isoformat(), "p_kw": p_kw, "q_kvar": 0}
    return gateways.send(
        site, Channel.TELEMETRY, json.dumps({"format": 1, "site": site, "readings": [reading]})
    )


def breaches(config):
    url = f"http://127.0.0.1:{load_settings(config).http.port}/api/v1/breaches"
    try:
        return httpx.get(
            url, headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False, timeout=60
        ).json()["items"]
    except httpx.TransportError:
        return []


def assert_each_counted_once(store, count):
    """Of `count` one-second readings in breach from each home."""
    wait_until(lambda: len(rows(store, "readings")) >= count * len(HOMES), what="every reading")
    assert [event.readings for event in rows(store, "events")] == [count] * len(HOMES)
    assert sum(hour.breach_s for hour in rows(store, "hours")) == count * len(HOMES)


@SLOW_ON_POSTGRESQL
def test_kill_9_in_mid_stream_loses_and_doubles_nothing(
    configure, run_central, gateways, store, database_url
):
    config = configure(database_url)
    central = run_central(config)
    schedule = gateways.schedule("far")
    first = datetime.now(UTC) - 600 * SECOND
    assert schedule.envelope_at(schedule.issued_at)

    for second in range(300):
        for site in HOMES:
            delivery = send_plainly(gateways, site, first + second * SECOND, 40)
        if second == 200:
            wait_until(lambda: rows(store, "hours"))
            central.kill()
    delivery.wait_for_publish(60)
    assert len(rows(store, "readings")) < 900
    central = run_central(config)

    assert_each_counted_once(store, 300)
    assert {item["site"] for item in wait_until(lambda: breaches(config))} == set(HOMES)
    central.terminate()
    assert central.wait(60) == 0
    assert rows(store, "leases") == []


@pytest.mark.slow
def test_a_crash_of_postgresql_only_delays_readings(configure, gateways, postgres):
    # The session's server is asked for only to skip without one. This test crashes a server of its own.
    with (
        Postgres(durable=True) as server,
        Central(load_settings(configure(server.new_database()))) as central,
    ):
        gateways.schedule("far")
        first = datetime.now(UTC) - 600 * SECOND
        for second in range(100):
            for site in HOMES:
                send_plainly(gateways, site, first + second * SECOND, 40)
            if second == 50:
                central.wait_for_readings(1, timeout_s=60)
                server.crash()
        wait_until(lambda: not central.operations.readiness()["ingest"])
        server.start()

        assert_each_counted_once(central.operations.store, 100)
        wait_until(lambda: all(central.operations.readiness().values()))


def test_a_port_that_is_taken_is_refused_before_any_lease_is_touched(configure):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = load_settings(configure(port=taken.getsockname()[1]))
        with pytest.raises(InputError, match="cannot listen"):
            Central(settings).start()

    with open_store(settings.database) as store:
        assert rows(store, "leases") == []
