"""Which lease to use, and until when. A lease lives in memory only, and is timed on the monotonic clock."""

import logging
import math
from collections import deque
from datetime import datetime, timedelta
from typing import NamedTuple

from gridfence_edge.control.limit import Limit, Loan, takes_export
from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.control.snapshot import Snapshot
from gridfence_edge.daemon.schedules import CLOCK_SLACK, clock_reads, refusal, untimely
from gridfence_shared.messages import Lease, MessageError, Schedule

log = logging.getLogger(__name__)

_LONGEST = timedelta(hours=1)
_BLIND_S = 3.0  # How long a bounded lease outlasts the last voltage that was read.
_REFUSAL_SHOWN_S = 600.0
_REMEMBERED = 256


class Arrival(NamedTuple):
    """A message on the lease topic."""

    offer: Lease | MessageError
    received_s: float
    retained: bool = False
    follows: datetime | None = None
    """The issue of the last schedule that arrived before it."""


class _Cut(NamedTuple):
    """A schedule that takes export away from `start`, and so ends the leases that were issued before it."""

    issued_at: datetime
    start: datetime
    ends_ties: bool = True

    def ends(self, lease: Lease, follows: datetime | None) -> bool:
        """Equal stamps go by the order of arrival."""
        if lease.issued_at == self.issued_at:
            return self.ends_ties and follows != self.issued_at
        return lease.issued_at < self.issued_at


def why_declined(control: ControlSettings, snapshot: Snapshot, *, is_barred: bool) -> str | None:
    """Why the site neither asks for leases nor uses one, or None."""
    if control.dry_run:
        return "this is a dry run"
    if not control.leases:
        return "control.leases is false"
    if is_barred:
        return "the broker's access rules do not allow leases"
    worn = (name for name, reading in snapshot.converters.items() if reading.short_of_writes)
    return next((f"{name} has no writes to spare" for name in worn), None)


class Leases:
    """Each cycle: `note_schedule` and `offer` whatever has come, and then ask for `in_force`."""

    def __init__(self, site: str) -> None:
        self._site = site
        self._latest: Lease | None = None
        self._follows: datetime | None = None
        self._ends_s = self._volts_read_s = self._refused_s = -math.inf
        self._refused: str | None = None
        self._cuts: deque[_Cut] = deque(maxlen=_REMEMBERED)
        self._sightings: deque[tuple[float, float]] = deque(maxlen=_REMEMBERED)
        """When each recent lease came, and how far central's time was then ahead of the monotonic clock."""
        self._ended: str | None = None
        """Why the latest lease is no longer used."""

    def refused(self, now_s: float) -> str | None:
        """Why the last offer was refused. Central may send no other, so in time that is let go."""
        return self._refused if now_s - self._refused_s < _REFUSAL_SHOWN_S else None

    def why_none(self, limit: Limit) -> str:
        if limit.on_fallback:
            return "the site is on its fallback limit"
        if self._ended:
            return f"the last one ended: {self._ended}"
        return "central has lent nothing (it lends only with leases on, and enough sites reporting voltages)"

    def offer(self, arrival: Arrival, now: datetime | None, now_s: float) -> None:
        """`now` is the latest that the time of day may be."""
        lease = arrival.offer
        if isinstance(lease, MessageError):
            self._refused, self._refused_s = str(lease), now_s
        elif self._latest and lease.encode() == self._latest.encode():
            log.debug("a lease has come twice")  # As QoS 1 may. It neither restarts nor revives it.
        elif reason := self._refusal(lease, arrival, now):
            self._refused, self._refused_s = reason, now_s
        else:
            log.debug("lease issued at %s, until %s", lease.issued_at, lease.expires_at)
            self._latest, self._refused, self._ended = lease, None, None
            self._follows = arrival.follows
            self._ends_s = lease.expires_at.timestamp() - self._central_ahead_s(lease, arrival.received_s)
            if now and (now >= lease.expires_at or now_s >= self._ends_s):  # It still ends earlier ones.
                self._refused, self._refused_s = f"it had expired when it came: {clock_reads(now)}", now_s

    def note_schedule(self, old: Schedule | None, new: Schedule, now: datetime) -> None:
        if old is None:  # What an older lease was lent on top of is unknown.
            self._cuts.append(_Cut(new.issued_at.replace(microsecond=0), now, ends_ties=False))
        elif start := _first_cut(old, new, now):
            self._cuts.append(_Cut(new.issued_at, start))

    def in_force(self, now: datetime | None, now_s: float, v_volts: float | None) -> Loan | None:
        """The time of day can bring a lease's end forward, but never put it back."""
        if v_volts:
            self._volts_read_s = now_s
        if (lease := self._latest) is None or self._ended:
            return None
        cuts = (cut.start for cut in self._cuts if cut.ends(lease, self._follows))
        end = min([lease.expires_at, *cuts])
        self._ends_s = min(self._ends_s, now_s + (end - (now or end)).total_seconds())
        if now_s >= self._ends_s:
            self._ended = "it expired" if end == lease.expires_at else "a later schedule took export away"
        elif breach := self._breach(lease, now_s, v_volts):
            self._ended = breach
            log.info("%s: the lease is given up: %s", self._site, breach)
        return None if self._ended else Loan(lease.polygon, self._ends_s - now_s)

    def _refusal(self, lease: Lease, arrival: Arrival, now: datetime | None) -> str | None:
        if arrival.retained:
            return "the broker had retained it, so its age is unknown"
        # One that was let in by a clock that was ahead must not block all that follow.
        held = None if self._latest and untimely(self._latest, now) else self._latest
        if reason := refusal(lease, held, self._site) or untimely(lease, now):
            return reason
        if lease.expires_at - lease.issued_at > _LONGEST:
            return "it would last for more than an hour"
        return None

    def _central_ahead_s(self, lease: Lease, received_s: float) -> float:
        """No lease comes before it is issued, so the promptest of them shows how late another one is."""
        self._sightings.append((received_s, lease.issued_at.timestamp() - received_s))
        since_s = received_s - CLOCK_SLACK.total_seconds()
        return max(ahead_s for at_s, ahead_s in self._sightings if at_s >= since_s)

    def _breach(self, lease: Lease, now_s: float, v_volts: float | None) -> str | None:
        high, low = lease.v_max_volts, lease.v_min_volts
        if not v_volts:
            is_blind = (high is not None or low is not None) and now_s - self._volts_read_s > _BLIND_S
            return "it bounds the voltage, which cannot be read" if is_blind else None
        if high is not None and v_volts > high:
            return f"the voltage reached {v_volts:.1f} V, above its bound of {high:.1f} V"
        if low is not None and v_volts < low:
            return f"the voltage fell to {v_volts:.1f} V, below its bound of {low:.1f} V"
        return None


def _first_cut(old: Schedule, new: Schedule, now: datetime) -> datetime | None:
    """When `new` first allows less export than `old`, within the life of any lease.

    An envelope that only one of them has counts too: it is withdrawn, or is not the one that was lent on.
    """
    end = now + _LONGEST
    envelopes = (*old.envelopes_during(now, end), *new.envelopes_during(now, end))
    changes = (instant for each in envelopes for instant in (each.start, each.end) if now < instant < end)
    for start in sorted({now, *changes}):
        before, after = old.envelope_at(start), new.envelope_at(start)
        if takes_export(before.polygon, after.polygon) if before and after else before or after:
            return start
    return None
