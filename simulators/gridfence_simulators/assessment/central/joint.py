"""Every site's own problem in one programme, joined by some of the network's rows.

Where a row applies, each site holds a steady reactive power, and the row holds at whichever end of each
site's range of real power is the worse for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_edge.planning import Brief, Horizon, Operation
from gridfence_edge.planning.model import Directions, SiteBlock
from gridfence_edge.planning.program import Linear, Program
from gridfence_edge.planning.sizing import add_sized_site, directions_against_overlap
from gridfence_edge.planning.uncertainty import Rule, corners
from gridfence_simulators.assessment.central.network import Rows
from gridfence_simulators.assessment.conditions import Outlook
from gridfence_simulators.assessment.envelopes import half_planes, rectangles
from gridfence_simulators.assessment.period import daily_cycles
from gridfence_simulators.assessment.sites import Policies

_GAP = 1e-5
"""As a share of the cost. The last digits would take as long as all the rest."""
_ROWS_WORTH_CUTTING_PER_SITE = 10
"""In a day."""
_ROWS_BETWEEN_CUTS_PER_SITE = 2


class CentralOptimum(NamedTuple):
    sizes: Reals
    rules: Reals
    stored_kwh: Reals
    low: Complexes
    high: Complexes
    """Intervals by sites: the lower left and upper right of what each policy does in its box."""

    @property
    def policies(self) -> Policies:
        return Policies(self.sizes, self.rules, self.stored_kwh)

    @property
    def rings(self) -> Complexes:
        return rectangles(self.low, self.high)


@dataclass(frozen=True, eq=False)
class JointJob:
    outlook: Outlook
    weights: Reals
    briefs: tuple[Brief, ...]
    connections: Complexes
    """By site, a ring."""
    rows: Rows

    def run(self) -> list[CentralOptimum]:
        operations = self._solve([None] * len(self.briefs))
        if (self.outlook.buy < 0).any():
            directions = [directions_against_overlap(each) for each in operations]
            operations = self._solve(directions) if any(directions) else operations
        return [CentralOptimum(*Policies.of(operations), *_ranges(operations))]

    def _solve(self, directions: Sequence[Directions | None]) -> list[Operation]:
        program, outlook, rows = Program(), self.outlook, self.rows
        calendar, coupled = daily_cycles(self.weights, outlook.per_day), self._rows_by_interval > 0
        planes = half_planes(self.connections)
        sites, uses = [], []
        for site, brief in enumerate(self.briefs):
            horizon = outlook.horizon(site, np.tile(planes[site], (len(outlook), 1, 1)))
            block = add_sized_site(
                program, horizon, calendar, brief, directions=directions[site], coupled=coupled
            )
            if brief.objective == "throughput":
                # Import can make as much room for others as it takes. With (35d) relaxed, a battery that
                # could charge from the grid would discharge at the same time, to be rid of the energy.
                program.at_most(-block.p_kw.constant, horizon.forecast.demand_kw)
            sites.append((block, horizon))
            gradient = rows.a[:, site]
            for rule, box, slope in (
                (block.p_kw, horizon, gradient.real),
                (block.q_kvar, horizon.certain(), gradient.imag),
            ):
                low, high = _bounds(program, rule, box, coupled)
                uses += [high[rows.interval] * slope.clip(0), low[rows.interval] * slope.clip(None, 0)]
        scale = 1 / np.abs(rows.a).max(axis=1)
        program.at_most(_total(uses) * scale, rows.b * scale)
        if len(rows.b) > _ROWS_WORTH_CUTTING_PER_SITE * len(sites) * calendar.anchored.sum():
            self._cut_through_time(program, [block for block, _ in sites])
        solution = program.solve(gap=_GAP, unit=max(np.abs(self.connections).max(), 1.0))
        return [Operation.of(block, solution, horizon) for block, horizon in sites]

    @property
    def _rows_by_interval(self) -> Indices:
        return np.bincount(self.rows.interval, minlength=len(self.outlook))

    def _cut_through_time(self, program: Program, blocks: list[SiteBlock]) -> None:
        """Only stored energy and sizes join one interval to the next, so a long run of rows can be cut."""
        since = 0
        equipment = [each.equipment for each in blocks]
        sizes = [size for each in equipment for size in (each.pv_kw, each.battery_kw, each.battery_kwh)]
        for interval, count in enumerate(self._rows_by_interval):
            since += count
            if since >= _ROWS_BETWEEN_CUTS_PER_SITE * len(blocks):
                since, now = 0, slice(interval, interval + 1)
                program.cut_at(
                    [*sizes, *(kwh[now] for each in blocks for kwh in (each.lowest_kwh, each.highest_kwh))]
                )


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
    p_kw = np.stack([each.at_corners(each.p_kw) for each in operations], axis=1)
    q_kvar = np.stack([each.at_corners(each.q_kvar) for each in operations], axis=1)
    return p_kw.min(axis=2) + 1j * q_kvar.min(axis=2), p_kw.max(axis=2) + 1j * q_kvar.max(axis=2)
