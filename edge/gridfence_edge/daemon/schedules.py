"""Which schedule to follow, kept on disk, and what to tell central about each one offered."""

import json
import logging
from collections.abc import Iterator
from datetime import datetime, timedelta

from gridfence_edge.daemon.disk import Disk, describe
from gridfence_shared.messages import Ack, Lease, MessageError, Schedule

log = logging.getLogger(__name__)

CLOCK_SLACK = timedelta(minutes=5)
_LONGEST_WAIT = timedelta(hours=48)
_FILE = "schedule.json"
_RETRY_S = 10.0


def refusal(offer: Schedule | Lease, held: Schedule | Lease | None, site: str) -> str | None:
    """Why `offer` can never replace `held`, or None."""
    kind = type(offer).__name__.lower()
    if offer.site.casefold() != site.casefold():
        return f"it is for another site, {offer.site!r}"
    if held and offer.issued_at < held.issued_at:
        return f"it is older than the {kind} in force, which was issued at {held.issued_at.isoformat()}"
    if held and offer.issued_at == held.issued_at and offer.encode() != held.encode():
        return f"it differs from the {kind} in force, but was not issued later"
    return None


def untimely(offer: Schedule | Lease, now: datetime | None) -> str | None:
    """Why `offer` cannot be taken by this clock, or None. One from the future would block all that follow."""
    if now is None:
        return "the gateway's clock is not set"
    if offer.issued_at > now + CLOCK_SLACK:
        return f"it was issued in the future: {clock_reads(now)}"
    if isinstance(offer, Schedule) and offer.envelopes and offer.envelopes[0].start > now + _LONGEST_WAIT:
        return f"its first envelope is too far in the future: {clock_reads(now)}"
    return None


def clock_reads(now: datetime) -> str:
    return f"the gateway's clock reads {now.isoformat(timespec='seconds')}"


class Schedules:
    def __init__(self, site: str, disk: Disk) -> None:
        self._site, self._disk = site, disk
        self.current = self._load()
        self.refused: str | None = None
        """Why the last offer was refused, until one is accepted."""
        self.problem: str | None = None
        self._stored = self.current
        self._owed_acks: list[Ack] = []
        self._confirm = self._is_first = False
        self.held_over: Schedule | None = None
        """The last offer that only the clock stood against."""
        self._retry_at_s = 0.0

    def offer(self, offer: Schedule | MessageError, now: datetime | None) -> bool:
        """Take or refuse an offer. True if it is now the schedule in force, and was not before."""
        if isinstance(offer, MessageError):
            self._refuse(None, str(offer))
            return False
        is_new = self.current is None or offer.issued_at != self.current.issued_at
        reason = refusal(offer, self.current, self._site)
        if reason is None and is_new and (reason := untimely(offer, now)):
            self.held_over = offer
        if reason:
            self._refuse(offer.issued_at, reason)
            return False
        self.refused, self._confirm = None, True
        if is_new:
            self._is_first = self.current is None
            self.current, self.held_over, self._retry_at_s = offer, None, 0.0
            log.info("schedule issued at %s: %d envelopes", offer.issued_at.isoformat(), len(offer.envelopes))
        return is_new

    def reconsider(self, now: datetime) -> Schedule | None:
        """The clock has been set. The broker will not send again a schedule that the old time refused."""
        offer, self.held_over = self.held_over, None
        return offer if offer and self.offer(offer, now) else None

    def store(self, now_s: float) -> None:
        if self.current is None or self.current is self._stored or now_s < self._retry_at_s:
            return
        try:
            self._disk.replace(_FILE, self.current.encode() + "\n")
        except OSError as error:
            self.problem, self._retry_at_s = describe(_FILE, error), now_s + _RETRY_S
        else:
            self.problem, self._stored = None, self.current

    def acks(self, dry_run: bool, complying: bool) -> Iterator[Ack]:
        """Central gives away the room that an acceptance frees, so that waits until the site has left it.

        A site's first schedule frees none.
        """
        while self._owed_acks:
            yield self._owed_acks.pop(0)
        may_answer = complying or dry_run or self._is_first
        if self._confirm and self.current and self.current is self._stored and may_answer:
            self._confirm = False
            reason = "this is a dry run, so the schedule is not applied" if dry_run else None
            yield Ack(site=self._site, issued_at=self.current.issued_at, accepted=not dry_run, reason=reason)

    def _refuse(self, issued_at: datetime | None, reason: str) -> None:
        self.refused = reason
        self._owed_acks.append(Ack(site=self._site, issued_at=issued_at, accepted=False, reason=reason[:500]))

    def _load(self) -> Schedule | None:
        if (data := self._disk.read(_FILE)) is None:
            return None
        try:
            record = json.loads(data)
        except ValueError:
            record = None
        self._disk.check_format(_FILE, record)
        try:
            schedule = Schedule.decode(data, limit_bytes=None)
        except MessageError as error:
            self._disk.set_aside(_FILE, str(error))
            return None
        if reason := refusal(schedule, None, self._site):
            self._disk.set_aside(_FILE, reason)
            return None
        return schedule
