"""Choosing each site's kernel: its core, and a target point for export and perhaps one for import.

A site's worst use of a row over its kernel is `max(core's use, target's use)`. The programme offers each
target a few candidate points, at which that is exact, and later rounds offer finer ones around its choice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridfence_central.allocation.areas import Area
from gridfence_central.allocation.geometry import box, box_support, truncate, use
from gridfence_central.allocation.lumped import programme_for
from gridfence_central.allocation.own_reactive import OwnReactive
from gridfence_central.allocation.programme import Capacity, Claims
from gridfence_central.allocation.terms import Terms
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study.file import Method

_FIRST_ANGLES = np.radians([-55.0, -35.0, -17.0, 0.0, 25.0])
_FIRST_STEPS = np.geomspace(0.004, 1, 10)
_CORE_STEPS = np.array([0.02, 0.1, 0.25, 0.45, 0.7, 1.0])
_NEAR_STEPS = np.array([-4.0, -2.0, -1.0, -0.3, 0.3, 1.0, 2.0, 4.0])
_EXPORT_PART_OF_ALLOWANCE = 0.4
_EXPORT_PART_BEYOND_FORECAST = 0.5
_EXPORT_PART_OF_OVERFULL = 0.2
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
    wide_low: Complexes
    wide_high: Complexes
    """The core, with what is held at every real power of the Q that the devices take by themselves."""

    @classmethod
    def joined(cls, parts: Sequence["Kernel"], sites: Sequence[Indices]) -> "Kernel":
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in arrays)).only(
            np.argsort(np.concatenate(sites))
        )

    def only(self, sites: Indices) -> "Kernel":
        return Kernel(*(each[..., sites] for each in vars(self).values()))

    @property
    def region(self) -> Complexes:
        return np.hstack([box(self.wide_low, self.wide_high), *self.ends.transpose(0, 2, 1)])

    def scaled(self, factor: float) -> "Kernel":
        corners = self.core_low, self.core_high, self.wide_low, self.wide_high
        low, high, wide_low, wide_high = (_scaled(corner, factor, factor) for corner in corners)
        return Kernel(low, high, self.targets * factor, self.ends * factor, wide_low, wide_high)


def draw_back(area: Area, terms: Terms, method: Method, kernel: Kernel) -> Kernel:
    """The best kernel that lies within both the rows and `kernel`."""
    within = replace(terms, core_low=kernel.core_low, core_high=kernel.core_high)
    new, _ = choose_kernel(area._replace(allowance=0 * area.allowance), within, method, kernel, 0)
    anchor = np.array([new.core_high.real, new.core_low.real])[: len(new.targets)]
    part = np.abs(new.targets - anchor) / np.maximum(np.abs(kernel.targets - anchor), 1e-12)
    return replace(
        new, ends=np.where(terms.reactive, anchor + part.clip(0, 1) * (kernel.ends - anchor), new.ends)
    )


def choose_kernel(
    area: Area, terms: Terms, method: Method, last: Kernel | None, spread: float
) -> tuple[Kernel, Mask]:
    """The best kernel within an area's rows, and the rows that it fills.

    Candidates lie `spread` radians about the `last` kernel's targets.
    """
    gradient, room = area.gradient, area.room
    low, high = terms.core_low, terms.core_high
    paid = box_support(gradient, low, high)
    if (for_cores := _room_for_cores(area, terms, paid.sum(axis=1))) is not None:
        full = paid.sum(axis=1) > for_cores
        low, high = _fitted_cores(gradient[full], for_cores[full], terms)
        paid = box_support(gradient, low, high)
    core_low, core_high, own = low, high, None
    if terms.has_own_reactive.any():
        expected_kw = (terms.high.real / 2 if last is None else last.targets[0].real) - high.real
        own = OwnReactive.fitted(gradient, np.maximum(room - paid.sum(axis=1), 0), terms, expected_kw)
        low, high = low + 1j * own.low_kvar, high + 1j * own.high_kvar
        paid = box_support(gradient, low, high)
    spare = np.maximum(room - paid.sum(axis=1), 0)
    if not terms.reactive.all():  # Such a site's target lies anywhere in its core's range of Q.
        paid -= ~terms.reactive * np.maximum(gradient.imag * low.imag, gradient.imag * high.imag)
    sides = 2 if method.import_weight > 0 else 1
    # Import is export turned through half a circle, so both are worked out as export.
    sign = np.array([1.0, -1.0])[:sides].repeat(len(low))
    base_kw = np.concatenate([high.real, -low.real][:sides])
    most_kw = np.concatenate([terms.high.real, -terms.low.real][:sides])
    around = None if last is None else last.targets.ravel() * sign
    points = _candidates(base_kw, most_kw, partial(_q_range, terms, sides), around, spread)
    claims = Claims(
        points * sign[:, None],
        points.real - base_kw[:, None] - _KVAR_COST * np.abs(points.imag),
        base_kw * sign + 0j,
        np.where(sign > 0, base_kw, 0),
        np.concatenate([terms.weight, terms.weight * method.import_weight][:sides]),
        _steps(most_kw - base_kw, None if around is None else around.real - base_kw, spread),
    )
    widening = np.abs(gradient.imag) * (method.corridor * terms.reactive).astype(np.float32)
    for_export, paid_for_export = gradient + widening, paid
    if own:
        more = own.use_per_kw(gradient)
        for_export, paid_for_export = for_export + more, paid + more * high.real.astype(more.dtype)
    capacity = Capacity(
        np.hstack([for_export, gradient - widening][:sides]),
        spare,
        np.hstack([paid_for_export, paid][:sides]),
    )
    targets, tight = programme_for(claims, capacity).best_mix(method.objective, area.tight)
    targets = targets.reshape(sides, -1)
    # A target spans a corridor to steer within, or else whatever the demand's own Q may be.
    width = method.corridor * np.abs(targets.real)
    least_kvar, most_kvar = terms.power_factor_range_at(targets.real)
    corridor = np.clip(
        [targets.imag - width, targets.imag + width],
        np.maximum(terms.low.imag, least_kvar),
        np.minimum(terms.high.imag, most_kvar),
    )
    q_kvar = np.where(terms.reactive, corridor, np.array([low.imag, high.imag])[:, None])
    if own:
        q_kvar[0, 0] += own.further_kvar(targets[0].real - high.real)
    return Kernel(core_low, core_high, targets, targets.real + 1j * q_kvar, low, high), tight


def _q_range(terms: Terms, sides: int, p_kw: Reals) -> tuple[Reals, Reals]:
    """Claims by candidates: the Q that a target may choose, with import turned through half a circle."""
    by_side = p_kw.reshape(sides, len(terms.low), -1).transpose(0, 2, 1)
    ends = np.array(terms.q_range_at(by_side)) * terms.reactive
    ends[:, 1:] = -ends[::-1, 1:]
    least_kvar, most_kvar = ends.transpose(0, 1, 3, 2).reshape(2, *p_kw.shape)
    return least_kvar, most_kvar


def _candidates(
    base_kw: Reals,
    most_kw: Reals,
    q_range: Callable[[Reals], tuple[Reals, Reals]],
    around: Complexes | None,
    spread: float,
) -> Complexes:
    if around is None:
        least_kvar, most_kvar = q_range(most_kw[:, None])
        slopes, kvar = np.tan(_FIRST_ANGLES), np.where(_FIRST_ANGLES < 0, -least_kvar, most_kvar)
        # At the connection limit a steep ray is cut to the corner, so each also ends where it leaves the box.
        p_kw = np.minimum(most_kw[:, None], kvar / np.maximum(np.abs(slopes), 1e-9))
        p_kw = np.where(slopes == 0, most_kw[:, None], p_kw).clip(base_kw[:, None])
        points = p_kw + 1j * (p_kw * slopes).clip(*q_range(p_kw))
        return np.hstack([points, most_kw[:, None] + 1j * least_kvar])
    here = np.maximum(around.real, base_kw) + 1j * around.imag
    if not spread:
        return np.asarray(here[:, None])
    angles = (np.angle(here)[:, None] + spread * np.array([-1, 0, 1, -1, 0, 1])).clip(-_STEEPEST, _STEEPEST)
    further_kw = np.minimum(here.real * (1 + 4 * spread) + spread * most_kw, most_kw)
    p_kw = np.stack([here.real, further_kw], axis=1).repeat(3, axis=1)
    return np.asarray(p_kw + 1j * (p_kw * np.tan(angles)).clip(*q_range(p_kw)))


def _steps(most_kw: Reals, last_kw: Reals | None, spread: float) -> Reals:
    if last_kw is None:
        return np.outer(most_kw, _FIRST_STEPS)
    near_kw = np.outer(
        np.maximum(last_kw, most_kw * _FIRST_STEPS[0]), np.exp(_NEAR_STEPS * max(spread, 0.02))
    )
    return np.hstack([np.minimum(near_kw, most_kw[:, None]), most_kw[:, None]])


def _room_for_cores(area: Area, terms: Terms, wanted: Reals) -> Reals | None:
    """How much of each row the cores may have, or None if they fit. A row that they filled would stop export.

    As far as it can use them, export keeps a part of any allowance, and a part of what the worst mix of
    forecast demands leaves. If that is nothing, it keeps a part of what all of them together leave.
    """
    gradient, room = area.gradient, area.room
    for_export = _EXPORT_PART_OF_ALLOWANCE * area.allowance
    if (wanted <= room - for_export).all():
        return None
    usable = np.minimum(np.maximum(gradient.real, 0) @ terms.high.real, room / 2)
    if (wanted <= room - np.minimum(usable, for_export)).all():
        return None
    after_worst_mix = room - _core_uses(gradient, terms) @ _forecast_parts(terms)
    after_all = room - use(gradient, terms.forecast_kva).sum(axis=1).clip(0)
    beside_demand = np.where(
        after_worst_mix >= 0,
        _EXPORT_PART_BEYOND_FORECAST * after_worst_mix,
        _EXPORT_PART_OF_OVERFULL * after_all,
    )
    return np.asarray(room - np.minimum(usable, np.maximum(for_export, beside_demand)))


def _core_uses(gradient: Complexes, terms: Terms) -> Reals:
    """Rows by each site's firm export, and then by each site's demand."""
    low, high = terms.core_low, terms.core_high
    return np.hstack([np.maximum(gradient.real * high.real, 0), box_support(gradient, low, 1j * high.imag)])


def _forecast_parts(terms: Terms) -> Reals:
    return np.repeat([1.0, terms.forecast_part], len(terms.low))


def _fitted_cores(gradient: Complexes, room: Reals, terms: Terms) -> tuple[Complexes, Complexes]:
    """The cores shrunk fairly towards (0, 0). Firm export and demand shrink apart."""
    low, high = terms.core_low, terms.core_high
    uses = _core_uses(gradient, terms)
    # Two options: as far as the forecast, which is nearly all of the worth, and the whole band.
    parts = np.stack([_forecast_parts(terms), np.ones(2 * len(low))], axis=1)
    none, ones = np.zeros(len(parts)), np.ones(len(parts))
    claims = Claims(
        parts + 0j,
        np.outer(ones, [0.999, 1]),
        none + 0j,
        none,
        np.tile(terms.weight, 2),
        np.outer(ones, _CORE_STEPS),
    )
    mix = programme_for(claims, Capacity(uses + 0j, room, 0 * uses)).best_mix("fair")
    export, demand = mix.points.real.reshape(2, -1)
    return _scaled(low, demand, demand), _scaled(high, export, demand)


def _scaled(points: Complexes, p_factor: Reals | float, q_factor: Reals | float) -> Complexes:
    return truncate(points.real * p_factor) + 1j * truncate(points.imag * q_factor)
