"""Choosing each site's kernel: its core, and a target point for export and perhaps one for import.

A site's worst use of a row over its kernel is `max(core's use, target's use)`. The programme offers each
target a few candidate points, at which that is exact, and later rounds offer finer ones around its choice.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridfence_central.allocation.geometry import box, box_support, truncate
from gridfence_central.allocation.lumped import programme_for
from gridfence_central.allocation.programme import Capacity, Claims
from gridfence_central.allocation.rows import Rows
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study.file import Method

_FIRST_ANGLES = np.radians([-55.0, -35.0, -17.0, 0.0, 25.0])
_FIRST_STEPS = np.geomspace(0.004, 1, 10)
_CORE_STEPS = np.array([0.02, 0.1, 0.25, 0.45, 0.7, 1.0])
_NEAR_STEPS = np.array([-4.0, -2.0, -1.0, -0.3, 0.3, 1.0, 2.0, 4.0])
_ROOM_FOR_CORES = 0.95
_STEEPEST = np.radians(80)
_KVAR_COST = 1e-3
"""In kW: enough that no target uses reactive power for nothing."""


@dataclass(frozen=True, eq=False)
class Kernel:
    core_low: Complexes
    core_high: Complexes
    targets: Complexes
    """Export and perhaps import, by sites."""
    ends: Complexes
    """Each target is a range of Q. These are its lower ends and then its upper ends."""

    @property
    def region(self) -> Complexes:
        return np.hstack([box(self.core_low, self.core_high), *self.ends.transpose(0, 2, 1)])

    def scaled(self, factor: float) -> "Kernel":
        low, high = (_scaled(corner, factor, factor) for corner in (self.core_low, self.core_high))
        return Kernel(low, high, self.targets * factor, self.ends * factor)


def draw_back(rows: Rows, terms: Terms, method: Method, kernel: Kernel) -> Kernel:
    """The best kernel that lies within both the rows and `kernel`."""
    within = replace(terms, core_low=kernel.core_low, core_high=kernel.core_high)
    new = choose_kernel(rows, within, method, kernel, 0)
    anchor = np.array([new.core_high.real, new.core_low.real])[: len(new.targets)]
    part = np.abs(new.targets - anchor) / np.maximum(np.abs(kernel.targets - anchor), 1e-12)
    return replace(
        new, ends=np.where(terms.reactive, anchor + part.clip(0, 1) * (kernel.ends - anchor), new.ends)
    )


def choose_kernel(rows: Rows, terms: Terms, method: Method, last: Kernel | None, spread: float) -> Kernel:
    """The best kernel within the rows. Candidates lie `spread` radians about the `last` one's targets."""
    gradient, room = rows.gradient, rows.room
    low, high = terms.core_low, terms.core_high
    paid = box_support(gradient, low, high)
    if (paid.sum(axis=1) > room).any():
        full = paid.sum(axis=1) > _ROOM_FOR_CORES * room
        low, high = _fitted_cores(gradient[full], room[full], terms)
        paid = box_support(gradient, low, high)
    spare = np.maximum(room - paid.sum(axis=1), 0)
    if not terms.reactive.all():  # Such a site's target lies anywhere in its core's range of Q.
        paid -= ~terms.reactive * np.maximum(gradient.imag * low.imag, gradient.imag * high.imag)
    sides = 2 if method.import_weight > 0 else 1
    # Import is export turned through half a circle, so both are worked out as export.
    sign = np.array([1.0, -1.0])[:sides].repeat(len(low))
    base_kw = np.concatenate([high.real, -low.real][:sides])
    most_kw = np.concatenate([terms.high.real, -terms.low.real][:sides])
    kvar = np.tile(terms.high.imag * terms.reactive, sides)
    around = None if last is None else last.targets.ravel() * sign
    points = _candidates(base_kw, most_kw, kvar, around, spread)
    claims = Claims(
        points * sign[:, None],
        points.real - base_kw[:, None] - _KVAR_COST * np.abs(points.imag),
        base_kw * sign + 0j,
        np.where(sign > 0, base_kw, 0),
        np.concatenate([terms.weight, terms.weight * method.import_weight][:sides]),
        _steps(most_kw - base_kw, None if around is None else around.real - base_kw, spread),
    )
    widening = np.abs(gradient.imag) * (method.corridor * terms.reactive).astype(np.float32)
    capacity = Capacity(
        np.hstack([gradient + widening, gradient - widening][:sides]), spare, np.tile(paid, sides)
    )
    targets, rows.tight = programme_for(claims, capacity).best_mix(method.objective, rows.tight)
    targets = targets.reshape(sides, -1)
    # A target spans a corridor to steer within, or else whatever the demand's own Q may be.
    width = method.corridor * np.abs(targets.real)
    corridor = np.clip([targets.imag - width, targets.imag + width], terms.low.imag, terms.high.imag)
    q_kvar = np.where(terms.reactive, corridor, np.array([low.imag, high.imag])[:, None])
    return Kernel(low, high, targets, targets.real + 1j * q_kvar)


