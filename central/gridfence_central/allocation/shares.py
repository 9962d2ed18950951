"""Dividing each row's right-hand side between the sites: the regularisers (16) and (17)."""

import numpy as np

from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study.file import ShareRule

_NO_EFFECT = 1e-9
"""Relative to the row's largest gradient."""


def ideal_fractions(gradient: Complexes, rule: ShareRule) -> Reals:
    """Rows by sites: the part of each row that the rule would give. A site with no effect on a row has none.

    (18) as printed is unscaled, and divides by zero. Here it takes magnitudes and sums to one in each row.
    """
    size = np.abs(gradient)
    affects = size > _NO_EFFECT * size.max(axis=1, keepdims=True)
    # The real-power sensitivity alone can pass through zero, on a thermal face or another phase.
    weight = affects / (1.0 if rule == "equal" else np.maximum(np.abs(gradient.real), 0.01 * size + 1e-300))
    weight[~affects.any(axis=1)] = 1
    fractions: Reals = weight / weight.sum(axis=1, keepdims=True)
    return fractions


def divide(total: Reals, floors: Reals, fractions: Reals) -> Reals:
    """The shares nearest to `fractions` of each row's total that sum to it and reach their floors.

    They are `max(floor, ideal + level)`, and sorting finds each row's level. Floors win if they do not fit.
    """
    spare = np.maximum(total - floors.sum(axis=1), 0)
    wanted = np.where(fractions > 0, fractions * total[:, None] - floors, -np.inf)
    descending = -np.sort(-wanted, axis=1)
    level = ((descending.cumsum(axis=1) - spare[:, None]) / np.arange(1, floors.shape[1] + 1)).max(axis=1)
    return np.asarray(floors + np.maximum(wanted - level[:, None], 0))
