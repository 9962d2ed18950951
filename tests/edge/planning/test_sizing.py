from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from gridfence_edge.planning import (
    Brief,
    Costs,
    Forecast,
    Horizon,
    Sizes,
    Sizing,
    System,
    best_sizes,
    size_site,
    solvers,
)
from gridfence_edge.planning.model import Calendar
from gridfence_edge.planning.operation import Operation
from gridfence_edge.planning.program import Program
from gridfence_edge.planning.sizing import add_sized_site, size_over
from gridfence_edge.planning.typical import every_day, typical_days
from gridfence_edge.planning.year import year_of
from gridfence_shared.errors import InputError
from gridfence_shared.meters import read_table
from gridfence_shared.polygon import Polygon
from tests.support.planning import (
    MIDNIGHT,
    SLANTED,
    day,
    demand_at,
    hours_of,
    schedule,
    sun_at,
    write_history,
    write_table,
)

COSTS = Costs(pv_per_kw=1000, battery_per_kwh=600, battery_per_kw=200)
MONEY = """
[tariff]
buy = 0.3
sell = 0.06
[costs]
pv_per_kw = 1000
battery_per_kwh = 600
battery_per_kw = 200
"""


def sized(horizon=None, costs=COSTS, system=None, objective="cost", **sizing):
    return best_sizes(
        horizon or day(uncertainty=0.1), Brief(costs, Sizing(**sizing), system or System(), objective)
    )


def excess_over_whole_period(year, brief):
    """How much more the sizes from typical days cost than the optimum, when both run over every day."""
    days, calendar = every_day(year)
    costs = [
        operation.expected_cost @ calendar.weights + brief.annual_investment(Sizes.of(operation.system))
        for operation in (
            size_over(days, calendar, brief, sizes) for sizes in (best_sizes(year, brief), None)
        )
    ]
    return costs[0] / costs[1] - 1


def test_a_price_is_annualised_as_a_loan_would_be():
    assert COSTS.annual_share(15) == pytest.approx(0.0963423, abs=1e-7)
    assert COSTS.model_copy(update={"discount_rate": 0, "upkeep": 0.01}).annual_share(10) == pytest.approx(
        0.11
    )


def test_a_day_of_two_halves_gives_the_sizes_worked_by_hand():
    """One kW of demand, and twelve hours at half sun: the night's 12 kWh pass through the battery."""
    horizon = Horizon.of(12.0, Forecast.around(np.array([0.5, 0.0]), np.ones(2)), 1.0, 0.0)
    charge_kw = 1 / 0.9**2
    assert sized(horizon, system=System(efficiency=0.9)) == pytest.approx(
        (2 + 2 * charge_kw, charge_kw, 12 / 0.9), abs=1e-3
    )


def test_nothing_is_bought_when_nothing_pays():
    assert sized(day(buy=0.01, sell=0.0)) == pytest.approx((0, 0, 0), abs=1e-4)


def test_the_roof_the_budget_and_the_tie_of_energy_to_power_are_kept():
    assert sized().pv_kw > 4
    assert sized(max_pv_kw=2).pv_kw == pytest.approx(2, abs=1e-4)
    assert Brief(COSTS).investment(sized(budget=3000)) == pytest.approx(3000, abs=0.1)
    tied = sized(battery_hours=2)
    assert tied.battery_kwh == pytest.approx(2 * tied.battery_kw) != 0


def test_existing_equipment_stays_and_is_not_paid_for_again():
    sizes = sized(existing_pv_kw=40, existing_battery_kwh=1, existing_battery_kw=1, budget=600)
    assert sizes == pytest.approx((40, 1, 2), abs=1e-3)


def test_a_tighter_export_limit_leads_to_fewer_panels():
    sizes = [sized(day(sell=0.1).with_export_limit(limit_kw)).pv_kw for limit_kw in (0, 1.5, 5)]
    assert sizes[0] + 1 < sizes[1] < sizes[2] - 1


def test_a_backup_reserve_buys_a_battery_even_at_a_loss_unless_the_budget_forbids_it():
    cheap, backup = day(buy=0.01, sell=0.0), System(reserve_kwh=3)
    assert sized(cheap, system=backup).battery_kwh == pytest.approx(3, abs=1e-3)
    with pytest.raises(InputError, match="Lower the reserve"):
        sized(cheap, system=backup, budget=100)


def test_demand_beyond_the_envelope_buys_a_battery_only_if_it_is_given_a_price():
    horizon = day(buy=0.01, sell=0.0, polygon=Polygon.box(-1.2, 5, -5, 5), uncertainty=0.0)
    assert sized(horizon).battery_kw < 1e-3
    assert sized(horizon, shortfall_per_kwh=50).battery_kw == pytest.approx(
        horizon.forecast.demand_kw.max() - 1.2, abs=1e-3
    )


