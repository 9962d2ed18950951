"""Loans shrink while a voltage stays beyond its limit, whatever the model says."""

import numpy as np
import pytest

from gridfence_central.live.retreat import Retreat

FIRM_KW, EXPORT_KW = np.array([2.0, 3.0]), np.array([7.0, 1.0])


def limits_after(*cycles):
    retreat = Retreat(np.array([10.0, 10.0]))
    return [retreat.most_kw(np.array(beyond, bool), EXPORT_KW, FIRM_KW) for beyond in cycles][-1]


def test_single_cycles_beyond_a_limit_are_left_to_the_programme():
    assert np.isinf(limits_after([1, 0], [0, 1], [0, 0], [0, 1])).all()


def test_a_second_cycle_cuts_every_loan_but_no_firm_envelope_and_they_grow_back_slowly():
    assert limits_after([0, 1], [0, 1]) == pytest.approx([5.0, 3.0])
    assert limits_after([0, 1], [0, 1], [0, 0], [0, 0]) == pytest.approx([5.3, 3.3])
