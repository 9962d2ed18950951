"""One site's gateway. `step` is a whole cycle, so the same object runs in real time and in lock-step."""

from collections.abc import Iterator
from datetime import datetime

from gridfence_edge.control.controller import Controller
from gridfence_edge.control.faults import Fault, State, rank
from gridfence_edge.control.limit import (
    Limit,
    Loan,
    fallback_export_kw,
    fallback_limit,
    limit_in_force,
    unattended_export_kw,
)
from gridfence_edge.control.reactive_proof import ReactiveProof
from gridfence_edge.control.snapshot import Decision, Snapshot
from gridfence_edge.daemon.cycle import Cycle
from gridfence_edge.daemon.disk import Disk
from gridfence_edge.daemon.equipment import Equipment
from gridfence_edge.daemon.leases import Leases, why_declined
from gridfence_edge.daemon.planners import Planner
from gridfence_edge.daemon.recorder import History, Recorder
from gridfence_edge.daemon.replanning import Replanner, installed_pv_kw
from gridfence_edge.daemon.schedules import Schedules
from gridfence_edge.daemon.spool import Spool
from gridfence_edge.daemon.status import Conditions, EdgeStatus
from gridfence_edge.daemon.timekeeper import Time, Timekeeper
from gridfence_edge.daemon.uplink import Dial, Uplink, dial_mqtt, wait_until
from gridfence_edge.devices import MeterReading
from gridfence_edge.devices.site import Connect, open_devices
from gridfence_edge.planning.job import Sample
from gridfence_edge.site_file import SiteFile, check_runnable
from gridfence_shared.clock import Clock
from gridfence_shared.messages import Reading, Schedule, Status
from gridfence_shared.topics import Channel

_CONNECTING_S = 3.0
_COMPLYING_KW = 0.1


