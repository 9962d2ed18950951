"""What a live cycle is made from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

from sqlalchemy import Connection, select

from gridfence_central.compliance.verdicts import Leased
from gridfence_central.dispatch.caps import Cap, capped
from gridfence_central.dispatch.demand import forecast_file_stamp, freshest_forecast, read_forecast_file
from gridfence_central.dispatch.forecast import load_forecasts
from gridfence_central.dispatch.holdings import Holding, Room
from gridfence_central.dispatch.issuing import caps_by_site, load_holdings
from gridfence_central.dispatch.leasing import held_leases, is_unattended
from gridfence_central.dispatch.measuring import measure
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.live.cycle import LEASE_CYCLES, Later, Measurement, SiteState
from gridfence_central.store.fleet import SiteRow, is_acknowledged, reactive_of
from gridfence_central.store.schema import EPOCH, feeders, sites
from gridfence_central.study import Forecast
from gridfence_shared.polygon import Polygon

_ORIGIN = Polygon(((0.0, 0.0),))


@dataclass(frozen=True)
class CycleInputs:
    model: FeederModel
    """With any sites that have left the study but may still be using their envelopes."""
    forecast: Forecast
    rows: Sequence[SiteRow]
    states: Sequence[SiteState]
    """Like `rows`, in the order of the model's sites."""
    caps: Mapping[int, Sequence[Cap]]
    expires_at: datetime

    def still_hold(self, connection: Connection, locked: Sequence[SiteRow], now: datetime) -> bool:
        """False once a schedule, a lease or a curtailment has been issued that these do not know of."""
        issued = {site.id: (site.issued_at, site.lease_issued_at) for site in locked}
        caps = caps_by_site(connection, self.rows, now)
        return all(
            issued.get(site.id) == (site.issued_at, site.lease_issued_at)
            and set(caps[site.id]) <= set(self.caps[site.id])
            for site in self.rows
        )


class CycleReader:
    """Reads one feeder's inputs. It keeps schedules and the forecast, which outlast many cycles."""

    def __init__(self, feeder_id: int, model: FeederModel) -> None:
        self._feeder_id, self._model = feeder_id, model
        self._cycle = timedelta(seconds=model.case.study.live.cycle_s)
        self._holdings: dict[int, tuple[tuple[object, ...], Holding]] = {}
        self._with_leavers: tuple[list[str], FeederModel] = [], model
        self._forecast: tuple[object, Forecast] | None = None

    def read(self, connection: Connection, start: datetime, now: datetime) -> CycleInputs:
        """For the cycle that begins at `start`."""
        expires_at = start + LEASE_CYCLES * self._cycle
        query = select(sites).where(sites.c.feeder_id == self._feeder_id).order_by(sites.c.id)
        rows = connection.execute(query).all()
        holdings, leases = self._near_holdings(connection, rows, now), held_leases(connection, rows, now)
        rooms = {site.id: holdings[site.id].in_use(is_acknowledged(site)) for site in rows}
        retired = (site for site in rows if site.retired_at)
        leaving = [s.name for s in retired if s.id in leases or rooms[s.id].regions(now, expires_at)]
        if leaving != self._with_leavers[0]:
            self._with_leavers = leaving, self._model.including(leaving)
        model, by_name = self._with_leavers[1], {site.name: site for site in rows}
        rows = [by_name[name] for name in model.site_names]
        caps = caps_by_site(connection, rows, now)
        measured = measure(connection, rows, start, self._cycle, now)
        forecast = self._forecast_until(connection, now, expires_at)
        spans = list(pairwise([now, *forecast.window.starts[1:], expires_at]))
        states = []
        for site in rows:
            is_attended = site.id in measured and not is_unattended(site, self._cycle.total_seconds(), now)
            held = _held(rooms[site.id], leases.get(site.id, ()), is_attended, spans)
            latest, means = holdings[site.id].latest, measured.get(site.id)
            states.append(_state(site, latest, held, caps[site.id], means, is_attended, now))
        return CycleInputs(model, forecast, rows, states, caps, expires_at)

    def _near_holdings(
        self, connection: Connection, rows: Sequence[SiteRow], now: datetime
    ) -> dict[int, Holding]:
        """Only the grants that a lease from this interval can meet, since whole horizons fill much memory."""
        present = self._model.present(now)
        span = present.start, present.end + LEASE_CYCLES * self._cycle
        keys = {site.id: (site.issued_at, present.start) for site in rows}
        if stale := [
            site_id for site_id, key in keys.items() if self._holdings.get(site_id, [None])[0] != key
        ]:
            loaded = load_holdings(connection, stale)
            for site_id in stale:
                whole = loaded.get(site_id, Holding())
                near = Holding(whole.latest.during(*span), whole.earlier.during(*span))
                self._holdings[site_id] = keys[site_id], near
        return {site_id: self._holdings[site_id][1] for site_id in keys}

    def _forecast_until(self, connection: Connection, now: datetime, end: datetime) -> Forecast:
        model, present = self._model, self._model.present(now)
        window = replace(present, count=max(math.ceil((end - present.start) / present.interval), 1))
        uploaded = connection.scalar(select(feeders.c.wanted_runs).where(feeders.c.id == self._feeder_id))
        key = window, uploaded, forecast_file_stamp(model)
        if self._forecast is None or self._forecast[0] != key:
            uploads = load_forecasts(connection, self._feeder_id, window.start)
            self._forecast = key, freshest_forecast(model.case, window, read_forecast_file(model), uploads)[0]
        return self._forecast[1]


def _held(
    room: Room, leases: Sequence[Leased], is_attended: bool, spans: Sequence[tuple[datetime, datetime]]
) -> list[Later]:
    """In each span. Firm envelopes are uncurtailed, because lifting a curtailment returns them at once."""
    stranded = [] if is_attended else [lease.polygon for lease in leases]
    # A site that reports may not yet have been seen to leave a lease that has just expired.
    since = [EPOCH if is_attended else spans[0][0], *(start for start, _ in spans[1:])]
    return [
        Later(
            (*room.regions(*span), *stranded) or (_ORIGIN,),
            tuple(lease.polygon for lease in leases if lease.expires_at > after),
        )
        for span, after in zip(spans, since, strict=True)
    ]


def _state(
    site: SiteRow,
    latest: Room,
    held: Sequence[Later],
    caps: Sequence[Cap],
    measured: Measurement | None,
    is_attended: bool,
    now: datetime,
) -> SiteState:
    granted = next((grant.polygon for grant in latest.grants if grant.start <= now < grant.end), None)
    firm = capped(granted or Polygon.hull([(0.0, 0.0), (latest.fallback_kw, 0.0)]), caps)
    may_lease = granted and is_attended and site.acked_issued_at and not site.refusal and not site.retired_at
    return SiteState(
        firm,
        tuple(polygon for polygon in held[0].held if polygon != firm),
        measured._replace(available_kw=None) if measured and not may_lease else measured,
        export_cap_kw=min((cap.export_kw for cap in caps), default=None),
        reactive=reactive_of(site),
        leases=held[0].leases,
        later=tuple(held[1:]),
    )