def _candidates(
    base_kw: Reals, most_kw: Reals, kvar: Reals, around: Complexes | None, spread: float
) -> Complexes:
    if around is None:
        p_kw, angles = most_kw[:, None], np.broadcast_to(_FIRST_ANGLES, (len(kvar), len(_FIRST_ANGLES)))
        # At the connection limit a steep ray is cut to the corner, so each also ends where it leaves the box.
        p_kw = np.minimum(p_kw, kvar[:, None] / np.maximum(np.abs(np.tan(angles)), 1e-9))
        p_kw = np.where(angles == 0, most_kw[:, None], p_kw).clip(base_kw[:, None])
        points = p_kw + 1j * (p_kw * np.tan(angles)).clip(-kvar[:, None], kvar[:, None])
        return np.hstack([points, (most_kw - 1j * kvar)[:, None]])
    here = np.maximum(around.real, base_kw) + 1j * around.imag
    if not spread:
        return np.asarray(here[:, None])
    angles = (np.angle(here)[:, None] + spread * np.array([-1, 0, 1, -1, 0, 1])).clip(-_STEEPEST, _STEEPEST)
    further_kw = np.minimum(here.real * (1 + 4 * spread) + spread * most_kw, most_kw)
    p_kw = np.stack([here.real, further_kw], axis=1).repeat(3, axis=1)
    return np.asarray(p_kw + 1j * (p_kw * np.tan(angles)).clip(-kvar[:, None], kvar[:, None]))


def _steps(most_kw: Reals, last_kw: Reals | None, spread: float) -> Reals:
    if last_kw is None:
        return np.outer(most_kw, _FIRST_STEPS)
    near_kw = np.outer(
        np.maximum(last_kw, most_kw * _FIRST_STEPS[0]), np.exp(_NEAR_STEPS * max(spread, 0.02))
    )
    return np.hstack([np.minimum(near_kw, most_kw[:, None]), most_kw[:, None]])


def _fitted_cores(gradient: Complexes, room: Reals, terms: Terms) -> tuple[Complexes, Complexes]:
    """The cores shrunk fairly towards (0, 0). Firm export and demand shrink apart."""
    low, high = terms.core_low, terms.core_high
    uses = np.hstack([np.maximum(gradient.real * high.real, 0), box_support(gradient, low, 1j * high.imag)])
    # Two options: as far as the forecast, which is nearly all of the worth, and the whole band.
    parts = np.array([[1.0, 1.0], [terms.forecast_part, 1.0]]).repeat(len(low), axis=0)
    none, ones = np.zeros(len(parts)), np.ones(len(parts))
    claims = Claims(
        parts + 0j,
        np.outer(ones, [0.999, 1]),
        none + 0j,
        none,
        np.tile(terms.weight, 2),
        np.outer(ones, _CORE_STEPS),
    )
    # A row that the cores filled would stop export everywhere. Only forecast demand may take the last of it.
    forecast_use = uses @ parts[:, 0]
    room = np.where(
        forecast_use <= room, np.maximum(forecast_use, _ROOM_FOR_CORES * room), _ROOM_FOR_CORES * room
    )
    mix = programme_for(claims, Capacity(uses + 0j, room, 0 * uses)).best_mix("fair")
    export, demand = mix.points.real.reshape(2, -1)
    return _scaled(low, demand, demand), _scaled(high, export, demand)


def _scaled(points: Complexes, p_factor: Reals | float, q_factor: Reals | float) -> Complexes:
    return truncate(points.real * p_factor) + 1j * truncate(points.imag * q_factor)
