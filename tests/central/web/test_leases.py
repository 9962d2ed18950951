"""What the API says about leases, on both databases."""

from datetime import timedelta

import pytest

from gridfence_central.store.alerts import Kind
from gridfence_central.store.lent import lent_kw
from tests.support.fleet import MINUTE, NOON, reading, report, site_row
from tests.support.web import NOW, add_lending_lane, alert, lend

GAINED_KWH = 3 * 30 / 60 + 2 * 10 / 60
SECOND = timedelta(seconds=1)


@pytest.fixture
def lane(web, store):
    return add_lending_lane(store)


def get(client, path, **parameters):
    response = client.get(path, params=parameters)
    assert response.status_code == 200, response.text
    return response.json()


def spans(client, site, **parameters):
    items = get(client, "leases", site=site, end=(NOON + 60 * MINUTE).isoformat(), **parameters)["items"]
    return [(each["start"][14:19], each["end"][14:19], each["export_kw"]) for each in items]


def test_a_site_has_its_lease_beside_a_firm_envelope_until_the_lease_expires(viewer, web, store, lane):
    site = get(viewer, "sites/sunny")
    assert [site[key]["export_kw"] for key in ("envelope", "lease")] == [4, 5]
    assert max(p_kw for p_kw, _ in site["lease"]["vertices"]) == 5
    assert (site["lease"]["v_max_volts"], site["reading"]["available_kw"]) == (254.6, 9)
    assert site["reactive"] == {"min_kvar": -3, "max_kvar": 2.5, "steered": True}
    shady = get(viewer, "sites/shady")
    assert (shady["lease"], shady["reading_leases"], shady["reactive"]) == (None, [], None)

    # A replaced lease may be used through the grace period.
    for minute, usable_kw in [(40, [6, 5]), (41, [5])]:
        web.operations.clock.advance(60)
        report(store, {"sunny": [reading(minute, 5)]}, now=web.operations.clock.now())
        assert [each["export_kw"] for each in get(viewer, "sites/sunny")["reading_leases"]] == usable_kw
    web.operations.clock.advance(60)
    assert get(viewer, "sites/sunny")["lease"] is None
    assert get(viewer, "feeders/lane/state")["lending"]["sites"] == 0


def test_leases_end_when_replaced_or_expired_and_the_widest_stands_for_its_step(viewer, store, lane):
    lend(store, "shady", [5, 8, 6, 5], NOON + 50 * SECOND, 5 * SECOND)
    lend(store, "shady", [7], NOON + 10 * MINUTE, 5 * SECOND)
    assert spans(viewer, "shady") == [
        ("00:50", "00:55", 5),
        ("00:55", "01:00", 8),
        ("01:00", "01:05", 6),
        ("01:05", "01:20", 5),
        ("10:00", "10:15", 7),
    ]
    assert spans(viewer, "shady", step_s=60) == [
        ("00:50", "01:00", 8),
        ("01:00", "01:20", 6),
        ("10:00", "10:15", 7),
    ]
    assert spans(viewer, "shady", start=(NOON + 2 * MINUTE).isoformat()) == [("10:00", "10:15", 7)]
    assert spans(viewer, "shady", limit=1, offset=1) == [("00:55", "01:00", 8)]
    assert get(viewer, "leases", site="sunny", limit=7)["total"] == 40
    assert viewer.get("leases?site=nobody").status_code == 404
    assert viewer.get("leases?site=sunny&step_s=0").status_code == 422


def test_merged_readings_keep_their_energy_and_their_worst_verdict(viewer, web, store, lane):
    web.operations.clock.advance(60)
    parts = [reading(NOW, 9, minutes=0.25, v_volts=250), reading(NOW + 15 * SECOND, 1, minutes=0.75)]
    report(store, {"shady": parts}, now=NOW + MINUTE)
    *before, merged = get(viewer, "readings", site="shady", step_s=60)["items"]
    assert before == get(viewer, "readings", site="shady")["items"][:-2]
    assert (merged["start"][11:], merged["end"][11:]) == ("12:40:00Z", "12:41:00Z")
    assert [merged[key] for key in ("p_kw", "v_volts", "verdict", "excess_kw")] == [3, 250, "breach", 5]
    assert get(viewer, "readings", site="shady", step_s=600, limit=2)["total"] == 5


def test_site_feeder_and_fleet_agree_on_the_energy_gained(viewer, web, lane):
    trend = get(viewer, "feeders/lane/trend")
    gains_kwh = [get(viewer, "figures", site="sunny")["items"][0], trend, get(viewer, "overview/leases")]
    assert [each["leased_kwh"] for each in gains_kwh] == pytest.approx([GAINED_KWH] * 3)
    assert (trend["samples"][0]["lent_kw"], trend["room"][0]["export_kw"]) == (3, 8)
    assert get(viewer, "feeders/high-street/trend")["leased_kwh"] == 0
    web.operations.clock.advance(24 * 3600)
    assert get(viewer, "overview/leases")["leased_kwh"] == 0


def test_only_leases_that_add_export_count_as_lent(store, lane):
    lend(store, "shady", [4], NOW)
    with store.read() as connection:
        assert lent_kw(connection, lane, NOW) == [1]
    after_the_schedule = NOON + 90 * MINUTE
    lend(store, "sunny", [9], after_the_schedule)
    with store.read() as connection:
        assert lent_kw(connection, lane, after_the_schedule) == []


def test_a_feeders_leases_are_on_suspended_or_broken_as_its_alerts_say(viewer, store, lane):
    def states():
        return {each["feeder"]: each["leases"] for each in get(viewer, "feeders")["items"]}

    assert get(viewer, "feeders/high-street/state")["lending"] is None
    alert(store, Kind.VOLTAGE_DOUBTED, lane, "frozen", site_row(store, "shady").id)
    alert(store, Kind.RUN_FAILED, lane, "not about leases")
    assert states() == {"high-street": "off", "lane": "on"}
    alert(store, Kind.LEASES_SUSPENDED, lane, "no data")
    assert states()["lane"] == "suspended"
    alert(store, Kind.SHORT_TERM_LIMITS, lane, "too high")
    assert states() == {"high-street": "off", "lane": "broken"}
    assert get(viewer, "overview/leases")["feeders"] == {"broken": 1, "suspended": 0, "on": 0, "off": 1}
    assert [
        (each["message"], each["site"]) for each in get(viewer, "feeders/lane/state")["lending"]["alerts"]
    ] == [
        ("too high", None),
        ("no data", None),
        ("frozen", "shady"),
    ]


def test_a_curtailment_shows_at_the_sites_that_it_binds_and_leaves_nothing_lent_above_it(operator, lane):
    order = {"reason": "works", "expires_at": (NOW + 30 * MINUTE).isoformat()}
    for target in ({"feeder": "lane", "export_kw": 3}, {"site": "sunny", "export_kw": 2}):
        assert operator.post("curtailments", json=order | target).is_success
    sites = {site["site"]: site for site in get(operator, "sites")["items"]}
    assert [sites[name]["curtailed_kw"] for name in ("sunny", "shady", "calm")] == [2, 3, None]
    assert sites["sunny"]["lease"]["export_kw"] == 2
    assert spans(operator, "sunny", step_s=60)[-1] == ("40:00", "41:00", 5)
    lending = get(operator, "feeders/lane/state")["lending"]
    assert (lending["curtailments"], lending["sites"], lending["lent_kw"]) == (2, 0, 0)
