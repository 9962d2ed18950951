"""A site's state at this moment, as SQL, so that the database can sort and count a fleet by it."""

from datetime import timedelta
from enum import StrEnum

from sqlalchemy import ColumnElement, Label, and_, case, func, or_

from gridfence_central.store.schema import sites
from gridfence_central.web.api.context import Snapshot
from gridfence_central.web.api.paging import Answer

IN_SERVICE = sites.c.retired_at.is_(None)
UNACKNOWLEDGED = sites.c.acked_issued_at.is_distinct_from(sites.c.issued_at)


class State(StrEnum):
    """The verdict on a site's latest reading, unless the site is offline. Worst first."""

    BREACH = "breach"
    OFFLINE = "offline"
    UNAVOIDABLE = "unavoidable"
    FALLBACK = "fallback"
    COMPLIANT = "compliant"


class SiteCounts(Answer):
    breach: int
    offline: int
    unavoidable: int
    fallback: int
    compliant: int


def site_state(view: Snapshot) -> ColumnElement[str]:
    stale = view.now - timedelta(seconds=view.settings.compliance.offline_after_s)
    silent = or_(sites.c.last_end.is_(None), sites.c.last_end < stale)
    gone = and_(
        sites.c.status == State.OFFLINE.value,
        sites.c.status_at >= sites.c.last_end,
        sites.c.verdict != State.BREACH.value,  # A site cannot hide a breach by signing off.
    )
    return case((or_(silent, gone), State.OFFLINE.value), else_=sites.c.verdict)


def severity(view: Snapshot) -> ColumnElement[int]:
    """0 for the worst state."""
    return case({state.value: rank for rank, state in enumerate(State)}, value=site_state(view))


def state_counts(view: Snapshot) -> list[Label[int]]:
    """The columns of `SiteCounts`."""
    state = site_state(view)
    return [func.count(sites.c.id).filter(state == each.value).label(each.value) for each in State]
