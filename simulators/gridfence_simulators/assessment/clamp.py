"""The gateway's clamp, for many sites and scenarios at once.

It gives the answers of `gridfence_edge.control.clamp` for one PV inverter and one battery: reactive power
first, then the battery, then curtailment, and the nearest reachable point if the envelope is out of reach.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals

_KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
"""Where the gateway takes a rating's circle to be exact."""
_NEGLIGIBLE_KVA = 1e-7


class Devices(NamedTuple):
    """Arrays of one shape. Generation and discharge are positive."""

    rest: Complexes
    """Minus the demand."""
    pv_kw: Reals
    battery_kw: Reals
    kvar: Reals
    """With the two above, what the policy wants of the devices."""
    sun_kw: Reals
    least_battery_kw: Reals
    most_battery_kw: Reals
    pv_kva: Reals
    battery_kva: Reals
    """Both ratings are zero where a device cannot control reactive power."""

    def only(self, chosen: Indices | tuple[Indices, Indices]) -> Self:
        return type(self)(self.rest[chosen], *(each[chosen] for each in self[1:]))

    def reach_kvar(self, pv_kw: Reals, battery_kw: Reals) -> Reals:
        """The most reactive power, either way, that is left at these real powers."""
        pv, battery = self.pv_kva**2 - pv_kw**2, self.battery_kva**2 - battery_kw**2
        return np.asarray(np.sqrt(np.maximum(pv, 0)) + np.sqrt(np.maximum(battery, 0)))

    def wanted(self) -> Complexes:
        """The connection point's power with no clamp."""
        reach = self.reach_kvar(self.pv_kw, self.battery_kw)
        kvar = np.minimum(np.maximum(self.kvar, -reach), reach)
        return np.asarray(self.rest + (self.pv_kw + self.battery_kw) + 1j * kvar)


class Clamped(NamedTuple):
    point: Complexes
    pv_kw: Reals
    battery_kw: Reals


class _Leg(NamedTuple):
    """A stretch of the path along which one device moves. Each array is knots by cases."""

    pv_kw: Reals
    battery_kw: Reals
    p_kw: Reals
    reach_kvar: Reals


def clamp(devices: Devices, rings: Complexes, planes: Reals) -> Clamped:
    """Each case is one site in one scenario, with its envelope's vertices and half-planes."""
    count = len(rings)
    # The chosen place on the path, and the real power at which the envelope is met or most nearly met.
    place, met_kw = np.empty((len(_Leg._fields), count)), np.empty(count)
    least_kw, most_kw = rings.real.min(axis=1), rings.real.max(axis=1)
    sides = np.ascontiguousarray(planes.transpose(2, 1, 0))
    open_ = np.ones(count, bool)
    for cases, leg in _legs(devices, open_):
        rest_kvar = devices.rest.imag[cases]
        along = _first_inside(leg, rest_kvar, sides[..., cases], least_kw[cases], most_kw[cases])
        found = np.isfinite(along)
        place[:, cases[found]] = _at(leg, np.where(found, along, 0))[:, found]
        open_[cases[found]] = False
    met_kw[~open_] = place[2, ~open_]
    gap_kva = np.full(count, np.inf)
    for cases, leg in _legs(devices, open_):
        gap, along, nearest_kw = _closest(leg, devices.rest.imag[cases], rings[cases])
        better = gap < gap_kva[cases] - _NEGLIGIBLE_KVA
        chosen = cases[better]
        place[:, chosen], met_kw[chosen] = _at(leg, along)[:, better], nearest_kw[better]
        gap_kva[chosen] = gap[better]
    pv_kw, battery_kw, p_kw, reach_kvar = place
    kvar = _into_slice(devices.wanted().imag, met_kw, sides)
    kvar = kvar.clip(devices.rest.imag - reach_kvar, devices.rest.imag + reach_kvar)
    return Clamped(p_kw + 1j * kvar, pv_kw, battery_kw)


