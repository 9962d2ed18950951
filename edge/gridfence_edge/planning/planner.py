"""From a site's settings and its envelopes to a `Plan`."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from gridfence_edge.planning.day import plan_day, wanted_range_kw
from gridfence_edge.planning.forecast import outlook
from gridfence_edge.planning.horizon import Horizon, export_only
from gridfence_edge.planning.job import PlanJob
from gridfence_edge.planning.levels import follow_levels_kwh
from gridfence_edge.planning.operation import RULES, Operation
from gridfence_edge.planning.program import Flags, Floats
from gridfence_edge.planning.settings import Objective, PlanningSettings, System
from gridfence_edge.planning.sources import History, read_history
from gridfence_edge.planning.tariff import prices_over
from gridfence_edge.planning.timeline import DAY_S, HALF_HOUR_S, Timeline, instant
from gridfence_edge.policy import Plan, PlanInterval
from gridfence_shared.messages import Envelope, Span
from gridfence_shared.polygon import Polygon

MAX_INTERVALS = 2016
"""A week of five-minute envelopes."""

_LONGEST = timedelta(hours=1)
_NEGLIGIBLE_KWH = 1e-3
_DECIMALS = 8
_SEASONED_S = 7 * DAY_S
"""A gateway's own record takes over from the history files once it is this long."""


def make_plan(job: PlanJob) -> Plan:
    """A gateway's plan from now to the end of its horizon, with the fallback limit where no envelope is."""
    end = job.now + timedelta(hours=job.settings.planning.horizon_hours)
    envelopes = job.schedule.envelopes_during(job.now, end) if job.schedule else ()
    stated_kw = job.schedule.fallback_export_kw if job.schedule else None
    limit_kw = job.fallback_export_kw if stated_kw is None else stated_kw
    fallback = export_only(limit_kw)
    own = History.recorded([sample for sample in job.history if sample.start < job.now])
    plan = plan_envelopes(job.settings, list(_covering(envelopes, job.now, end, fallback)), job.system, own)
    return plan.model_copy(update={"made_at": job.now})


def plan_envelopes(
    settings: PlanningSettings,
    envelopes: Sequence[Envelope],
    system: System | None = None,
    recorded: History | None = None,
) -> Plan:
    """The plan over these envelopes, for the site file's `[system]` unless another is given."""
    system = system or settings.system or System()
    parts = [part for envelope in envelopes for part in _split(envelope)]
    spans, notes = parts[:MAX_INTERVALS], []
    if len(parts) > len(spans):
        notes.append(f"Only the first {MAX_INTERVALS} intervals are planned, to {spans[-1].end.isoformat()}.")
    timeline, files = Timeline.of(spans), read_history(settings, keep_estimates=False)
    histories = [files, recorded or History()]
    if (
        recorded
        and recorded.demand_kw
        and recorded.demand_kw.end_s - recorded.demand_kw.start_s >= _SEASONED_S
    ):
        histories.reverse()
    view, prices = (
        outlook(timeline, settings, histories, sun=system.pv_kw > 0),
        prices_over(timeline, settings),
    )
    horizon = Horizon.of(timeline.hours, view.forecast, prices.buy, prices.sell, [s.polygon for s in spans])
    operation = plan_day(horizon, system, settings.planning.objective, direct=False)
    plan = as_plan(settings.site, spans, operation, settings.planning.objective, view.guessed)
    return plan.model_copy(update={"notes": (*plan.notes, *notes, *view.notes, *prices.notes, *files.notes)})


