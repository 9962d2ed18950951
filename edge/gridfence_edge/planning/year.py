"""A site's files and envelopes, laid out as the year on which its equipment is sized."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from gridfence_edge.planning.horizon import Forecast, Horizon, export_only
from gridfence_edge.planning.program import Floats, Indices
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_edge.planning.sources import History, read_history
from gridfence_edge.planning.sun import AVERAGE_DAY_SHARE, clear_day, clear_sky, location_of
from gridfence_edge.planning.tariff import prices_over
from gridfence_edge.planning.timeline import DAY_S, HALF_HOUR_S, Series, Timeline, instant, repeated_over
from gridfence_edge.planning.typical import DAYS_PER_YEAR
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Schedule
from gridfence_shared.meters import Table
from gridfence_shared.polygon import Polygon

_HOUR_S = 3600
_NEARLY_A_YEAR_DAYS = 350
_SEASONLESS_DAYS = 31
"""A schedule no longer than this says nothing of the seasons, and is simply repeated."""


@dataclass(frozen=True, eq=False)
class Year:
    timeline: Timeline
    horizon: Horizon
    notes: tuple[str, ...]


def year_of(
    settings: PlanningSettings, schedule: Schedule | None = None, fallback_export_kw: float = 0.0
) -> Year:
    """The last year of the site's history, or the whole days of a shorter one."""
    history = read_history(settings, keep_estimates=True)
    if history.demand_kw is None or settings.history.demand is None:
        raise InputError(f"site {settings.site}", "sizing needs history.demand", "Name a meter file there.")
    timeline, notes = _whole_days(history.demand_kw, settings.history.demand), list(history.notes)
    if (days := round(timeline.hours.sum() / 24)) < _NEARLY_A_YEAR_DAYS:
        notes.append(
            f"The history has only {days} days. They are scaled to a year, so other seasons are not seen."
        )
    demand_kw, sun = history.demand_kw.means(timeline), _sun(settings, history, timeline, notes)
    forecast = Forecast.around(
        sun, demand_kw, demand_kw * settings.forecast.kvar_per_kw, settings.sizing.uncertainty
    )
    prices = prices_over(timeline, settings)
    polygons = None if schedule is None else _polygons(schedule, timeline, fallback_export_kw, notes)
    horizon = Horizon.of(timeline.hours, forecast, prices.buy, prices.sell, polygons)
    if settings.sizing.export_limit_kw is not None:
        horizon = horizon.with_export_limit(settings.sizing.export_limit_kw)
    return Year(timeline, horizon, (*notes, *prices.notes))


def _whole_days(demand: Series, path: Path) -> Timeline:
    days = int((demand.end_s - demand.start_s) // DAY_S)
    if demand.step_s > _HOUR_S:
        cause = (
            f"its readings are {demand.step_s / _HOUR_S:g} hours apart, and sizing must see the time of day"
        )
        raise InputError(path, cause, "Use a file with a reading at least every hour.")
    if not days:
        raise InputError(path, "it covers less than a day", "Use a longer file: a year is best.")
    step_s = HALF_HOUR_S if demand.step_s <= HALF_HOUR_S else _HOUR_S
    if days > DAYS_PER_YEAR + 1:
        return Timeline.regular(demand.end_s - DAYS_PER_YEAR * DAY_S, step_s, DAYS_PER_YEAR * DAY_S // step_s)
    return Timeline.regular(demand.start_s, step_s, days * DAY_S // step_s)


def _sun(settings: PlanningSettings, history: History, timeline: Timeline, notes: list[str]) -> Floats:
    middles_s = timeline.middles_s
    if history.pv_per_kw is None:
        if (location := location_of(settings)) is None:
            mend = "Name a file as history.solar, or give the [location]."
            raise InputError(f"site {settings.site}", "sizing needs to know the sun", mend)
        notes.append(
            f"There is no solar history, so each day has the average sun at {location.latitude:.1f}, "
            f"{location.longitude:.1f}. With no dull days, the savings are likely to be overstated."
        )
        return AVERAGE_DAY_SHARE * clear_sky(location, middles_s)
    path = settings.history.solar or Path("history.solar")
    sun, stand_ins = _over(history.pv_per_kw, timeline, path)
    notes.extend(f"{path.name}: {note}" for note in stand_ins)
    if history.curtailed is None:
        return sun
    held = _over(history.curtailed, timeline, path)[0] > 0
    notes.append("Where output was curtailed, the sun is taken as halfway from that output to a clear sky.")
    return np.where(held, (sun + np.maximum(sun, clear_day(settings, middles_s))) / 2, sun)


def _over(series: Series, timeline: Timeline, path: Path) -> tuple[Floats, tuple[str, ...]]:
    """A series over the timeline, even if it was measured in another year."""
    values = series.values[:, None]
    table = Table(
        path, instant(series.start_s), timedelta(seconds=series.step_s), ("",), values, np.isnan(values)
    )
    window = repeated_over(table, timeline)
    return Series.of(window, window.column()).means(timeline), window.notes


def _polygons(
    schedule: Schedule, timeline: Timeline, fallback_export_kw: float, notes: list[str]
) -> list[Polygon]:
    limit_kw = fallback_export_kw if schedule.fallback_export_kw is None else schedule.fallback_export_kw
    chosen = np.full(len(timeline.starts_s), -1)
    if schedule.envelopes:
        spans = Timeline.of(schedule.envelopes)
        chosen = _like_envelopes(spans, timeline)
        if (chosen != _covering(spans, timeline.middles_s)).any():
            notes.append(
                "Where the history has no envelope, one from the same time on another day stands in."
            )
    if (bare := (chosen < 0).mean()) > 0:
        notes.append(
            f"{bare:.0%} of each day has no envelope, so the fallback limit of {limit_kw:g} kW applies."
        )
    polygons = [*(envelope.polygon for envelope in schedule.envelopes), export_only(limit_kw)]
    return [polygons[index] for index in chosen.tolist()]


def _covering(spans: Timeline, instants_s: Floats) -> Indices:
    """The span that holds each instant, or -1."""
    index = np.searchsorted(spans.starts_s, instants_s, side="right") - 1
    return np.where(instants_s < spans.ends_s[index], index, -1)


def _like_envelopes(spans: Timeline, timeline: Timeline) -> Indices:
    """For each interval its own envelope, or else one at that time of day and in the nearest season."""
    middles_s = timeline.middles_s.reshape(-1, round(24 / timeline.hours[0]))
    chosen = _covering(spans, middles_s)
    days = np.arange(len(middles_s))
    first, last = ((edge_s - middles_s[0, 0]) // DAY_S for edge_s in (spans.starts_s[0], spans.ends_s[-1]))
    candidates = np.arange(max(first - 1, last - 10 * DAYS_PER_YEAR), last + 2)
    for slot, time_s in enumerate(middles_s[0]):
        found = _covering(spans, time_s + candidates * DAY_S)
        covered, found = candidates[found >= 0], found[found >= 0]
        if not len(found):
            continue
        if last - first <= _SEASONLESS_DAYS:
            like = days % len(found)
        else:
            like = np.abs((days[:, None] - covered + 182.625) % 365.25 - 182.625).argmin(axis=1)
        chosen[:, slot] = np.where(chosen[:, slot] < 0, found[like], chosen[:, slot])
    return chosen.ravel()
