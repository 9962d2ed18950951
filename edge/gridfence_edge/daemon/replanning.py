"""When to ask for a new plan, and what to tell central that the site would like."""

import logging
import math
from collections.abc import Iterable
from concurrent.futures import Future
from datetime import datetime

from gridfence_edge.control.fleet import Guidance
from gridfence_edge.control.snapshot import Snapshot
from gridfence_edge.daemon.planners import Planner
from gridfence_edge.planning.job import PlanJob, Sample
from gridfence_edge.planning.settings import System
from gridfence_edge.policy import Plan
from gridfence_edge.site_file import SiteFile
from gridfence_shared.messages import Request, Schedule

log = logging.getLogger(__name__)

_LONGEST_PLAN_S = 300.0
_FIRST_RETRY_S = 5.0
_LEAST_GAP_S = 60.0  # Between plans that only drift or a change of devices asks for.
_LEAST_REQUEST_GAP_S = 300.0
_LONGEST_REQUEST_GAP_S = 3600.0
_NOTABLE_KW = 0.25


class Replanner:
    def __init__(self, site: SiteFile, planner: Planner | None) -> None:
        self._site, self._planner = site, planner
        self._stated = site.system or System()
        self.plan: Plan | None = None
        self.problem: str | None = None
        self._pending: Future[Plan] | None = None
        self._asked_s = -math.inf
        self._asked_for: Schedule | None = None
        self._devices_planned: set[str] = set()
        self._retry_s = _FIRST_RETRY_S
        self._request: Request | None = None
        self._requested_s = -math.inf
        self._plan_requested: Plan | None = None

    @property
    def busy(self) -> bool:
        return self._pending is not None and not self._pending.done()

    def guidance(self, now: datetime | None) -> Guidance:
        stated = self._stated
        if self.plan is None or now is None:
            return Guidance(reserve_kwh=stated.reserve_kwh)
        return Guidance(self.plan.interval_at(now), self.plan.pv_kw, stated.reserve_kwh, stated.battery_kwh)

    def collect(self, now_s: float) -> None:
        """Take up a plan that has finished. After a failure the old one serves for as long as it runs."""
        if self._pending is None or self._planner is None:
            return
        if self.busy:
            if now_s - self._asked_s > max(_LONGEST_PLAN_S, 100 * self._site.control.cycle_s):
                self._planner.abandon()
                self._pending = None
                self._fail("it did not answer in time")
            return
        finished, self._pending = self._pending, None
        try:
            self.plan, self.problem, self._retry_s = finished.result(), None, _FIRST_RETRY_S
        except Exception as error:  # Whatever became of the planner, the clamp alone keeps the site safe.
            self._fail(str(error) or type(error).__name__)

    def ask(
        self, now: datetime, snapshot: Snapshot, schedule: Schedule | None, history: Iterable[Sample]
    ) -> None:
        if self._planner is None or self._pending or not (why := self._why(now, snapshot, schedule)):
            return
        log.debug("planning, for %s", why)
        self._asked_s, self._asked_for = snapshot.now_s, schedule
        self._devices_planned = set(snapshot.converters)
        system = measured_system(self._stated, snapshot)
        job = PlanJob(self._site, system, now, schedule, self._site.fallback.export_kw, tuple(history))
        try:
            self._pending = self._planner.submit(job)
        except (OSError, RuntimeError) as error:
            self._fail(f"it cannot be started: {error}")

    def new_request(self, now_s: float) -> Request | None:
        """The plan's request if it is news. Each may cost central a new allocation, and so us a new plan."""
        age_s, sent = now_s - self._requested_s, self._request
        if self.plan is None or self.plan is self._plan_requested or age_s < _LEAST_REQUEST_GAP_S:
            return None
        self._plan_requested, request = self.plan, self.plan.request()
        if request is None or (sent and age_s < _LONGEST_REQUEST_GAP_S and not _differs(request, sent)):
            return None
        self._request, self._requested_s = request, now_s
        return request

    def stop(self) -> None:
        if self._planner:
            self._planner.abandon()

    def _fail(self, problem: str) -> None:
        self._retry_s = (
            min(2 * self._retry_s, self._site.control.replan_s) if self.problem else _FIRST_RETRY_S
        )
        self.problem = problem

    def _why(self, now: datetime, snapshot: Snapshot, schedule: Schedule | None) -> str | None:
        age_s, control = snapshot.now_s - self._asked_s, self._site.control
        if not (snapshot.inverters or snapshot.batteries):
            return None
        if self.problem:
            return "another try" if age_s >= self._retry_s else None
        if self.plan is None or schedule is not self._asked_for:
            return "a new schedule"
        if age_s >= control.replan_s:
            return "the timer"
        if age_s < _LEAST_GAP_S:
            return None
        if not self._devices_planned.issuperset(snapshot.converters):
            return "a device that has appeared"
        planned_kwh, batteries = self.plan.stored_kwh_at(now), snapshot.batteries.values()
        if planned_kwh is None:
            return "a time outside the plan"
        stored_kwh = [kwh for battery in batteries if (kwh := battery.stored_kwh) is not None]
        capacity_kwh = sum(battery.abilities.capacity_kwh or 0.0 for battery in batteries)
        drifted = stored_kwh and abs(sum(stored_kwh) - planned_kwh) > control.replan_drift * capacity_kwh
        return "drift" if drifted else None


def installed_pv_kw(stated: System | None, snapshot: Snapshot) -> float:
    """The panels' size, which only the site file knows, or else the inverters'."""
    return (stated and stated.pv_kw) or sum(each.abilities.rated_kw for each in snapshot.inverters.values())


def measured_system(system: System, snapshot: Snapshot) -> System:
    """The equipment as the devices report it. The site file fills in what they do not."""
    inverters = [reading.abilities for reading in snapshot.inverters.values()]
    batteries = [reading for reading in snapshot.batteries.values() if reading.abilities.can_command]
    capacity_kwh = sum(each.abilities.capacity_kwh or 0.0 for each in batteries) or system.battery_kwh
    socs = [each.soc for each in batteries if each.soc is not None]
    stored_kwh = [kwh for each in batteries if (kwh := each.stored_kwh) is not None]
    floor_kwh = max((each.abilities.min_soc for each in batteries), default=0.0) * capacity_kwh
    measured = {
        "pv_kw": installed_pv_kw(system, snapshot),
        "inverter_kva": sum(each.ceiling_kw for each in inverters) or system.inverter_kva,
        "battery_kw": sum(min(b.abilities.max_charge_kw, b.abilities.max_discharge_kw) for b in batteries),
        "battery_kwh": capacity_kwh if batteries else 0.0,
        "initial_kwh": sum(stored_kwh) if stored_kwh else capacity_kwh * min(socs, default=0.5),
        "reserve_kwh": max(system.reserve_kwh, floor_kwh),
        "pv_reactive": any(each.max_absorb_kvar for each in inverters),
        "battery_reactive": any(each.abilities.max_absorb_kvar for each in batteries),
    }
    return system.model_copy(update=measured)


def _differs(new: Request, old: Request) -> bool:
    before = {each.end: each for each in old.intervals}
    return any(
        max(abs(each.p_min_kw - was.p_min_kw), abs(each.p_max_kw - was.p_max_kw)) > _NOTABLE_KW
        for each in new.intervals
        if (was := before.get(each.end))
    )
