"""The alerts of one feeder's live cycles. One odd cycle neither raises nor clears them over and over."""

from collections import deque
from collections.abc import Mapping
from datetime import datetime

from sqlalchemy import Connection

from gridfence_central.live.cycle import LEASE_CYCLES, Promise
from gridfence_central.store.alerts import Causes, Kind, clear_alerts, raise_alerts, set_alerts

_PROMISES = {
    Promise.SHORT_TERM_LIMITS: (Kind.SHORT_TERM_LIMITS, "the short-term limits"),
    Promise.TEN_MINUTE_MEANS: (Kind.TEN_MINUTE_MEANS, "the limits as 10-minute means"),
}
_KINDS = (
    Kind.LEASES_SUSPENDED,
    Kind.LEASES_UNDELIVERED,
    Kind.VOLTAGE_DOUBTED,
    *(kind for kind, _ in _PROMISES.values()),
)
_UNDELIVERED = (
    "the broker passes no lease on, so sites keep to their firm envelopes. Its access rules must allow the"
    " lease topic: run `gridfence enrol broker`, install that bundle and restart mosquitto"
)


class LiveAlerts:
    def __init__(self, feeder_id: int, feeder: str) -> None:
        self._feeder_id, self._feeder = feeder_id, feeder
        self._suspended_cycles = 0
        self._recent: dict[Kind, deque[Causes]] = {kind: deque(maxlen=LEASE_CYCLES) for kind in _KINDS}

    def note_lending(self, connection: Connection, suspended: str | None, now: datetime) -> None:
        """The alert waits until the last leases have run out, which also gives a start time to settle."""
        self._suspended_cycles = self._suspended_cycles + 1 if suspended else 0
        if not suspended or self._suspended_cycles >= LEASE_CYCLES:
            causes = self._about_feeder(suspended and f"no leases are being issued: {suspended}")
            set_alerts(connection, Kind.LEASES_SUSPENDED, self._feeder_id, causes, now)

    def note_delivery(self, connection: Connection, refused: bool | None, now: datetime) -> None:
        if refused is not None:
            causes = self._about_feeder(_UNDELIVERED if refused else None)
            set_alerts(connection, Kind.LEASES_UNDELIVERED, self._feeder_id, causes, now)

    def note_findings(
        self, connection: Connection, broken: Mapping[Promise, str], doubted: Mapping[int, str], now: datetime
    ) -> None:
        """`doubted` has a message for each site id."""
        for promise, (kind, name) in _PROMISES.items():
            message = (
                f"promise {promise:d} ({name}) is broken or at risk: {broken[promise]}"
                if promise in broken
                else None
            )
            self._linger(connection, kind, self._about_feeder(message), now)
        self._linger(connection, Kind.VOLTAGE_DOUBTED, doubted, now)

    def _linger(self, connection: Connection, kind: Kind, causes: Causes, now: datetime) -> None:
        """Raise at once, and clear once the cause has been gone for several cycles."""
        recent = self._recent[kind]
        recent.append(causes)
        raise_alerts(connection, kind, self._feeder_id, causes, now)
        if len(recent) == recent.maxlen:
            clear_alerts(connection, kind, self._feeder_id, {site for each in recent for site in each}, now)

    def _about_feeder(self, message: str | None) -> Causes:
        return {None: f"{self._feeder}: {message}"} if message else {}


def clear_live_alerts(connection: Connection, feeder_id: int, now: datetime) -> None:
    """For a feeder whose study has turned leases off."""
    for kind in _KINDS:
        clear_alerts(connection, kind, feeder_id, (), now)
