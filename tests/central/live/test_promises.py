"""Leases in a closed loop, on streets that are as modelled and on streets that are not."""

import numpy as np
import pytest

from gridfence_central.live import Promise
from gridfence_central.network import load_feeder
from tests.support.feeders import OpenDss, flow_at, random_corners, street
from tests.support.lending import firm_envelopes, run, steady

SUN_KW = 12
WIDE = "live.short_term_pu=0.15", "live.short_term_loading=3"


def lend(case, conditions=None, **faults):
    return run(case, conditions or steady(case, SUN_KW), firm_envelopes(case), **faults)


def last_kw(record):
    return record.pv_kw[-300:].mean(axis=0)


def true_street(tmp_path, script):
    (path := tmp_path / "true.dss").write_text(script)
    return load_feeder(path)


def test_leases_fill_the_street_to_its_limit_and_no_further(make_case):
    case = make_case(*WIDE)
    firm, live = lend(case, lends=False), lend(case)
    assert firm.means[0] < 1.04
    assert 1.045 < live.means[0] <= 1.05
    assert live.pv_kwh > 1.3 * firm.pv_kwh
    assert not any(each.suspended or each.broken or each.doubted for each in live.outcomes)


@pytest.mark.parametrize("objective", ["fair", "throughput", "max-min"])
@pytest.mark.parametrize("short_term_pu", [0.005, 0.03])
def test_no_mix_of_old_and_new_leases_passes_the_short_term_limits_in_opendss(
    make_case, tmp_path, objective, short_term_pu
):
    case = make_case(f'allocation.objective="{objective}"', f"live.short_term_pu={short_term_pu}")
    conditions = steady(case, SUN_KW, minutes=10)
    conditions.sun_kw *= np.random.default_rng(1).uniform(0.2, 1, (10, 12)).repeat(60, axis=0)
    record, (firm,), truth = lend(case, conditions), firm_envelopes(case), OpenDss(tmp_path / "master.dss")
    for outcome in record.outcomes:
        for site, offer in outcome.offers.items():
            assert all(offer.polygon.contains(vertex, 1e-6) for vertex in firm[site].vertices)
    worst_pu = 0
    for _, regions in record.regions:
        corners = random_corners(regions, 4000)
        excess = np.abs(flow_at(case, corners).voltage_pu - 1).max(axis=1)
        truth.solve(corners[excess.argmax()])
        worst_pu = max(worst_pu, np.abs(truth.terminal_volts() / (400 / 3**0.5) - 1).max())
    assert 0.05 < worst_pu <= 0.05 + short_term_pu


def test_a_lease_that_runs_into_the_next_interval_is_safe_beside_its_firm_envelopes(make_case, tmp_path):
    (tmp_path / "source.csv").write_text(
        "time,pu\n2024-06-01T00:00Z,0.99\n2024-06-01T00:05Z,1.01\n2024-06-01T00:10Z,1.01\n"
    )
    case = make_case(
        'network.source_pu="source.csv"',
        "time.interval_minutes=5",
        "time.intervals=2",
        "live.short_term_pu=0.03",
    )
    record = lend(case, steady(case, SUN_KW, minutes=10))
    for index, regions in record.regions:
        assert flow_at(case, random_corners(regions, 4000), index).voltage_pu.max() <= 1.08
    assert not any(Promise.SHORT_TERM_LIMITS in each.broken for each in record.outcomes)


def test_a_cable_is_kept_to_its_rating(make_case):
    record = lend(make_case(*WIDE, script=street(12, span_m=10, amps=90)))
    assert 0.85 < record.means[2] <= 1


def test_the_means_hold_on_longer_lines(make_case, tmp_path):
    case = make_case(*WIDE)
    record = lend(case, steady(case, SUN_KW, feeder=true_street(tmp_path, street(12, span_m=72))))
    assert 1.045 < record.means[0] <= 1.05


@pytest.mark.parametrize(("home", "wrong", "right"), [(5, 2, 1), (11, 2, 3), (12, 3, 1)])
def test_the_means_hold_when_a_home_is_on_another_phase(make_case, tmp_path, home, wrong, right):
    case, script = make_case(*WIDE), street(12, span_m=60).replace(f"b{home}.{wrong}", f"b{home}.{right}")
    record = lend(case, steady(case, SUN_KW, feeder=true_street(tmp_path, script)))
    assert record.means[0] <= 1.0505
    assert record.pv_kwh > 1.1 * lend(case, lends=False).pv_kwh


@pytest.mark.parametrize("cycle_s", [10, 60])
def test_the_means_hold_when_the_source_steps(make_case, cycle_s):
    case = make_case(*WIDE, f"live.cycle_s={cycle_s}")
    conditions = steady(case, SUN_KW, minutes=16)
    conditions.source_pu[601:] += 0.015
    record = lend(case, conditions)
    assert record.voltage_pu.max() > 1.055
    assert record.means[0] <= 1.05


