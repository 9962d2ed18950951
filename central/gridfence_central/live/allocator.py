"""One feeder's leases, cycle by cycle: estimate the state, choose targets, and certify them."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from gridfence_central.allocation.allocator import single_threaded
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.terms import Terms, energised_sites, interval_terms
from gridfence_central.live.availability import Availability
from gridfence_central.live.borrowers import Borrowers
from gridfence_central.live.cycle import Offer, Outcome, Promise, SiteState
from gridfence_central.live.lending import Lender
from gridfence_central.live.means import Means
from gridfence_central.live.model import Model
from gridfence_central.live.retreat import Retreat
from gridfence_central.live.short_term import ShortTermGuarantee, short_term_case
from gridfence_central.live.street import Street
from gridfence_central.live.voltages import Voltmeters
from gridfence_central.network.arrays import Complexes, Reals
from gridfence_central.study import Case, Forecast
from gridfence_shared.polygon import Polygon

_MOST_CONNECTIONS = 10
"""No site's power is this many times its connection's limits, unless it is in the wrong unit."""
_ABSURD = "its power is far beyond its connection's limits, so it is taken to be silent"


class LiveAllocator:
    """It remembers the last ten minutes, so call `cycle` once in each cycle."""

    def __init__(self, case: Case) -> None:
        self.case, self._energised = case, energised_sites(case)
        self._short_term_limits, self._model = Limits(short_term_case(case)), Model(case)
        self._guarantees: dict[tuple[datetime, bytes], ShortTermGuarantee] = {}
        self._voltmeters = Voltmeters(self._model.limits)
        self._means = Means(self._model.limits, case.study.live.cycle_s)
        self._availability = Availability(case.sites.max_export_kw)
        self._retreat = Retreat(case.sites.max_export_kw)
        self._lender = Lender(case.study.allocation.objective, len(case.sites), len(self._model.limits))
        self._most_kva = _MOST_CONNECTIONS * (case.sites.max_export_kw + case.sites.max_import_kw + 1)
        self._street: Street | None = None
        self._lent = np.full((len(case.sites), 2), np.nan, complex)
        """The vertices that the last cycle added to each firm envelope."""

    def cycle(self, forecast: Forecast, sites: Sequence[SiteState]) -> Outcome:
        """`forecast` has the intervals that a new lease will overlap, starting with the present one."""
        with single_threaded():
            self._street = Street.of(sites, forecast.window.count, self._most_kva, self._street)
            return self._cycle(forecast, sites, self._street)

    def _cycle(self, forecast: Forecast, sites: Sequence[SiteState], street: Street) -> Outcome:
        last, self._lent = self._lent, np.full_like(self._lent, np.nan)
        guarantees = self._guarantees_for(forecast, street)
        point = self._model.at(forecast, guarantees[0], street)
        if not (point.converged and all(each.converged for each in guarantees)):
            return Outcome(suspended="the power flow does not converge on the readings or the forecast")
        survey = self._voltmeters.survey(point, street.volts)
        rows = self._means.next_rows(point, survey, street)
        broken = {Promise.TEN_MINUTE_MEANS: self._means.breach}
        asking = np.flatnonzero(street.asks & (survey.too_little is None))
        firm_kw = street.firm.real.max(axis=1)
        limit_kw = np.fmax(last[:, 0].real, firm_kw)
        guesses = self._availability.guess(street.available_kw, street.kva.real, limit_kw)
        most_kw = self._retreat.most_kw(survey.is_beyond, street.kva.real, firm_kw)
        terms = self._terms(forecast, sites, np.fmin(most_kw, survey.most_kw))
        own_kvar = np.where(terms.reactive, terms.forecast_kva.imag, street.kva.imag)
        borrowers = Borrowers(
            asking,
            terms.only(asking),
            street.firm[asking],
            guesses.kw[asking],
            guesses.is_proven[asking],
            own_kvar[asking],
        )
        had_loan = np.isfinite(last[:, 0]) & np.isin(np.arange(len(sites)), asking)
        loans = self._lender.lend(borrowers, had_loan, street, rows, guarantees)
        self._lent, broken[Promise.SHORT_TERM_LIMITS] = loans.vertices, loans.breach
        changed = np.flatnonzero(loans.is_offered)
        return Outcome(
            {site: self._offer(site, sites[site].firm, self._lent[site]) for site in changed.tolist()},
            survey.too_little,
            {promise: cause for promise, cause in broken.items() if cause},
            survey.doubted | dict.fromkeys(np.flatnonzero(street.is_absurd).tolist(), _ABSURD),
        )

    def _guarantees_for(self, forecast: Forecast, street: Street) -> list[ShortTermGuarantee]:
        known, self._guarantees = self._guarantees, {}
        for index, start in enumerate(forecast.window.starts):
            inputs = forecast.demand_kva[index], forecast.der_kva[index], forecast.source_pu[index]
            key = start, b"".join(each.tobytes() for each in inputs)
            self._guarantees[key] = known.get(key) or ShortTermGuarantee(
                self._short_term_limits, forecast, index, street.holdings[index].lasting
            )
        return list(self._guarantees.values())

    def _terms(self, forecast: Forecast, sites: Sequence[SiteState], most_kw: Reals) -> Terms:
        """A site's requests are its plans for firm envelopes, and do not bound a lease."""
        named = zip(self.case.sites.names, sites, strict=True)
        reports = {name: site.reactive for name, site in named if site.reactive}
        if reports and reports != self.case.reactive_reports:
            self.case = self.case.with_reactive_reports(reports)
        bounds = np.array([(None, None, site.export_cap_kw) for site in sites], float).T
        bounds[2] = np.fmin(bounds[2], most_kw)
        return interval_terms(self.case, self._energised, forecast.demand_kva[0], bounds)

    def _offer(self, site: int, firm: Polygon, lent: Complexes) -> Offer:
        points = [(each.real, each.imag) for each in lent[np.isfinite(lent)].tolist()]
        return Offer(Polygon.hull([*firm.vertices, *points]), *self._voltmeters.bounds_volts(site))
