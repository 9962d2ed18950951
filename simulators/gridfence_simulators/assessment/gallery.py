"""Example polygons along the feeder, over a day and by participation: the paper's Figures 5 to 8."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridfence_central.allocation.limits import player_spread
from gridfence_central.network.arrays import Complexes, Indices, Reals
from gridfence_central.study import Case
from gridfence_central.study.sites import choose_sites
from gridfence_simulators.assessment.allocations import Allocations, load_envelopes, polygon_jobs, sources_of
from gridfence_simulators.assessment.settings import WITH_LIVE, Approach

SHARES = (0.25, 0.5, 0.75, 1.0)
_HOURS_FROM_SUNNIEST = (-9, 0, 7)


@dataclass(frozen=True, eq=False)
class Gallery:
    sites: Indices
    """The electrically nearest, the middle one and the farthest."""
    intervals: Indices
    rings: dict[Approach, Complexes]
    """Those intervals by all sites."""
    by_share: dict[Approach, list[Complexes]]
    """For each of `SHARES`, every participant's polygon in the sunniest interval, the middle site's first."""

    @classmethod
    def drawn(cls, allocations: Allocations, rise: Reals) -> Self:
        conditions, store = allocations.conditions, allocations.store
        case, period, sunniest = conditions.case, conditions.period, conditions.sunniest
        sites = np.argsort(rise, kind="stable")[[0, len(rise) // 2, -1]]
        first = sunniest - sunniest % period.per_day
        length = min(period.per_day, period.window.count - first)
        steps = np.round(np.array(_HOURS_FROM_SUNNIEST) / period.window.hours).astype(int)
        intervals = np.unique(first + (sunniest - first + steps) % length)
        cases = [_with_share(case, share, case.sites.names[sites[1]]) for share in SHARES]
        forecast, approaches = conditions.forecast.part(sunniest, 1), conditions.settings.approaches
        jobs = [job for each in cases for job in polygon_jobs(each, forecast, approaches)]
        sources = sources_of(store, "Envelopes by participation", jobs)
        drawn = [name for name in WITH_LIVE if name in sources or (name == "live" and name in approaches)]
        return cls(
            sites,
            intervals,
            {approach: allocations.rings(approach, intervals) for approach in drawn},
            {name: [load_envelopes(store, each).rings[0] for each in own] for name, own in sources.items()},
        )


def voltage_rise(case: Case) -> Reals:
    """Each site's electrical distance: the per cent by which a kW of its export raises its own voltage."""
    feeder, spread = case.feeder, player_spread(case, np.zeros(0, int))
    port_volts = feeder.source_pu @ feeder.circuit.no_load[:, : feeder.circuit.port_count]
    rise = np.zeros(len(case.sites))
    for site, customers in enumerate(case.sites.customers):
        rows = feeder.circuit.impedance.rows(feeder.terminals_of(customers))
        rise[site] = 100 * np.abs(rows @ np.conj(spread[[site]].toarray()[0] / port_volts)).max(initial=0)
    return rise


def _with_share(case: Case, share: float, name: str) -> Case:
    """The case with a share of the customers taking part, and the site `name` first among them."""
    study = case.study.changed(f"participants.sites={share}")
    names = choose_sites(study, case.feeder).names
    others = [other for other in names if other != name][: len(names) - 1]
    return replace(case, study=study, sites=choose_sites(study, case.feeder, [name, *others]))
