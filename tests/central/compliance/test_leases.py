"""Verdicts and figures under leases. The firm envelope allows 2 kW throughout."""

import random

import pytest

from gridfence_central.compliance import Allowance, Leased
from gridfence_central.compliance.figures import site_figures
from gridfence_central.compliance.verdicts import allowed_region
from gridfence_shared.polygon import Polygon
from tests.support.fleet import MINUTE, NOON, RULES, add_feeder, issue, lease, reading, report, room, rows


@pytest.fixture(autouse=True)
def site(store):
    add_feeder(store, "lane", ["a"])
    issue(store, {"a": room([2, 2])}, NOON - 5 * MINUTE)


def verdicts(store):
    return [row.verdict for row in rows(store, "readings")]


def test_a_site_may_use_a_lease_from_its_issue_until_its_expiry_and_no_longer(store):
    lease(store, {"a": 6}, NOON + 2 * MINUTE)
    report(store, {"a": [reading(minute, 6) for minute in range(1, 5)] + [reading(5, 6, minutes=0.25)]})

    assert verdicts(store) == ["breach", "compliant", "compliant", "compliant", "breach"]


def test_a_window_that_a_lease_covers_in_part_is_held_to_the_mean(store):
    lease(store, {"a": 6}, NOON + 1.5 * MINUTE, minutes=1)
    report(store, {"a": [reading(1, 4), reading(2, 5)]})

    assert [(row.verdict, round(row.excess_kw, 6)) for row in rows(store, "readings")] == [
        ("compliant", 0),
        ("breach", 1),
    ]


def test_a_smaller_lease_replaces_a_larger_after_the_grace_period(store):
    lease(store, {"a": 6}, NOON + MINUTE)
    lease(store, {"a": 3}, NOON + 2 * MINUTE)
    report(store, {"a": [reading(2, 6, minutes=0.5), reading(2.5, 6, minutes=0.5), reading(3, 3)]})

    assert verdicts(store) == ["compliant", "breach", "compliant"]


@pytest.mark.parametrize("lease_first", [True, False])
def test_the_energy_gained_is_export_beyond_firm_as_far_as_leased_in_any_order(store, lease_first):
    steps = [
        lambda: lease(store, {"a": 6}, NOON + MINUTE),
        lambda: report(store, {"a": [reading(1, 5), reading(2, 1), reading(3, 9)]}),
    ]
    for step in steps if lease_first else steps[::-1]:
        step()

    assert verdicts(store) == ["compliant", "compliant", "breach"]
    with store.read() as connection:
        gained_kwh = [
            site_figures(connection, NOON, NOON + minutes * MINUTE, NOON + 90 * MINUTE)[0].leased_kwh
            for minutes in (60, 1.5)
        ]
    assert gained_kwh == pytest.approx([(3 + 4) / 60, 3 / 120], abs=1e-6)


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
@pytest.mark.parametrize("seed", range(5))
def test_the_region_of_many_leases_reaches_their_mean_in_every_direction(seed):
    draw = random.Random(seed)
    origin = Polygon(((0.0, 0.0),))
    polygons = [
        Polygon.hull(
            [(0, 0), *((draw.randint(-5, 5), draw.randint(-3, 3)) for _ in range(draw.randint(0, 6)))]
        )
        for _ in range(30)
    ]
    leases = [Leased(NOON + i * MINUTE, NOON + (i + 1) * MINUTE, each) for i, each in enumerate(polygons)]
    timeline = [Allowance(NOON - 9 * MINUTE, NOON + 60 * MINUTE, NOON - 9 * MINUTE, 0, origin)]

    region, _ = allowed_region(NOON, NOON + 30 * MINUTE, timeline, RULES, leases)

    for a, b in ((draw.gauss(), draw.gauss()) for _ in range(50)):
        reaches = [max(a * p + b * q for p, q in each.vertices) for each in (region, *polygons)]
        assert reaches[0] == pytest.approx(sum(reaches[1:]) / 30)
