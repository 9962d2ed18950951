"""The whole fleet in a few numbers, and who is asking."""

from datetime import datetime

from fastapi import APIRouter
from sqlalchemy import func, select

from gridfence_central.store.schema import alerts, curtailments, feeders
from gridfence_central.web.api.context import Caller, Central, Snapshot, snapshot
from gridfence_central.web.api.control import in_force
from gridfence_central.web.api.paging import Answer
from gridfence_central.web.api.states import IN_SERVICE, UNACKNOWLEDGED, SiteCounts, state_counts
from gridfence_central.web.tokens import TokenRole

router = APIRouter(tags=["overview"])


class Rules(Answer):
    """How readings are judged."""

    tolerance_kva: float
    tolerance_share: float
    """Of the export limit. The larger of the two tolerances applies."""
    grace_s: float
    offline_after_s: float


class Session(Answer):
    name: str
    role: TokenRole
    rules: Rules


class Overview(Answer):
    now: datetime
    """The time by central's clock."""
    timezone: str
    """The first feeder's: an IANA name, or an offset such as "UTC+10:00"."""
    sites: SiteCounts
    unacknowledged: int
    """Sites that have not accepted their latest schedule."""
    open_alerts: int
    curtailments: int
    """Those in force."""


@router.get("/session")
async def get_session(central: Central, caller: Caller) -> Session:
    """The token's name and role, and the rules of compliance."""
    return Session(
        name=caller.name, role=caller.role, rules=Rules.model_validate(central.settings.compliance)
    )


@router.get("/overview")
def get_overview(central: Central) -> Overview:
    """Central's time, and counts of whatever needs attention."""
    with snapshot(central) as view:
        return count_fleet(view)


def count_fleet(view: Snapshot) -> Overview:
    fleet = select(*state_counts(view), func.count().filter(UNACKNOWLEDGED).label("unacknowledged"))
    counts = view.connection.execute(fleet.where(IN_SERVICE)).one()
    others = (
        select(feeders.c.timezone).order_by(feeders.c.id).limit(1),
        select(func.count(alerts.c.id)).where(alerts.c.cleared_at.is_(None)),
        select(func.count(curtailments.c.id)).where(in_force(view.now)),
    )
    timezone, open_alerts, curtailed = (view.connection.scalar(query) for query in others)
    return Overview(
        now=view.now,
        timezone=timezone or "UTC",
        sites=SiteCounts.model_validate(counts),
        unacknowledged=counts.unacknowledged,
        open_alerts=open_alerts,
        curtailments=curtailed,
    )
