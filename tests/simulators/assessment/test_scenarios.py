"""Scenarios: their draws, the devices that follow the policy, and the counts in AC."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gridfence_simulators.assessment.draws import draw
from gridfence_simulators.assessment.envelopes import rectangles, under_export_limits
from gridfence_simulators.assessment.scenarios import Simulation, Trial
from gridfence_simulators.assessment.sites import Policies, plan_days
from tests.support.assessment import conditions_of
from tests.support.feeders import OpenDss

CHARGE = 2


def simulation(conditions, policies, limit_kw=15.0):
    sites = conditions.case.sites
    rings = under_export_limits(sites, np.full((8, len(sites)), limit_kw))
    return Simulation(
        conditions.case, 0, conditions.forecast, conditions.outlook, rings, policies, ~sites.reactive, 0.95
    )


def left_alone(*sizes):
    return Policies.idle(8, 4)._replace(sizes=np.tile(sizes, (4, 1)))


def test_sun_is_beta_and_demand_is_normal_within_the_box():
    draws = draw(seed=0, interval=7, scenarios=4000, customers=2)
    assert stats.kstest(draws.sun, stats.beta(2, 2, -1, 2).cdf).pvalue > 0.01
    assert stats.kstest(draws.demand[1], stats.truncnorm(-2, 2, scale=0.5).cdf).pvalue > 0.01
    assert np.abs(draws.demand).max() <= 1
    assert abs(np.corrcoef(draws.demand)[0, 1]) < 0.05


def test_draws_change_with_the_seed_and_the_interval_and_nothing_else():
    suns = [draw(seed, interval, 3, 2).sun.tolist() for seed, interval in ((0, 1), (0, 1), (1, 1), (0, 2))]
    assert suns[0] == suns[1] not in suns[2:]


def test_violations_and_energy_are_those_that_opendss_finds_for_the_same_draws(weak_street):
    conditions = conditions_of(weak_street, "network.max_loading=0.55")
    case, noon, scenarios = conditions.case, 3, 25
    tally = simulation(conditions, left_alone(14.0, 0, 0)).run(Trial(scenarios, seed=5))

    draws, opendss, members = (
        draw(5, noon, scenarios, 6),
        OpenDss(case.study.network.feeder),
        case.sites.members,
    )
    volts, loadings, exports = [], [], []
    for sun, demand in zip(draws.sun, draws.demand.T, strict=True):
        injection = -conditions.forecast.demand_kva[noon]
        injection[members] += injection[members].real * 0.3 * demand[members] + 14 * 0.8 * (1 + 0.2 * sun)
        opendss.solve(injection)
        volts.append(opendss.terminal_volts())
        loadings.append(max(opendss.loadings().values()))
        exports.append(injection[members].real)
    pu = np.array(volts) / case.feeder.terminals[0].nominal_volts
    assert tally.v_max_pu[noon] == pytest.approx(pu.max(), abs=1e-5)
    assert tally.over_voltages[noon] == (pu > 1.05).sum() / scenarios > 0
    assert tally.under_voltages[noon] == (pu < 0.95).sum() / scenarios
    assert 0 < tally.overloads[noon] == np.mean(np.array(loadings) > 0.55) < 1
    assert tally.exported_kwh[noon] == pytest.approx(3 * np.mean(exports, axis=0))


def test_a_battery_told_to_charge_for_ever_stops_when_it_is_full(weak_street):
    conditions = conditions_of(weak_street, "demand.uncertainty=0")
    policies = left_alone(0.0, 2.0, 9.5)
    policies.rules[:, :, CHARGE, 0] = 5.0

    tally = simulation(conditions, policies).run(Trial(1, seed=0))

    charged_kwh = tally.imported_kwh - 3 * conditions.outlook.demand_kva.real
    assert charged_kwh[:, 0] == pytest.approx([6, 4, 0, 0, 0, 0, 0, 0], abs=1e-9)


def test_a_planned_policy_keeps_its_limit_in_every_scenario_of_its_box(weak_street):
    conditions = conditions_of(weak_street)
    rings = simulation(conditions, left_alone(0, 0, 0), limit_kw=2.0).rings
    sizes = np.tile([8.0, 3.0, 10.0], (4, 1))
    policies = plan_days(conditions.outlook, rings, conditions.briefs("cost", False), sizes)

    tally = simulation(conditions, policies, limit_kw=2.0).run(Trial(300, seed=1))

    assert not tally.outside.any()
    assert tally.exported_kwh[3] == pytest.approx(2.0 * 3, rel=1e-3)


def test_scenarios_past_voltage_collapse_are_counted_and_not_taken_for_safe(weak_street):
    conditions = conditions_of(weak_street, "demand.scale=60")
    tally = simulation(conditions, left_alone(0, 0, 0)).run(Trial(3, seed=0))
    assert tally.unsolved[6] == 1
    assert np.isnan(tally.v_min_pu[6])


def test_a_site_spends_its_battery_on_an_obligation_only_if_it_attempts_it(weak_street):
    conditions, sizes = conditions_of(weak_street), np.tile([8.0, 3.0, 10.0], (4, 1))
    rings = rectangles(np.full((8, 4), -9 - 6j), np.full((8, 4), 15 + 6j))
    rings[0] = rectangles(np.full(4, 1 - 6j), np.full(4, 15 + 6j))  # At least 1 kW, at midnight.

    def shortfall_kwh(attempt):
        policies = plan_days(conditions.outlook, rings, conditions.briefs("cost", False), sizes, attempt)
        return replace(simulation(conditions, policies), rings=rings).run(Trial(20, seed=0)).shortfall_kwh

    assert shortfall_kwh(attempt=True).sum() == pytest.approx(0, abs=1e-3)
    assert shortfall_kwh(attempt=False)[0].min() > 0.9 * 3
