"""A plan, and what it asks of the devices at an instant. Pure Python: the control loop loads no solver."""

import math
from bisect import bisect_right
from datetime import datetime
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from gridfence_shared.messages import Instant, Request, RequestedRange, Span

Affine = tuple[float, float, float]
"""A constant, then slopes per deviation of `pv_per_kw` and of `demand_kw` from their forecasts."""

_ZERO: Affine = (0.0, 0.0, 0.0)
_EASE_HOURS = 2 / 60
"""Balancing fades out over this long as the charge nears a level, or the battery would chatter there."""


class Action(NamedTuple):
    """The five variables of the policy (38), for one state of sun and demand."""

    curtail_kw: float
    pv_kvar: float
    charge_kw: float
    discharge_kw: float
    battery_kvar: float

    @property
    def battery_kw(self) -> float:
        return self.discharge_kw - self.charge_kw


class Setpoints(NamedTuple):
    """What the plan would like of the devices, before the clamp. Discharge and injection are positive."""

    pv_limit_kw: float
    """Infinite unless the prices call for curtailment. Curtailing for the envelope is left to the clamp."""
    pv_kvar: float
    battery_kw: float
    battery_kvar: float


class _Value(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Expected(_Value):
    pv_per_kw: float
    demand_kw: float
    demand_kvar: float = 0.0


class Box(_Value):
    """Lower and upper bounds of the deviations from the forecast, (36) and (37)."""

    pv_per_kw: tuple[float, float] = (0.0, 0.0)
    demand_kw: tuple[float, float] = (0.0, 0.0)


class Policy(_Value):
    curtail_kw: Affine = _ZERO
    pv_kvar: Affine = _ZERO
    charge_kw: Affine = _ZERO
    discharge_kw: Affine = _ZERO
    battery_kvar: Affine = _ZERO

    def at(self, pv_deviation: float, demand_deviation_kw: float) -> Action:
        rules = (self.curtail_kw, self.pv_kvar, self.charge_kw, self.discharge_kw, self.battery_kvar)
        return Action(
            *(x + per_pv * pv_deviation + per_kw * demand_deviation_kw for x, per_pv, per_kw in rules)
        )


class PlanInterval(Span):
    forecast: Expected
    box: Box = Box()
    policy: Policy = Policy()
    softened: bool = False
    """Whether a limit had to give way here, because the site could not help breaking it."""
    shortfall_kva: float = 0.0
    """How far the worst corner of the box lies outside the envelope."""
    p_kw: float = 0.0
    """With `q_kvar`, the connection point's power if the forecast comes true."""
    q_kvar: float = 0.0
    stored_kwh: float = 0.0
    """At the interval's end, if the forecast comes true."""
    buy: float = 0.0
    sell: float = 0.0
    keep_kwh: float | None = None
    """Energy stored above this level is best spent on any import now."""
    fill_kwh: float | None = None
    """Room below this level is best filled with any export now."""
    request_kw: tuple[float, float] | None = None
    """The least and most real power that the site would use with no envelope, unless demand is a guess."""

    def action(self, pv_per_kw: float, demand_kw: float) -> Action:
        """The affine policy. It promises nothing outside its box, so it is held at the box's edge."""
        return self.policy.at(
            _within(pv_per_kw - self.forecast.pv_per_kw, self.box.pv_per_kw),
            _within(demand_kw - self.forecast.demand_kw, self.box.demand_kw),
        )

    def setpoints(
        self,
        *,
        pv_per_kw: float,
        available_kw: float,
        demand_kw: float,
        stored_kwh: float,
        battery_range_kw: tuple[float, float],
    ) -> Setpoints:
        """The affine policy, balanced against the measured charge.

        The policy has no memory, so it must hold back energy and room for a worst case that seldom comes.
        The stored energy shows what did come, and the battery can follow the meter as far as that allows.
        `battery_range_kw` is what the battery can do now, from full charge (negative) to full discharge.
        """
        action = self.action(pv_per_kw, demand_kw)
        deficit_kw = demand_kw - available_kw
        battery_kw = action.battery_kw
        if self.keep_kwh is not None and stored_kwh > self.keep_kwh:
            battery_kw = _within(
                deficit_kw, (battery_kw, battery_kw + (stored_kwh - self.keep_kwh) / _EASE_HOURS)
            )
        if self.fill_kwh is not None and stored_kwh < self.fill_kwh:
            battery_kw = _within(
                deficit_kw, (battery_kw - (self.fill_kwh - stored_kwh) / _EASE_HOURS, battery_kw)
            )
        battery_kw = _within(battery_kw, battery_range_kw)
        return Setpoints(
            self._pv_limit_kw(demand_kw - battery_kw), action.pv_kvar, battery_kw, action.battery_kvar
        )

    def _pv_limit_kw(self, own_use_kw: float) -> float:
        if self.buy < 0 and self.sell <= 0:
            return 0.0
        return max(own_use_kw, 0.0) if self.sell < 0 else math.inf


class Plan(_Value):
    """What `gridfence plan --json` prints."""

    format: Literal[1] = 1
    site: str
    made_at: Instant
    pv_kw: float
    initial_kwh: float = 0.0
    reserve_kwh: float = 0.0
    expected_cost: float = 0.0
    notes: tuple[str, ...] = ()
    intervals: tuple[PlanInterval, ...]

    def interval_at(self, instant: datetime) -> PlanInterval | None:
        index = self._index_at(instant)
        return None if index is None else self.intervals[index]

    def stored_kwh_at(self, instant: datetime) -> float | None:
        """The stored energy if the forecast comes true, or None outside the plan."""
        index = self._index_at(instant)
        if index is None:
            return None
        interval = self.intervals[index]
        before_kwh = self.intervals[index - 1].stored_kwh if index else self.initial_kwh
        elapsed = (instant - interval.start) / (interval.end - interval.start)
        return before_kwh + elapsed * (interval.stored_kwh - before_kwh)

    def request(self) -> Request | None:
        """The site's bounds (28) for central, or None where they would only be a guess."""
        ranges = tuple(
            RequestedRange(start=each.start, end=each.end, p_min_kw=wanted[0], p_max_kw=wanted[1])
            for each in self.intervals
            if (wanted := each.request_kw)
        )
        return Request(site=self.site, issued_at=self.made_at, intervals=ranges) if ranges else None

    def _index_at(self, instant: datetime) -> int | None:
        index = bisect_right(self.intervals, instant, key=lambda interval: interval.end)
        return index if index < len(self.intervals) and self.intervals[index].start <= instant else None


def _within(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
