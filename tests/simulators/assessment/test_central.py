"""The central optimum, against the same problem with every row of the network in it."""

import numpy as np
import pytest

from gridfence_simulators.assessment.central import central_optimum
from gridfence_simulators.assessment.central.joint import JointJob
from gridfence_simulators.assessment.central.network import Network
from gridfence_simulators.assessment.envelopes import under_export_limits
from gridfence_simulators.assessment.store import Store
from tests.support.assessment import PER_DAY, conditions_of

YEARLY = np.full(PER_DAY, 365.0)
ANY_SIZE = "assessment.equipment={max_pv_kw=300,max_battery_kw=300,max_battery_kwh=900}"


def solved(conditions, objective, cache):
    briefs = conditions.briefs(objective, reactive=True)
    return central_optimum(
        conditions.case, [conditions.forecast], conditions.outlook, YEARLY, briefs, Store(cache, workers=1)
    )


def network_of(conditions):
    return Network.of(conditions.case, [conditions.forecast], conditions.outlook)


@pytest.mark.parametrize("limit", ["network.v_max_pu=1.03", "network.max_loading=0.2"])
@pytest.mark.parametrize("objective", ["cost", "throughput"])
def test_rows_added_as_they_break_give_the_optimum_with_all_of_them(weak_street, tmp_path, limit, objective):
    conditions = conditions_of(weak_street, limit)
    network, sites = network_of(conditions), conditions.case.sites
    connections, every_row = under_export_limits(sites, sites.max_export_kw), network.only(network.b < np.inf)
    briefs = conditions.briefs(objective, reactive=True)
    (whole,) = JointJob(conditions.outlook, YEARLY, briefs, connections, every_row).run()

    found = solved(conditions, objective, tmp_path)

    assert network.excess(found.low, found.high).max() == pytest.approx(0, abs=1e-3)
    assert found.high.real.sum() == pytest.approx(whole.high.real.sum(), rel=0.01)
    assert found.sizes[:, 0].sum() == pytest.approx(whole.sizes[:, 0].sum(), rel=0.02)


def test_no_battery_is_used_to_be_rid_of_energy_bought_at_a_negative_price(weak_street, tmp_path):
    conditions = conditions_of(weak_street, ANY_SIZE, "assessment.tariff={buy=-1,sell=-2}")
    assert solved(conditions, "cost", tmp_path).sizes == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("price", [0.0, -0.01])
def test_batteries_charge_from_the_grid_while_it_is_free(weak_street, tmp_path, price):
    tariff = f'assessment.tariff={{buy=[{{price={price},hours="00:00-06:00"}},{{price=0.6}}],sell=-0.02}}'
    conditions = conditions_of(weak_street, tariff, "assessment.equipment.max_pv_kw=0")
    found = solved(conditions, "cost", tmp_path)
    assert (found.high.real[:2].sum(axis=0) < -3).all()


def test_an_interrupted_solve_resumes_from_its_last_round(weak_street, tmp_path, monkeypatch):
    conditions, run, rounds, stop_after = conditions_of(weak_street), JointJob.run, [], [2]

    def counted(job):
        if len(rounds) in stop_after:
            raise KeyboardInterrupt
        rounds.append(job)
        return run(job)

    monkeypatch.setattr(JointJob, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        solved(conditions, "cost", tmp_path / "interrupted")
    stop_after.clear()
    resumed, in_two_goes = solved(conditions, "cost", tmp_path / "interrupted"), len(rounds)

    assert np.array_equal(resumed.rules, solved(conditions, "cost", tmp_path / "whole").rules)
    assert len(rounds) == 2 * in_two_goes
