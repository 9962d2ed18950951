"""`available_kw`: the export that the site would have had with no envelope."""

import pytest

from gridfence_shared.polygon import Polygon
from tests.support.gateway import Gateway, at, lease, schedule

HOME = {"load_kw": 1, "meter": {"noise_kw": 0.002}, "inverter": [{"rated_kw": 8}]}


def settled(folder, firm, **home):
    gateway = Gateway(folder, HOME | home)
    gateway.central.issue(schedule(firm, firm, firm))
    gateway.boot().run(120)
    return gateway


@pytest.mark.parametrize(
    ("firm_kw", "home", "available_kw"),
    [
        (5, {"sun": 0.5}, 3),
        (5, {"sun": 0}, -1),
        (5, {"sun": 1}, 7),
        (5, {"sun": 1, "inverter": [{"rated_kw": 8, "installer_limit_kw": 4}]}, 3),
        (5, {"sun": 0.5, "battery": [{}]}, 0),
        (5, {"sun": 0, "battery": [{}]}, 0),
        (1, {"sun": 1, "battery": [{}]}, 2),
        (5, {"sun": 1, "battery": [{"soc": 1}]}, 7),
        (5, {"sun": 1, "inverter": [{"rated_kw": 8, "pv_kw": 12, "storage": {"soc": 1}}]}, 7),
    ],
    ids=[
        "in view",
        "night",
        "curtailed",
        "the installer's limit is no envelope",
        "a battery takes the surplus",
        "a battery meets the load",
        "a battery takes what it can",
        "a full battery",
        "a hybrid's AC limit",
    ],
)
def test_a_reading_gives_what_the_site_would_have_exported(tmp_path, firm_kw, home, available_kw):
    reading = settled(tmp_path, firm_kw, **home).central.readings[-1]
    assert reading.available_kw == pytest.approx(available_kw, abs=0.05)


@pytest.mark.parametrize("cycle_s", [1, 15])
def test_leases_that_follow_it_climb_to_the_sun_in_a_few_cycles_and_stay_there(tmp_path, cycle_s):
    gateway = Gateway(tmp_path, HOME | {"sun": 0.85}, control={"cycle_s": cycle_s})
    gateway.central.issue(schedule(0.5))
    gateway.boot()
    for t_s in range(60, 480, 60):
        gateway.run(60 // cycle_s)
        gateway.central.lend(lease(gateway.central.readings[-1].available_kw + 0.5, t_s))
    readings = gateway.central.readings
    assert [each.p_kw for each in readings[4:]] == pytest.approx([5.8] * 3, abs=0.15)
    assert readings[-1].available_kw == pytest.approx(5.8, abs=0.05)


def test_sun_that_was_seen_long_ago_is_let_go_but_the_site_still_shows_as_pressed(tmp_path):
    gateway = settled(tmp_path, 9)
    gateway.central.issue(schedule(1, 1, issued_at=at(120)))
    gateway.run(60)
    assert gateway.central.readings[-1].available_kw == pytest.approx(7, abs=0.1)
    gateway.home.sun = 0.4
    gateway.run(1860)
    assert 2 < gateway.central.readings[-1].available_kw < 3.5


def test_rising_sun_that_the_envelope_has_room_for_is_not_overstated(tmp_path):
    gateway = settled(tmp_path, Polygon.hull([(-2, -0.6), (7.5, -3.5), (0.5, 0), (-2, 0)]), sun=0.3)
    for second in range(1, 61):
        gateway.home.sun = 0.3 + 0.1 * (second // 15)
        gateway.run(1)
    reading = gateway.central.readings[-1]
    assert reading.available_kw == pytest.approx(reading.p_kw, abs=0.25)
