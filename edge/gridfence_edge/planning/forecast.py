"""A forecast and its box from the best that a site has: an outside file, its history, or typical values."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridfence_edge.planning.horizon import Forecast
from gridfence_edge.planning.profiles import band, demand_band, sun_band, unknown
from gridfence_edge.planning.program import Flags, Floats
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_edge.planning.sources import MAX_PV_PER_KW, History, named_notes, read
from gridfence_edge.planning.sun import AVERAGE_DAY_SHARE, clear_day, clear_sky, location_of
from gridfence_edge.planning.timeline import DAY_S, Series, Timeline, local_s
from gridfence_shared.errors import InputError
from gridfence_shared.meters import Table, read_table

_FILE_SPREAD = {"pv_per_kw": (0.7, 1.2), "demand_kw": (0.5, 2.0), "demand_kvar": (1.0, 1.0)}
"""The bounds, as multiples of the forecast, for a file that gives none."""

_TYPICAL_DAY = ((0, 4, 7.5, 11, 15, 19, 24), (0.8, 0.6, 1.1, 0.85, 0.95, 1.6, 0.8))
"""Hours of the clock, and a household's demand then as a multiple of its mean."""


@dataclass(frozen=True, eq=False)
class Outlook:
    forecast: Forecast
    guessed: Flags
    """Where nothing was known of this site's demand."""
    notes: tuple[str, ...]


def outlook(
    timeline: Timeline, settings: PlanningSettings, histories: Sequence[History], *, sun: bool = True
) -> Outlook:
    """The forecast over `timeline`, from nothing measured after its start. Earlier `histories` are preferred.

    `sun` is false for a site with no panels.
    """
    ticks_s, now_s, options = timeline.ticks_s, float(timeline.starts_s[0]), settings.forecast
    notes: list[str] = []
    table = _outside_table(settings, notes)

    def learnt(series: Series) -> Floats:
        return demand_band(series, now_s, ticks_s, settings.zone, options.days, options.coverage)

    def sun_bands() -> Iterator[Floats]:
        ceiling = partial(clear_day, settings)
        for each in histories:
            if each.pv_per_kw is not None:
                yield sun_band(
                    each.pv_per_kw, each.curtailed, ceiling, now_s, ticks_s, options.days, options.coverage
                )

    demand = _best(
        _outside(table, "demand_kw", ticks_s), (learnt(h.demand_kw) for h in histories if h.demand_kw)
    )
    reactive = _best(
        _outside(table, "demand_kvar", ticks_s), (learnt(h.demand_kvar) for h in histories if h.demand_kvar)
    )
    pv = _best(_outside(table, "pv_per_kw", ticks_s), sun_bands())
    guessed = np.asarray(np.isnan(demand).any(axis=(1, 2)))
    demand = _or_else(demand, lambda: _typical_demand(settings, ticks_s), notes)
    pv = _or_else(pv, lambda: _typical_sun(settings, ticks_s), notes) if sun else np.nan_to_num(pv)
    reactive = np.where(np.isnan(reactive), demand * options.kvar_per_kw, reactive)
    pv, demand, reactive = (
        values.mean(axis=1) for values in (np.clip(pv, 0.0, MAX_PV_PER_KW), demand, reactive)
    )
    # A box thinner than a watt is noise, and a coverage of zero asks for none.
    pv_box, demand_box = (
        (each[:, 1:] - each[:, :1]).round(6) * (options.coverage > 0) for each in (pv, demand)
    )
    pv_box[:, 0] = np.maximum(pv_box[:, 0], -pv[:, 0])
    return Outlook(
        Forecast(pv[:, 0], demand[:, 0], reactive[:, 0], pv_box, demand_box), guessed, tuple(notes)
    )


def _best(first: Floats, others: Iterable[Floats]) -> Floats:
    """Each instant's band from the first source that has one. Later sources are computed only if needed."""
    sources = iter(others)
    while np.isnan(first).any() and (other := next(sources, None)) is not None:
        first = np.where(np.isnan(first).any(axis=-1, keepdims=True), other, first)
    return first


def _or_else(known: Floats, stand_in: Callable[[], tuple[Floats, str]], notes: list[str]) -> Floats:
    missing = np.isnan(known).any(axis=-1)
    if not missing.any():
        return known
    values, note = stand_in()
    notes.append(
        note if missing.all() else f"For {missing.mean():.0%} of the plan: {note[0].lower()}{note[1:]}"
    )
    return _best(known, [values])


def _outside_table(settings: PlanningSettings, notes: list[str]) -> Table | None:
    options = settings.forecast
    if options.file is None:
        return None
    table = read(read_table, options.file, options.format, "forecast.format.", timezone=settings.timezone)
    names = tuple("_".join(re.findall("[a-z0-9]+", column.lower())) for column in table.columns)
    if not {"pv_per_kw", "demand_kw"} & set(names):
        cause = f"it has neither a pv_per_kw nor a demand_kw column, only {', '.join(table.columns[:5])}"
        raise InputError(options.file, cause, "Rename its columns.")
    notes.extend(named_notes(table))
    if unused := [name for name in names if re.sub("_(low|high)$", "", name) not in _FILE_SPREAD]:
        notes.append(f"{table.path.name}: These columns are not used: {', '.join(unused)}.")
    return replace(table, columns=names)


def _outside(table: Table | None, name: str, ticks_s: Floats) -> Floats:
    if table is None or name not in table.columns:
        return unknown(ticks_s)
    expected = table.column(name)
    if name == "pv_per_kw" and expected.max() > MAX_PV_PER_KW:
        raise InputError(
            table.path, f"pv_per_kw reaches {expected.max():g}", "Divide it by the array's size in kW."
        )
    low, high = (
        table.column(f"{name}_{side}")
        if f"{name}_{side}" in table.columns
        else expected + (share - 1) * np.abs(expected)
        for side, share in zip(("low", "high"), _FILE_SPREAD[name], strict=True)
    )
    return band(*(Series.of(table, values).at(ticks_s) for values in (expected, low, high)))


def _typical_demand(settings: PlanningSettings, ticks_s: Floats) -> tuple[Floats, str]:
    mean_kw = settings.forecast.typical_demand_kw
    expected = mean_kw * np.interp(local_s(ticks_s, settings.zone) % DAY_S / 3600, *_TYPICAL_DAY)
    note = f"There is no history of demand before the plan's start, so a mean of {mean_kw:g} kW is guessed."
    return band(expected, 0.1 * expected, 3.5 * expected), note


def _typical_sun(settings: PlanningSettings, ticks_s: Floats) -> tuple[Floats, str]:
    lack = "There is no history of sun before the plan's start"
    if (location := location_of(settings)) is None:
        anything = np.broadcast_to((0.15, 0.0, 1.0), (*ticks_s.shape, 3))
        return anything, f"{lack} and no [location], so the plan allows for any sun at any hour."
    clear = clear_sky(location, ticks_s)
    place = f"{location.latitude:.1f}, {location.longitude:.1f}"
    return band(
        AVERAGE_DAY_SHARE * clear, 0 * clear, clear
    ), f"{lack}, so it is anything up to a clear sky at {place}."