@pytest.mark.parametrize("reads", [lambda v: v + 10, lambda v: v - 10, lambda v: 232.0, lambda v: v / 2])
@pytest.mark.parametrize("site", [4, 11])
def test_one_bad_voltage_neither_endangers_nor_starves_the_street(make_case, site, reads):
    case = make_case(*WIDE)
    record = lend(case, report=lambda _, at, m: m._replace(v_volts=reads(m.v_volts)) if at == site else m)
    assert record.means[0] <= 1.05
    assert record.pv_kwh > 0.93 * lend(case).pv_kwh
    assert set(record.outcomes[-1].doubted) == {site}


@pytest.mark.parametrize("v_volts", [None, 236.0, 120.0])
def test_with_no_believable_voltage_nothing_is_lent(make_case, v_volts):
    record = lend(make_case(*WIDE), report=lambda _, __, measured: measured._replace(v_volts=v_volts))
    assert all("believable voltage" in each.suspended and not each.offers for each in record.outcomes[3:])
    assert record.means[0] <= 1.05


def test_what_one_site_leaves_unused_goes_to_others_whatever_it_claims(make_case):
    case = make_case(*WIDE)
    shaded = steady(case, SUN_KW)
    shaded.sun_kw[:, 9:] = 1.5
    honest = lend(case, shaded)
    inflated = lend(case, shaded, report=lambda _, at, m: m._replace(available_kw=1e6) if at >= 9 else m)
    assert last_kw(honest)[:9].sum() > 1.1 * last_kw(lend(case))[:9].sum()
    assert inflated.pv_kwh > 0.95 * honest.pv_kwh
    assert inflated.means[0] <= 1.05


def test_a_heavier_site_is_lent_more(make_case):
    plain, weighted = (
        last_kw(lend(make_case(*WIDE, f"participants.site.home10.weight={w}"))) for w in (1, 3)
    )
    assert weighted[9] > 1.3 * plain[9]


def test_sites_that_fall_silent_are_taken_to_keep_their_leases(make_case):
    case = make_case(*WIDE)
    record = lend(case, report=lambda cycle, at, m: None if cycle >= 5 and at % 3 == 0 else m)
    assert record.means[0] <= 1.05
    assert not any(at % 3 == 0 for each in record.outcomes[5:] for at in each.offers)
    assert "fell silent" in record.outcomes[-1].broken[Promise.TEN_MINUTE_MEANS]


def test_the_others_make_way_for_a_site_that_ignores_its_lease(make_case):
    case = make_case(*WIDE)
    record = lend(case, behave=lambda cycle, at, kva, free: free / 2 if cycle >= 5 and at == 6 else kva)
    assert record.means[0] <= 1.05
    assert 6 not in record.outcomes[-1].offers


def test_a_mean_that_nothing_can_hold_is_reported_as_a_broken_promise(make_case):
    case = make_case()
    record = lend(case, behave=lambda cycle, at, kva, free: free if cycle >= 3 and at in (6, 9) else kva)
    assert record.means[0] > 1.05
    broken = {promise: cause for each in record.outcomes for promise, cause in each.broken.items()}
    assert "the 10-minute mean is beyond the limit on voltage at bus b10" in broken[Promise.TEN_MINUTE_MEANS]
    assert "voltage at bus b10, phase A" in broken[Promise.SHORT_TERM_LIMITS]


def test_sites_with_no_reactive_control_are_lent_export_that_needs_none(make_case):
    case = make_case(*WIDE, "participants.reactive=false")
    conditions = steady(case, SUN_KW, device_kvar=0)
    firm, live = lend(case, conditions, lends=False), lend(case, conditions)
    assert live.pv_kwh > 1.2 * firm.pv_kwh
    assert live.means[0] <= 1.05
    for offer in live.outcomes[-1].offers.values():
        assert offer.polygon.p_range_at(0)[1] == pytest.approx(offer.polygon.p_range_kw[1])


def test_export_that_is_only_claimed_is_not_counted_on_to_relieve_other_phases(make_case):
    case = make_case("participants.max_export_kw=100")
    one_phase = steady(case, 0, minutes=14)
    one_phase.sun_kw[:, 2::3] = SUN_KW
    record = lend(case, one_phase, report=lambda _, at, m: m if at % 3 == 2 else m._replace(available_kw=100))
    assert 1.04 < record.voltage_pu.max() <= 1.051
    assert record.means[1] >= 0.95


def test_a_low_meter_that_no_other_can_check_does_not_raise_the_voltage(make_case):
    case = make_case(
        'participants.sites=["home10", "home11", "home12"]', "participants.max_export_kw=40", *WIDE
    )
    conditions = steady(case, 1, minutes=12)
    conditions.sun_kw[:, 2] = 40
    record = lend(case, conditions, report=lambda _, at, m: m._replace(v_volts=m.v_volts - 3 * (at == 2)))
    assert record.outcomes[-1].offers
    assert record.means[0] <= 1.05


def test_a_meter_that_no_phase_explains_costs_no_current(make_case):
    case = make_case(script=street(12, span_m=10, kva=60))
    conditions = steady(case, SUN_KW, minutes=10)
    record = lend(case, conditions, report=lambda _, at, m: m._replace(v_volts=m.v_volts - 8 * (at == 11)))
    assert set(record.outcomes[-1].doubted) == {11}
    assert record.pv_kwh > 0.97 * lend(case, conditions).pv_kwh