def as_plan(
    site: str,
    spans: Sequence[Span],
    operation: Operation,
    objective: Objective = "cost",
    guessed: Flags | None = None,
) -> Plan:
    """A solved policy with its times, its levels for following the meter, and its request."""
    system, forecast = operation.system, operation.horizon.forecast
    aim = operation.horizon.under(objective)
    softened, notes = _softening(operation)
    columns: dict[str, Floats | Flags] = {
        "softened": softened,
        "shortfall_kva": _rounded(operation.shortfall_kva),
        "p_kw": _rounded(operation.p_kw[:, 0]),
        "q_kvar": _rounded(operation.q_kvar[:, 0]),
        "stored_kwh": _rounded(operation.stored_kwh),
        "buy": aim.buy,
        "sell": aim.sell,
        "request_kw": np.column_stack(wanted_range_kw(operation, objective)).round(3) + 0.0,
    }
    if system.has_battery:
        columns["keep_kwh"], columns["fill_kwh"] = map(_rounded, follow_levels_kwh(aim, system))
    rows = zip(
        spans,
        _records(columns),
        _records(
            {name: _rounded(getattr(forecast, name)) for name in ("pv_per_kw", "demand_kw", "demand_kvar")}
        ),
        _records({"pv_per_kw": _rounded(forecast.pv_box), "demand_kw": _rounded(forecast.demand_box)}),
        _records({name: _rounded(getattr(operation, name)) for name in RULES}),
        np.zeros(len(spans), dtype=bool) if guessed is None else guessed,
        strict=True,
    )
    intervals = tuple(
        PlanInterval.model_validate(
            {"start": span.start, "end": span.end, "forecast": expected, "box": box, "policy": policy}
            | values
            | ({"request_kw": None} if guess else {})
        )
        for span, values, expected, box, policy, guess in rows
    )
    return Plan(
        site=site,
        made_at=spans[0].start,
        pv_kw=system.pv_kw,
        initial_kwh=system.starting_kwh,
        reserve_kwh=system.floor_kwh,
        expected_cost=float(operation.expected_cost.sum()),
        notes=tuple(notes),
        intervals=intervals,
    )


def _softening(operation: Operation) -> tuple[Flags, list[str]]:
    """Where a limit gave way, and a sentence on each kind."""
    system, shortfall_kva = operation.system, operation.shortfall_kva
    softened, notes = shortfall_kva > 0, []
    if softened.any():
        notes.append(
            f"In {softened.sum()} of {len(softened)} intervals the devices cannot hold the envelope "
            f"throughout the forecast's box. The worst case is {shortfall_kva.max():.2f} kVA outside."
        )
    if not system.has_battery:
        return softened, notes
    lowest_kwh, highest_kwh = operation.stored_range_kwh
    outside = (lowest_kwh < system.floor_kwh - _NEGLIGIBLE_KWH) | (
        highest_kwh > system.battery_kwh + _NEGLIGIBLE_KWH
    )
    if not system.floor_kwh <= system.starting_kwh <= system.battery_kwh:
        outside[0] = True
        notes.append(
            f"The charge starts at {system.starting_kwh:g} kWh, outside {system.floor_kwh:g} to "
            f"{system.battery_kwh:g} kWh. It is brought back as soon as the envelope allows."
        )
    if system.end_kwh is not None and lowest_kwh[-1] < system.end_kwh - _NEGLIGIBLE_KWH:
        outside[-1] = True
        notes.append(
            f"The end target of {system.end_kwh:g} kWh is out of reach: {lowest_kwh[-1]:.2f} kWh is sure."
        )
    return softened | outside, notes


def _rounded(values: Floats) -> Floats:
    return values.round(_DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.


def _records(columns: dict[str, Floats | Flags]) -> Iterator[dict[str, object]]:
    for row in zip(*(values.tolist() for values in columns.values()), strict=True):
        yield dict(zip(columns, row, strict=True))


def _split(envelope: Envelope) -> Iterator[Envelope]:
    """An envelope in pieces short enough for sun and prices to be steady in each."""
    if envelope.end - envelope.start <= _LONGEST:
        yield envelope
        return
    first, last = (
        envelope.start.timestamp() // HALF_HOUR_S + 1,
        math.ceil(envelope.end.timestamp() / HALF_HOUR_S),
    )
    cuts = (
        instant(step * HALF_HOUR_S) for step in range(int(first), min(last, int(first) + MAX_INTERVALS + 1))
    )
    for start, end in pairwise((envelope.start, *cuts, envelope.end)):
        yield envelope.model_copy(update={"start": start, "end": end})


def _covering(
    envelopes: Sequence[Envelope], start: datetime, end: datetime, fallback: Polygon
) -> Iterator[Envelope]:
    """Envelopes for the whole of a period, with `fallback` in the gaps."""
    for envelope in envelopes:
        if envelope.start > start:
            yield Envelope(start=start, end=envelope.start, vertices=fallback.vertices)
        yield envelope.model_copy(
            update={"start": max(start, envelope.start), "end": min(envelope.end, end + _LONGEST)}
        )
        start = envelope.end
    if start < end:
        yield Envelope(start=start, end=end, vertices=fallback.vertices)
