"""The robust day plan: its limits, and the troubles that users of other planners report."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridfence_edge.planning import Forecast, Horizon, System, plan_day, solvers
from gridfence_edge.planning.day import wanted_range_kw
from gridfence_shared.polygon import Polygon
from tests.support.planning import HOME, SLANTED, WIDE, assert_holds, day, hours_of, plan_of


def hundredths(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda count: count / 100)


points = st.tuples(hundredths(-8, 8), hundredths(-5, 5))
polygons = st.lists(points, min_size=1, max_size=8).map(Polygon.hull)
systems = st.builds(
    System,
    pv_kw=hundredths(0, 12),
    inverter_kva=st.none() | hundredths(0, 8),
    battery_kw=hundredths(0, 6),
    battery_kwh=hundredths(0, 14),
    initial_kwh=st.none() | hundredths(-1, 16),
    efficiency=hundredths(0.7, 1),
    reserve_kwh=hundredths(0, 4),
    end_kwh=st.none() | hundredths(0, 16),
    wear_per_kwh=hundredths(0, 0.1),
    pv_reactive=st.booleans(),
    battery_reactive=st.booleans(),
)


@st.composite
def situations(draw):
    count = draw(st.integers(1, 6))

    def column(low, high):
        return np.array(draw(st.lists(hundredths(low, high), min_size=count, max_size=count)))

    sun, demand = column(0, 1), column(0, 5)
    boxes = [
        np.column_stack((-mean * column(0, 1), column(0, most))) for mean, most in ((sun, 0.3), (demand, 4))
    ]
    shapes = draw(st.lists(polygons, min_size=count, max_size=count))
    forecast = Forecast(sun, demand, column(-1, 2), *boxes)
    return Horizon.of(
        draw(st.sampled_from([1 / 12, 0.5, 1])), forecast, column(-0.5, 1), column(-0.5, 1), shapes
    ), shapes


@settings(max_examples=120)
@given(situations(), systems, st.sampled_from(["cost", "throughput"]), st.booleans())
def test_every_limit_holds_at_every_corner_whatever_the_site(situation, system, objective, direct):
    horizon, shapes = situation
    assert_holds(plan_of(plan_day(horizon, system, objective, direct=direct)), system, shapes)


@given(situations(), systems)
def test_nothing_softens_where_the_envelope_holds_the_idle_site(situation, system):
    horizon, shapes = situation
    idle = zip(horizon.forecast.demand_bounds_kw, horizon.forecast.demand_kvar, shapes, strict=True)
    shapes = [
        Polygon.hull([*shape.vertices, (-low, -kvar), (-high, -kvar)]) for (low, high), kvar, shape in idle
    ]
    system = system.model_copy(update={"initial_kwh": None, "end_kwh": None})
    plan = plan_of(
        plan_day(Horizon.of(horizon.hours, horizon.forecast, horizon.buy, horizon.sell, shapes), system)
    )
    assert not any(interval.softened for interval in plan.intervals)
    assert_holds(plan, system, shapes)


def test_a_battery_buys_cheap_and_covers_dear_demand_at_the_cost_worked_by_hand():
    forecast = Forecast.around(np.zeros(2), np.array([0.0, 1.8]))
    system = System(battery_kw=5, battery_kwh=10, initial_kwh=0, efficiency=0.9, end_kwh=0, wear_per_kwh=0.02)
    operation = plan_day(Horizon.of(1.0, forecast, np.array([0.1, 0.5]), 0.0), system)
    assert operation.expected_cost.sum() == pytest.approx(1.8 / 0.81 * 0.1 + 1.8 * 0.02, abs=1e-5)


def test_wear_stops_a_trade_that_would_not_pay_for_it():
    horizon = Horizon.of(1.0, Forecast.around(np.zeros(2), np.ones(2)), np.array([0.2, 0.3]), 0.0)
    system = System(battery_kw=5, battery_kwh=10, initial_kwh=0, end_kwh=0)
    assert plan_day(horizon, system).discharge_kw[1, 0] == pytest.approx(1, abs=1e-3)
    worn = system.model_copy(update={"wear_per_kwh": 0.15})
    assert plan_day(horizon, worn).discharge_kw[1, 0] == pytest.approx(0, abs=1e-3)


def test_the_plan_does_not_export_at_negative_prices():
    noon = np.abs(hours_of(24) - 12) < 3
    operation = plan_day(day(sell=np.where(noon, -0.02, 0.06)), HOME)
    assert operation.at_corners(operation.p_kw)[noon].max() < 1e-5
    assert operation.p_kw[~noon, 0].max() > 0.5


def test_a_negative_buying_price_fills_the_battery_without_burning_energy_in_it():
    operation = plan_day(day(buy=np.where(np.abs(hours_of(24) - 12) < 3, -0.5, 0.3), sell=-0.6), HOME)
    assert not operation.both_ways.any()
    assert operation.p_kw[9:15, 0].sum() < -8
    assert_holds(plan_of(operation), HOME, [WIDE] * 24)


def test_selling_above_the_buying_price_earns_nothing_from_importing_and_exporting_at_once():
    horizon = day(buy=0.2, sell=0.44, uncertainty=0.0)
    operation = plan_day(horizon, System(pv_kw=6.6))
    net_kw = 6.6 * horizon.forecast.pv_per_kw - horizon.forecast.demand_kw
    assert operation.expected_cost.sum() == pytest.approx(
        -(net_kw * np.where(net_kw > 0, 0.44, 0.2)).sum(), abs=1e-4
    )


def test_a_price_spike_above_the_buying_price_is_sold_into():
    operation = plan_day(day(sell=np.where(np.arange(24) == 19, 3.0, 0.06)), HOME)
    assert operation.discharge_kw[19, 0] == pytest.approx(5, abs=0.01)


def test_the_battery_keeps_room_for_the_noon_peak():
    system = HOME.model_copy(update={"initial_kwh": 0})
    operation = plan_day(day(polygon=Polygon.box(-10, 3, -5, 5), uncertainty=0.0), system)
    assert operation.stored_kwh[10] < 7
    assert operation.curtail_kw[:, 0].sum() < 1e-3


def test_a_wider_box_makes_the_plan_hold_energy_for_an_import_cap():
    capped = Polygon.box(-1.7, 5, -5, 5)
    system = System(battery_kw=5, battery_kwh=10, initial_kwh=0)
    sure, unsure = (plan_day(day(polygon=capped, uncertainty=share), system) for share in (0.0, 0.5))
    assert sure.stored_kwh[16] < 0.01
    assert unsure.stored_kwh[16] > 1
    assert not unsure.shortfall_kva.any()


def test_absorbing_reactive_power_buys_export_room():
    real_only = System(pv_kw=6.6, pv_reactive=False)
    with_q, without = (plan_day(day(polygon=SLANTED), system) for system in (System(pv_kw=6.6), real_only))
    assert with_q.p_kw[12, 0] > without.p_kw[12, 0] + 0.7
    assert with_q.q_kvar[12, 0] < -2
    assert np.abs(with_q.pv_kvar[0]).max() < 1e-3


def test_throughput_exports_more_than_the_cheapest_plan():
    horizon = day(polygon=SLANTED, sell=-0.01)
    cheapest, fullest = (plan_day(horizon, HOME, aim).p_kw[:, 0].sum() for aim in ("cost", "throughput"))
    assert fullest > cheapest + 10


def test_the_backup_reserve_is_never_touched():
    system = HOME.model_copy(update={"reserve_kwh": 4, "pv_kw": 0})
    assert plan_day(day(), system).stored_range_kwh[0].min() == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("initial_kwh", [1.99, 0.0, -0.2, 10.3])
def test_a_charge_outside_its_bounds_is_brought_back_and_reported(initial_kwh):
    plan = plan_of(plan_day(day(), HOME.model_copy(update={"reserve_kwh": 2, "initial_kwh": initial_kwh})))
    assert plan.intervals[0].softened
    assert not plan.intervals[-1].softened
    assert 2 - 1e-4 < plan.intervals[0].stored_kwh < 10 + 1e-4
    assert "outside 2 to 10 kWh" in plan.notes[0]


def test_an_end_target_is_met_if_it_can_be_and_approached_if_not():
    system = System(battery_kw=1, battery_kwh=10, initial_kwh=0, efficiency=1, end_kwh=9)
    met, missed = (plan_of(plan_day(day()[:hours], system)) for hours in (24, 4))
    assert (met.intervals[-1].stored_kwh, met.notes) == (pytest.approx(9, abs=1e-3), ())
    assert missed.intervals[-1].stored_kwh == pytest.approx(4, abs=1e-3)
    assert missed.intervals[-1].softened
    assert "out of reach" in missed.notes[0]


def test_demand_beyond_an_import_cap_is_reported_and_never_made_worse():
    horizon = day(polygon=Polygon.box(-1, 5, -5, 5), uncertainty=0.0, buy=-0.2, sell=-0.3)
    operation = plan_day(horizon, System(pv_kw=1))
    beyond_kw = horizon.forecast.demand_kw - horizon.forecast.pv_per_kw - 1
    assert operation.shortfall_kva == pytest.approx(np.maximum(beyond_kw, 0), abs=1e-3)


def test_no_price_buys_an_export_beyond_the_envelope():
    horizon = day(polygon=Polygon.box(-0.1, 1, -5, 5), buy=1e4, sell=1e4)
    operation = plan_day(horizon, HOME.model_copy(update={"initial_kwh": 0}))
    assert operation.shortfall_kva.any()
    assert operation.at_corners(operation.p_kw).max() < 1 + 1e-5


@pytest.mark.parametrize("vertices", [[(0, 0)], [(-3, 0), (2, 0)], [(0.5, 0), (3, -1), (2, 1)]])
def test_a_point_a_segment_or_a_duty_to_export_is_met_when_the_battery_allows(vertices):
    polygon, system = Polygon.hull(vertices), System(pv_kw=6.6, battery_kw=5, battery_kwh=60, initial_kwh=30)
    plan = plan_of(plan_day(day(polygon=polygon), system))
    assert not any(interval.softened for interval in plan.intervals)
    assert_holds(plan, system, [polygon] * 24)


def test_the_currency_makes_no_difference():
    dollars = day(polygon=SLANTED, buy=np.where(hours_of(24) > 15, 0.5, 0.2))
    rupiah = replace(dollars, buy=dollars.buy * 1e4, sell=dollars.sell * 1e4)
    assert plan_day(rupiah, HOME).p_kw == pytest.approx(plan_day(dollars, HOME).p_kw, abs=0.02)


@pytest.mark.parametrize("system", [HOME, System(pv_kw=6.6, pv_reactive=False), System()])
def test_cvxpy_and_the_direct_call_give_the_same_plan(system, monkeypatch):
    monkeypatch.delattr(solvers, "_by_highs")
    horizon = day(polygon=SLANTED, buy=np.where(hours_of(24) > 15, 0.5, 0.2))
    direct, modelled = (plan_day(horizon, system, direct=direct) for direct in (True, False))
    assert modelled.objective == pytest.approx(direct.objective, abs=1e-5)
    assert modelled.p_kw == pytest.approx(direct.p_kw, abs=0.01)


def test_the_simplex_method_takes_over_if_the_interior_point_method_fails(monkeypatch):
    expected = plan_day(day(polygon=SLANTED), HOME)
    monkeypatch.setattr(solvers, "_by_clarabel", lambda *_: None)
    operation = plan_day(day(polygon=SLANTED), HOME)
    assert operation.objective == pytest.approx(expected.objective, abs=0.02)
    assert_holds(plan_of(operation), HOME, [SLANTED] * 24)


def test_a_tight_envelope_does_not_shrink_the_request():
    free, tight = (wanted_range_kw(plan_day(day(polygon=p), HOME)) for p in (WIDE, Polygon.box(-2, 0, -1, 1)))
    assert np.array(tight) == pytest.approx(np.array(free), abs=0.3)
    assert tight[1][12] > 6.6 * 0.8


def test_the_request_covers_what_the_unlimited_plan_does_at_every_corner():
    horizon = day(buy=np.where(hours_of(24) > 15, 0.9, 0.1), sell=np.where(np.arange(24) == 20, 0.8, 0.02))
    operation = plan_day(horizon, HOME.model_copy(update={"pv_kw": 1}))
    least_kw, most_kw = wanted_range_kw(operation)
    p_kw = operation.at_corners(operation.p_kw)
    assert (least_kw <= p_kw.min(axis=1) + 1e-3).all()
    assert (most_kw >= p_kw.max(axis=1) - 1e-3).all()
    assert most_kw[2] < 0.5
