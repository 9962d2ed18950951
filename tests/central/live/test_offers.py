"""The terms of single leases, and firm envelopes that are reissued beside them."""

from dataclasses import replace

import numpy as np
import pytest

from gridfence_central.allocation import Allocator
from gridfence_central.live import LiveAllocator, Measurement, SiteState, fit_beside_leases
from gridfence_shared.messages import ReactiveRange
from gridfence_shared.polygon import Polygon
from tests.support.feeders import flow_at, random_corners, street
from tests.support.lending import firm_envelopes, run, steady


def pressed(case, available_kw=12.0, **state):
    """Every site at the tip of its firm envelope."""
    (firm,) = firm_envelopes(case)
    tips = [max(each.vertices) for each in firm]
    volts = flow_at(case, np.array(tips) @ [1, 1j]).voltage_pu * 400 / 3**0.5
    return [
        SiteState(polygon, measured=Measurement(*tip, v_volts, available_kw), **state)
        for polygon, tip, v_volts in zip(firm, tips, volts, strict=True)
    ]


def offers(case, sites):
    return LiveAllocator(case).cycle(case.forecast(case.window()), sites).offers


def test_a_lease_bounds_the_sites_own_voltage_a_little_beyond_the_limits(make_case):
    case = make_case()
    assert {(each.v_max_volts, each.v_min_volts) for each in offers(case, pressed(case)).values()} == {
        (244.8, 217.1)
    }


@pytest.mark.parametrize("available_kw", [None, 0.2])
def test_nothing_is_offered_to_sites_that_do_not_ask_or_have_enough(make_case, available_kw):
    case = make_case()
    sites = pressed(case)
    idle = [SiteState(each.firm, measured=Measurement(0.2, 0, 231.0, available_kw)) for each in sites]
    assert offers(case, sites)
    assert not offers(case, idle)


def test_a_loan_that_is_no_longer_needed_is_taken_back_once(make_case):
    case = make_case()
    conditions = steady(case, 12, minutes=20)
    conditions.sun_kw[180:] = 0
    (firm,), outcomes = firm_envelopes(case), run(case, conditions, firm_envelopes(case)).outcomes
    last = {site: offer.polygon for each in outcomes for site, offer in each.offers.items()}
    assert last
    assert all(polygon == firm[site] for site, polygon in last.items())
    assert not outcomes[-1].offers


def test_a_lease_keeps_to_a_curtailment(make_case):
    case = make_case()
    lent = offers(case, pressed(case, export_cap_kw=3.0))
    assert max(each.polygon.p_range_kw[1] for each in lent.values()) == pytest.approx(3.0)


def test_a_lease_needs_no_more_reactive_power_than_its_site_has_proved(make_case):
    report = ReactiveRange(min_kvar=-1.0, max_kvar=1.0, steered=True)
    case = make_case()
    shaped = case.with_reactive_reports(dict.fromkeys(case.sites.names, report))
    lent = offers(case, pressed(shaped, reactive=report))
    assert min(each.polygon.q_range_kvar[0] for each in lent.values()) == pytest.approx(-1.0, abs=0.01)


def test_a_lease_keeps_to_the_least_power_factor(make_case):
    case = make_case("participants.min_power_factor=0.97")
    record = run(case, steady(case, 12, minutes=10), firm_envelopes(case))
    tips = np.array([max(each.polygon.vertices) for each in record.outcomes[-1].offers.values()])
    tips = tips[tips[:, 0] > 2]
    assert (tips[:, 0] / np.hypot(*tips.T)).min() == pytest.approx(0.97, abs=1e-3)


def test_new_firm_envelopes_wait_for_capacity_that_is_out_on_lease(make_case):
    case = make_case("live.short_term_pu=0.02")
    _, held = run(case, steady(case, 12, minutes=10), firm_envelopes(case)).regions[-1]
    case = make_case("live.short_term_pu=0.02", "participants.site.home10.weight=30")
    forecast = case.forecast(case.window())
    (wanted,) = Allocator(case).allocate(forecast).intervals
    fitted = fit_beside_leases(case, forecast, 0, wanted, [[each] for each in held])

    def worst_pu(firm):
        mixes = [Polygon.hull(new.vertices + old.vertices) for new, old in zip(firm, held, strict=True)]
        return flow_at(case, random_corners(mixes, 4000)).voltage_pu.max()

    assert worst_pu(fitted.polygons) <= 1.07 < worst_pu(wanted.polygons)
    assert fitted.certificate.held_back


def test_a_steady_voltage_is_not_called_frozen_when_only_the_forecast_steps(make_case):
    case = make_case()
    allocator, forecast, sites = LiveAllocator(case), case.forecast(case.window()), pressed(case)
    for source_pu in (1.0, 1.0, 1.0, 1.01, 1.01):
        outcome = allocator.cycle(replace(forecast, source_pu=np.array([[source_pu]])), sites)
        assert not outcome.doubted


def cycle(allocator, sites):
    return allocator.cycle(allocator.case.forecast(allocator.case.window()), sites)


def changed(site, **means):
    return replace(site, measured=site.measured._replace(**means))


def test_a_site_whose_firm_envelope_has_just_shrunk_is_still_lent_to(make_case):
    allocator, sites = LiveAllocator(case := make_case()), pressed(case)
    cycle(allocator, sites)
    sites[3] = replace(sites[3], firm=Polygon.hull(0.3 * np.array(sites[3].firm.vertices)))
    assert 3 in cycle(allocator, sites).offers
    assert 3 not in cycle(allocator, sites).offers


def test_one_site_that_reports_watts_is_named_and_the_rest_are_lent_to(make_case):
    sites = pressed(case := make_case())
    sites[5] = changed(sites[5], p_kw=1000 * sites[5].measured.p_kw)
    outcome = cycle(LiveAllocator(case), sites)
    assert set(outcome.doubted) == {5}
    assert outcome.offers
    assert 5 not in outcome.offers


@pytest.mark.parametrize(("ratio", "bounds"), [(3**0.5, (424.0, 376.0)), (1, (244.8, 217.1))])
def test_a_site_across_two_lines_gets_bounds_in_the_terms_of_its_own_meter(make_case, ratio, bounds):
    delta = street(12, span_m=60).replace(
        "phases=1 kv=0.23 bus1=b9.3", "phases=1 kv=0.4 conn=delta bus1=b9.1.2"
    )
    sites = pressed(case := make_case(script=delta))
    sites[8] = changed(sites[8], v_volts=ratio * sites[8].measured.v_volts)
    outcome = cycle(LiveAllocator(case), sites)
    assert not outcome.doubted
    assert outcome.offers[8][1:] == bounds


def test_sites_that_are_silent_just_after_a_start_break_no_promise(make_case):
    allocator, sites = LiveAllocator(case := make_case()), pressed(case)
    lent = cycle(LiveAllocator(case), sites).offers
    silent = [SiteState(site.firm, [lent[at].polygon] if at in lent else []) for at, site in enumerate(sites)]
    assert not cycle(allocator, silent).broken
    assert cycle(allocator, silent).broken
