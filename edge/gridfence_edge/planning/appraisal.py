"""The best equipment for a site, and what a year with it comes to."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.model import Calendar
from gridfence_edge.planning.operation import Operation
from gridfence_edge.planning.program import Floats
from gridfence_edge.planning.settings import PlanningSettings, System
from gridfence_edge.planning.sizing import Brief, Sizes, best_sizes, size_over
from gridfence_edge.planning.timeline import DAY_S, local_s
from gridfence_edge.planning.typical import DAYS_PER_YEAR, intervals_per_day, typical_days
from gridfence_edge.planning.year import Year, year_of
from gridfence_shared.errors import InputError
from gridfence_shared.messages import Schedule

_DAYS_PER_SOLVE = 61
"""A year is replayed in pieces, which keeps memory low. Each ends with the charge that it began with."""
_CURVE_POINTS = 7
_USUAL_KW_PER_KWH = 0.5


@dataclass(frozen=True)
class Totals:
    """A year of operation."""

    bill: float
    wear: float
    import_kwh: float
    export_kwh: float
    solar_kwh: float
    """What the panels could have given."""
    lost_to_envelope_kwh: float
    beyond_envelope_kvah: float
    """Demand beyond the envelope that the equipment did not offset."""


class MeanDay(NamedTuple):
    """Means over the year, for each time on the local clock."""

    hour: Floats
    demand_kw: Floats
    solar_kw: Floats
    curtailed_kw: Floats
    battery_kw: Floats
    p_kw: Floats


@dataclass(frozen=True, eq=False)
class Appraisal:
    site: str
    sizes: Sizes
    """What exists and what is bought, together."""
    existing: Sizes
    investment: float
    annual_investment: float
    before: Totals
    after: Totals
    mean_day: MeanDay
    notes: tuple[str, ...]
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """Annual cost against `pv_kw` and against `battery_kwh`, if they were asked for."""

    @property
    def annual_cost(self) -> float:
        return self.annual_investment + self.after.bill + self.after.wear

    @property
    def annual_saving(self) -> float:
        """In running costs, before the investment is counted."""
        return self.before.bill + self.before.wear - self.after.bill - self.after.wear

    @property
    def payback_years(self) -> float | None:
        return (
            self.investment / self.annual_saving if self.investment > 0 and self.annual_saving > 0 else None
        )

    def summary(self) -> dict[str, object]:
        """What `gridfence size --json` prints."""
        return {
            "format": 1,
            "site": self.site,
            **self.sizes._asdict(),
            "annual_cost": self.annual_cost,
            "existing": self.existing._asdict(),
            "investment": self.investment,
            "annual_investment": self.annual_investment,
            "payback_years": self.payback_years,
            "before": vars(self.before),
            "after": vars(self.after),
            "notes": list(self.notes),
        }


def size_site(
    settings: PlanningSettings,
    schedule: Schedule | None = None,
    *,
    fallback_export_kw: float = 0.0,
    curves: bool = False,
) -> Appraisal:
    """Size a site from its files. The fallback applies at times of day that `schedule` never covers."""
    if settings.costs is None or settings.tariff is None:
        missing = (
            "[tariff], with buy and sell" if settings.costs else "[costs], with pv_per_kw and battery_per_kwh"
        )
        raise InputError(
            f"site {settings.site}", f"sizing needs {missing}", "Add that section to the site file."
        )
    brief = Brief(settings.costs, settings.sizing, settings.system or System(), settings.planning.objective)
    return appraise(year_of(settings, schedule, fallback_export_kw), brief, settings, curves=curves)


def appraise(year: Year, brief: Brief, settings: PlanningSettings, *, curves: bool = False) -> Appraisal:
    # Rounding down keeps to the budget and the roof.
    rounded = np.floor(np.multiply(best_sizes(year.horizon, brief), 1000) + 0.01) / 1000
    sizes = Sizes(*np.maximum(rounded, brief.existing).tolist())
    standing = settings.tariff.daily_charge * DAYS_PER_YEAR if settings.tariff else 0.0
    pieces = list(_replay(year.horizon, brief, sizes))
    after = _totals(pieces, standing)
    before = (
        after
        if sizes == brief.existing
        else _totals(list(_replay(year.horizon, brief, brief.existing)), standing)
    )
    annual_investment = brief.annual_investment(sizes)
    return Appraisal(
        settings.site,
        sizes,
        brief.existing,
        brief.investment(sizes),
        annual_investment,
        before,
        after,
        _mean_day(pieces, year, settings),
        (*_limit_notes(year.horizon, brief, sizes), *year.notes),
        _curves(year.horizon, brief, sizes, annual_investment + after.bill + after.wear) if curves else {},
    )


def _replay(year: Horizon, brief: Brief, sizes: Sizes) -> Iterator[Operation]:
    """The best operation of these sizes on every measured day, with no box."""
    per_day = intervals_per_day(year)
    for first in range(0, len(year), _DAYS_PER_SOLVE * per_day):
        piece = year[first : first + _DAYS_PER_SOLVE * per_day].certain()
        yield size_over(piece, Calendar.loop(len(piece), per_day), brief, sizes)


def _totals(pieces: list[Operation], standing_charge: float) -> Totals:
    def flows(piece: Operation) -> Floats:
        horizon, system, p_kw = piece.horizon, piece.system, piece.p_kw[:, 0]
        sun_kw = horizon.forecast.pv_per_kw * system.pv_kw
        # Curtailment for a negative price, or at the inverter's rating, is not the envelope's doing.
        spilt_kw = piece.curtail_kw[:, 0] - np.maximum(sun_kw - system.pv_kva, 0.0)
        lost_kw = np.maximum(spilt_kw, 0.0) * (np.minimum(horizon.buy, horizon.sell) >= 0)
        powers = (np.maximum(-p_kw, 0), np.maximum(p_kw, 0), sun_kw, lost_kw, piece.shortfall_kva)
        wear = system.wear_per_kwh * piece.discharge_kw[:, 0]
        return np.array([horizon.bill(p_kw).sum(), *(np.array((wear, *powers)) @ horizon.hours)])

    scale = DAYS_PER_YEAR * 24 / sum(piece.horizon.hours.sum() for piece in pieces)
    bill, *rest = ((scale * np.sum([flows(piece) for piece in pieces], axis=0)).round(2) + 0.0).tolist()
    return Totals(bill + standing_charge, *rest)


def _mean_day(pieces: list[Operation], year: Year, settings: PlanningSettings) -> MeanDay:
    forecast, hours = year.horizon.forecast, float(year.horizon.hours[0])
    slots = (local_s(year.timeline.middles_s, settings.zone) % DAY_S / 3600 // hours).astype(np.intp)
    operated = np.hstack(
        [(p.curtail_kw[:, 0], p.discharge_kw[:, 0] - p.charge_kw[:, 0], p.p_kw[:, 0]) for p in pieces]
    )
    counts = np.maximum(np.bincount(slots), 1)
    series = (forecast.demand_kw, forecast.pv_per_kw * pieces[0].system.pv_kw, *operated)
    return MeanDay((np.arange(len(counts)) + 0.5) * hours, *(np.bincount(slots, x) / counts for x in series))


def _limit_notes(year: Horizon, brief: Brief, sizes: Sizes) -> Iterator[str]:
    limits = brief.limits(float(year.forecast.demand_kw.mean()))
    for name, size, limit, existing in zip(Sizes._fields, sizes, limits, brief.existing, strict=True):
        if getattr(brief.sizing, f"max_{name}") is None:
            if size >= 0.95 * limit and size > existing:
                yield f"{name} stops only at a default cap of {limit:g}. Set the real one: sizing.max_{name}."
        elif size >= limit - 2e-3 and limit > existing:
            yield f"The limit sizing.max_{name} is reached."
    if brief.sizing.budget and brief.investment(sizes) >= 0.995 * brief.sizing.budget:
        yield "The whole budget is spent."


def _curves(
    year: Horizon, brief: Brief, best: Sizes, best_cost: float
) -> dict[str, list[tuple[float, float]]]:
    """Each size varied alone. Typical days give the differences from the whole year's cost at `best`."""
    days, calendar = typical_days(year.certain(), brief.sizing.typical_days)
    existing, mean_kw = brief.existing, float(year.forecast.demand_kw.mean())
    added_kwh = best.battery_kwh - existing.battery_kwh
    kw_per_kwh = (best.battery_kw - existing.battery_kw) / added_kwh if added_kwh else _USUAL_KW_PER_KWH

    def cost(pv_kw: float, battery_kwh: float) -> float:
        sizes = Sizes(
            pv_kw, existing.battery_kw + kw_per_kwh * (battery_kwh - existing.battery_kwh), battery_kwh
        )
        running = size_over(days, calendar, brief, sizes).expected_cost @ calendar.weights
        return float(running) + brief.annual_investment(sizes)

    offset = best_cost - cost(best.pv_kw, best.battery_kwh)
    least_kwh = min(max(existing.battery_kwh, brief.system.reserve_kwh), best.battery_kwh)
    arrays_kw = _around(best.pv_kw, existing.pv_kw, 4 * mean_kw)
    batteries_kwh = _around(best.battery_kwh, least_kwh, 8 * mean_kw)
    return {
        "pv_kw": [(kw, offset + cost(kw, best.battery_kwh)) for kw in arrays_kw],
        "battery_kwh": [(kwh, offset + cost(best.pv_kw, kwh)) for kwh in batteries_kwh],
    }


def _around(size: float, least: float, usual: float) -> list[float]:
    """Sizes from `least` to as far again beyond `size`, or to a `usual` size beyond it if that is further."""
    return sorted({size, *np.linspace(least, size + max(size - least, usual), _CURVE_POINTS).tolist()})
