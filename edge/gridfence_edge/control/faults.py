"""The named states of a gateway."""

from enum import StrEnum
from typing import NamedTuple


class State(StrEnum):
    """In order of importance. A gateway reports the first that applies."""

    METER_LOST = "meter-lost"
    METER_STALE = "meter-stale"
    METER_FROZEN = "meter-frozen"
    METER_IMPLAUSIBLE = "meter-implausible"
    CLOCK_UNSET = "clock-unset"
    DEVICE_DISOBEDIENT = "device-disobedient"
    UNAVOIDABLE = "unavoidable"
    DEVICE_LOST = "device-lost"
    DEVICE_GARBLED = "device-garbled"
    DEVICE_SLOW = "device-slow"
    DISK_FULL = "disk-full"
    CLOCK_JUMPED = "clock-jumped"
    BROKER_LOST = "broker-lost"
    SPOOL_FULL = "spool-full"
    SCHEDULE_REFUSED = "schedule-refused"
    LEASE_REFUSED = "lease-refused"
    PLANNER_FAILED = "planner-failed"
    DRY_RUN = "dry-run"
    FALLBACK = "fallback"
    DEVICE_ASLEEP = "device-asleep"
    NORMAL = "normal"


class Fault(NamedTuple):
    state: State
    detail: str
    device: str = ""

    def __str__(self) -> str:
        return f"{self.state}: {self.device}{': ' if self.device else ''}{self.detail}"


_RANK = {state: rank for rank, state in enumerate(State)}


def rank(state: State) -> int:
    return _RANK[state]
