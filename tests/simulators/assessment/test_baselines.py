"""The real-power limits, against OpenDSS."""

import numpy as np
import pytest

from gridfence_simulators.assessment.baselines import ExportLimits, fixed_limits
from tests.support.assessment import conditions_of
from tests.support.feeders import HEAD, TAIL, OpenDss, street_case


def highest_pu(conditions, export_kw):
    """By interval, with every site at its limit."""
    case, opendss = conditions.case, OpenDss(conditions.case.study.network.feeder)
    nominal_volts = np.array([terminal.nominal_volts for terminal in case.feeder.terminals])
    highest = []
    for limits_kw, demand_kva in zip(export_kw, conditions.forecast.demand_kva, strict=True):
        opendss.solve(case.sites.inject(limits_kw - 1j * case.sites.total(demand_kva.imag), demand_kva))
        highest.append((opendss.terminal_volts() / nominal_volts).max())
    return np.array(highest)


def limits_kw(envelopes):
    return envelopes.rings.real.max(axis=2)


@pytest.mark.parametrize("objective", ["throughput", "fair", "max-min"])
def test_dynamic_limits_take_the_voltage_to_its_limit_in_every_interval(weak_street, objective):
    conditions = conditions_of(weak_street, f"allocation.objective={objective}")
    envelopes = ExportLimits(conditions.case, common=False).dynamic(conditions.forecast)
    assert highest_pu(conditions, limits_kw(envelopes)) == pytest.approx(1.0498, abs=4e-4)
    assert any(limit.startswith("voltage at bus") for limit in envelopes.limits)


def test_the_optimal_fixed_limit_is_safe_throughout_and_tight_once(weak_street):
    conditions = conditions_of(weak_street)
    limits = ExportLimits(conditions.case, common=False)
    constant_kw = limits_kw(limits.constant(conditions.forecast).repeated(8))
    assert highest_pu(conditions, constant_kw).max() == pytest.approx(1.0498, abs=4e-4)
    assert constant_kw.sum() < limits_kw(limits.dynamic(conditions.forecast)).sum()


def test_a_common_limit_is_the_same_for_all_and_gives_less_in_total(weak_street):
    conditions = conditions_of(weak_street)
    common_kw, own_kw = (
        limits_kw(ExportLimits(conditions.case, common).dynamic(conditions.forecast))
        for common in (True, False)
    )
    assert np.ptp(common_kw, axis=1).max() == 0
    assert (common_kw.sum(axis=1) < own_kw.sum(axis=1)).all()


def test_the_fixed_limit_is_5_kw_for_a_home_and_a_third_of_an_mv_connection(tmp_path):
    loads = "new load.home bus1=b0.1 phases=1 kv=0.23 kw=1\nnew load.mill bus1=sourcebus kv=11 kw=100\n"
    case = street_case(
        tmp_path, "participants.max_export_kw=90", script=HEAD.format(kva=200, amps=99) + loads + TAIL
    )
    assert limits_kw(fixed_limits(case, None)).tolist() == [[5, 30]]
    assert limits_kw(fixed_limits(case, 200)).tolist() == [[90, 90]]
