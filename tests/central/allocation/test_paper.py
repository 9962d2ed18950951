import numpy as np
import pytest
from scipy.optimize import linprog

from gridfence_central.allocation import Allocator, LinearRows, network_optimum
from gridfence_central.allocation.literal import solve_literally
from gridfence_central.allocation.paper import paper_fractions
from gridfence_central.study import load_case, load_study
from gridfence_shared.polygon import HalfPlane, Polygon
from tests.support.feeders import flow_at, street, street_case

PAPER = ["allocation.method=paper", "allocation.objective=throughput"]


def linear_problem(case):
    forecast, rows = case.forecast(case.window(count=1)), LinearRows(case)
    sites = case.sites
    low, high = -sites.max_import_kw - 1j * sites.max_kvar, sites.max_export_kw + 1j * sites.max_kvar
    return forecast, rows.a, rows.b(forecast)[0], low, high


def most_throughput_kw(a, b, low, high):
    bounds = [*zip(low.real, high.real, strict=True), *zip(low.imag, high.imag, strict=True)]
    return -linprog([-1] * len(low) + [0] * len(low), np.hstack([a.real, a.imag]), b, bounds=bounds).fun


@pytest.mark.parametrize("shares", ["equal", "inverse-sensitivity"])
def test_the_fast_path_gives_the_polygons_of_problem_14_as_printed(tmp_path, shares):
    overrides = [f"allocation.shares={shares}", 'participants.sites=["home1","home4","home7"]']
    case = street_case(
        tmp_path,
        *PAPER,
        *overrides,
        "participants.max_export_kw=12",
        script=street(8, span_m=110, amps=900, kva=900),
    )
    forecast, a, b, low, high = linear_problem(case)

    literal = solve_literally(a, b, low, high, paper_fractions(a, shares), epsilon=0.003)
    (interval,) = Allocator(case).allocate(forecast).intervals

    assert network_optimum(case, forecast)[0] == pytest.approx(literal.kva, abs=0.01)
    assert max(polygon.area for polygon in interval.polygons) > 10
    for site, polygon in enumerate(interval.polygons):
        planes = [
            HalfPlane(each.real, each.imag, w + 1e-8)
            for each, w in zip(a[:, site], literal.shares[:, site], strict=True)
        ]
        expected = Polygon.box(-15, 12, low[site].imag, high[site].imag).clip(planes)
        assert all(polygon.contains(vertex, 0.1) for vertex in expected.vertices)
        assert all(expected.contains(vertex, 0.1) for vertex in polygon.vertices)


def assert_optimum_survives(case):
    forecast, a, b, low, high = linear_problem(case)
    allocation = Allocator(case).allocate(forecast)
    polygons = allocation.intervals[0].polygons
    assert allocation.export_kw.sum() == pytest.approx(most_throughput_kw(a, b, low, high), abs=0.005)
    worst = sum(
        (np.outer(a[:, site].conj(), [complex(*v) for v in each.vertices])).real.max(axis=1)
        for site, each in enumerate(polygons)
    )
    assert (worst <= b + 2e-5).all()
    return polygons


@pytest.mark.parametrize("seed", range(6))
def test_the_network_optimum_survives_decomposition(tmp_path, seed):
    shares = ["equal", "inverse-sensitivity"][seed % 2]
    assert_optimum_survives(
        street_case(tmp_path, *PAPER, f"allocation.shares={shares}", script=street(14, seed))
    )


def test_on_the_european_feeder_the_optimum_survives_and_obliges_every_home_to_export(reference):
    polygons = assert_optimum_survives(load_case(load_study(reference / "studies/ieee906-25.toml", PAPER)))
    assert not any(polygon.contains((0, 0), 1e-3) for polygon in polygons)


def test_the_linear_rows_agree_with_ac_for_small_injections_and_count_other_customers(tmp_path):
    case = street_case(tmp_path, *PAPER, 'participants.sites=["home9"]', "demand.scale=0.3")
    forecast, rows = case.forecast(case.window()), LinearRows(case)
    row = next(row for row in range(len(rows.a)) if rows.describe(row) == "voltage at bus b9, phase C")
    squared = 1.05**2 - rows.b(forecast)[0, row] + (rows.a[row, 0].conjugate() * (1 - 0.5j)).real
    assert squared**0.5 == pytest.approx(flow_at(case, np.array([1 - 0.5j])).voltage_pu[8], abs=3e-5)


@pytest.mark.parametrize(("rho", "overload"), [(2, 2**0.5), (4, 1.0824)])
def test_the_papers_thermal_polygon_lies_outside_its_circle(tmp_path, rho, overload):
    limits = [f"participants.{key}=50" for key in ("max_export_kw", "max_import_kw", "max_kvar")]
    case = street_case(
        tmp_path, *PAPER, *limits, f"allocation.rho={rho}", script=street(1, span_m=1, amps=40)
    )
    (interval,) = Allocator(case).allocate(case.forecast(case.window())).intervals
    assert max(abs(complex(*vertex)) for vertex in interval.polygons[0].vertices) == pytest.approx(
        overload * 40 * 0.23094, rel=1e-3
    )
    assert not interval.certificate.certified
    assert interval.certificate.flags[0].startswith("uncertified:")


def test_an_unearthed_delta_feeder_is_limited_between_phases(reference):
    rows = LinearRows(load_case(load_study(reference / "studies/ieee37.toml", PAPER)))
    phases = {
        name.rpartition(" ")[2] for row in range(len(rows.a)) if "bus 741," in (name := rows.describe(row))
    }
    assert phases == {"AB", "AC", "BC"}


def test_without_reactive_power_the_optimum_has_none(tmp_path):
    case = street_case(tmp_path, *PAPER, "participants.reactive=false")
    optimum = network_optimum(case, case.forecast(case.window()))
    assert not optimum.imag.any()
    assert (
        0
        < optimum.real.sum()
        < network_optimum(street_case(tmp_path, *PAPER), case.forecast(case.window())).real.sum()
    )


def test_an_infeasible_interval_is_flagged(tmp_path):
    case = street_case(tmp_path, *PAPER, 'participants.sites=["home1"]', "demand.scale=25")
    (interval,) = Allocator(case).allocate(case.forecast(case.window())).intervals
    assert interval.certificate.flags[1].startswith("overloaded:")