def test_for_throughput_the_envelope_is_filled_day_and_night():
    horizon = day(polygon=Polygon.box(-5, 1, -5, 5), uncertainty=0.0)
    operation = size_over(*every_day(horizon), Brief(COSTS, objective="throughput"))
    assert operation.p_kw[:, 0] == pytest.approx(1, abs=1e-3)
    assert operation.system.pv_kw < 9


def test_negative_prices_do_not_buy_a_battery_to_burn_energy_in():
    horizon = day(buy=np.where(hours_of(24) < 12, -2.0, 0.1), sell=-3.0, uncertainty=0.0)
    assert not size_over(*every_day(horizon), Brief(COSTS)).both_ways.any()


def test_sites_in_one_programme_share_a_limit_that_couples_them():
    program, horizon = Program(), day(sell=0.1, uncertainty=0.0)
    blocks = [
        add_sized_site(program, horizon, Calendar.loop(24, 24, 365), Brief(COSTS), coupled=True)
        for _ in range(2)
    ]
    program.at_most(blocks[0].p_kw.constant + blocks[1].p_kw.constant, 6.0)
    solution = program.solve()
    together_kw = sum(Operation.of(block, solution, horizon).system.pv_kw for block in blocks)
    assert together_kw == pytest.approx(2 * sized(horizon.with_export_limit(3.0)).pv_kw, abs=0.01)


def test_a_coupled_site_holds_a_steady_reactive_power_that_fits_its_inverter_in_the_brightest_sun():
    program, horizon, sizes = Program(), day(), Sizes(5.0, 0.0, 0.0)
    block = add_sized_site(program, horizon, Calendar.loop(24, 24), Brief(COSTS), sizes=sizes, coupled=True)
    program.at_most(block.q_kvar.constant + horizon.forecast.demand_kvar, -4.0)
    operation = Operation.of(block, program.solve(), horizon)

    pv_kw = horizon.forecast.pv_bounds[:, [0, 0, 1, 1]] * 5 - operation.at_corners(operation.curtail_kw)
    assert operation.at_corners(operation.pv_kvar) == pytest.approx(-4, abs=0.01)
    assert 0.965 * 5 < np.hypot(pv_kw, 4).max() <= 5


def test_a_site_a_thousand_times_as_large_buys_a_thousand_times_as_much(monkeypatch):
    monkeypatch.setattr(solvers, "_ATTEMPTS", solvers._ATTEMPTS[:1])
    monkeypatch.delattr(solvers, "_by_highs")

    def bought(times):
        hours, point = hours_of(24), Polygon(((3.0 * times, -1.0 * times),))
        forecast = Forecast.around(sun_at(hours), times * demand_at(hours), uncertainty=0.2)
        limits = dict.fromkeys(("max_pv_kw", "max_battery_kw", "max_battery_kwh"), 300 * times)
        brief = Brief(COSTS, Sizing(shortfall_per_kwh=50, **limits), objective="throughput")
        horizon = Horizon.of(1.0, forecast, 1.0, 1.0, [point] * 24)
        return np.array(Sizes.of(size_over(*every_day(horizon), brief).system))

    assert bought(1000) == pytest.approx(1000 * bought(1), rel=1e-3)


def test_neither_cuts_nor_the_solvers_unit_change_the_answer():
    program, horizon = Program(), day(buy=np.where(hours_of(24) > 15, 0.9, 0.2))
    block = add_sized_site(program, horizon, Calendar.loop(24, 24, 365), Brief(COSTS))
    plain = program.solve()
    program.cut_at([block.equipment.battery_kwh, block.lowest_kwh[12:13], block.highest_kwh[12:13]])
    steered = program.solve(unit=10)

    assert plain.of(block.equipment.battery_kwh) > 1
    assert steered.cost == pytest.approx(plain.cost, rel=1e-5)
    assert steered.of(block.p_kw.constant) == pytest.approx(plain.of(block.p_kw.constant), abs=0.01)


def test_typical_days_keep_the_energy_of_the_period_and_nearly_its_optimum():
    random, hours = np.random.default_rng(0), hours_of(12, 60)
    sun = sun_at(hours) * np.repeat(random.uniform(0.2, 1, 60), 12)
    year = Horizon.of(
        2.0, Forecast.around(sun, demand_at(hours) * random.gamma(6, 1 / 6, len(hours))), 0.35, 0.03
    )
    days, calendar = typical_days(year, 12)
    assert len(days) == 12 * 12
    assert days.forecast.demand_kw @ calendar.weights == pytest.approx(
        year.forecast.demand_kw.sum() * 365 / 60
    )
    assert -1e-4 < excess_over_whole_period(year, Brief(COSTS, Sizing(typical_days=12))) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("home", [0, 3, 20])
