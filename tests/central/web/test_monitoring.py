"""Health, readiness, metrics, and the server itself."""

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import insert

from gridfence_central.service.operations import Operations
from gridfence_central.store import Store, schema
from gridfence_central.web import HttpServer, create_app
from gridfence_shared.errors import InputError
from tests.support.fleet import MINUTE, NOON
from tests.support.processes import is_listening
from tests.support.web import SITES, Web


def samples(text):
    families = text_string_to_metric_families(text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_central_is_ready_only_while_a_run_covers_the_present(sqlite_web):
    client = sqlite_web.client()
    unready = client.get("http://central/readyz")
    assert (unready.status_code, unready.json()["checks"]) == (503, {"database": True, "envelopes": False})
    run = {"feeder_id": 1, "at": NOON, "start": NOON, "end": NOON + 60 * MINUTE, "cause": "start"}
    with sqlite_web.operations.store.write() as connection:
        connection.execute(insert(schema.runs), run)
    assert client.get("http://central/readyz").status_code == 200


def test_metrics_count_sites_and_requests_and_name_nobody(sqlite_web):
    sqlite_web.client("viewer").get("sites/calm")
    sqlite_web.client().get("sites/gross")
    text = sqlite_web.client().get("http://central/metrics").text
    found = samples(text)
    assert (found["gridfence_sites", "breach"], found["gridfence_sites_unacknowledged",]) == (2, 6)
    assert found["gridfence_readings_stored_total",] == 0
    assert found["gridfence_http_request_duration_seconds_count", "get_site", "200"] == 1
    assert found["gridfence_http_request_duration_seconds_count", "other", "401"] == 1
    assert not [name for name in [*SITES, "high-street"] if name in text]


def test_a_lost_database_is_a_503_and_health_and_metrics_carry_on(sqlite_web, tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDFENCE_ADMIN_TOKEN", "the first token of this service")
    lost = Store(f"sqlite:///{tmp_path / 'unmounted' / 'central.db'}")
    operations = Operations(lost, sqlite_web.operations.settings, sqlite_web.operations.clock)
    web = Web(
        operations, create_app(operations), sqlite_web.tokens | {"admin": "the first token of this service"}
    )
    for role in ("viewer", "admin"):
        answer = web.client(role).get("sites")
        assert (answer.status_code, answer.json()) == (503, {"detail": "The database cannot be reached."})
    assert web.client().get("http://central/healthz").status_code == 200
    assert samples(web.client().get("http://central/metrics").text)["gridfence_ready", "database"] == 0


def test_the_server_answers_once_started_refuses_a_taken_port_and_lets_go_of_its_own(sqlite_web):
    server = HttpServer(sqlite_web.app, "127.0.0.1", 0)
    server.start()
    try:
        page = httpx.get(server.url, trust_env=False, timeout=60)
        assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        with pytest.raises(InputError, match=r"change http\.host or http\.port"):
            HttpServer(sqlite_web.app, "127.0.0.1", server.port).bind()
    finally:
        server.stop()
    assert not is_listening(server.port)
