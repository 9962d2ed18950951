"""The measured homes, tariffs and envelopes that the planning benchmarks share."""

import sys
from functools import cache
from typing import NamedTuple

import numpy as np

from gridfence_edge.planning import Forecast, Horizon, System
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_edge.planning.sources import History
from gridfence_edge.planning.tariff import prices_over
from gridfence_edge.planning.timeline import Series, Timeline
from gridfence_shared.meters import read_table
from gridfence_shared.polygon import Polygon
from tests.support.reference import HAVE_REFERENCE, NO_REFERENCE, REFERENCE

SYSTEM = System(pv_kw=6.6, battery_kw=5, battery_kwh=10, initial_kwh=5)
TARIFFS = {
    "flat": {"buy": 0.30, "sell": 0.06},
    "time of use": {
        "buy": [
            {"price": 0.52, "hours": "14:00-20:00", "days": "weekdays"},
            {"price": 0.16, "hours": "22:00-07:00"},
            {"price": 0.27},
        ],
        "sell": 0.06,
    },
}


@cache
def profiles():
    """The tables of demand and of sun."""
    if not HAVE_REFERENCE:
        sys.exit(NO_REFERENCE)
    return [
        read_table(REFERENCE / "data/profiles" / name) for name in ("demand_kw.csv.gz", "pv_per_kw.csv.gz")
    ]


def history(home):
    demand, sun = (Series.of(table, table.values[:, home]) for table in profiles())
    return History(demand_kw=demand, pv_per_kw=sun)


def site(tariff="time of use", **sections):
    table = {"site": "home", "timezone": "Australia/Sydney", "tariff": TARIFFS[tariff], **sections}
    return PlanningSettings.model_validate(table)


class Room(NamedTuple):
    """Export room goes from 5 kW to `noon_kw` at midday. Each kvar absorbed, up to 2, adds 0.3 kW."""

    noon_kw: float = 1.5
    import_kw: float = 14.0

    def at(self, instant_s):
        hour = (instant_s / 3600 + 10) % 24
        export_kw = round(5 + (self.noon_kw - 5) * max(np.cos((hour - 12) / 12 * np.pi), 0) ** 0.5, 1)
        right = [(export_kw + 0.6, -5), (export_kw + 0.6, -2), (export_kw - 0.9, 3)]
        return Polygon.hull([*right, (-self.import_kw, 3), (-self.import_kw, -5)])


def measured(home, timeline, settings, uncertainty=0.0, room=None):
    """What came, as a horizon."""
    past = history(home)
    demand_kw = past.demand_kw.means(timeline)
    kvar = demand_kw * settings.forecast.kvar_per_kw
    forecast = Forecast.around(past.pv_per_kw.means(timeline), demand_kw, kvar, uncertainty)
    prices = prices_over(timeline, settings)
    return Horizon.of(
        timeline.hours,
        forecast,
        prices.buy,
        prices.sell,
        [(room or Room()).at(t) for t in timeline.middles_s],
    )


def days_from(day, count, step_s=1800):
    """`count` days from midnight of the data's day number `day`."""
    return Timeline.regular(profiles()[0].start.timestamp() + day * 86_400, step_s, count * 86_400 // step_s)