def test_on_a_measured_year_the_sizes_cost_within_one_per_cent_of_the_optimum(reference, home):
    demand, sun = (
        read_table(reference / "data/profiles" / f"{name}.csv.gz").values[:, home]
        for name in ("demand_kw", "pv_per_kw")
    )
    year = Horizon.of(0.5, Forecast.around(sun, demand), 0.35, 0.06).with_export_limit(1.5)
    assert -1e-4 < excess_over_whole_period(year, Brief(COSTS)) < 0.01


def test_the_year_s_figures_balance_and_the_chosen_sizes_are_at_the_foot_of_each_curve(site, tmp_path):
    settings = site(write_history(tmp_path, days=4) + MONEY.replace("[costs]", "daily_charge = 1\n[costs]"))
    result = size_site(settings, schedule(Polygon.box(-9, 0.5, -5, 5)), curves=True)
    before, after = result.before, result.after
    assert before.bill == pytest.approx(
        365 + 0.3 * year_of(settings).horizon.forecast.demand_kw.mean() * 8760, abs=0.1
    )
    assert after.bill == pytest.approx(365 + 0.3 * after.import_kwh - 0.06 * after.export_kwh, abs=0.1)
    losses_kwh = (
        after.solar_kwh - after.lost_to_envelope_kwh + after.import_kwh - after.export_kwh - before.import_kwh
    )
    assert 0 < losses_kwh < 0.1 * before.import_kwh
    assert after.lost_to_envelope_kwh > 0
    assert result.payback_years == pytest.approx(result.investment / (before.bill - after.bill))
    for curve in result.curves.values():
        assert min(cost for _, cost in curve) == pytest.approx(result.annual_cost, rel=0.01)
        assert min(curve[0][1], curve[-1][1]) > result.annual_cost
    assert "only 4 days" in " ".join(result.notes)


def test_a_typical_day_of_envelopes_from_any_date_applies_to_every_day(site, tmp_path):
    settings = site(write_history(tmp_path, days=3) + MONEY)
    mornings = schedule(SLANTED, start=MIDNIGHT + timedelta(days=900), count=24)
    year = year_of(settings, mornings, fallback_export_kw=0.7)
    limits_kw = year.horizon.p_range_kw(np.full(144, -3.0))[1].reshape(3, 2, 24)
    assert limits_kw[:, 0] == pytest.approx(3)
    assert limits_kw[:, 1] == pytest.approx(0.7)
    assert "fallback limit of 0.7 kW" in " ".join(year.notes)


def test_envelopes_of_another_year_are_matched_by_season(site, tmp_path):
    settings = site(write_history(tmp_path, days=2) + MONEY)
    summer, winter = (
        schedule(Polygon.box(-9, limit_kw, -1, 1), start=MIDNIGHT + timedelta(days=days))
        for limit_kw, days in ((1, 700), (5, 550))
    )
    both = summer.model_copy(update={"envelopes": winter.envelopes + summer.envelopes})
    assert year_of(settings, both).horizon.p_range_kw(np.zeros(96))[1] == pytest.approx(1)


def test_a_paying_export_with_no_limit_stops_at_a_cap_and_says_so(site, tmp_path):
    result = size_site(site(write_history(tmp_path, days=2) + MONEY.replace("0.06", "0.25")))
    assert result.sizes.pv_kw == 30
    assert "sizing.max_pv_kw" in result.notes[0]


def test_without_a_solar_history_the_sun_is_modelled(site, tmp_path):
    write_table(tmp_path / "d.csv", MIDNIGHT, demand_kw=demand_at(hours_of(48)))
    settings = site(f'[history]\ndemand = "d.csv"\n{MONEY}')
    result = size_site(settings)
    assert 1200 < result.after.solar_kwh / result.sizes.pv_kw < 2000
    assert "no solar history" in " ".join(result.notes)
    with pytest.raises(InputError, match="location"):
        size_site(settings.model_copy(update={"timezone": None}))


def test_the_sizes_do_not_depend_on_the_currency():
    dollars = day(uncertainty=0.1)
    costs = Costs(pv_per_kw=1e7, battery_per_kwh=6e6, battery_per_kw=2e6)
    assert sized(replace(dollars, buy=dollars.buy * 1e4, sell=dollars.sell * 1e4), costs) == pytest.approx(
        sized(), abs=1e-3
    )
