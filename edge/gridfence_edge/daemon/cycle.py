"""What one control cycle saw and decided, and the status that it makes."""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.limit import Limit, export_kw_at
from gridfence_edge.control.snapshot import Decision, Snapshot
from gridfence_edge.daemon.status import DeviceStatus, EdgeStatus, LeaseStatus
from gridfence_edge.daemon.timekeeper import Time
from gridfence_edge.devices import BatteryReading, MeterReading
from gridfence_shared.messages import ReactiveRange


class Cycle(NamedTuple):
    time: Time
    limit: Limit
    snapshot: Snapshot
    meter: MeterReading | None
    decision: Decision
    faults: tuple[Fault, ...]
    available_kw: float | None
    no_lease_reason: str | None
    reactive: ReactiveRange | None

    @property
    def headline(self) -> tuple[State, str]:
        if not self.faults:
            return State.NORMAL, "following the schedule"
        state, detail, device = self.faults[0]
        return state, f"{device}: {detail}" if device else detail

    def status(
        self,
        site: str,
        devices: Iterable[str],
        *,
        schedule_issued_at: datetime | None,
        plan_made_at: datetime | None,
        unsent_readings: int,
    ) -> EdgeStatus:
        (state, reason), meter = self.headline, self.meter
        loan, most_kw = self.limit.loan, round(self.limit.polygon.p_range_kw[1], 3)
        return EdgeStatus(
            site=site,
            at=self.time.now,
            state=state,
            reason=reason,
            faults=tuple(map(str, self.faults)),
            export_limit_kw=round(export_kw_at(self.limit.aim, (meter and meter.q_kvar) or 0.0), 3),
            limit_reason=self.limit.reason,
            limit_until=self.limit.until,
            p_kw=meter and meter.p_kw,
            q_kvar=meter and meter.q_kvar,
            curtailed=self.decision.curtailed,
            available_kw=self.available_kw,
            lease=LeaseStatus(export_kw=most_kw, left_s=round(loan.left_s, 1)) if loan else None,
            no_lease_reason=self.no_lease_reason,
            reactive=self.reactive,
            schedule_issued_at=schedule_issued_at,
            plan_made_at=plan_made_at,
            unsent_readings=unsent_readings,
            devices=tuple(map(self._device_status, devices)),
        )

    def _device_status(self, name: str) -> DeviceStatus:
        reading, command = self.snapshot.converters.get(name), self.decision.commands.get(name)
        return DeviceStatus(
            name=name,
            p_kw=reading and reading.p_kw,
            q_kvar=reading and reading.q_kvar,
            soc=reading.soc if isinstance(reading, BatteryReading) else None,
            command_kw=command and command.p_kw,
            command_kvar=command and command.q_kvar,
        )
