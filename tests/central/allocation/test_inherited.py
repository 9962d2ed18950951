"""Limits that demand alone breaks, or nearly."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gridfence_central.allocation import Allocator, guarantee, verify
from gridfence_central.allocation.search import demand_stress
from gridfence_shared.errors import InputError
from gridfence_shared.polygon import Polygon
from tests.support.feeders import every_corner, flow_at, street, street_case, write_study
from tests.support.generated import Judge, allocated, export_kw, fault_case, flat_schedules

WORKS = "new load.works bus1=b9 kv=0.4 kw=70 pf=0.95"
THREE_HOMES = 'participants.sites=["home4","home5","home9"]'


def demand_alone(case):
    demand_kva = case.sites.total(case.forecast(case.window()).demand_kva[0])
    return flow_at(case, np.array([0 * demand_kva, -demand_kva]))


@pytest.mark.parametrize("allowance_pu", [0, 0.002, 0.01])
def test_all_sites_together_add_the_allowance_to_a_broken_voltage_limit(tmp_path, allowance_pu):
    case = street_case(
        tmp_path, THREE_HOMES, f"network.allowance_pu={allowance_pu}", script=street(extra=WORKS)
    )
    interval = allocated(case)
    floor_pu = np.minimum(demand_alone(case).voltage_pu.min(axis=0) - allowance_pu, 0.95)
    spare_pu = flow_at(case, every_corner(interval.polygons)).voltage_pu - floor_pu
    assert -1e-4 < spare_pu.min() < 5e-4
    assert interval.certificate.flags[0].startswith(
        "overloaded: demand alone breaks the limit on low voltage at bus b9, phase C (0.915 pu, 211 V)"
    )


@pytest.mark.parametrize("allowance", [0.01, 0.05])
def test_the_allowance_on_a_current_is_a_part_of_its_rating(tmp_path, allowance):
    overrides = THREE_HOMES, f"network.allowance_loading={allowance}"
    case = street_case(tmp_path, *overrides, script=street(span_m=2, amps=100, extra=WORKS))
    inherited = demand_alone(case).loading.max(axis=0)
    added = flow_at(case, every_corner(allocated(case).polygons)).loading.max(axis=0) - inherited
    assert inherited.max() > 1.1
    assert added[inherited > 1].max() == pytest.approx(allowance - 0.002, abs=0.002)


def test_a_limit_within_the_allowance_of_breaking_is_flagged_too(tmp_path):
    lowest_pu = demand_alone(street_case(tmp_path)).voltage_pu.min()
    interval = allocated(street_case(tmp_path, f"network.v_min_pu={lowest_pu - 0.001}"))
    assert interval.certificate.flags[0].startswith(
        "overloaded: demand alone all but breaks the limit on low"
    )
    assert interval.certificate.v_min_pu == pytest.approx(lowest_pu - 0.002, abs=4e-4)


@pytest.mark.parametrize("scale", [1, 1.5])
def test_an_import_overload_does_not_stop_export_that_barely_touches_it(scale):
    case = fault_case("remote-overload", f"demand.scale={scale}")
    interval = allocated(case)
    assert export_kw(interval).tolist() == [10, 10, 10]
    assert "transformer tshop" in interval.certificate.flags[0]
    assert Judge(case).worst_excess(interval.polygons) < 1e-4


def test_a_sites_own_overload_keeps_its_demand_and_is_no_licence_to_export_as_much():
    overrides = 'participants.sites=["shop"]', "demand.scale=1.5", "participants.max_export_kw=50"
    (polygon,) = allocated(fault_case("remote-overload", *overrides)).polygons
    assert polygon.contains((-33.6, -11.04), 0.01)
    assert 22 < polygon.p_range_kw[1] < 26


@pytest.mark.parametrize("change", ["network.rating_kva.tshop=50", 'network.exempt=["Transformer.tshop"]'])
def test_a_study_can_rerate_or_exempt_the_element(change):
    assert not allocated(fault_case("remote-overload", change)).certificate.flags


def test_an_exempt_customers_voltage_binds_nobody(tmp_path):
    script = street(
        3,
        extra="new line.far bus1=b3 bus2=far linecode=cable length=2 units=km\n"
        + WORKS.replace("b9", "far").replace("70", "15"),
    )
    overrides = ['participants.sites=["home1","home2","home3"]']
    assert allocated(street_case(tmp_path, *overrides, script=script)).certificate.flags
    exempt = allocated(street_case(tmp_path, *overrides, 'network.exempt=["load.works"]', script=script))
    assert not exempt.certificate.flags
    assert exempt.certificate.v_min_pu >= 0.95


@pytest.mark.parametrize("name", ["certified-fails-verify", "certified-fails-verify/three-loads"])
@pytest.mark.parametrize("uncertainty", [0, 0.1])
def test_with_one_limit_broken_every_corner_keeps_to_the_others(name, uncertainty):
    case = fault_case(name, f"demand.background_uncertainty={uncertainty}")
    judge, corners = Judge(case), every_corner(allocated(case).polygons)
    assert max((judge.stress(each) - judge.ceiling).max() for each in corners) < 1e-4


def test_verify_holds_other_envelopes_to_the_same_allowance(tmp_path):
    case = street_case(tmp_path, 'participants.sites=["home9"]', script=street(extra=WORKS))
    assert verify(case, flat_schedules(case, Polygon.box(-1.3, 0, -0.33, 0))).passed
    (breach,) = verify(case, flat_schedules(case, Polygon.box(-2, 0, -0.33, 0))).breaches
    assert breach.what.startswith("low voltage")
    assert breach.volts == pytest.approx(breach.value * 230.94, abs=0.01)


def allocate_command(gridfence, folder, script, *options):
    status, stdout, _ = gridfence(
        "allocate", write_study(folder, script), "--out", folder / "o.jsonl", *options
    )
    assert status == 0
    return stdout


def test_when_most_sites_get_next_to_nothing_allocate_first_names_what_it_costs(gridfence, tmp_path):
    pinched = street(span_m=5, extra="line.l1.normamps=2\ntransformer.tx.normhkva=3")
    result = allocate_command(gridfence, tmp_path, pinched, "--set", "demand.scale=0")
    first, _, *causes = result.splitlines()
    assert first.startswith("Most sites get next to nothing: the median site may export 0.1")
    assert "current in line l1" in "".join(causes[:4])
    assert '"transformer.tx" to network.exempt' in "".join(causes[:4])

    shortfall = json.loads(
        allocate_command(gridfence, tmp_path, pinched, "--set", "demand.scale=0", "--json")
    )["shortfall"]
    assert [cause["cost_kw"] for cause in shortfall["causes"]] == pytest.approx([90 - 1.4, 90 - 3], abs=0.2)
    assert shortfall["median_site_export_kw"] == 10

    lifted = "--set", 'network.exempt=["line.l1","transformer.tx"]', "--set", "demand.scale=0", "--json"
    after = json.loads(allocate_command(gridfence, tmp_path, pinched, *lifted))
    assert (after["shortfall"], after["median_site_export_kw"]) == (None, 10)


def test_a_source_above_the_limit_is_explained_as_the_limit_and_not_as_one_customer(gridfence, tmp_path):
    options = "--set", "network.source_pu=1.07", "--set", "participants.reactive=false", "--json"
    result = json.loads(allocate_command(gridfence, tmp_path, street(span_m=90), *options))
    (cause,) = result["shortfall"]["causes"]
    assert "(1.070 pu, 247 V) under demand alone" in cause["what"]
    assert "network.v_max_pu = 1.1" in cause["remedy"]
    assert cause["cost_kw"] > 5
    assert result["v_max_volts"] == pytest.approx(result["v_max_pu"] * 230.94, abs=0.06)


def test_an_element_that_costs_nothing_is_not_blamed(gridfence, tmp_path):
    script = street(span_m=5, extra=f"line.l1.normamps=2\n{WORKS.replace('b9', 'b0').replace('70', '230')}")
    options = "--set", 'participants.sites=["home1","home2","home3","home4"]', "--json"
    script = script.replace("kw=1.0", "kw=0")
    result = json.loads(allocate_command(gridfence, tmp_path, script, *options))
    assert "transformer tx" in result["flags"][0]
    assert [cause["what"][:31] for cause in result["shortfall"]["causes"]] == [
        "the limit on current in line l1"
    ]


def test_allocate_says_when_the_export_depends_on_reactive_power(gridfence, tmp_path):
    reactive_line = street(3, span_m=900, extra="batchedit line..* x1=0.6 x0=0.6 r1=0.32 r0=0.32")
    reactive_line = reactive_line.replace("kw=1.0", "kw=0")
    options = "--set", "participants.max_kvar=10", "--set", "network.source_pu=1.049"
    assert "set participants.reactive = false" in allocate_command(
        gridfence, tmp_path, reactive_line, *options
    )
    assert "reactive = false" not in allocate_command(gridfence, tmp_path, street(3, span_m=2))


def test_ratings_and_exemptions_may_be_written_loosely_and_a_mix_up_is_explained():
    for change in ("network.rating_kva.transformer.tshop=50", "network.exempt=transformer.tshop"):
        assert not allocated(fault_case("remote-overload", change)).certificate.flags
    with pytest.raises(InputError, match=r"tshop is a transformer.*rating_kva"):
        fault_case("remote-overload", "network.rating_amps.tshop=50")


def test_nothing_is_certified_if_the_check_on_the_forecast_itself_has_no_solution(tmp_path, monkeypatch):
    case = street_case(
        tmp_path, "network.source_pu=1.06", "participants.sites=0.5", "demand.background_uncertainty=0.2"
    )
    assert Allocator(case).allocate(case.forecast(case.window())).intervals[0].certificate.certified
    monkeypatch.setattr(
        guarantee,
        "demand_stress",
        lambda situation: replace(demand_stress(situation), converged=bool(situation.band.any())),
    )

    (interval,) = Allocator(case).allocate(case.forecast(case.window())).intervals

    assert interval.certificate.flags == ("overloaded: the power flow does not converge",)
    assert not interval.certificate.certified
    assert {polygon.vertices for polygon in interval.polygons} == {((0, 0),)}
