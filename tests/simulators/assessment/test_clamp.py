"""The vectorised clamp against the gateway's own."""

import numpy as np
import pytest

from gridfence_central.allocation.geometry import as_region
from gridfence_edge.control.clamp import clamp as gateway_clamp
from gridfence_edge.control.plant import Plant, Unit
from gridfence_shared.polygon import Polygon
from gridfence_simulators.assessment.clamp import Devices, clamp
from gridfence_simulators.assessment.envelopes import half_planes

CASES = 400


def random_devices(random, reactive):
    pv_kva, battery_kva = (random.uniform(1, 9, CASES) * (random.random(CASES) < part) for part in (0.9, 0.7))
    sun_kw = pv_kva * random.uniform(-0.2, 1.1, CASES).clip(0, 1)
    least_kw, most_kw = (sign * battery_kva * random.uniform(-0.3, 1.5, CASES).clip(0, 1) for sign in (-1, 1))
    return Devices(
        rest=-random.uniform(0, 4, CASES) * (1 + 0.3j),
        pv_kw=sun_kw * random.uniform(0, 2, CASES).clip(0, 1),
        battery_kw=random.uniform(least_kw, most_kw),
        kvar=random.normal(0, 2, CASES),
        sun_kw=sun_kw,
        least_battery_kw=least_kw,
        most_battery_kw=most_kw,
        pv_kva=pv_kva * reactive,
        battery_kva=battery_kva * reactive,
    )


def random_envelope(random, shape):
    centre = random.normal((1, 0), (3, 1.5))
    if shape == "box":
        return Polygon.box(centre[0] - 3, centre[0] + 1, centre[1] - 2, centre[1] + 1)
    return Polygon.hull(centre + random.normal(0, 2, ({"point": 1, "segment": 2, "polygon": 12}[shape], 2)))


def as_the_gateway_would(one, envelope):
    def unit(is_battery, low_kw, high_kw, wish_kw, kva):
        return Unit(
            "", is_battery, 0.0, low_kw, high_kw, wish_kw, 99.0, kva, inject_kvar=kva, absorb_kvar=kva
        )

    pv = unit(False, 0.0, one.sun_kw, one.pv_kw, one.pv_kva)
    battery = unit(True, one.least_battery_kw, one.most_battery_kw, one.battery_kw, one.battery_kva)
    return gateway_clamp(Plant((pv, battery), (one.rest.real, one.rest.imag)), envelope, (), one.kvar)


@pytest.mark.parametrize("reactive", [True, False])
@pytest.mark.parametrize("shape", ["polygon", "box", "segment", "point"])
def test_the_vectorised_clamp_steers_where_the_gateway_does(shape, reactive):
    random = np.random.default_rng(len(shape))
    devices = random_devices(random, reactive)
    envelopes = [random_envelope(random, shape) for _ in range(CASES)]
    rings = as_region([envelope.vertices for envelope in envelopes])

    ours = clamp(devices, rings, half_planes(rings))

    theirs = [as_the_gateway_would(devices.only(case), each) for case, each in enumerate(envelopes)]
    assert ours.point == pytest.approx(np.array([complex(*each.point) for each in theirs]), abs=2e-3)
    assert np.column_stack(ours[1:]) == pytest.approx(np.array([each.powers_kw for each in theirs]), abs=2e-3)
    assert (np.abs(ours.point - devices.wanted()) > 0.1).sum() > CASES / 4
    assert any(each.shortfall_kva > 0.1 for each in theirs)


@pytest.mark.parametrize("shape", ["polygon", "box", "segment", "point"])
def test_half_planes_hold_just_the_points_of_their_polygon(shape):
    random = np.random.default_rng(1)
    envelopes = [random_envelope(random, shape) for _ in range(30)]
    planes = half_planes(as_region([envelope.vertices for envelope in envelopes]))
    for envelope, sides in zip(envelopes, planes, strict=True):
        for point in [*envelope.vertices, *random.normal(0, 3, (20, 2))]:
            assert ((sides @ [*point, -1]).max() < 1e-9) == envelope.contains(tuple(point))
