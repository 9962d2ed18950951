import logging
import ssl

import pytest

from gridfence_central.csip import CsipSettings, Limit, hand_over, handover
from gridfence_central.csip.settings import PASSWORD_VARIABLE
from gridfence_shared.errors import InputError
from tests.support.envoy import PASSWORD, TOKEN, USER, FakeEnvoy
from tests.support.fleet import MINUTE, NOON
from tests.support.processes import free_port
from tests.support.trust import Trust

HALF_HOUR = 30 * MINUTE
EXPORTS = {"A": [4000, 3000, 2000, 5000, 6000], "B": [1500, 2500, 3500, 500, 0]}


@pytest.fixture(autouse=True)
def _password_and_small_batches(monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    monkeypatch.setattr(handover, "_BATCH", 4)


@pytest.fixture(params=[False, True], ids=["by site", "by site group"])
def envoy(request):
    with FakeEnvoy([*(f"OTHER{n}" for n in range(8)), None, "A", "B"], by_group=request.param) as server:
        yield server


def send(envoy, exports=EXPORTS, step=HALF_HOUR, sleep=lambda seconds: None, group=None, **server):
    addressing = "site" if envoy.target == "site_id" else "site-group"
    settings = CsipSettings(
        server={"url": envoy.url, "user": USER, "addressing": addressing, **server},
        limits={"q_min_kvar": 0, "q_max_kvar": 0},
        group=group or {},
    )
    limits = {
        site.lower(): [
            Limit(site, NOON + n * step, NOON + (n + 1) * step, w, 7000, True) for n, w in enumerate(watts)
        ]
        for site, watts in exports.items()
    }
    return hand_over(limits, 1000, settings, NOON, sleep)


def exports_on(envoy, nmi):
    found = [envoy.limits_at(nmi, NOON + index * HALF_HOUR) for index in range(5)]
    return [limits and limits[0] for limits in found]


def assert_holds_each_thing_once(envoy):
    assert {nmi: exports_on(envoy, nmi) for nmi in EXPORTS} == EXPORTS
    assert (len(envoy.controls), len(envoy.control_groups), envoy.defaults) == (10, 1, {"1": 1000})


def test_each_site_gets_its_own_limits_and_the_group_a_default(envoy):
    assert send(envoy) == handover.Handover(group_id=1, sites=2, sent=10, unreached={})
    assert_holds_each_thing_once(envoy)
    assert envoy.limits_at("A", NOON) == (4000, 7000)
    assert envoy.limits_at("OTHER0", NOON) is None


def test_a_rerun_writes_nothing(envoy):
    send(envoy)
    envoy.writes.clear()
    assert (send(envoy).sent, envoy.writes) == (0, [])


@pytest.mark.parametrize("fault", ["lose reply", "reset", 503])
def test_a_fault_at_every_other_write_makes_no_duplicate_and_loses_nothing(envoy, fault):
    envoy.faults = dict.fromkeys(range(1, 40, 1 if fault == "lose reply" else 2), fault)
    envoy.read_faults = [502, None, "lose reply", None, "reset"]
    send(envoy)
    assert_holds_each_thing_once(envoy)


def test_a_write_that_times_out_is_given_time_to_land_before_it_is_looked_for(envoy):
    send(envoy, {"A": [], "B": []})
    envoy.faults = {len(envoy.writes) + 1: "stall"}
    waits_s = []

    def let_it_land(seconds):
        waits_s.append(seconds)
        if len(envoy.writes) in envoy.faults:
            envoy.resume.set()
            envoy.finished.wait()

    send(envoy, sleep=let_it_land, timeout_s=1, retry_s=0)
    assert 1 in waits_s
    assert_holds_each_thing_once(envoy)


def test_a_run_that_gives_up_has_only_taken_room_away_and_the_next_one_finishes(envoy):
    send(envoy, {"A": [5000] * 4, "B": [1000] * 4})
    envoy.faults = dict.fromkeys(range(len(envoy.writes) + 2, 99), 500)
    swapped, waits_s = {"A": [1000] * 4, "B": [5000] * 4}, []
    with pytest.raises(InputError, match="run the command again"):
        send(envoy, swapped, sleep=waits_s.append, attempts=3)
    assert (exports_on(envoy, "A")[:4], exports_on(envoy, "B")[:4]) == ([1000] * 4, [1000] * 4)
    assert waits_s == [1, 1, 2]
    envoy.faults = {}
    assert send(envoy, swapped).sent == 4


def test_a_reissue_sends_only_what_changed_even_if_it_changes_back(envoy):
    send(envoy)
    assert send(envoy, EXPORTS | {"A": [4000, 100, 2000, 5000, 6000]}).sent == 1
    assert send(envoy).sent == 1
    assert exports_on(envoy, "A") == EXPORTS["A"]


def test_room_that_a_shorter_schedule_no_longer_gives_falls_to_the_default(envoy):
    send(envoy)
    shorter = {"A": [3000] * 4, "B": []}
    send(envoy, shorter, step=10 * MINUTE)
    assert exports_on(envoy, "A") == [3000, 3000, 1000, 1000, 1000]
    assert envoy.limits_at("A", NOON + 45 * MINUTE) == (1000, None)
    assert exports_on(envoy, "B") == [1000, 1000, 1000, 500, 0]
    assert send(envoy, shorter, step=10 * MINUTE).sent == 0


def test_an_unknown_or_doubly_registered_nmi_is_reported_and_holds_up_no_other(envoy):
    envoy.sites[999] = "B"
    result = send(envoy, EXPORTS | {"C": [1]})
    assert result.unreached == {
        "b": "the server has 2 sites with NMI 'B'",
        "c": "the server has no sites with NMI 'C'",
    }
    assert (exports_on(envoy, "A"), len(envoy.controls)) == (EXPORTS["A"], 5)


def test_a_server_that_accepts_controls_and_drops_them_is_not_sent_them_again(envoy):
    send(envoy, {"A": [], "B": []})
    envoy.faults = {len(envoy.writes) + 1: "ignore"}
    with pytest.raises(InputError, match="accepted 4 controls that it does not show"):
        send(envoy)
    assert len(envoy.controls) == 6


def test_the_wrong_way_of_addressing_names_the_setting(envoy):
    with pytest.raises(InputError, match=r"server\.addressing"):
        send(envoy, addressing="site-group" if envoy.target == "site_id" else "site")
    assert envoy.controls == []


def test_a_group_of_another_primacy_is_not_used_by_mistake(envoy):
    send(envoy)
    with pytest.raises(InputError, match="has primacy 1, and not 5"):
        send(envoy, group={"primacy": 5})


def test_a_site_group_that_holds_another_site_is_never_given_a_limit():
    with FakeEnvoy(["A", "B"], by_group=True) as envoy:
        send(envoy, {"A": []})
        envoy.site_groups["gridfence-site-101"]["members"].append(102)
        with pytest.raises(InputError, match="holds another site"):
            send(envoy)


def test_the_server_may_ask_for_a_longer_wait_but_not_send_the_password_elsewhere():
    with FakeEnvoy(["A", "B"]) as envoy:
        envoy.read_faults, waits_s = [429, 307], []
        with pytest.raises(InputError, match="GET /site gave 307"):
            send(envoy, sleep=waits_s.append)
    assert waits_s == [7]


def test_a_refused_password_is_not_retried_and_appears_nowhere_though_the_server_echoes_it(caplog):
    caplog.set_level(logging.DEBUG)
    with (
        FakeEnvoy(["A"]) as envoy,
        pytest.raises(InputError, match=r"401.*Basic \*\*\*.*server\.user") as caught,
    ):
        send(envoy, user="nobody", sleep=pytest.fail)
    assert not any(secret in f"{caught.value}{caplog.text}" for secret in (PASSWORD, TOKEN))


def test_a_server_that_is_down_is_tried_with_growing_waits():
    with FakeEnvoy([]) as envoy, pytest.raises(InputError, match="in the last of 4 attempts"):
        send(envoy, url=f"http://127.0.0.1:{free_port()}", sleep=(waits_s := []).append, attempts=4)
    assert waits_s == [1, 2, 4]


def test_tls_needs_an_authority_that_vouches_for_the_server(tmp_path):
    Trust(tmp_path)
    bundle = next(tmp_path.rglob("broker.key")).parent
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(bundle / "broker.crt", bundle / "broker.key")
    with FakeEnvoy(["A", "B"], tls=tls) as envoy:
        with pytest.raises(InputError, match="certificate is not trusted"):
            send(envoy)
        assert send(envoy, ca=bundle / "ca.crt").sent == 10
