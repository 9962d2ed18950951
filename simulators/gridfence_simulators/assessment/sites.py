"""Each site's own decisions inside its envelopes: what to install, and the affine policy (38)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_edge.planning import Brief, Operation, Sizes
from gridfence_edge.planning.day import SHORTFALL_PENALTY
from gridfence_edge.planning.operation import RULES
from gridfence_edge.planning.sizing import size_over
from gridfence_simulators.assessment.conditions import Outlook
from gridfence_simulators.assessment.envelopes import half_planes
from gridfence_simulators.assessment.period import daily_cycles

_LEAST_SIZE = 1e-3
"""A solver's interior point leaves about this much of what is not worth buying."""


class Installed(NamedTuple):
    sizes: Reals
    """Sites by PV kW, battery kW and battery kWh."""


class Policies(NamedTuple):
    sizes: Reals
    rules: Reals
    """Intervals by sites by the five `RULES` by (constant, per pv_per_kw, per demand_kw)."""
    stored_kwh: Reals
    """Intervals by sites: at each interval's end, if the forecast comes true."""

    @classmethod
    def of(cls, operations: Sequence[Operation]) -> Self:
        rules = np.array([[getattr(operation, rule) for rule in RULES] for operation in operations])
        return cls(
            np.array([Sizes.of(operation.system) for operation in operations]),
            rules.transpose(2, 0, 1, 3),
            np.column_stack([operation.stored_kwh for operation in operations]),
        )

    @classmethod
    def idle(cls, intervals: int, sites: int) -> Self:
        return cls(
            np.zeros((sites, 3)), np.zeros((intervals, sites, len(RULES), 3)), np.zeros((intervals, sites))
        )

    def during(self, rows: Indices | range) -> Self:
        return type(self)(self.sizes, self.rules[rows], self.stored_kwh[rows])


@dataclass(frozen=True, eq=False)
class SizingJob:
    """A few sites over the representative days, whose `weights` make up a year."""

    outlook: Outlook
    weights: Reals
    rings: Complexes
    briefs: tuple[Brief, ...]

    def run(self) -> list[Installed]:
        calendar, planes = daily_cycles(self.weights, self.outlook.per_day), half_planes(self.rings)
        sizes = np.array(
            [
                Sizes.of(size_over(self.outlook.horizon(site, planes[:, site]), calendar, brief).system)
                for site, brief in enumerate(self.briefs)
            ]
        )
        sizes[sizes < _LEAST_SIZE] = 0
        sizes[~sizes[:, 1:].all(axis=1), 2] = 0
        return [Installed(sizes)]


def plan_days(
    outlook: Outlook, rings: Complexes, briefs: Sequence[Brief], sizes: Reals, attempt: bool = True
) -> Policies:
    """The best policies. With `attempt`, a site gets as near as it can to an envelope beyond its reach."""
    calendar, planes = daily_cycles(np.ones(len(outlook)), outlook.per_day), half_planes(rings)
    operations = []
    for site, brief in enumerate(briefs):
        horizon = outlook.horizon(site, planes[:, site])
        penalty = attempt * SHORTFALL_PENALTY * horizon.under(brief.objective).price_scale
        strict = replace(brief, sizing=brief.sizing.model_copy(update={"shortfall_per_kwh": penalty}))
        operations.append(size_over(horizon, calendar, strict, Sizes(*sizes[site].tolist())))
    return Policies.of(operations)
