import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridfence_central.allocation.geometry import MAX_CORNERS, as_polygons, box, clip, simplify, support
from gridfence_central.allocation.shares import divide, ideal_fractions
from gridfence_shared.polygon import HalfPlane, Polygon

seeds = st.integers(0, 10_000)


def random_rows(seed, rows=30, sites=5):
    random = np.random.default_rng(seed)
    gradient = random.normal(size=(rows, sites)) + 1j * random.normal(size=(rows, sites))
    return gradient * (random.random((rows, sites)) < 0.8), random


@given(seeds, st.sampled_from(["equal", "inverse-sensitivity"]))
def test_shares_sum_to_b_and_lie_as_near_the_ideal_as_their_floors_allow(seed, rule):
    gradient, random = random_rows(seed)
    floors = random.normal(size=gradient.shape) * (gradient != 0)
    b = floors.sum(axis=1) + random.exponential(size=len(floors)) * (random.random(len(floors)) < 0.8)
    fractions = ideal_fractions(gradient, rule)

    shares = divide(b, floors, fractions)

    assert shares.sum(axis=1) == pytest.approx(b)
    assert (shares >= floors).all()
    assert not shares[(gradient == 0) & gradient.any(axis=1)[:, None]].any()
    # Optimality: no share above its floor is further over its ideal than another share of the row.
    over = shares - fractions * b[:, None]
    highest = np.where(shares > floors + 1e-12, over, -np.inf).max(axis=1)
    assert (highest <= np.where(fractions > 0, over, np.inf).min(axis=1) + 1e-9).all()


def test_inverse_sensitivity_gives_more_of_a_row_to_the_site_that_moves_it_less():
    fractions = ideal_fractions(np.array([[1, -3, 0j]]), "inverse-sensitivity")
    assert fractions[0] == pytest.approx([0.75, 0.25, 0])


@given(seeds)
def test_clipping_many_polygons_at_once_matches_clipping_each(seed):
    gradient, random = random_rows(seed)
    shares = random.exponential(3, gradient.shape) * (random.random(gradient.shape) < 0.95)
    rings = clip(box(np.full(5, -4 - 2j), np.full(5, 5 + 2j)), gradient, shares)

    assert (support(gradient, rings) <= shares + 1e-6).all()
    for site, polygon in enumerate(as_polygons(rings)):
        planes = [
            HalfPlane(a.real, a.imag, w) for a, w in zip(gradient[:, site], shares[:, site], strict=True)
        ]
        expected = Polygon.box(-4, 5, -2, 2).clip(planes)
        assert all(polygon.contains(vertex, 1e-5) for vertex in expected.vertices)


def test_simplifying_keeps_the_extremes_of_real_power_and_most_of_the_area():
    circle = np.exp(2j * np.pi * np.arange(60) / 60)[None]
    (polygon,) = as_polygons(simplify(circle))
    assert len(polygon.vertices) == MAX_CORNERS
    assert polygon.p_range_kw == (-1, 1)
    assert 0.92 * np.pi < polygon.area < np.pi
