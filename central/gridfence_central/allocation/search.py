"""The search for the corners of a region that stress the feeder most in AC. It is evidence, and not proof.

For each face near its limit every player goes to its worst vertex, and every control to its worst side. The
AC solution there gives a new gradient, and so new vertices, until they settle.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gridfence_central.allocation.geometry import use
from gridfence_central.allocation.linearisation import Linearisation, Screened
from gridfence_central.allocation.situation import Scenarios, Situation
from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.network.circuit import Solved, random_phasors

_BATCH = 48
_VALUES_A_BATCH = 60_000
"""Ports times scenarios. A large feeder has smaller batches, in which fewer neighbours repeat each other."""
_STEPS = (1.0, 1.0, 1.0, 0.5)
"""Vertices that never settle straddle a maximum on an edge, which the half step finds."""
_SETTLED = 5e-6
_NEAR = 1e-3
_TILTS = (-0.4, -0.2, -0.1, -0.03, 0.03, 0.1, 0.2, 0.4)
"""In radians."""
_CAUTION = 2.0
"""A climb is taken to gain at most this many times as much as any has yet."""
_RANDOM_CORNERS = 48
_BEARINGS = 16
_MOST_LINEARISATIONS = 4
_SHORT_SEARCH_BATCHES = 2


@dataclass
class Finding:
    stress: Reals
    """By limit: the worst that was seen."""
    converged: bool = True
    witnesses: dict[int, Complexes] = field(default_factory=dict)
    """For each limit that was broken, the worst corner."""

    def is_within(self, allowed: Reals) -> bool:
        return self.converged and bool((self.stress <= allowed).all())


def search(situation: Situation, region: Complexes, allowed: Reals, depth: float) -> Finding:
    """The worst stresses while each site is anywhere in its set.

    It climbs the limits that might pass what is `allowed`, and each kind's extreme if within `depth` of it.
    """
    climber = _Climber(situation, region, allowed, depth)
    climber.visit(scattered_corners(situation, region))
    return climber.run(allowed)


def demand_stress(situation: Situation) -> Finding:
    """The worst stresses of demand alone: with every site at (0, 0), or every site at its forecast."""
    limits, alone = situation.limits, situation.demand_alone
    if not alone.solved.converged[0]:
        return Finding(np.full(len(limits), -np.inf), converged=False)
    finding = Finding(np.fmax(*limits.stress(alone.quantities)))
    if situation.band.any():
        for site_kva in alone.corners[alone.solved.converged, : situation.site_count]:
            found = search_at(situation, site_kva, -limits.allowance)
            finding.stress = np.maximum(finding.stress, found.stress)
            finding.converged &= found.converged or bool(site_kva.any())
    return finding


def search_at(situation: Situation, site_kva: Complexes, bar: Reals) -> Finding:
    """A short search, with the sites fixed, of the limits that other players and controls take near `bar`."""
    climber = _Climber(situation, site_kva[:, None], np.full(len(bar), np.inf))
    if situation.sides:
        climber.visit(_mixed_sides(situation, site_kva))
    return climber.run(bar, _SHORT_SEARCH_BATCHES)


def _mixed_sides(situation: Situation, site_kva: Complexes) -> Complexes:
    """With the sites fixed: every control low, every control high, and then the controls at random."""
    corners = situation.at(np.tile(site_kva, (_BEARINGS, 1)))
    sides = corners[:, situation.player_count :]
    sides[:] = np.random.default_rng(0).choice([-1, 1], sides.shape)
    sides[:2] = [[-1], [1]]
    return corners


def scattered_corners(situation: Situation, region: Complexes) -> Complexes:
    """Everyone pushing the same way, in each of several ways, and then everyone at random."""
    width = situation.site_count + len(situation.band)
    bearings = np.outer(np.exp(2j * np.pi * np.arange(_BEARINGS) / _BEARINGS), np.ones(width))
    draws = (
        _RANDOM_CORNERS if situation.site_count <= _RANDOM_CORNERS else _BEARINGS
    )  # Many sites average out.
    random = np.exp(2j * np.pi * np.random.default_rng(0).random((draws, width)))
    return situation.worst_corners(np.vstack([bearings, random]), region)


def trigger_corners(situation: Situation, region: Complexes) -> Complexes:
    """For each trigger, the corner that presses it hardest while its own control stands still."""
    regulated, idle = situation.regulated, situation.idle
    assert regulated
    own = regulated.controls.by_trigger("control")[:, None] == np.arange(len(regulated.controls))
    aims = situation.aims(idle.corners)
    tangent = regulated.tangent_at(idle.solved, situation.source_pu, aims)
    on_ports, on_channels = regulated.of_sensors(situation.triggers(idle.solved)[1][0])
    answered, slopes = regulated.through_controls(
        tangent, aims.is_regulating(idle.solved.position) & ~own, on_channels
    )
    by_player = situation.limits.from_ports((on_ports + answered) / np.conj(idle.solved.voltage))
    return situation.worst_corners(np.hstack([by_player, slopes]), region)


class _Climber:
    def __init__(self, situation: Situation, region: Complexes, allowed: Reals, depth: float = 0.0) -> None:
        self._situation, self._region, self._allowed = situation, region, allowed
        self._limits, self._depth = situation.limits, depth
        self._affordable = max(_VALUES_A_BATCH // situation.limits.circuit.port_count, _BATCH // 2)
        self._gains: list[float] = []
        self._signature = random_phasors(situation.idle.corners.shape[1])
        """Tells corners apart."""
        self.finding = Finding(situation.limits.stress(situation.idle.quantities[0]))

    def run(self, bar: Reals, most_batches: int | None = None) -> Finding:
        """Climb each limit that might pass its `bar`. After `most_batches`, only currents go on."""
        for linear in self._linearisations():
            self._follow(linear, bar, most_batches)
        return self.finding

    def visit(self, corners: Complexes, start: Solved | None = None) -> Scenarios:
        scenarios = self._situation.solve(corners, start)
        stress, converged = self._limits.stress(scenarios.quantities), scenarios.solved.converged
        stress[~converged] = -np.inf
        finding, worst = self.finding, stress.max(axis=0)
        for limit in np.flatnonzero((worst > self._allowed) & (worst > finding.stress)).tolist():
            finding.witnesses[limit] = corners[stress[:, limit].argmax()]
        finding.stress = np.maximum(finding.stress, worst)
        finding.converged &= bool(converged.all())
        return scenarios

    def _linearisations(self) -> Iterator[Linearisation]:
        """A regulator that runs out of taps lets through what it cancelled, so the worst corners change."""
        situation = self._situation
        yield Linearisation(situation)
        if not situation.sides or np.isnan(situation.sides.targets).all() or not self.finding.converged:
            return
        if self._region.shape[1] == 1:
            return
        both_sides = _mixed_sides(situation, 0 * situation.demand_kva)[:2]
        pressed = self.visit(np.vstack([both_sides, trigger_corners(situation, self._region)]))
        pressed = pressed.only(pressed.solved.converged)
        acting, idle = (
            situation.aims(each.corners).is_regulating(each.solved.position)
            for each in (pressed, situation.idle)
        )
        novelty = (acting != idle).sum(axis=1)
        for _ in range(_MOST_LINEARISATIONS):
            if not novelty.any():
                return
            row = int(novelty.argmax())
            yield Linearisation(situation, pressed.only(slice(row, row + 1)))
            novelty = np.minimum(novelty, (acting != acting[row]).sum(axis=1))

    def _lowered(self, bar: Reals) -> Reals:
        if not self._depth:
            return bar
        bar = bar.copy()
        for kind in self._limits.kinds:
            extreme = self.finding.stress[kind].max(initial=-np.inf)
            lowest = extreme if np.isinf(self._depth) else np.maximum(extreme, bar[kind] - self._depth)
            bar[kind] = np.where(np.isinf(bar[kind]), np.inf, np.minimum(bar[kind], lowest))
        return bar

    def _follow(self, linear: Linearisation, bar: Reals, most_batches: int | None) -> None:
        situation, limits = self._situation, self._limits
        lowered = self._lowered(bar)
        pending = linear.screen(self._region, lowered)
        pending = pending.only(
            np.argsort(lowered[limits.limit_of[pending.faces]] - pending.stress, kind="stable")
        )
        gradients, batches = linear.gradients(pending.faces), 0
        estimate = np.full(len(pending.faces), np.inf)
        while (count := len(pending.faces)) and self.finding.converged:
            # Half from the top and half from all over, so that the batch also vouches for faces elsewhere.
            size = min(_BATCH, self._affordable)
            spaced = np.linspace(0, count - 1, size // 2).astype(int)
            batch = np.union1d(np.arange(min(size // 2 if count > size else size, count)), spaced)
            first = self._climb(pending.only(batch), gradients.dense(batch), bar)
            # A face is cleared by a solved scenario that is nearly its own worst, and well within its limit.
            gap = pending.reach - gradients.use(first.corners)
            seen = situation.face_stress(pending.faces, first.quantities)
            estimate = np.minimum(estimate, (seen + (1 + 2 * limits.nonlinearity) * gap).min(axis=0))
            is_open = estimate + self._error(pending) > self._lowered(bar)[limits.limit_of[pending.faces]]
            is_open[batch] = False
            if most_batches and batches + 1 >= most_batches:
                # Each current has a worst corner of its own, which its neighbours' need not come near.
                limit = limits.limit_of[pending.faces]
                is_unseen = estimate > self.finding.stress[limit] + limits.allowance[limit] / 4
                is_open &= limits.is_current[limit] & is_unseen
            rows, batches = np.flatnonzero(is_open), batches + 1
            pending, gradients, estimate = pending.only(rows), gradients.only(rows), estimate[rows]

    def _error(self, faces: Screened) -> Reals:
        """How much more than at its first corner each face might show.

        For voltages, that is learnt from those that have been climbed, once there are enough of them.
        """
        error = np.minimum(_NEAR, 0.25 * faces.reach + _NEAR / 10) + 0.1 * faces.doubt + 0.5 * faces.feedback
        if len(self._gains) < _BATCH:
            return np.asarray(error)
        learnt = np.minimum(error, _CAUTION * max(self._gains) * faces.doubt + _NEAR / 20)
        is_voltage = self._limits.limit_of[faces.faces] < self._limits.kinds[2].start
        return np.asarray(np.where(is_voltage, learnt, error))

    def _climb(self, faces: Screened, gradient: Complexes, bar: Reals) -> Scenarios:
        """Follow each face's limit uphill from its first gradient. Returns the first scenarios."""
        limit, error = self._limits.limit_of[faces.faces], self._error(faces)
        first = self.visit(self._situation.worst_corners(gradient, self._region))
        start = self._own_stress(limit, first)
        # Controls answer one another, so with them the first corners may be far from the worst.
        is_untried = self._situation.sides is not None and not self._gains
        near = np.flatnonzero((start + error > self._lowered(bar)[limit]) | is_untried)
        if len(near) and first.solved.converged.all():
            self._ascend(
                limit[near], first.only(near), (self._lowered(bar)[limit] - np.minimum(error, _NEAR))[near]
            )
            gains = (self.finding.stress[limit] - start) / np.maximum(faces.doubt, _SETTLED)
            self._gains += gains[near][limit[near] < self._limits.kinds[2].start].tolist()
        return first

    def _ascend(self, limit: Indices, scenarios: Scenarios, worth_it: Reals) -> None:
        """`worth_it` is the stress that each limit must be able to reach, if it is to be followed further."""
        situation = self._situation
        sides = slice(situation.player_count, None)
        for number, step in enumerate(_STEPS):
            stress, gradient = situation.tangents(limit, scenarios)
            target = situation.worst_corners(gradient, self._region)
            gain = use(gradient, target - scenarios.corners).sum(axis=1)
            near = stress + 3 * gain > worth_it
            moving = np.flatnonzero(near & (gain > _SETTLED))
            corners = (scenarios.corners + step * (target - scenarios.corners))[moving]
            corners[:, sides] = target[moving, sides]
            if number == 0 and self._region.shape[1] > 1:
                # An edge along a share is level in the linear model, so either end may be the worse in AC.
                level = np.flatnonzero(near & ~self._limits.is_current[limit])
                level = level[np.argsort((worth_it - stress - gain)[level], kind="stable")]
                level = level[: self._affordable // len(_TILTS)]
                tilted = np.vstack([gradient[level] * np.exp(1j * tilt) for tilt in _TILTS])
                corners = np.vstack([corners, situation.worst_corners(tilted, self._region)])
                moving = np.concatenate([moving, np.tile(level, len(_TILTS))])
            if not len(moving):
                return
            scenarios = self.visit(corners, scenarios.solved.only(moving))
            limit, worth_it = limit[moving], worth_it[moving]
            # Of a limit's several starts, only those near the best go on.
            best = np.flatnonzero(self._own_stress(limit, scenarios) > self.finding.stress[limit] - _NEAR / 4)
            if not (len(best) and scenarios.solved.converged.all()):
                return
            best = best[
                np.unique(scenarios.corners[best] @ self._signature + limit[best], return_index=True)[1]
            ]
            limit, worth_it, scenarios = limit[best], worth_it[best], scenarios.only(best)

    def _own_stress(self, limit: Indices, scenarios: Scenarios) -> Reals:
        phasors = scenarios.quantities[np.arange(len(limit)), self._limits.quantity[limit]]
        return np.asarray((np.abs(phasors) - self._limits.bound[limit]) * self._limits.scale[limit])
