"""The central optimum (3): one operator sizes and runs every site, within the paper's linear network model.

Each site's problem is the one that it would solve alone. Where a network row may bind, every site's powers
throughout its box are bounded by a rectangle, and the row holds at the worst corners of all the rectangles.
Rows are added as they are broken: first without uncertainty, which is far quicker, and then with it.
"""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation import LinearRows
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.study import Case, Forecast
from gridfence_edge.planning import Brief, Horizon, Operation
from gridfence_edge.planning.model import Calendar
from gridfence_edge.planning.program import Linear, Program
from gridfence_edge.planning.sizing import add_sized_site
from gridfence_edge.planning.uncertainty import Rule, corners
from gridfence_simulators.assessment.conditions import Outlook
from gridfence_simulators.assessment.envelopes import half_planes, rectangles, under_export_limits
from gridfence_simulators.assessment.period import daily_cycles
from gridfence_simulators.assessment.sites import Policies

log = logging.getLogger(__name__)

_TOLERANCE = 1e-3
"""How far a row may be broken: 0.0005 pu, or 0.1% of a rating. The linear model itself errs by more."""
_PATIENT_ROUNDS = 2
_LAST_TOLERANCE = 5e-3
"""After that many rounds, since the last few broken rows cost a whole solve each."""
_GUIDE_TOLERANCE = 1e-2
_DENSE_ROWS = 450
"""In a day. With more, a supernodal factorisation is the quicker."""
_NEARLY_FULL = 4e-3
_SLACK = 2e-2
_ALIKE = 0.95
"""The cosine above which two rows are taken to be one."""
_MAX_ROUNDS = 30
_MANY_SITES = 150


class CentralOptimum(NamedTuple):
    sizes: Reals
    rules: Reals
    stored_kwh: Reals
    rings: Complexes
    """Intervals by sites: the rectangle that each site is planned to stay in."""

    @property
    def policies(self) -> Policies:
        return Policies(self.sizes, self.rules, self.stored_kwh)


class _Network(NamedTuple):
    a: Complexes
    b: Reals
    """Intervals by rows."""

    def excess(self, low: Complexes, high: Complexes) -> Reals:
        """Intervals by rows, with each site at the worst corner of its rectangle."""
        p, q = self.a.real.T, self.a.imag.T
        worst = high.real @ p.clip(0) + low.real @ p.clip(None, 0)
        return np.asarray(worst + high.imag @ q.clip(0) + low.imag @ q.clip(None, 0) - self.b)

    def add_rows(self, present: Mask, excess: Reals, margin: float) -> None:
        """Mark the most telling of the rows that are broken, or within `margin` of it."""
        pressure = np.where(present, 0, excess + margin)
        for interval in np.flatnonzero(pressure.max(axis=1, initial=0) > 0):
            present[interval, _most_telling(self.a, pressure[interval])] = True


@dataclass(frozen=True, eq=False)
class CentralJob:
    case: Case
    days: tuple[Forecast, ...]
    outlook: Outlook
    weights: Reals
    briefs: tuple[Brief, ...]

    def run(self) -> list[CentralOptimum]:
        sites, outlook = self.case.sites, self.outlook
        if len(sites) > _MANY_SITES:
            log.warning(
                "the central optimum of so many sites may take hours: assessment.approaches can leave it out"
            )
        planes = half_planes(under_export_limits(sites, np.tile(sites.max_export_kw, (len(outlook), 1))))
        horizons = [outlook.horizon(site, planes[:, site]) for site in range(len(sites))]
        network = self._network()
        present = np.zeros(network.b.shape, bool)
        if outlook.sun_uncertainty or outlook.demand_uncertainty:
            guide = self._settle(
                [horizon.certain() for horizon in horizons], network, present, _GUIDE_TOLERANCE
            )
            low, high = _ranges(guide)
            present &= network.excess(low, high) > -_SLACK / 2
            brighter_kw = outlook.sun_uncertainty * outlook.sun_per_kw * [each.system.pv_kw for each in guide]
            most_kw = np.minimum(high.real + brighter_kw, sites.max_export_kw)
            network.add_rows(present, network.excess(low, most_kw + 1j * high.imag), 0.0)
        operations = self._settle(horizons, network, present, _TOLERANCE)
        return [CentralOptimum(*Policies.of(operations), rectangles(*_ranges(operations)))]

    def _network(self) -> _Network:
        """A row that demand alone breaks is eased to that level, so that buying nothing is feasible."""
        rows, idle = LinearRows(self.case), -self.outlook.demand_kva
        network = _Network(rows.a, np.vstack([rows.b(day) for day in self.days]))
        band = self.outlook.demand_uncertainty * np.abs(idle.real)
        return network._replace(b=network.b + network.excess(idle - band, idle + band).clip(0))

    def _settle(
        self, horizons: list[Horizon], network: _Network, present: Mask, tolerance: float
    ) -> list[Operation]:
        """Solve until no row is broken, marking in `present` the rows that it took."""
        calendar, dropped = daily_cycles(self.weights, self.outlook.per_day), np.zeros_like(present)
        for round_ in range(_MAX_ROUNDS):
            operations = _solve(horizons, calendar, self.briefs, network, present)
            excess = network.excess(*_ranges(operations))
            worst = excess.max(initial=0, where=~present)
            log.info("Central optimum: with %d rows, the rest are broken by %.1e", present.sum(), worst)
            if worst <= (tolerance if round_ < _PATIENT_ROUNDS else max(tolerance, _LAST_TOLERANCE)):
                return operations
            # The time of a solve grows faster than the square of its rows. Each may leave once.
            slack = present & ~dropped & (excess < -_SLACK)
            network.add_rows(present, excess, _NEARLY_FULL)
            present &= ~slack
            dropped |= slack
        log.warning("the central optimum still breaks a linear limit by %.1e", worst)
        return operations