class Edge:
    """Use `threaded` in real time, and never with a clock that stands still while devices are read.

    `connect`, `dial` and `disk` stand in for Modbus, MQTT and the state folder in simulations.
    """

    def __init__(
        self,
        site: SiteFile,
        clock: Clock,
        planner: Planner | None = None,
        *,
        threaded: bool = False,
        connect: Connect | None = None,
        dial: Dial | None = None,
        disk: Disk | None = None,
    ) -> None:
        mqtt, control = check_runnable(site), site.control
        disk = disk or Disk(site.state_dir)
        self.site, self._clock = site, clock
        self._schedules = Schedules(site.site, disk)
        self._spool = Spool(disk, site.telemetry.spool_readings, site.telemetry.receipts)
        self._history = History(disk)
        resend_s = site.telemetry.resend_s or max(60.0, 10 * control.cycle_s)
        self._uplink = Uplink(site.site, self._spool, dial or dial_mqtt(mqtt, site.site), resend_s)
        self._leases = Leases(site.site)
        if control.leases and not control.dry_run:
            self._uplink.listen_for_leases(clock)
        devices = open_devices(
            site.meter,
            site.inverter,
            site.battery,
            clock,
            state_dir=site.state_dir,
            cycle_s=control.cycle_s,
            dry_run=control.dry_run,
            connect=connect,
        )
        self._equipment = Equipment(site, devices, clock, threaded)
        records = {} if control.dry_run else devices.records  # A dry run can prove nothing.
        self._proof = ReactiveProof(records, control.cycle_s, clock.monotonic_s())
        self._controller = Controller(control, self._equipment.wiring, self._proof)
        self._timekeeper = Timekeeper(clock)
        self._recorder = Recorder(site.telemetry.window_s, control.stale_s + 1.5 * control.cycle_s)
        self._replanner = Replanner(site, planner if control.planner else None)
        self._conditions = Conditions(site.site)
        self._started_s = clock.monotonic_s()
        self._cycle: Cycle | None = None
        self._announced: tuple[object, ...] = ()
        self._unattended: tuple[object, float] = (None, 0.0)

    def start(self) -> None:
        self._uplink.link.start()

    def step(self) -> None:
        """Read, decide, write, and only then attend to the disk, central and the planner."""
        snapshot = self._equipment.read()
        now_s, time = snapshot.now_s, self._take_schedules()
        meter = self._controller.observe(snapshot)
        declined = why_declined(self.site.control, snapshot, is_barred=bool(self._uplink.link.refused))
        loan = self._take_leases(time, now_s, meter)
        limit = self._limit(time, None if declined else loan)
        self._replanner.collect(now_s)
        guidance = self._replanner.guidance(time.now)
        available_kw = self._controller.available_kw(guidance)
        closed = self._record(time, limit, meter, None if declined else available_kw)
        decision = self._controller.decide(limit, guidance, self._recorder.window)
        self._equipment.command(decision.commands, self._unattended_kw(time, limit))

        self._schedules.store(now_s)
        if self._uplink.link.connected:
            for ack in self._schedules.acks(self.site.control.dry_run, decision.excess_kw <= _COMPLYING_KW):
                self._uplink.send(Channel.ACK, ack)
        for reading in closed:
            self._spool.add(reading, now_s)
        if time.now:
            self._plan_ahead(time.now, snapshot, decision)
        self._spool.journal.mend(now_s)
        self._history.journal.mend(now_s)
        self._uplink.exchange(now_s)
        self._conditions.update((*decision.faults, *self._faults(time, limit, now_s)), now_s)
        unleased = None if limit.loan else declined or self._leases.why_none(limit)
        faults, reactive = self._conditions.faults, self._proof.report
        self._cycle = Cycle(time, limit, snapshot, meter, decision, faults, available_kw, unleased, reactive)
        self._report(self._cycle)

    def stop(self) -> None:
        """Leave the devices at a limit that needs no gateway, and take leave of central."""
        now_s, time = self._clock.monotonic_s(), self._read_time()
        try:
            unparked = self._equipment.park(self._unattended_kw(time, self._limit(time)))
            for reading in self._recorder.close():
                self._spool.add(reading, now_s)
            farewell = Status(
                site=self.site.site,
                state="offline",
                reason=self._why_offline(unparked),
                at=time.now,
                reactive=self._proof.report,
            )
            self._uplink.close(farewell, now_s)
        finally:
            self.abort()

    def abort(self) -> None:
        """Let go of sockets, threads and the planner with no word to anyone, as a power cut would."""
        self._replanner.stop()
        self._equipment.close()

    @property
    def state(self) -> State:
        return self._conditions.state

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self._conditions.faults

    @property
    def status(self) -> EdgeStatus:
        """The last cycle, as an installer wants to see it. Any thread may ask."""
        if (cycle := self._cycle) is None:
            return EdgeStatus(site=self.site.site)
        schedule, plan = self._schedules.current, self._replanner.plan
        return cycle.status(
            self.site.site,
            self._equipment.wiring,
            schedule_issued_at=schedule.issued_at if schedule else None,
            plan_made_at=plan.made_at if plan else None,
            unsent_readings=len(self._spool),
        )

    def wait_connected(self, timeout_s: float) -> bool:
        return wait_until(lambda: self._uplink.link.connected, timeout_s)

    def wait_for_schedule(self, issued_at: datetime, timeout_s: float) -> bool:
        """Until this schedule or a later one has arrived. The next step takes it up."""
        return wait_until(
            lambda: (newest := self._uplink.newest_offer) is not None and newest >= issued_at, timeout_s
        )

    def wait_for_lease(self, issued_at: datetime, timeout_s: float) -> bool:
        """As `wait_for_schedule`."""
        return wait_until(
            lambda: (newest := self._uplink.newest_lease) is not None and newest >= issued_at, timeout_s
        )

    def wait_for_plan(self, timeout_s: float) -> bool:
        """Until any plan that was asked for is finished. The next step takes it up."""
        return wait_until(lambda: not self._replanner.busy, timeout_s)

    def drain(self, timeout_s: float) -> bool:
        """Until every closed window has been delivered. Call it between steps, from the same thread."""

        def drained() -> bool:
            self._uplink.exchange(self._clock.monotonic_s())
            return not self._spool

        return wait_until(drained, timeout_s)

    def _why_offline(self, unparked: set[str]) -> str:
        """Central takes `stopped` to mean that no device is left with a leased limit."""
        if self.site.control.dry_run:
            return "dry run ended"
        deaf = {fault.device for fault in self.faults if fault.state == State.DEVICE_DISOBEDIENT}
        names = ", ".join(sorted(unparked | deaf))
        return f"shut down without a safe limit in {names}"[:500] if names else "stopped"

    def _read_time(self) -> Time:
        schedule = self._schedules.current
        return self._timekeeper.read(schedule.issued_at if schedule else None)

    def _take_schedules(self) -> Time:
        time, before = self._read_time(), self._cycle and self._cycle.time
        followed = self._schedules.current
        has_changed = before and _kind(before) != _kind(time)
        if has_changed and time.latest and (taken := self._schedules.reconsider(time.latest)):
            self._timekeeper.weigh(taken.issued_at, time)
        for offer in self._uplink.offers():
            if self._schedules.offer(offer, time.latest) and isinstance(offer, Schedule):
                self._timekeeper.weigh(offer.issued_at, time)
        if time.now and (current := self._schedules.current) and current is not followed:
            self._leases.note_schedule(followed, current, time.now)
        return time

    def _take_leases(self, time: Time, now_s: float, meter: MeterReading | None) -> Loan | None:
        for arrival in self._uplink.leases():
            self._leases.offer(arrival, time.latest, now_s)
        return self._leases.in_force(time.latest, now_s, meter.v_volts if meter else None)

    def _record(
        self, time: Time, limit: Limit, meter: MeterReading | None, available_kw: float | None
    ) -> list[Reading]:
        if time.now is None:
            return []
        closed = list(self._recorder.record(time.now.timestamp(), meter, _seconds(limit.until), available_kw))
        if limit.loan:
            self._recorder.note_lease(limit.loan.polygon)
        return closed

    def _limit(self, time: Time, loan: Loan | None = None) -> Limit:
        schedule, control = self._schedules.current, self.site.control
        fallback_kw = fallback_export_kw(schedule, self.site.fallback.export_kw)
        if time.now is None:
            known = (schedule, self._schedules.held_over)
            least_kw = min(unattended_export_kw(each, None, fallback_kw) for each in known)
            return fallback_limit(least_kw, "the clock is not set")
        lead_s = control.cycle_s + control.lead_s
        limit = limit_in_force(schedule, time.now, fallback_kw, lead_s, loan)
        if time.rival:
            return limit.and_also(limit_in_force(schedule, time.rival, fallback_kw, lead_s, loan))
        return limit

    def _unattended_kw(self, time: Time, limit: Limit) -> float:
        if time.now is None:
            return limit.polygon.p_range_kw[1]
        schedule = self._schedules.current
        key = (schedule and schedule.issued_at, limit.until)
        if key != self._unattended[0]:
            fallback_kw = fallback_export_kw(schedule, self.site.fallback.export_kw)
            self._unattended = key, unattended_export_kw(schedule, time.now, fallback_kw)
        return self._unattended[1]

    def _plan_ahead(self, now: datetime, snapshot: Snapshot, decision: Decision) -> None:
        if decision.demand_kw is not None:
            pv_kw = sum(max(reading.p_kw, 0.0) for reading in snapshot.inverters.values())
            pv_per_kw = pv_kw / (installed_pv_kw(self.site.system, snapshot) or 1.0)
            sample = Sample(now, decision.demand_kw, decision.demand_kvar, pv_per_kw, decision.curtailed)
            self._history.add(sample, snapshot.now_s)
        self._replanner.ask(now, snapshot, self._schedules.current, self._history.samples)
        if not self.site.control.dry_run and (request := self._replanner.new_request(snapshot.now_s)):
            self._uplink.send(Channel.REQUEST, request)

    def _faults(self, time: Time, limit: Limit, now_s: float) -> Iterator[Fault]:
        yield from self._equipment.faults(now_s)
        if fault := time.fault:
            yield fault
        link, spool = self._uplink.link, self._spool
        is_down = not link.connected and now_s - self._started_s >= _CONNECTING_S
        details = {
            State.BROKER_LOST: is_down and (link.problem or "connection lost"),
            State.DISK_FULL: self._schedules.problem
            or spool.journal.problem
            or self._history.journal.problem,
            State.SPOOL_FULL: spool.dropped and "the oldest unsent readings are being dropped",
            State.SCHEDULE_REFUSED: self._schedules.refused,
            State.LEASE_REFUSED: self._leases.refused(now_s),
            State.PLANNER_FAILED: self._replanner.problem,
            State.DRY_RUN: self.site.control.dry_run and "no device is written to",
            State.FALLBACK: limit.on_fallback and limit.reason,
        }
        yield from (Fault(state, detail) for state, detail in details.items() if detail)

    def _report(self, cycle: Cycle) -> None:
        state, reason = cycle.headline
        if window := self._recorder.window:
            window.state = min(state, State(window.state or state), key=rank)
        news = (state, cycle.reactive, *((fault.state, fault.device) for fault in cycle.faults))
        if news != self._announced:
            self._announced = news
            faults = tuple(str(fault)[:500] for fault in cycle.faults)
            status = Status(
                site=self.site.site,
                state=state,
                reason=reason[:500],
                at=cycle.time.now,
                faults=faults,
                reactive=cycle.reactive,
            )
            self._uplink.send(Channel.STATUS, status)


def _kind(time: Time) -> tuple[bool, bool]:
    return time.now is None, time.rival is None


def _seconds(instant: datetime | None) -> float | None:
    return instant.timestamp() if instant else None
