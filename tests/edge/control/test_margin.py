import random

import pytest

from gridfence_edge.control.margin import inset
from gridfence_shared.polygon import Polygon


def test_a_plain_limit_keeps_its_whole_margin():
    box = Polygon.box(-5, 3, -2, 2)
    assert box.clip(inset(box, 0.04, True)).p_range_kw == pytest.approx((-4.96, 2.96))


def test_no_tip_costs_more_than_two_margins_and_every_aim_is_strictly_inside():
    rng = random.Random(1)
    for _ in range(300):
        firm = Polygon.box(-rng.uniform(0.3, 3), rng.uniform(0, 2), -rng.uniform(0.2, 1), 0)
        tip = rng.uniform(2, 12), -rng.uniform(0, 5)
        lease = Polygon.hull([*firm.vertices, tip])
        aim = Polygon.box(-20, 20, -20, 20).clip(inset(lease, 0.04, True))
        assert tip[0] - 0.082 <= aim.p_range_kw[1] < tip[0]
        assert max(side.excess(vertex) for side in lease.half_planes() for vertex in aim.vertices) < 0
