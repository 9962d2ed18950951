import json
from datetime import UTC, datetime

import pytest

from gridfence_central.csip import load_csip_settings
from gridfence_central.store import open_store
from gridfence_shared.envelope_file import write_schedules
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Envelope, Schedule
from tests.support import fleet
from tests.support.envoy import PASSWORD, TOKEN, USER, FakeEnvoy
from tests.support.fleet import MINUTE
from tests.support.processes import run_gridfence

NOW = datetime.now(UTC).replace(microsecond=0)
NMI = "4102000001"


@pytest.fixture
def envoy(tmp_path):
    with FakeEnvoy([NMI]) as server:
        (tmp_path / "password").write_text(f"{PASSWORD}\r\n", encoding="utf-8")
        (tmp_path / "nmis.csv").write_text(f"site,nmi\nLoad1,{NMI}\n")
        (tmp_path / "csip.toml").write_text(
            f'nmis = "nmis.csv"\n[server]\nurl = "{server.url}"\nuser = "{USER}"\n'
            'password_file = "password"\nretry_s = 0\n[limits]\nq_min_kvar = -1\nq_max_kvar = 1\n'
        )
        write_hours(tmp_path, (-5, 0, 5))
        yield server


def write_hours(folder, hours):
    starts = [NOW + 60 * hour * MINUTE for hour in hours]
    envelopes = [Envelope(start=s, end=s + 120 * MINUTE, vertices=fleet.box(4.2).vertices) for s in starts]
    schedule = Schedule(site="load1", issued_at=NOW, fallback_export_kw=1.5, envelopes=envelopes)
    write_schedules(folder / "day.jsonl", [schedule])


def csip(folder, *arguments):
    return run_gridfence("csip", "csip.toml", *arguments, cwd=folder)


def test_limits_that_have_not_ended_reach_the_server_through_a_lost_reply(envoy, tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDFENCE_LOG", "debug")
    envoy.faults = {3: "lose reply"}
    result = csip(tmp_path, "--envelopes", "day.jsonl", "--json")
    assert (result.returncode, json.loads(result.stdout)["sent"], len(envoy.controls)) == (0, 2, 2)
    assert (envoy.limits_at(NMI, NOW), envoy.defaults) == ((4200, 3000), {"1": 1500})
    assert "Trying again" in result.stderr
    assert not any(secret in result.stdout + result.stderr for secret in (PASSWORD, TOKEN))


def test_a_dry_run_sends_nothing_and_fails_where_the_range_of_q_does_not_fit(envoy, tmp_path):
    result = csip(tmp_path, "--envelopes", "day.jsonl", "--dry-run", "--set", "limits.q_max_kvar=3")
    assert (result.returncode, envoy.writes) == (1, [])
    assert "In 3 envelopes, zero real power is not allowed" in result.stdout


def test_a_file_whose_envelopes_have_all_ended_is_a_mistake(envoy, tmp_path):
    write_hours(tmp_path, [-5])
    result = csip(tmp_path, "--envelopes", "day.jsonl")
    assert (result.returncode, envoy.writes) == (2, [])
    assert "--past" in result.stderr


def test_centrals_latest_schedules_can_be_handed_over(envoy, tmp_path):
    (tmp_path / "central.toml").write_text('[[feeder]]\nname = "street"\nstudy = "study.toml"\n')
    with open_store(f"sqlite:///{tmp_path / 'central.db'}") as store:
        fleet.add_feeder(store, "street", ["load1"], NOW)
        fleet.issue(store, {"load1": fleet.room([3.3] * 8, NOW)}, NOW)
    assert "is up to date for 1 site" in csip(tmp_path, "--central", "central.toml").stdout
    assert envoy.limits_at(NMI, NOW + 239 * MINUTE) == (3300, 3000)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("server.url=https://admin:hunter2@127.0.0.1", "cannot hold a user"),
        ("server.url=http://envoy.example.net", "allow_plain_http"),
        ("server.url=https://127.0.0.1:hunter2", "not a web address"),
        ("server.password=hunter2", "password_file"),
        ("limits.q_min_kvar=2", "Swap them"),
        (f"group.description={'x' * 33}", "at most 32"),
    ],
)
def test_unsafe_settings_are_refused_without_repeating_a_secret(envoy, tmp_path, override, words):
    with pytest.raises(InputError, match=words) as caught:
        load_csip_settings(tmp_path / "csip.toml", [override])
    assert "hunter2" not in str(caught.value)
