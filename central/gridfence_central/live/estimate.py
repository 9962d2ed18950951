"""The feeder's state from one cycle's voltages.

What the meters show beyond the model is explained, by Bayesian least squares, as errors in what is not
measured: the source voltage, other customers' power, the controls' positions and the model itself. A meter
that the others contradict is left out.
"""

from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.geometry import use
from gridfence_central.live.model import OperatingPoint
from gridfence_central.network.arrays import Complexes, Mask, Reals

# Standard deviations of what is not known.
_SOURCE_PU = 0.02
_IMPEDANCE = 0.15
"""Of all impedances together."""
_WIRING = 0.25
"""Of each site's measured power, which may enter on another phase or further away."""
_CONTROL = 2.0
"""Of half a control's band."""
_METER_PU = 0.001

_OUTLIER = 3.0
"""In standard deviations of what the other meters predict."""
_LEAST_OUTLIER_PU = 0.005


class Estimate(NamedTuple):
    correction: Reals
    """By limit: what to add to the model's stress."""
    error: Reals
    """By limit: the standard deviation of the corrected stress, plus the most that one meter takes off."""
    site_kva: Complexes
    """Measured, or else inferred."""
    believed: Mask
    """By site: whether its voltage went into the estimate."""
    misfit_pu: Reals
    """By site: its meter less the estimate, or NaN."""
    source_error_pu: float


def estimate(point: OperatingPoint, meters: Reals, site_pu: Reals) -> Estimate:
    """`meters` is sites by limited terminals, and averages each site's own. `site_pu` is NaN if unknown."""
    limits, sites = point.situation.limits, len(site_pu)
    effects = _effects(point)
    modelled_pu = (point.stress + limits.bound)[limits.kinds[0]]
    on_meters, residual = meters @ effects[: len(modelled_pu)], site_pu - meters @ modelled_pu
    read = np.flatnonzero(np.isfinite(residual))
    covariance = on_meters[read] @ on_meters[read].T + _METER_PU**2 * np.eye(len(read))
    precision = _without_outliers(np.linalg.inv(covariance), residual[read])
    errors = on_meters[read].T @ (precision @ residual[read])
    shared = effects @ on_meters[read].T
    gain, weight = shared @ precision, precision.diagonal()
    variance = (effects**2).sum(axis=1) - (gain * shared).sum(axis=1)
    without_one = -gain * (precision @ residual[read]) / np.where(weight > 0, weight, np.inf)
    correction, error = np.zeros((2, len(limits)))
    correction[point.watched] = effects @ errors
    error[point.watched] = np.sqrt(variance.clip(0)) + without_one.max(axis=1, initial=0)
    believed = np.zeros(sites, bool)
    believed[read] = weight > 0
    p, q = errors[2 : 2 + 2 * sites].reshape(sites, 2).T * point.unknown_kva[:sites]
    return Estimate(
        correction,
        error,
        point.site_kva + p + 1j * q / 2,
        believed,
        residual - on_meters @ errors,
        float(errors[0] * _SOURCE_PU),
    )


def _effects(point: OperatingPoint) -> Reals:
    """Watched limits by unknowns, each at one standard deviation: source, impedance, players and controls."""
    limits, watched, sites = point.situation.limits, point.watched, len(point.site_kva)
    by_player, by_control = np.split(point.gradient, [len(point.unknown_kva)], axis=1)
    of_voltage = limits.scale[watched] * ~limits.is_current[watched]
    rise = use(by_player[:, :sites], point.site_kva).sum(axis=1) * np.abs(of_voltage)
    spread_kva = point.unknown_kva.copy()
    spread_kva[:sites] = np.maximum(spread_kva[:sites], _WIRING * np.abs(point.site_kva))
    players = np.stack([by_player.real * spread_kva, by_player.imag * spread_kva / 2], axis=2)
    return np.column_stack(
        [
            _SOURCE_PU * of_voltage,
            _IMPEDANCE * rise,
            players.reshape(len(watched), -1),
            _CONTROL * by_control.real,
        ]
    )


def _without_outliers(precision: Reals, residual: Reals) -> Reals:
    """Drop the meter that the rest contradict most, until none is. Its row and column become zero."""
    while (weight := precision.diagonal()).any():
        surprise = np.abs(precision @ residual) / np.where(weight > 0, weight, np.inf)
        score = surprise * np.sqrt(weight) * (surprise > _LEAST_OUTLIER_PU)
        if score[worst := int(score.argmax())] <= _OUTLIER:
            break
        precision = precision - np.outer(precision[worst], precision[worst]) / weight[worst]
        precision[worst] = precision[:, worst] = 0
    return precision
