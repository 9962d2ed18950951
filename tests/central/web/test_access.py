"""Tokens, roles and limits."""

import json
import re

import pytest
from starlette.exceptions import HTTPException

from gridfence_central.web import TokenRole, create_token
from gridfence_central.web.limits import RateLimit
from gridfence_central.web.tokens import revoke_token
from gridfence_shared.clock import ManualClock
from gridfence_shared.errors import InputError
from tests.support.fleet import MINUTE, NOON, rows
from tests.support.processes import run_gridfence
from tests.support.web import NOW


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def api_routes(web):
    return [
        (method, re.sub(r"{.*?}", "1", path).removeprefix("/api/v1/"))
        for path, methods in web.app.openapi()["paths"].items()
        for method in methods
        if path.startswith("/api/")
    ]


def test_every_route_needs_a_token_and_every_change_an_operators(sqlite_web):
    stranger, viewer = sqlite_web.client(), sqlite_web.client("viewer")
    routes = api_routes(sqlite_web)
    assert {method for method, _ in routes} == {"get", "post", "put", "delete"}
    for method, path in routes:
        assert stranger.request(method, path, content="{not json").status_code == 401, path
        assert (viewer.request(method, path).status_code == 403) == (method != "get"), path


def test_only_a_bearer_header_carries_a_token(sqlite_web):
    client, token = sqlite_web.client(), sqlite_web.tokens["viewer"]
    assert client.get("session", headers={"Authorization": f"bearer {token}"}).json()["name"] == "vera"
    for header in (token, f"Basic {token}", "Bearer", "Bearer ", f"Bearer {token}x", b"Bearer \xff"):
        refusal = client.get("session", params={"token": token}, headers={"Authorization": header})
        assert (refusal.status_code, refusal.headers["WWW-Authenticate"]) == (401, "Bearer")


def test_a_token_is_stored_only_as_a_hash_and_stops_working_when_it_expires(web, store):
    token = create_token(store, "visitor", TokenRole.VIEWER, NOW, expires_at=NOW + MINUTE)
    assert token.removeprefix("gf_") not in str(rows(store, "tokens") + rows(store, "audit"))
    assert web.client().get("sites", headers=bearer(token)).status_code == 200
    web.operations.clock.advance(60)
    assert web.client().get("sites", headers=bearer(token)).status_code == 401


def test_the_environment_gives_a_first_operator_for_as_long_as_it_is_set(
    monkeypatch, make_web, sqlite_web, caplog
):
    monkeypatch.setenv("GRIDFENCE_ADMIN_TOKEN", "hunter2\n")
    session = make_web().client().get("session", headers=bearer("hunter2")).json()
    assert (session["name"], session["role"]) == ("admin", "operator")
    assert "could be guessed" in caplog.text
    assert "hunter2" not in caplog.text
    assert sqlite_web.client().get("session", headers=bearer("hunter2")).status_code == 401


def test_the_command_makes_and_revokes_tokens_under_a_running_service(tmp_path, sqlite_web):
    config = tmp_path / "central.toml"
    config.write_text(
        f"database = '{sqlite_web.operations.settings.database}'\n[[feeder]]\nname='a'\nstudy='a.toml'"
    )
    token = run_gridfence("token", "create", config, "[b]night shift", "--role", "operator").stdout.strip()
    assert sqlite_web.client().get("session", headers=bearer(token)).json()["role"] == "operator"
    listed = json.loads(run_gridfence("token", "list", config, "--json").stdout)["items"]
    assert [each["name"] for each in listed] == ["[b]night shift", "otto", "vera"]
    assert run_gridfence("token", "revoke", config, "[b]night shift").returncode == 0
    assert sqlite_web.client().get("session", headers=bearer(token)).status_code == 401


@pytest.mark.parametrize(
    ("name", "cause"),
    [("vera", "exists already"), ("Admin", "reserves"), ("", "not a usable"), ("a\x1b[2J", "not a usable")],
)
def test_a_tokens_name_must_tell_its_holder_apart(sqlite_web, name, cause):
    with pytest.raises(InputError, match=cause):
        create_token(sqlite_web.operations.store, name, TokenRole.VIEWER, NOW)


def test_revoking_a_misspelt_name_suggests_the_right_one(sqlite_web):
    with pytest.raises(InputError, match="'otto'"):
        revoke_token(sqlite_web.operations.store, "oto", NOW)


def test_a_noisy_client_is_slowed_without_slowing_anyone_else(make_web):
    web = make_web(http={"requests_per_minute": 2})
    for role, usual in ((None, 401), ("viewer", 200), ("operator", 200)):
        answers = [web.client(role).get("session") for _ in range(3)]
        assert [answer.status_code for answer in answers] == [usual, usual, 429]
        assert 1 <= int(answers[-1].headers["Retry-After"]) <= 30
    assert web.client().get("http://central/healthz").status_code == 200


def test_an_allowance_refills_steadily_and_refusals_cost_nothing():
    clock = ManualClock(NOON)
    limit = RateLimit(60, clock)

    def admitted(tries):
        refusals = 0
        for _ in range(tries):
            try:
                limit.charge("a")
            except HTTPException:
                refusals += 1
        return tries - refusals

    assert admitted(100) == 60
    clock.advance(5)
    assert admitted(100) == 5
    clock.advance(3600)
    assert admitted(100) == 60


def test_a_large_body_is_refused_whether_or_not_its_length_is_declared(make_web):
    operator = make_web(http={"max_body_bytes": 1000}).client("operator")
    for size, status in ((1000, 422), (1001, 413)):
        body = b"{}".ljust(size)
        for content in (body, iter([body])):
            response = operator.post(
                "curtailments", content=content, headers={"Content-Type": "application/json"}
            )
            assert response.status_code == status
