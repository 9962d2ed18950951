"""The record of a run, and putting its result in force."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, insert, select

from gridfence_central.allocation import Allocation
from gridfence_central.dispatch.holdings import Grant, Room
from gridfence_central.dispatch.issuing import issue
from gridfence_central.dispatch.leasing import reissue_leases
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.settings import ComplianceSettings
from gridfence_central.store.alerts import Causes, Kind, set_alerts
from gridfence_central.store.fleet import lock_sites
from gridfence_central.store.schema import runs, sites
from gridfence_central.study import Window


@dataclass(frozen=True)
class Basis:
    """What a run's job was made from."""

    unacknowledged: frozenset[int]
    last_run: int | None
    inputs: bytes


def last_certified_run(connection: Connection, feeder_id: int) -> int | None:
    certified = select(runs.c.id).where(runs.c.feeder_id == feeder_id, runs.c.error.is_(None))
    return max(connection.scalars(certified.order_by(runs.c.id.desc()).limit(1)), default=None)


@dataclass(frozen=True)
class Run:
    model: FeederModel
    feeder_id: int
    window: Window
    cause: str

    def succeed(
        self,
        connection: Connection,
        allocation: Allocation,
        basis: Basis,
        rules: ComplianceSettings,
        now: datetime,
    ) -> None:
        """The run and its schedules commit together, and only what is committed is ever published."""
        certificate = [
            {"start": start.isoformat(), "end": (start + self.window.interval).isoformat()}
            | {key: finite(value) for key, value in asdict(interval.certificate).items()}
            for start, interval in zip(self.window.starts, allocation.intervals, strict=True)
        ]
        self._insert(connection, now, certificate=certificate, inputs=basis.inputs)
        firm_kw = (
            allocation.fallback_export_kw
        )  # It lies in every core, so a site may drop to it at any time.
        rooms = {
            name: _room(allocation, index, firm_kw[index]) for index, name in enumerate(self.model.site_names)
        }
        locked = lock_sites(connection, sites.c.feeder_id == self.feeder_id)
        told = [site for site in locked if site.name in rooms or site.issued_at]
        issue(connection, told, {site.id: rooms.get(site.name, Room()) for site in told}, rules, now)
        reissue_leases(connection, told, rules, now)  # The allocation was fitted beside them.
        set_alerts(connection, Kind.RUN_FAILED, self.feeder_id, {}, now)
        set_alerts(connection, Kind.CONSTRAINED, self.feeder_id, self._constraints(certificate), now)

    def fail(self, connection: Connection, error: str, basis: Basis | None, now: datetime) -> None:
        error = "".join(filter(str.isprintable, error))[:1000]
        self._insert(connection, now, error=error, inputs=basis and basis.inputs)
        message = f"{self.model.name}: a run failed, and the last good schedules stay in force: {error}"
        set_alerts(connection, Kind.RUN_FAILED, self.feeder_id, {None: message}, now)

    def _insert(self, connection: Connection, now: datetime, **outcome: object) -> None:
        span = {"start": self.window.start, "end": self.window.end}
        connection.execute(
            insert(runs).values(feeder_id=self.feeder_id, at=now, cause=self.cause, **span, **outcome)
        )

    def _constraints(self, certificate: Sequence[Mapping[str, Any]]) -> Causes:
        if not (flagged := [interval for interval in certificate if interval["flags"]]):
            return {}
        first = f"from {flagged[0]['start']}: {flagged[0]['flags'][0]}"
        return {
            None: f"{self.model.name}: {len(flagged)} of {len(certificate)} intervals are flagged, {first}"
        }


def _room(allocation: Allocation, site: int, fallback_kw: float | None) -> Room:
    window = allocation.window
    grants = tuple(
        Grant(
            start,
            start + window.interval,
            one.polygons[site],
            one.binding[site] or None,
            one.certificate.flags,
        )
        for start, one in zip(window.starts, allocation.intervals, strict=True)
    )
    return Room(grants, fallback_kw or 0.0)


def finite(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value
