"""A power converter with PV, a battery or both behind one AC rating. Export and discharge are positive."""

import math
from dataclasses import dataclass
from itertools import pairwise

from gridfence_simulators.devices.response import first_time, follow
from gridfence_simulators.devices.specs import BatterySpec, InverterSpec

_HOUR_S = 3600


@dataclass(frozen=True, slots=True)
class Orders:
    """What the registers ask of a converter."""

    limit_kw: float = math.inf
    ac_kw: float | None = None
    battery_low_kw: float = -math.inf
    battery_high_kw: float = math.inf
    grid_charging: bool = True
    q_kvar: float | None = None  # None leaves it to the converter's own curve.
    kvar_per_kw: float = 0.0  # A fixed power factor.
    q_first: bool = True  # Which gives way at the apparent power rating.


@dataclass(eq=False)
class Surroundings:
    """What the devices of one home share."""

    sun: float
    load_kw: float
    load_kvar: float
    volts: float

    @property
    def terminal_volts(self) -> float:
        return self.volts


class Converter:
    def __init__(self, spec: InverterSpec | BatterySpec, surroundings: Surroundings) -> None:
        self.spec = spec
        self.storage = spec.storage
        self.rated_kva = spec.rated_kva or spec.rated_kw
        self.max_kvar = min(0.6 * self.rated_kva if spec.max_kvar is None else spec.max_kvar, self.rated_kva)
        self.array_kw = 0.0
        if isinstance(spec, InverterSpec):
            self.array_kw = spec.rated_kw if spec.pv_kw is None else spec.pv_kw
        self.orders = Orders()
        self.switched_off = False
        self.charge_cap_kw = math.inf
        self.pv_kw = self.battery_kw = self.q_kvar = 0.0
        self.stored_kwh = self.storage.soc * self.storage.capacity_kwh if self.storage else 0.0
        self.ac_kwh = self.kvarh = self.pv_kwh = self.curtailed_kwh = 0.0  # Totals so far, with their signs.
        self._surroundings = surroundings
        self._ramp = spec.ramp_kw_per_s or math.inf

    @property
    def p_kw(self) -> float:
        return self.pv_kw + self.battery_kw

    @property
    def limit_kw(self) -> float:
        return min(self.orders.limit_kw, self.spec.rated_kw)

    @property
    def available_kw(self) -> float:
        """What the PV could give now, with no limit but the hardware's."""
        intake_kw = self.spec.rated_kw + (self.storage.power_kw if self.storage and not self.is_full else 0.0)
        return 0.0 if self.switched_off else min(self._surroundings.sun * self.array_kw, intake_kw)

    @property
    def asleep(self) -> bool:
        return self.switched_off or (self.storage is None and self.available_kw <= 0)

    @property
    def soc(self) -> float:
        return self.stored_kwh / self.storage.capacity_kwh if self.storage else 0.0

    @property
    def is_full(self) -> bool:
        return self.soc >= 1

    def step(self, dt_s: float, shortfall_kw: float) -> None:
        """Run for `dt_s`. `shortfall_kw` is what a battery in self-use would have to supply."""
        lag_s = self.spec.lag_s
        while dt_s > 0:
            available_kw = self.available_kw
            pv_target, battery_target, q_target = self._targets(available_kw, shortfall_kw)
            if self.asleep:
                self.battery_kw = self.q_kvar = 0.0
            # A cloud or a full battery cuts the PV at once. Only commands have a lag.
            self.pv_kw = max(min(self.pv_kw, available_kw, self.spec.rated_kw - self.battery_kw), 0.0)
            ran_s, battery_kws = self._run_battery(battery_target, dt_s) if self.storage else (dt_s, 0.0)
            self.pv_kw, pv_kws = follow(self.pv_kw, pv_target, ran_s, lag_s, self._ramp)
            self.q_kvar, kvars = follow(self.q_kvar, q_target, ran_s, lag_s, self._ramp)
            self.ac_kwh += (pv_kws + battery_kws) / _HOUR_S
            self.pv_kwh += pv_kws / _HOUR_S
            self.kvarh += kvars / _HOUR_S
            self.curtailed_kwh += (available_kw * ran_s - pv_kws) / _HOUR_S
            dt_s -= ran_s

    def _targets(self, available_kw: float, shortfall_kw: float) -> tuple[float, float, float]:
        if self.asleep:
            return 0.0, 0.0, 0.0
        orders = self.orders
        q_kvar = self._own_kvar() if orders.q_kvar is None else orders.q_kvar
        q_kvar = _clip(q_kvar, -self.max_kvar, self.max_kvar)
        room_kw = math.sqrt(self.rated_kva**2 - q_kvar**2) if orders.q_first else self.rated_kva
        room_kw = min(room_kw / math.hypot(1, orders.kvar_per_kw), self.spec.rated_kw)
        top_kw = min(room_kw, orders.limit_kw)
        battery_kw = _clip(self._battery_wish_kw(available_kw, shortfall_kw), -room_kw - available_kw, top_kw)
        if orders.ac_kw is not None:
            top_kw = min(top_kw, orders.ac_kw)
        pv_kw = _clip(top_kw - battery_kw, 0.0, available_kw)
        p_kw = pv_kw + battery_kw
        spare_kvar = min(math.sqrt(max(self.rated_kva**2 - p_kw**2, 0.0)), self.max_kvar)
        return pv_kw, battery_kw, _clip(q_kvar + orders.kvar_per_kw * abs(p_kw), -spare_kvar, spare_kvar)

    def _own_kvar(self) -> float:
        if not (curve := self.spec.volt_var) or self.orders.kvar_per_kw:
            return 0.0
        volts = _clip(self._surroundings.terminal_volts, curve[0][0], curve[-1][0])
        (low_volts, low), (high_volts, high) = next(pair for pair in pairwise(curve) if volts <= pair[1][0])
        return self.rated_kva * (low + (high - low) * (volts - low_volts) / (high_volts - low_volts))

    def _battery_wish_kw(self, available_kw: float, shortfall_kw: float) -> float:
        storage, orders = self.storage, self.orders
        if storage is None:
            return 0.0
        if orders.ac_kw is not None:
            wish_kw = orders.ac_kw - available_kw
        else:
            wish_kw = _clip(shortfall_kw * storage.self_use, orders.battery_low_kw, orders.battery_high_kw)
        surplus_kw = available_kw if self.array_kw else max(-shortfall_kw, 0.0)
        charge_kw = min(
            storage.power_kw, self.charge_cap_kw, math.inf if orders.grid_charging else surplus_kw
        )
        return _clip(
            wish_kw, 0.0 if self.is_full else -charge_kw, storage.power_kw if self.stored_kwh > 0 else 0.0
        )

    def _run_battery(self, target_kw: float, dt_s: float) -> tuple[float, float]:
        """Run until the power changes sign or the battery fills or empties. Gives the time and the kWs."""
        assert self.storage is not None
        start_kw, capacity_kwh, efficiency = (
            self.battery_kw,
            self.storage.capacity_kwh,
            self.storage.efficiency,
        )

        def after(elapsed_s: float) -> tuple[float, float]:
            return follow(start_kw, target_kw, elapsed_s, self.spec.lag_s, self._ramp)

        def stored_kwh(kws: float) -> float:
            return self.stored_kwh - kws / _HOUR_S * (1 / efficiency if kws > 0 else efficiency)

        def must_stop(end_kw: float, kws: float) -> bool:
            return end_kw * start_kw < 0 or not 0 <= stored_kwh(kws) <= capacity_kwh

        end_kw, kws = after(dt_s)
        if must_stop(end_kw, kws):
            dt_s = first_time(lambda elapsed_s: must_stop(*after(elapsed_s)), dt_s)
            end_kw, kws = 0.0, after(dt_s)[1]
        self.battery_kw, self.stored_kwh = end_kw, _clip(stored_kwh(kws), 0.0, capacity_kwh)
        return dt_s, kws


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)
