"""Telling the installer's limit from our own, which share a register. Limits are shares of the rating."""

import logging
from dataclasses import dataclass

from gridfence_edge.devices.record import Record

log = logging.getLogger(__name__)

_SAME = 0.011  # Some devices round a limit to a whole percent.
_DEVICE_FLOOR = 0.1  # Some raise a low limit to a least one of their own.


@dataclass(frozen=True)
class Seen:
    """The limit registers, and the power that was measured beside them."""

    limit: float | None  # None unless it is enabled.
    fallback: float | None
    has_timer: bool
    bears_our_mark: bool  # The timer is the one that we set only where there is no installer's limit.
    exceeded: bool


class InstallerLimit:
    """It only ever goes down by itself. Raising it takes `installer_limit_kw` in the site file."""

    def __init__(self, name: str, record: Record) -> None:
        self._name = name
        self._record = record
        self._last_seen: float | None = None
        self._has_looked = False
        self._stated = False

    @property
    def is_known(self) -> bool:
        return self._record.memory.installer_limit is not None

    @property
    def share(self) -> float:
        return self._record.memory.installer_limit or 0.0

    @property
    def fallback_share(self) -> float:
        return min(self.share, self._record.memory.installer_fallback)

    def state(self, share: float) -> None:
        if not self._stated or min(share, 1.0) != self._record.memory.installer_limit:
            self._record.update(installer_limit=min(share, 1.0), installer_fallback=1.0)
        self._stated = True

    def unpark(self) -> None:
        """Note that the register is about to change, so that it no longer shows what a clean stop left."""
        if self._record.memory.parked_at is not None:
            self._record.update(parked_at=None)

    def observe(self, seen: Seen, ours: list[float]) -> None:
        """Look at the registers. `ours` are the limits that we have lately written."""
        parked_at = self._record.memory.parked_at
        if not self.is_known:
            self._first_contact(seen)
        elif self._has_looked:
            self._notice_change(seen.limit, ours, also=[self._last_seen, seen.fallback])
        elif parked_at is not None:  # After a crash there is no telling, and the limit is taken for ours.
            self._notice_change(seen.limit, [parked_at], also=[seen.fallback])
        self._has_looked, self._last_seen = True, seen.limit

    def _first_contact(self, seen: Seen) -> None:
        # Some devices always show zero, and others go on showing a limit that has lapsed.
        unreal = seen.exceeded and (seen.limit == 0 or seen.has_timer)
        if seen.limit is None or seen.bears_our_mark or unreal:
            share = 1.0
        elif seen.limit > 0:
            share = min(seen.limit, 1.0)
        else:
            if not self._has_looked:
                log.warning(
                    "%s shows a limit of zero. It stands until the device generates regardless, "
                    "or installer_limit_kw is set",
                    self._name,
                )
            return
        fallback = 1.0 if seen.bears_our_mark or not seen.fallback else min(seen.fallback, 1.0)
        self._adopt(share, installer_fallback=fallback)

    def _notice_change(self, limit: float | None, ours: list[float], also: list[float | None]) -> None:
        if self._stated or not limit or limit >= self.share:
            return
        if any(known is not None and abs(limit - known) < _SAME for known in also):
            return
        # A device on its way from one of our limits to the next may show anything between them.
        if ours and min(ours) - _SAME < limit < max(*ours, _DEVICE_FLOOR) + _SAME:
            return
        self._adopt(limit)

    def _adopt(self, share: float, **others: float) -> None:
        self._record.update(installer_limit=share, **others)
        if share < 1:
            log.warning(
                "%s has an installer's limit of %.4g%%, which will not be raised. "
                "To change it, set installer_limit_kw",
                self._name,
                100 * share,
            )
