"""The work behind `gridfence database`. Each step is one transaction, so a failure changes nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

from sqlalchemy import Connection, select

from gridfence_central.dispatch.curtailment import Order, curtail
from gridfence_central.dispatch.issuing import load_holdings
from gridfence_central.settings import Settings, load_settings
from gridfence_central.store import NotFoundError, Store, audit, backup, open_store, versions
from gridfence_central.store.fleet import find_feeder, lock_sites, update_sites
from gridfence_central.store.schema import feeders, runs, sites
from gridfence_shared.clock import SystemClock
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError

_ACTOR = "gridfence database"


def back_up(config: Path, file: Path) -> dict[str, int]:
    with Store(load_settings(config).database) as store, store.explaining_faults():
        return backup.back_up(store, file)


def restore(config: Path, file: Path) -> tuple[dict[str, int], list[str]]:
    """The rows restored per table, and the feeders that were curtailed."""
    settings, now = load_settings(config), SystemClock().now()
    with _writing(settings) as (connection, place):
        backup.restore(connection, file, place)
        rows = backup.count_rows(connection)
        audit.record(connection, now, _ACTOR, "restore", "database", {"file": file.name})
        orders = list(_precautions(connection, now))
        for order in orders:
            curtail(connection, order, settings.compliance, now)
    return rows, [order.feeder for order in orders if order.feeder]


def upgrade(config: Path) -> tuple[str | None, str]:
    """The schema before and after."""
    with _writing(load_settings(config)) as (connection, place):
        before = versions.revision_of(connection)
        versions.migrate(connection, place)
    return before, versions.known_revisions()[-1]


def retire(config: Path, feeder: str) -> int:
    settings, now = load_settings(config), SystemClock().now()
    if any(listed.name == feeder for listed in settings.feeder):
        raise InputError(config, f"it still lists the feeder {feeder!r}", "Remove it there first.")
    with open_store(settings.database) as store, store.explaining_faults(), store.write() as connection:
        try:
            feeder_id = find_feeder(connection, feeder)
        except NotFoundError as error:
            known = connection.scalars(select(feeders.c.name)).all()
            raise InputError(str(store), str(error), did_you_mean(feeder, known)) from None
        found = lock_sites(connection, (sites.c.feeder_id == feeder_id) & sites.c.retired_at.is_(None))
        update_sites(connection, {site.id: {"retired_at": now} for site in found})
        audit.record(connection, now, _ACTOR, "retire", f"feeder {feeder}", {"sites": len(found)})
    return len(found)


@contextmanager
def _writing(settings: Settings) -> Iterator[tuple[Connection, str]]:
    with Store(settings.database) as store, store.explaining_faults():
        store.make_folder()
        with store.write() as connection:
            yield connection, str(store)


def _precautions(connection: Connection, now: datetime) -> Iterator[Order]:
    """The backup cannot know what sites have been granted since. Fallback export is safe beside any of it."""
    for feeder_id, name in connection.execute(select(feeders.c.id, feeders.c.name)).all():
        active = select(sites.c.id).where(sites.c.feeder_id == feeder_id, sites.c.retired_at.is_(None))
        holdings = load_holdings(connection, connection.scalars(active).all())
        if not holdings:
            continue
        latest = (
            select(runs.c.start, runs.c.end).where(runs.c.feeder_id == feeder_id).order_by(runs.c.id.desc())
        )
        run = connection.execute(latest.limit(1)).first()
        horizon = run.end - run.start if run else timedelta(days=1)
        export_kw = min(holding.latest.fallback_kw for holding in holdings.values())
        reason = "restored from a backup, so sites may hold schedules that central does not know"
        yield Order(export_kw, reason, now + horizon, _ACTOR, feeder=name)
