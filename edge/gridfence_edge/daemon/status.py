"""What a gateway says of itself: its named state, in the log, to central and to an installer."""

import logging
from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict

from gridfence_edge.control.faults import Fault, State, rank
from gridfence_shared.messages import ReactiveRange

log = logging.getLogger(__name__)

_ORDINARY = (State.FALLBACK, State.DEVICE_ASLEEP, State.DRY_RUN)
_FLICKERING = (
    State.UNAVOIDABLE,
    State.DEVICE_DISOBEDIENT,
    State.DEVICE_LOST,
    State.DEVICE_GARBLED,
    State.DEVICE_SLOW,
)
_LINGER_S = 10.0


class _View(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class DeviceStatus(_View):
    name: str
    p_kw: float | None = None
    q_kvar: float | None = None
    soc: float | None = None
    command_kw: float | None = None
    """An inverter's limit, or a battery's setpoint."""
    command_kvar: float | None = None


class LeaseStatus(_View):
    export_kw: float
    """The most export that the lease and the envelope allow, at the best reactive power."""
    left_s: float


class EdgeStatus(_View):
    """What `gridfence edge SITE --status --json` prints."""

    format: Literal[1] = 1
    site: str
    at: datetime | None = None
    state: str = "starting"
    reason: str = "the first cycle has not run"
    faults: tuple[str, ...] = ()
    export_limit_kw: float | None = None
    limit_reason: str | None = None
    limit_until: datetime | None = None
    p_kw: float | None = None
    q_kvar: float | None = None
    curtailed: bool = False
    available_kw: float | None = None
    lease: LeaseStatus | None = None
    no_lease_reason: str | None = None
    reactive: ReactiveRange | None = None
    schedule_issued_at: datetime | None = None
    plan_made_at: datetime | None = None
    unsent_readings: int = 0
    devices: tuple[DeviceStatus, ...] = ()


class Conditions:
    """The faults in force, most important first. Each is logged once as it begins and once as it ends."""

    def __init__(self, site: str) -> None:
        self._site = site
        self._seen: dict[tuple[State, str], tuple[Fault, float]] = {}
        self.faults: tuple[Fault, ...] = ()

    @property
    def state(self) -> State:
        return self.faults[0].state if self.faults else State.NORMAL

    def update(self, faults: Iterable[Fault], now_s: float) -> None:
        present = {(fault.state, fault.device): fault for fault in faults}
        for key, fault in present.items():
            is_news = key not in self._seen or (
                fault.state == State.SCHEDULE_REFUSED and fault != self._seen[key][0]
            )
            if is_news:
                log.log(
                    logging.INFO if fault.state in _ORDINARY else logging.WARNING, "%s: %s", self._site, fault
                )
            self._seen[key] = fault, now_s
        for key, (fault, seen_s) in list(self._seen.items()):
            if key not in present and (fault.state not in _FLICKERING or now_s - seen_s >= _LINGER_S):
                log.info("%s: %s", self._site, fault._replace(detail="ended"))
                del self._seen[key]
        self.faults = tuple(sorted((fault for fault, _ in self._seen.values()), key=lambda f: rank(f.state)))