def _legs(devices: Devices, open_: Mask) -> Iterator[tuple[Indices, _Leg]]:
    """The path outwards from the policy's wish, cheapest first, for the cases that are still open."""
    pv_kw, sun_kw, battery_kw = devices.pv_kw, devices.sun_kw, devices.battery_kw
    least_kw, most_kw = devices.least_battery_kw, devices.most_battery_kw
    steps = (
        (pv_kw, battery_kw, sun_kw, battery_kw),
        (pv_kw, battery_kw, pv_kw, least_kw),
        (sun_kw, battery_kw, sun_kw, most_kw),
        (pv_kw, least_kw, 0 * pv_kw, least_kw),
    )
    is_reactive = devices.pv_kva.any() or devices.battery_kva.any()
    knots = np.array(_KNOTS if is_reactive else (0.0, 1.0))[:, None]
    for number, step in enumerate(steps):
        moves = (step[0] != step[2]) | (step[1] != step[3]) | (number == 0)
        if len(cases := np.flatnonzero(open_ & moves)):
            pv_from, battery_from, pv_to, battery_to = (each[cases] for each in step)
            pv, battery = (
                pv_from + knots * (pv_to - pv_from),
                battery_from + knots * (battery_to - battery_from),
            )
            own = devices.only(cases)
            yield cases, _Leg(pv, battery, own.rest.real + pv + battery, own.reach_kvar(pv, battery))


def _at(leg: _Leg, along: Reals) -> Reals:
    """The leg's four quantities, `along` knots from its start."""
    knot, cases = np.minimum(along.astype(int), len(leg.p_kw) - 2), np.arange(len(along))
    values = np.array(leg)
    return np.asarray(
        values[:, knot, cases] + (along - knot) * (values[:, knot + 1, cases] - values[:, knot, cases])
    )


def _first_inside(leg: _Leg, rest_kvar: Reals, sides: Reals, least_kw: Reals, most_kw: Reals) -> Reals:
    """How far along the leg some reactive power first reaches the envelope, or infinity.

    Intervals that meet in pairs have a common point. So it is enough that the real power is in the
    envelope's range, and that each side on its own can be met.
    """
    p, q, bound = sides[:, :, None]
    by_side = p * leg.p_kw - np.abs(q) * leg.reach_kvar + (q * rest_kvar - bound)
    excess = np.concatenate([by_side, [least_kw - leg.p_kw, leg.p_kw - most_kw]]) - _NEGLIGIBLE_KVA
    start, end = excess[:, :-1], excess[:, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = start / (start - end)
    enters = np.where(start > 0, np.where(end > 0, np.inf, crossing), 0).max(axis=0)
    leaves = np.where((start <= 0) & (end > 0), crossing, 1).min(axis=0)
    return np.asarray(
        np.where(enters <= leaves, enters + np.arange(len(enters))[:, None], np.inf).min(axis=0)
    )


def _closest(leg: _Leg, rest_kvar: Reals, rings: Complexes) -> tuple[Reals, Reals, Reals]:
    """The gap between a leg's reach and an envelope, its place on the leg, and the envelope's P there."""
    knots = len(leg.p_kw)
    upper, lower = (leg.p_kw + 1j * (rest_kvar + sign * leg.reach_kvar) for sign in (1, -1))
    reach, envelope = np.concatenate([upper, lower[::-1]]), rings.T
    places = np.concatenate([np.arange(knots), np.arange(knots)[::-1]]).astype(float)
    feet, fractions = _feet(envelope, reach)
    gaps, along = (
        np.abs(feet - envelope),
        places[:, None, None] + fractions * (np.roll(places, -1) - places)[:, None, None],
    )
    candidates = [np.array(np.broadcast_arrays(gaps, along, envelope.real)).reshape(3, -1, len(rings))]
    if len(envelope) > 1:
        feet, _ = _feet(reach, envelope)
        found = np.broadcast_arrays(np.abs(feet - reach), places[:, None], feet.real)
        candidates.append(np.array(found).reshape(3, -1, len(rings)))
    every = np.concatenate(candidates, axis=1)
    best = (every[0] + _NEGLIGIBLE_KVA * every[1]).argmin(axis=0)
    gap, along, nearest_kw = every[:, best, np.arange(len(rings))]
    return gap, along, nearest_kw


def _feet(points: Complexes, ring: Complexes) -> tuple[Complexes, Reals]:
    """Edges by points by cases: the nearest point on each edge of a ring, and how far along it is."""
    start, edge = ring[:, None], (np.roll(ring, -1, axis=0) - ring)[:, None]
    squared = np.maximum(edge.real**2 + edge.imag**2, 1e-30)
    fractions = (((points - start) * np.conj(edge)).real / squared).clip(0, 1)
    return start + fractions * edge, fractions


def _into_slice(kvar: Reals, p_kw: Reals, sides: Reals) -> Reals:
    """The nearest reactive power that the envelope allows at a real power."""
    p, q, bound = sides
    limits = (bound + 2 * _NEGLIGIBLE_KVA - p * p_kw) / np.where(np.abs(q) > 1e-9, q, 1)
    least = limits.max(axis=0, where=q < -1e-9, initial=-np.inf)
    return np.asarray(kvar.clip(least, limits.min(axis=0, where=q > 1e-9, initial=np.inf)))