def _most_telling(a: Complexes, excess: Reals) -> Indices:
    """Neighbouring rows are much alike, so take the worst of each group that the sites move together."""
    rows = np.flatnonzero(excess > 0)
    rows = rows[np.argsort(-excess[rows] / np.linalg.norm(a[rows], axis=1), kind="stable")]
    directions = (a[rows] / np.linalg.norm(a[rows], axis=1, keepdims=True)).view(float)
    chosen = []
    while len(rows):
        chosen.append(rows[0])
        unlike = directions @ directions[0] < _ALIKE
        rows, directions = rows[unlike], directions[unlike]
    return np.array(chosen)


def _solve(
    horizons: list[Horizon], calendar: Calendar, briefs: tuple[Brief, ...], network: _Network, present: Mask
) -> list[Operation]:
    program, coupled = Program(), np.asarray(present.any(axis=1))
    intervals, rows = np.nonzero(present)
    blocks, uses = [], []
    for site, (horizon, brief) in enumerate(zip(horizons, briefs, strict=True)):
        block = add_sized_site(program, horizon, calendar, brief, coupled=coupled)
        blocks.append(block)
        for rule, gradient in (
            (block.p_kw, network.a[rows, site].real),
            (block.q_kvar, network.a[rows, site].imag),
        ):
            low, high = _bounds(program, rule, horizon, coupled)
            uses += [high[intervals] * gradient.clip(0), low[intervals] * gradient.clip(None, 0)]
    scale = 1 / np.abs(network.a[rows]).max(axis=1)
    program.at_most(_total(uses) * scale, network.b[intervals, rows] * scale)
    solution = program.solve("faer" if len(rows) > _DENSE_ROWS * calendar.anchored.sum() else "qdldl")
    return [Operation.of(block, solution, horizon) for block, horizon in zip(blocks, horizons, strict=True)]


def _bounds(program: Program, rule: Rule, horizon: Horizon, where: Mask) -> tuple[Linear, Linear]:
    """Variables below and above a rule throughout the box, in the intervals `where`."""
    points = corners(horizon.forecast).during(where)
    if len(points.interval) == where.sum():
        value = program.variables(where)  # One column for each site keeps the network's rows short.
        program.equal(value[where], rule.constant[where])
        return value, value
    low, high, values = program.variables(where), program.variables(where), rule.at(points)
    program.at_most(low[points.interval], values)
    program.at_most(values, high[points.interval])
    return low, high


def _total(terms: list[Linear]) -> Linear:
    columns, weights = (
        np.hstack([each.columns for each in terms]),
        np.hstack([each.weights for each in terms]),
    )
    return Linear(columns, weights, np.sum([each.constant for each in terms], axis=0))


def _ranges(operations: list[Operation]) -> tuple[Complexes, Complexes]:
    """Intervals by sites: the lower left and upper right of what each policy does in its box."""
    p_kw = np.stack([each.at_corners(each.p_kw) for each in operations], axis=1)
    q_kvar = np.stack([each.at_corners(each.q_kvar) for each in operations], axis=1)
    return p_kw.min(axis=2) + 1j * q_kvar.min(axis=2), p_kw.max(axis=2) + 1j * q_kvar.max(axis=2)
