from dataclasses import replace

import numpy as np
import pytest

from gridfence_central.allocation import Allocator, Bounds
from gridfence_shared.polygon import Polygon
from tests.support.feeders import flow_at, random_corners, street, street_case


@pytest.fixture
def case(tmp_path):
    return street_case(tmp_path, "participants.firm_export_kw=0.5", script=street(6, span_m=120))


def issue(case, quiet=(), beside=None, demand_scale=1.0):
    """One interval's envelopes, in which the `quiet` sites ask for no export."""
    forecast = case.forecast(case.window())
    forecast = replace(forecast, demand_kva=forecast.demand_kva * demand_scale)
    bounds = Bounds(
        request_max_kw=np.array([[0 if site in quiet else np.nan for site in range(len(case.sites))]])
    )
    held = beside and [{name: [each] for name, each in zip(case.sites.names, beside.polygons, strict=True)}]
    return Allocator(case).allocate(forecast, bounds, held).intervals[0]


def worst_mix_pu(case, first, second):
    either = [
        Polygon.hull(a.vertices + b.vertices) for a, b in zip(first.polygons, second.polygons, strict=True)
    ]
    return flow_at(case, random_corners(either, 4000)).voltage_pu.max()


def test_room_moves_between_sites_in_two_safe_steps(case):
    old, wanted = issue(case, quiet=(0, 1, 2)), issue(case, quiet=(3, 4, 5))
    assert worst_mix_pu(case, old, wanted) > 1.06

    first = issue(case, quiet=(3, 4, 5), beside=old)
    assert first.certificate.held_back
    assert worst_mix_pu(case, old, first) <= 1.0501
    assert first.polygons[5].p_range_kw[1] == 0.5
    assert first.binding[0] == "room that other sites have not yet released"
    assert first.firm_export_kw == (0.5,) * 6

    assert issue(case, quiet=(3, 4, 5), beside=first) == wanted


def test_reissuing_the_same_envelopes_holds_nothing_back(case):
    old = issue(case)
    assert issue(case, beside=old) == old


def test_a_slightly_new_forecast_keeps_nearly_all_the_room(case):
    old = issue(case)
    new = issue(case, beside=old, demand_scale=1.1)
    export_kw = [sum(polygon.p_range_kw[1] for polygon in each.polygons) for each in (old, new)]
    assert export_kw[1] > 0.93 * export_kw[0]
    assert worst_mix_pu(case, old, new) <= 1.0501


def test_reservations_that_pile_up_over_many_reissues_do_not_creep_past_the_limit(case):
    ever = issue(case)
    for step in range(1, 25):
        new = issue(case, beside=ever, demand_scale=1 + step / 40)
        merged = [
            Polygon.hull(a.vertices + b.vertices) for a, b in zip(ever.polygons, new.polygons, strict=True)
        ]
        ever = replace(ever, polygons=tuple(merged))
    assert worst_mix_pu(case, ever, ever) <= 1.0501


@pytest.mark.parametrize("reach_kw", [20, 2000])
def test_reservations_that_break_a_limit_alone_are_flagged_and_made_no_worse(case, reach_kw):
    old = replace(
        issue(case), polygons=(Polygon.box(-2, 1, -1, 0),) * 5 + (Polygon.box(-2, reach_kw, -1, 0),)
    )
    new = issue(case, beside=old)
    assert new.certificate.flags[0].startswith("reserved:")
    assert all(polygon.contains((0, 0), 1e-4) for polygon in new.polygons)
    assert new.polygons[2].p_range_kw[1] < 1.5
