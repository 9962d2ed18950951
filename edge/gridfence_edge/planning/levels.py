"""The levels of stored energy at which a battery should stop following the meter.

A stored kWh has a worth, which falls as the battery fills. For any given worth, each interval has an obvious
best use of the battery, so the level at which a kWh has that worth follows from the next interval's by
adding that use. This is the exact dynamic programme for a certain forecast. Here the use is averaged over
the samples. That goes for holding an import cap too: saving up for the worst corner of every interval would
keep the battery full and idle.
"""

import numpy as np

from gridfence_edge.planning.day import stored_energy_value
from gridfence_edge.planning.horizon import Horizon
from gridfence_edge.planning.program import Floats
from gridfence_edge.planning.settings import System
from gridfence_edge.planning.uncertainty import sample_grid


def follow_levels_kwh(horizon: Horizon, system: System) -> tuple[Floats, Floats]:
    """For each interval, the energy to keep from covering an import, and to fill up to from an export."""
    count, efficiency = len(horizon), system.efficiency
    nudge = 1e-6 * horizon.price_scale  # In a tie, use the battery now: later is less certain.
    covering = (horizon.buy - system.wear_per_kwh) * efficiency + nudge
    storing = np.maximum(horizon.sell, 0.0) / efficiency - nudge
    worths, which = np.unique(np.concatenate((covering, storing)), return_inverse=True)
    levels_kwh = np.where(
        stored_energy_value(horizon, system) > worths, system.battery_kwh, system.end_kwh or 0.0
    )
    keep_kwh, fill_kwh = np.zeros(count), np.zeros(count)
    for step, use_kwh in reversed(list(enumerate(_use_kwh(horizon, system, worths)))):
        levels_kwh = np.clip(levels_kwh, system.floor_kwh, system.battery_kwh)
        keep_kwh[step], fill_kwh[step] = levels_kwh[which[step]], levels_kwh[which[count + step]]
        levels_kwh += use_kwh
    return keep_kwh, fill_kwh


def _use_kwh(horizon: Horizon, system: System, worths: Floats) -> Floats:
    """Intervals x worths: the energy best taken from the battery, if a stored kWh has that worth."""
    forecast, efficiency, rating_kw = horizon.forecast, system.efficiency, system.battery_kw
    pv, demand, weights = sample_grid(forecast)
    sun_kw = np.minimum((forecast.pv_per_kw[:, None] + pv) * system.pv_kw, system.pv_kva)
    surplus_kw = sun_kw - forecast.demand_kw[:, None] - demand
    least_kw, most_kw = (limit[:, None] for limit in horizon.p_range_kw(-forecast.demand_kvar))

    def mean(power_kw: Floats) -> Floats:
        return np.asarray((np.clip(power_kw, 0.0, rating_kw) * weights).sum(axis=1, keepdims=True))

    buy, sell = horizon.buy[:, None], horizon.sell[:, None]
    spent, stored = worths / efficiency + system.wear_per_kwh, worths * efficiency
    discharge_kw = np.select([sell > spent, buy > spent], [mean(most_kw - surplus_kw), mean(-surplus_kw)])
    charge_kw = np.select(
        [stored > buy, stored > np.maximum(sell, 0.0), stored > 0],
        [mean(surplus_kw - least_kw), mean(surplus_kw), mean(surplus_kw - most_kw)],
    )
    net_kw = np.maximum(discharge_kw, mean(least_kw - surplus_kw)) - charge_kw
    return np.asarray(np.where(net_kw > 0, net_kw / efficiency, net_kw * efficiency) * horizon.hours[:, None])
