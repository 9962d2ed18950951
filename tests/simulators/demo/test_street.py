"""The street's physics, on a feeder with a tap changer."""

from datetime import timedelta

import numpy as np
import pytest

from gridfence_central.study import Window
from gridfence_simulators.demo.street import Equipment, Street
from gridfence_simulators.demo.weather import Weather
from tests.support.feeders import street as street_script
from tests.support.feeders import street_case
from tests.support.regulated import ControlledOpenDss, regulated_street

SUN = [0.0, 1.0, 1.0, 0.55, 0.0, 0.55]


@pytest.mark.parametrize("exempt", [[], ["load.home1", "load.home4"]], ids=["all limited", "two exempt"])
def test_taps_carry_over_between_cycles_and_exempt_homes_are_not_counted(tmp_path, exempt):
    overrides = 'participants.sites=["home6"]', f"network.exempt={exempt}", "network.v_min_pu=0.95"
    case = street_case(tmp_path, *overrides, script=regulated_street(span_m=150))
    cycles = Window(case.window().start, timedelta(minutes=1), len(SUN))
    weather = Weather(case.forecast(cycles), np.array(SUN)[:, None])
    street, opendss = (
        Street(case, Equipment(7, 0, 0), self_consumption=True),
        ControlledOpenDss(case.study.network.feeder),
    )
    home, voltages_pu, taps = street.homes["home6"], [], []
    for cycle, demand_kva in enumerate(weather.street.demand_kva):
        street.run(weather, cycle)
        opendss.solve(case.sites.inject(np.array([complex(home.p_kw, home.q_kvar)]), demand_kva))
        assert home.volts == pytest.approx(opendss.terminal_volts()[5], abs=0.01)
        voltages_pu.append(opendss.voltage_pu(case.feeder))
        taps.append(opendss.positions()["regulator tx"])

    assert taps[3] < taps[5]  # The same sun, reached from either side.
    counted = np.array(voltages_pu)[:, [1, 2, 4, 5] if exempt else slice(None)]
    assert (counted.min() > np.min(voltages_pu)) == bool(exempt)
    outcome = street.outcome
    assert (outcome.v_min_pu, outcome.v_max_pu) == pytest.approx((counted.min(), counted.max()), abs=3e-5)
    assert outcome.minutes_outside_limits == (np.abs(counted - 1) > 0.05).any(axis=1).sum()


def through(case, suns, equipment, cycle_s=60):
    cycles = Window(case.window().start, timedelta(seconds=cycle_s), len(suns))
    weather = Weather(case.forecast(cycles), np.outer(suns, np.ones(len(case.sites))))
    street = Street(case, equipment, self_consumption=True)
    for cycle in range(len(suns)):
        street.run(weather, cycle)
    return street


@pytest.mark.parametrize("cycle_s", [60, 80])
def test_a_spell_of_sun_counts_in_a_ten_minute_mean_for_as_long_as_it_lasts(tmp_path, cycle_s):
    case = street_case(tmp_path, 'participants.sites=["home6"]', "network.v_max_pu=1.03")
    dark, bright = (through(case, [sun], Equipment(25, 0, 0)) for sun in (0, 1))
    spell = through(case, [0] * 9 + [1] * 3 + [0] * 12, Equipment(25, 0, 0), cycle_s).outcome
    share = 3 * cycle_s / 600
    mean_volts = share * bright.homes["home6"].volts + (1 - share) * dark.homes["home6"].volts
    assert spell.mean_v_max_volts == pytest.approx(mean_volts, abs=0.01)
    assert spell.v_max_pu == bright.outcome.v_max_pu == bright.outcome.mean_v_max_pu
    assert spell.mean_loading < spell.loading
    assert (spell.minutes_outside_limits, spell.mean_minutes_outside_limits) == (cycle_s / 20, 0)


def test_a_battery_that_empties_gains_the_street_nothing(tmp_path):
    case = street_case(tmp_path)
    without, drained = (through(case, [0] * 3, Equipment(7, kw, 20), 3600).outcome for kw in (0, 5))
    assert drained.imported_kwh < 0.1 * without.imported_kwh
    assert drained.charge_change_kwh < -without.imported_kwh
    assert 1.1 * without.net_kwh < drained.net_kwh < without.net_kwh < 0


def after_a_dark_minute(case):
    return through(case, [0], Equipment(7, 0, 0)).outcome


def test_each_extreme_is_in_volts_on_its_own_terminals_nominal(tmp_path):
    script = street_script(extra="new load.mill bus1=sourcebus kv=11 kw=1")
    outcome = after_a_dark_minute(street_case(tmp_path, "network.nominal_volts=[240, 6350]", script=script))
    assert outcome.v_max_volts == pytest.approx(outcome.v_max_pu * 6350, rel=2e-5)
    assert outcome.v_min_volts == pytest.approx(outcome.v_min_pu * 240, abs=0.01)


@pytest.mark.parametrize(("amps", "max_loading", "minutes"), [(20, 0.5, 1), (12, 1.0, 1), (12, 1.5, 0)])
def test_loading_is_judged_by_the_studys_ratings_and_limit(tmp_path, amps, max_loading, minutes):
    """The first span carries about 14 A."""
    overrides = f"network.rating_amps={{l1={amps}}}", f"network.max_loading={max_loading}"
    assert after_a_dark_minute(street_case(tmp_path, *overrides)).minutes_outside_limits == minutes
