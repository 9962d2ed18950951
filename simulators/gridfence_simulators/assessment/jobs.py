"""The units of work that go to other processes. Each is a pure function of its fields."""

from dataclasses import dataclass, replace

import numpy as np

from gridfence_central.allocation import Allocator, Bounds, IntervalAllocation, LinearRows
from gridfence_central.allocation.geometry import as_region
from gridfence_central.allocation.paper import Optimum, find_optimum, paper_fractions, paper_polygons
from gridfence_central.allocation.terms import Terms, energised_sites, interval_terms, study_requests
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study import Case, Forecast
from gridfence_central.study.file import ShareRule
from gridfence_edge.planning import Brief
from gridfence_simulators.assessment.baselines import ExportLimits
from gridfence_simulators.assessment.conditions import Outlook
from gridfence_simulators.assessment.envelopes import Envelopes
from gridfence_simulators.assessment.live import LiveSimulation
from gridfence_simulators.assessment.scenarios import Simulation, Tally, Trial
from gridfence_simulators.assessment.settings import Approach
from gridfence_simulators.assessment.sites import Policies, plan_days

PAPER_RULES: dict[Approach, ShareRule] = {
    "paper-equal": "equal",
    "paper-inverse-sensitivity": "inverse-sensitivity",
}
_FULL = 1e-5


@dataclass(frozen=True, eq=False)
class SecureJob:
    case: Case
    forecast: Forecast

    def run(self) -> list[Envelopes]:
        method = self.case.study.allocation.model_copy(update={"method": "secure"})
        case = replace(self.case, study=self.case.study.model_copy(update={"allocation": method}))
        return [Envelopes.allocated(Allocator(case).allocate(self.forecast).intervals)]


@dataclass(frozen=True, eq=False)
class PaperJob:
    """Envelopes under each of `rules`, from the one network optimum that they share."""

    case: Case
    forecast: Forecast
    rules: tuple[ShareRule, ...]

    def run(self) -> list[Envelopes]:
        case, forecast, rows = self.case, self.forecast, LinearRows(self.case)
        bounds = Bounds.from_requests(study_requests(case), case.sites, forecast.window)
        energised, fractions = energised_sites(case), [paper_fractions(rows.a, rule) for rule in self.rules]
        intervals = []
        for index, demand_kva in enumerate(forecast.demand_kva):
            terms = interval_terms(case, energised, demand_kva, bounds.at(index, len(case.sites)))
            b, reachable = (
                rows.b(forecast.part(index, 1))[0],
                _within_demand(terms, case.sites.total(demand_kva).real),
            )
            optimum = find_optimum(rows.a, b, reachable, case.study.allocation)
            intervals.append([_paper_interval(rows, optimum, each, terms) for each in fractions])
        return [Envelopes.allocated(by_rule) for by_rule in zip(*intervals, strict=True)]


def _within_demand(terms: Terms, demand_kw: Reals) -> Terms:
    """As in the paper's Table I, the optimum cannot count on a site importing more than it uses."""
    return replace(terms, low=np.clip(-demand_kw, terms.low.real, 0) + 1j * terms.low.imag)


def _paper_interval(rows: LinearRows, optimum: Optimum, fractions: Reals, terms: Terms) -> IntervalAllocation:
    """The few rows that the optimum fills often pin every site to it, and then the rest can cut nothing."""
    kva, a = optimum.kva, rows.a
    least_kvar, most_kvar = (np.where(terms.reactive, kva.imag, end.imag) for end in (terms.low, terms.high))
    used = a.real @ kva.real + a.imag.clip(0) @ most_kvar + a.imag.clip(None, 0) @ least_kvar
    full = np.flatnonzero(optimum.b - used < _FULL)
    if len(full):
        on_full = optimum._replace(b=optimum.b[full])
        found = paper_polygons(
            rows.a[full], on_full, fractions[full], terms, lambda row: rows.describe(full[row])
        )
        rings = as_region([polygon.vertices for polygon in found.polygons])
        if not np.ptp(rings.real, axis=1).any() and not np.ptp(rings.imag, axis=1)[terms.reactive].any():
            return found
    return paper_polygons(rows.a, optimum, fractions, terms, rows.describe)


@dataclass(frozen=True, eq=False)
class LimitsJob:
    case: Case
    forecast: Forecast
    common: bool
    dynamic: bool

    def run(self) -> list[Envelopes]:
        limits = ExportLimits(self.case, self.common)
        return [limits.dynamic(self.forecast) if self.dynamic else limits.constant(self.forecast)]


@dataclass(frozen=True, eq=False)
class OperationJob:
    """Some days of one approach: the sites' plans, unless they are given, and then each trial."""

    case: Case
    first: int
    forecast: Forecast
    outlook: Outlook
    rings: Complexes
    briefs: tuple[Brief, ...]
    equipment: Reals | Policies
    trials: tuple[Trial, ...]
    attempt: bool
    has_leases: bool = False

    def run(self) -> list[Tally]:
        policies = self.equipment
        if not isinstance(policies, Policies):
            policies = plan_days(self.outlook, self.rings, self.briefs, policies, self.attempt)
        reactive = np.array([brief.system.pv_reactive for brief in self.briefs])
        efficiency = self.briefs[0].system.efficiency
        simulation = (LiveSimulation if self.has_leases else Simulation)(
            self.case, self.first, self.forecast, self.outlook, self.rings, policies, reactive, efficiency
        )
        return [simulation.run(trial) for trial in self.trials]
