"""Random sun and demand. An interval's draws follow from the seed and its place in the study alone."""

from typing import NamedTuple

import numpy as np

from gridfence_central.network.arrays import Reals

_BETA_SHAPE = 2.0
_SIGMAS_TO_THE_EDGE = 2.0


class Draws(NamedTuple):
    """Deviations from the forecast, on a scale where the box runs from -1 to 1."""

    sun: Reals
    """By scenario. A feeder is small beside a cloud, so its sites share the weather."""
    demand: Reals
    """Customers by scenarios, all independent."""


def draw(seed: int, interval: int, scenarios: int, customers: int) -> Draws:
    """Beta-distributed sun, and normal demand cut off at the edges of the box."""
    random = np.random.default_rng([seed, interval])
    sun = 2 * random.beta(_BETA_SHAPE, _BETA_SHAPE, scenarios) - 1
    demand = random.standard_normal(customers * scenarios, np.float32)
    outside = np.flatnonzero(np.abs(demand) > _SIGMAS_TO_THE_EDGE)
    while len(outside):
        demand[outside] = random.standard_normal(len(outside), np.float32)
        outside = outside[np.abs(demand[outside]) > _SIGMAS_TO_THE_EDGE]
    return Draws(sun, demand.reshape(customers, scenarios) / _SIGMAS_TO_THE_EDGE)
