"""The inverters and batteries from cycle to cycle: what each can do, and which can be relied on."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from gridfence_edge.control.dispatch import phase_share
from gridfence_edge.control.estimate import HEADROOM, Demand, HiddenSun, Sun
from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.plant import Plant, Unit
from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.control.snapshot import Command, Snapshot, Wiring
from gridfence_edge.devices import BatteryReading, InverterReading
from gridfence_edge.policy import PlanInterval, Setpoints

_LAGGING = 0.02  # Of the rating.
_NO_KVAR = 1e-4
_SLOW_HOPE = 0.08  # Of the rating. At a slow cycle, a wrong guess about the sun stands for a long time.
_TAPER_S = 30.0
_REST_S = 120.0  # How long a device that disobeyed is left out, before it gets another chance.
_RETRIAL_S = 30.0


class Guidance(NamedTuple):
    """What the plan has to say about this instant."""

    interval: PlanInterval | None = None
    pv_kw: float = 0.0
    reserve_kwh: float = 0.0
    battery_kwh: float = 0.0
    """The site file's figure, for batteries that do not state their own."""


class Fleet:
    def __init__(self, wiring: Mapping[str, Wiring], settings: ControlSettings) -> None:
        self._wiring, self._cycle_s, self._is_slow = wiring, settings.cycle_s, settings.is_slow
        self._rest_s = max(_REST_S, 5 * settings.cycle_s)
        self._disobeyed_s: dict[tuple[str, str], float] = {}
        self.suns: dict[str, Sun] = {}
        self._hidden: dict[str, HiddenSun] = {}
        self.commands: Mapping[str, Command] = {}

    def update(self, snapshot: Snapshot, *, watch_sun: bool, q_reversed: bool) -> list[Fault]:
        """Take in this cycle's readings, and name the devices that are not doing as they are told."""
        boldness = _SLOW_HOPE if self._is_slow else 1.0
        for name, inverter in snapshot.inverters.items():
            if watch_sun or name not in self.suns:
                before, hidden = self.suns.get(name, Sun()), self._hidden.get(name, HiddenSun())
                sun = self.suns[name] = before.after(inverter, snapshot.now_s, boldness)
                hoped_kw = math.inf if self._is_slow else before.available_kw
                self._hidden[name] = hidden.after(inverter, sun, hoped_kw, snapshot.now_s)
        for name, reading in snapshot.converters.items():
            is_wrong = not reading.q_obedient or (q_reversed and bool(reading.q_kvar))
            if is_wrong and not self._is_resting(name, "reactive", snapshot.now_s):
                self._disobeyed_s[name, "reactive"] = snapshot.now_s
        for name, battery in snapshot.batteries.items():
            if not battery.obedient and not self._is_resting(name, "real", snapshot.now_s):
                self._disobeyed_s[name, "real"] = snapshot.now_s
        return list(self._faults(snapshot))

    def plant(
        self,
        snapshot: Snapshot,
        demand: Demand,
        guidance: Guidance,
        *,
        blind: bool,
        suns_kw: Mapping[str, float] | None = None,
    ) -> tuple[Plant, Setpoints]:
        """The plant for the clamp, with the policy's wishes shared among its units.

        `suns_kw` stands in for the running estimates, and for the headroom that is offered above them.
        """
        inverters = {name: r for name, r in snapshot.inverters.items() if r.abilities.can_limit}
        batteries = {
            name: reading
            for name, reading in snapshot.batteries.items()
            if reading.abilities.can_command and not self._is_resting(name, "real", snapshot.now_s)
        }
        ranges = {name: self._range_kw(name, snapshot, guidance.reserve_kwh, blind) for name in batteries}
        names = [*inverters, *batteries]
        partners = {
            one: names.index(other)
            for battery in batteries
            if (host := self._wiring[battery].hybrid_of) in inverters and host
            for one, other in ((battery, host), (host, battery))
        }
        offers_kw = suns_kw or {name: self._offer_kw(name, reading) for name, reading in inverters.items()}
        suns_kw = suns_kw or {name: self.suns[name].available_kw for name in inverters}
        units = [
            self._inverter(name, reading, offers_kw[name], partners.get(name), names, ranges)
            for name, reading in inverters.items()
        ]
        idle = {name: reading for name, reading in snapshot.converters.items() if name not in names}
        rest_kw = sum(reading.p_kw for reading in idle.values()) - demand.low_kw

        sun_kw = sum(min(suns_kw[unit.name], unit.high_kw) for unit in units)
        wishes = _policy(guidance, sun_kw, -rest_kw, batteries, ranges, blind)
        offered_kw = sum(unit.high_kw for unit in units)
        if wishes.pv_limit_kw < offered_kw:
            share = wishes.pv_limit_kw / offered_kw
            units = [replace(u, wish_kw=max(u.high_kw * share, u.low_kw)) for u in units]
        side = int(wishes.battery_kw > 0)
        reach_kw = sum(each[side] for each in ranges.values())
        for name, reading in batteries.items():
            wish_kw = wishes.battery_kw * ranges[name][side] / reach_kw if reach_kw else 0.0
            units.append(self._battery(name, reading, ranges[name], wish_kw, partners.get(name)))

        units = [self._with_reactive(unit, snapshot, blind) for unit in units]
        steered = {unit.name for unit in units if unit.is_steered}
        rest_kvar = sum(r.q_kvar or 0.0 for name, r in snapshot.converters.items() if name not in steered)
        count = len(demand.phases_kw)
        rest_phases_kw = tuple(
            sum(phase_share(self._wiring[name].phase, phase, count) * r.p_kw for name, r in idle.items()) - kw
            for phase, kw in enumerate(demand.phases_kw)
        )
        return Plant(tuple(units), (rest_kw, rest_kvar - demand.kvar), rest_phases_kw), wishes

    def withheld_kw(self, snapshot: Snapshot, demand: Demand, guidance: Guidance) -> float:
        """How much more the devices would put out with no envelope: hidden sun, and what is stored for it."""
        suns = {name: self._hidden[name].likely_kw for name in snapshot.inverters}
        if not snapshot.batteries and not any(self.suns[name].curtailed for name in suns):
            return 0.0
        plant, _ = self.plant(snapshot, demand, guidance, blind=False, suns_kw=suns)
        wished_kw = plant.within_ac_limits([unit.wish_kw for unit in plant.units])
        return sum(wished_kw) - sum(unit.measured_kw for unit in plant.units)

    def resting_reactive(self, now_s: float) -> set[str]:
        return {name for name, _ in self._disobeyed_s if self._is_resting(name, "reactive", now_s)}

    def _offer_kw(self, name: str, reading: InverterReading) -> float:
        headroom_kw = HEADROOM * reading.abilities.rated_kw + reading.abilities.step_kw
        return self.suns[name].available_kw + (0.0 if reading.asleep else headroom_kw)

    def _inverter(
        self,
        name: str,
        reading: InverterReading,
        offer_kw: float,
        partner: int | None,
        names: list[str],
        ranges: Mapping[str, tuple[float, float]],
    ) -> Unit:
        abilities = reading.abilities
        most_kw = abilities.ceiling_kw - (0.0 if partner is None else ranges[names[partner]][0])
        low_kw = 0.0 if reading.obedient else max(reading.p_kw, 0.0)
        high_kw = max(min(offer_kw, most_kw), low_kw)
        told_kw = self.commands[name].p_kw if name in self.commands else math.inf
        return Unit(
            name,
            is_battery=False,
            measured_kw=reading.p_kw,
            low_kw=low_kw,
            high_kw=high_kw,
            wish_kw=high_kw,
            ceiling_kw=abilities.ceiling_kw,
            rated_kva=abilities.rated_kva,
            phase=self._wiring[name].phase,
            partner=partner,
            lagging=reading.p_kw > told_kw + _LAGGING * abilities.rated_kw,
        )

    def _battery(
        self,
        name: str,
        reading: BatteryReading,
        range_kw: tuple[float, float],
        wish_kw: float,
        partner: int | None,
    ) -> Unit:
        told_kw = self.commands[name].p_kw if name in self.commands else -math.inf
        return Unit(
            name,
            is_battery=True,
            measured_kw=reading.p_kw,
            low_kw=range_kw[0],
            high_kw=range_kw[1],
            wish_kw=wish_kw,
            ceiling_kw=reading.abilities.max_discharge_kw,
            rated_kva=reading.abilities.rated_kva,
            trusted=self._is_slow and reading.p_kw <= told_kw + _LAGGING * reading.abilities.max_charge_kw,
            phase=self._wiring[name].phase,
            partner=partner,
        )

    def _with_reactive(self, unit: Unit, snapshot: Snapshot, blind: bool) -> Unit:
        reading = snapshot.batteries[unit.name] if unit.is_battery else snapshot.inverters[unit.name]
        asleep = isinstance(reading, InverterReading) and reading.asleep
        if asleep or reading.q_kvar is None or self._is_resting(unit.name, "reactive", snapshot.now_s):
            return unit
        # With no meter the load's own reactive power is unknown, so ours is held at nothing.
        abilities, most_kvar = reading.abilities, _NO_KVAR if blind else math.inf
        return replace(
            unit,
            inject_kvar=min(abilities.max_inject_kvar, most_kvar),
            absorb_kvar=min(abilities.max_absorb_kvar, most_kvar),
        )

    def _range_kw(
        self, name: str, snapshot: Snapshot, reserve_kwh: float, blind: bool
    ) -> tuple[float, float]:
        """From full charge to full discharge, tapered so that it cannot fill or empty between two cycles."""
        reading = snapshot.batteries[name]
        abilities, soc = reading.abilities, reading.soc
        charge_kw = 0.0 if reading.full else abilities.max_charge_kw
        discharge_kw = 0.0 if reading.empty else abilities.max_discharge_kw
        if soc is not None and abilities.capacity_kwh:
            all_kwh = sum(each.abilities.capacity_kwh or 0.0 for each in snapshot.batteries.values())
            kw_per_soc = abilities.capacity_kwh * 3600 / (_TAPER_S + 2 * self._cycle_s)
            charge_kw = min(charge_kw, (1 - soc) * kw_per_soc)
            discharge_kw = min(
                discharge_kw, (soc - max(abilities.min_soc, reserve_kwh / all_kwh)) * kw_per_soc
            )
        if blind:  # Demand is unknown, so only our own sun is sure to be there to charge from.
            sun_kw = sum(self.suns[each].available_kw for each in snapshot.inverters)
            charge_kw, discharge_kw = min(charge_kw, sun_kw / len(snapshot.batteries)), 0.0
        return -max(charge_kw, 0.0), max(discharge_kw, 0.0)

    def is_suspect(self, name: str, power: str, now_s: float) -> bool:
        """Whether a device is resting after disobeying, or is on trial again."""
        since_s = self._disobeyed_s.get((name, power), -math.inf)
        return now_s - since_s < self._rest_s + max(_RETRIAL_S, 3 * self._cycle_s)

    def _is_resting(self, name: str, power: str, now_s: float) -> bool:
        return now_s - self._disobeyed_s.get((name, power), -math.inf) < self._rest_s

    def _faults(self, snapshot: Snapshot) -> Iterator[Fault]:
        for name, reading in snapshot.inverters.items():
            if not reading.obedient:
                yield Fault(State.DEVICE_DISOBEDIENT, "its output stays above its limit", name)
            elif not reading.abilities.can_limit:
                yield Fault(State.DEVICE_DISOBEDIENT, "it has no power limit that can be set", name)
            if reading.asleep:
                yield Fault(State.DEVICE_ASLEEP, "it is not generating", name)
        for name, power in self._disobeyed_s:
            if self.is_suspect(name, power, snapshot.now_s):
                yield Fault(State.DEVICE_DISOBEDIENT, f"its {power} power does not follow its setpoint", name)


def _policy(
    guidance: Guidance,
    sun_kw: float,
    demand_kw: float,
    batteries: Mapping[str, BatteryReading],
    ranges: Mapping[str, tuple[float, float]],
    blind: bool,
) -> Setpoints:
    """The plan's setpoints. With no plan the batteries follow the meter, and with no meter they rest."""
    low_kw, high_kw = sum(r[0] for r in ranges.values()), sum(r[1] for r in ranges.values())
    if blind:
        return Setpoints(math.inf, 0.0, 0.0, 0.0)
    if guidance.interval is None:
        return Setpoints(math.inf, 0.0, min(max(demand_kw - sun_kw, low_kw), high_kw), 0.0)
    stored_kwh = sum(
        (each.soc or 0.0) * (each.abilities.capacity_kwh or guidance.battery_kwh / len(batteries))
        for each in batteries.values()
    )
    return guidance.interval.setpoints(
        pv_per_kw=sun_kw / guidance.pv_kw if guidance.pv_kw else 0.0,
        available_kw=sun_kw,
        demand_kw=demand_kw,
        stored_kwh=stored_kwh,
        battery_range_kw=(low_kw, high_kw),
    )
