"""A tariff's prices over any intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np

from gridfence_edge.planning.program import Floats
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_edge.planning.sources import named_notes, read
from gridfence_edge.planning.tariff_settings import Period, Price, PriceFile, Tariff
from gridfence_edge.planning.timeline import DAY_S, Series, Timeline, iso_weekday, local_s, repeated_over
from gridfence_shared.meters import read_table

SELF_CONSUMPTION = Tariff(buy=0.30, sell=0.05)
"""Stands in for a missing tariff. Any such pair of flat prices leads to the same plan."""


@dataclass(frozen=True, eq=False)
class Prices:
    """Mean prices per kWh over each interval. `sell` is net of any export charge."""

    buy: Floats
    sell: Floats
    notes: tuple[str, ...]


def prices_over(timeline: Timeline, settings: PlanningSettings) -> Prices:
    zone = settings.zone if settings.timezone else None
    if settings.tariff is not None:
        return tariff_prices(timeline, settings.tariff, zone)
    note = "There is no tariff, so the aim is to use the site's own solar first."
    return replace(tariff_prices(timeline, SELF_CONSUMPTION, zone), notes=(note,))


def tariff_prices(timeline: Timeline, tariff: Tariff, zone: tzinfo | None) -> Prices:
    """`zone` is the clock of time-of-use periods and, if it has a name, of files whose stamps give none."""
    notes: list[str] = []

    def values(key: str, price: Price) -> Floats:
        if isinstance(price, PriceFile):
            table = read(read_table, price.file, price, f"tariff.{key}.", timezone=getattr(zone, "key", None))
            window = repeated_over(table, timeline)
            notes.extend(named_notes(window))
            return Series.of(window, window.column()).means(timeline) * price.scale + price.add
        if isinstance(price, tuple):
            return np.asarray(period_prices(price, timeline.ticks_s, zone or UTC).mean(axis=1))
        return np.full(len(timeline.starts_s), price)

    buy = values("buy", tariff.buy)
    sell = values("sell", tariff.sell) - values("export_charge", tariff.export_charge)
    # Rounding leaves equal prices exactly equal, whatever they were averaged over.
    return Prices(buy.round(10), sell.round(10), tuple(dict.fromkeys(notes)))


def period_prices(periods: Sequence[Period], instants_s: Floats, zone: tzinfo) -> Floats:
    """The price of the first period that covers each instant, by the local clock."""
    clock_s = local_s(instants_s, zone)
    minute, day = clock_s % DAY_S / 60, iso_weekday(clock_s)
    month = clock_s.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    covered = [
        np.any([(start <= minute) & (minute < end) for start, end in period.spans_minutes], axis=0)
        & np.isin(day, period.days)
        & np.isin(month, period.months)
        for period in periods
    ]
    return np.select(covered, [period.price for period in periods])
