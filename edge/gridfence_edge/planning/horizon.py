"""What a site faces in each interval, as arrays: the forecast and its box, prices, and envelopes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from gridfence_edge.planning.program import Flags, Floats, Indices
from gridfence_edge.planning.settings import Objective
from gridfence_shared.polygon import Polygon

NO_LIMIT = (0.0, 0.0, 1.0)
"""A half-plane that holds every point, for padding."""
_FAR_KVA = 1e6


@dataclass(frozen=True, eq=False)
class Forecast:
    """Expected values, and the box of deviations from them: a row of (lower, upper) for each interval."""

    pv_per_kw: Floats
    demand_kw: Floats
    demand_kvar: Floats
    pv_box: Floats
    demand_box: Floats

    @classmethod
    def around(
        cls, pv_per_kw: Floats, demand_kw: Floats, demand_kvar: Floats | None = None, uncertainty: float = 0.0
    ) -> Self:
        """These values, each give or take the share `uncertainty` of itself."""
        sun, demand = np.maximum(pv_per_kw, 0.0), np.asarray(demand_kw, dtype=float)
        shares = (-min(uncertainty, 1.0), uncertainty)
        reactive = np.zeros(len(demand)) if demand_kvar is None else demand_kvar
        return cls(sun, demand, reactive, np.outer(sun, shares), np.outer(np.abs(demand), shares))

    @property
    def pv_bounds(self) -> Floats:
        return self.pv_per_kw[:, None] + self.pv_box

    @property
    def demand_bounds_kw(self) -> Floats:
        return self.demand_kw[:, None] + self.demand_box

    def __getitem__(self, rows: Indices | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Horizon:
    hours: Floats
    forecast: Forecast
    buy: Floats
    sell: Floats
    planes: Floats
    """Intervals x rows x (p, q, bound): each envelope, as half-planes with unit normals."""

    @classmethod
    def of(
        cls,
        hours: Floats | float,
        forecast: Forecast,
        buy: Floats | float,
        sell: Floats | float,
        polygons: Sequence[Polygon | None] | None = None,
    ) -> Self:
        """A horizon in which single numbers stand for every interval, and None for no envelope."""
        count = len(forecast.demand_kw)
        planes = np.zeros((count, 0, 3)) if polygons is None else half_planes(polygons)
        if len(planes) != count:
            raise ValueError(f"there are {len(planes)} polygons for {count} intervals")
        zeros = np.zeros(count)
        return cls(zeros + hours, forecast, zeros + buy, zeros + sell, planes)

    def __len__(self) -> int:
        return len(self.hours)

    def __getitem__(self, rows: Indices | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def price_scale(self) -> float:
        """A price that no kWh can beat, from which penalties and tie-breaks take their size."""
        return float(max(np.abs(self.buy).max(), np.abs(self.sell).max())) or 1.0

    def under(self, objective: Objective) -> Self:
        """Throughput (30) is cost (29) with every kWh, bought or sold, at a price of one."""
        return self if objective == "cost" else replace(self, buy=np.ones(len(self)), sell=np.ones(len(self)))

    def certain(self) -> Self:
        """This horizon with no box."""
        nothing = np.zeros((len(self), 2))
        return replace(self, forecast=replace(self.forecast, pv_box=nothing, demand_box=nothing))

    def unlimited(self) -> Self:
        return replace(self, planes=self.planes[:, :0])

    def with_export_limit(self, limit_kw: float, where: Flags | bool = True) -> Self:
        rows = np.where(np.broadcast_to(where, len(self))[:, None], (1.0, 0.0, limit_kw), NO_LIMIT)
        return replace(self, planes=np.concatenate((self.planes, rows[:, None]), axis=1))

    def excess_kva(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        """How far one point in each interval lies beyond the worst side of its envelope."""
        p, q, bound = np.moveaxis(self.planes, 2, 0)
        excess: Floats = (p * p_kw[:, None] + q * q_kvar[:, None] - bound).max(axis=1, initial=0.0)
        return excess

    def p_range_kw(self, q_kvar: Floats) -> tuple[Floats, Floats]:
        """The least and most real power that each envelope allows at a reactive power."""
        p, q, bound = np.moveaxis(self.planes, 2, 0)
        limits = (bound - q * q_kvar[:, None]) / np.where(np.abs(p) > 1e-9, p, 1.0)
        least = limits.max(axis=1, where=p < -1e-9, initial=-np.inf)
        return least, limits.min(axis=1, where=p > 1e-9, initial=np.inf)

    def bill(self, p_kw: Floats) -> Floats:
        """What each interval costs at this connection-point power (29c)."""
        return -self.hours * p_kw * np.where(p_kw > 0, self.sell, self.buy)


def export_only(limit_kw: float) -> Polygon:
    """An envelope that limits nothing but export."""
    return Polygon.box(-_FAR_KVA, limit_kw, -_FAR_KVA, _FAR_KVA)


def half_planes(polygons: Sequence[Polygon | None]) -> Floats:
    distinct = {polygon: index for index, polygon in enumerate(dict.fromkeys(polygons))}
    sides = [polygon.half_planes() if polygon else [] for polygon in distinct]
    planes = np.tile(NO_LIMIT, (len(sides), max(map(len, sides), default=0), 1))
    for index, rows in enumerate(sides):
        planes[index, : len(rows)] = np.reshape(rows, (-1, 3))
    return planes[[distinct[polygon] for polygon in polygons]]
