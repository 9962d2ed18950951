"""One decision: estimate, evaluate the policy, clamp, and share the result among the devices."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gridfence_edge.control.clamp import Target, clamp
from gridfence_edge.control.demand import DemandTracker
from gridfence_edge.control.dispatch import budgets, real_commands, share_reactive
from gridfence_edge.control.estimate import Demand
from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.fleet import Fleet, Guidance
from gridfence_edge.control.leaning import Leanings, doubts, for_window, lean
from gridfence_edge.control.limit import Limit, export_kw_at, widened
from gridfence_edge.control.margin import inset
from gridfence_edge.control.meter_watch import Output
from gridfence_edge.control.plant import Plant, within
from gridfence_edge.control.reactive_proof import ReactiveProof
from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.control.snapshot import Command, Decision, Snapshot, Wiring
from gridfence_edge.control.window import Window
from gridfence_edge.devices import MeterReading
from gridfence_shared.polygon import HalfPlane, Polygon

_MARGIN = 0.004  # Of the plant's rating.
_UNAVOIDABLE_KVA = 0.05
_NEGLIGIBLE_KVAR = 0.02
_HOLD_REACTIVE_S = 3600.0  # Taking and returning reactive control are writes to flash.
_DUSK_KW = 0.1
_PHASES = 3


class Controller:
    """Call `observe` and then `decide`, once a cycle."""

    def __init__(self, settings: ControlSettings, wiring: dict[str, Wiring], proof: ReactiveProof) -> None:
        self._settings, self._wiring, self._proof = settings, wiring, proof
        self._tracker = DemandTracker(settings)
        self._fleet = Fleet(wiring, settings)
        self._snapshot = Snapshot(0.0, None)
        self._output = _output(self._snapshot, wiring)
        self._faults: list[Fault] = []
        self._testing_meter = False
        self._reactive_until_s = self._reachable_s = -math.inf
        self._export_limit_kw = math.inf

    def observe(self, snapshot: Snapshot) -> MeterReading | None:
        """Take in the cycle's readings. The result is the meter's, if it can be believed."""
        self._snapshot, self._output = snapshot, _output(snapshot, self._wiring)
        self._tracker.update(snapshot.meter, self._output, snapshot.now_s)
        self._faults = self._fleet.update(
            snapshot, watch_sun=not self._testing_meter, q_reversed=self._tracker.reactive_is_reversed
        )
        if self._tracker.fault:
            self._faults.append(self._tracker.fault)
        believed = self._tracker.meter if self._output.complete and not self._tracker.fault else None
        self._proof.observe(
            snapshot, believed, self._fleet.commands, self._fleet.resting_reactive(snapshot.now_s)
        )
        return self._tracker.meter

    def available_kw(self, guidance: Guidance) -> float | None:
        """The export that the site would have now with no envelope. None with no meter to go by."""
        meter, demand = self._tracker.meter, self._tracker.demand
        if meter is None:
            return None
        if demand is None or self._tracker.fault:  # Output is held down for the meter's sake, lease or none.
            return meter.p_kw
        return meter.p_kw + self._fleet.withheld_kw(self._snapshot, demand, guidance)

    def decide(self, limit: Limit, guidance: Guidance, window: Window | None = None) -> Decision:
        known = self._tracker.demand
        demand = self._no_load() if known is None else known
        plant, wishes = self._fleet.plant(self._snapshot, demand, guidance, blind=known is None)
        aims, leanings = self._aims(limit, plant), self._window_leanings(limit, window)
        target, kvars = self._target(plant, limit, aims, leanings, wishes.pv_kvar + wishes.battery_kvar)
        caps = [*aims, *leanings.wishes, *leanings.debts]
        at_target_kw = max(_most_kw(caps, target.point[1], 1e-6), target.point[0])
        self._export_limit_kw = min(at_target_kw, self._export_as_measured_kw(limit, plant, kvars, demand))
        limits = budgets(plant, self._export_limit_kw, self._meter_test_kw(plant))
        powers_kw = real_commands(plant, target, kvars, limits, wishes.pv_limit_kw)

        steering = self._snapshot.now_s < self._reactive_until_s
        commands = {
            name: Command(0.0) for name, r in self._snapshot.batteries.items() if r.abilities.can_command
        }
        steered = (unit.name for unit in plant.units if unit.is_steered and known)
        trials_kvar = self._proof.trials(steered, target.point, limit.aim, self._snapshot.now_s)
        for unit, p_kw, q_kvar in zip(plant.units, powers_kw, kvars, strict=True):
            commands[unit.name] = Command(p_kw, trials_kvar.get(unit.name, q_kvar if steering else None))
        self._fleet.commands = commands
        self._note_shortfall(target.shortfall_kva if known else 0.0)
        trusted = self._output.complete and not self._output.is_in_doubt and not self._tracker.fault
        measured = known and self._tracker.meter and trusted
        return Decision(
            commands,
            self._export_limit_kw,
            demand_kw=(demand.low_kw + demand.high_kw) / 2 if measured else None,
            demand_kvar=demand.kvar,
            curtailed=any(self._fleet.suns[name].curtailed for name in self._snapshot.inverters),
            excess_kw=self._excess_kw(limit),
            faults=tuple(self._faults),
        )

    def _excess_kw(self, limit: Limit) -> float:
        snapshot, meter, output = self._snapshot, self._tracker.meter, self._output
        if meter is None:
            return output.kw + snapshot.unseen_kw - export_kw_at(limit.polygon, output.kvar)
        # Some inverters vanish every dusk. One that vanished while generating may yet rise to its old limit.
        unread = (sun for name, sun in self._fleet.suns.items() if name not in snapshot.inverters)
        unseen_kw = snapshot.unseen_kw if any(sun.output_kw > _DUSK_KW for sun in unread) else -math.inf
        return max(meter.p_kw, unseen_kw) - export_kw_at(limit.polygon, meter.q_kvar or 0.0)

    def _no_load(self) -> Demand:
        unseen_kw = self._snapshot.unseen_kw + self._settings.other_generation_kw
        phases = _PHASES if self._settings.worst_phase else 0
        return Demand(-unseen_kw, -unseen_kw, 0.0, (-unseen_kw / _PHASES,) * phases)

    @property
    def _margin_kw(self) -> float:
        if self._settings.margin_kw is not None:
            return self._settings.margin_kw
        margin_kw = _MARGIN * self._output.rated_kw
        return max(margin_kw - self._output.step_kw / 2, margin_kw / 4)  # Rounding down is a margin too.

    def _aims(self, limit: Limit, plant: Plant) -> Sequence[HalfPlane]:
        """The sides of the limit to aim for, drawn in by the margin, and any ramp."""
        aims = inset(limit.aim, self._margin_kw, plant.is_steered)
        ramp = self._settings.ramp_percent_per_minute
        if not ramp or self._export_limit_kw == math.inf:
            return aims
        rise_kw = ramp / 100 * self._output.rated_kw * self._settings.cycle_s / 60
        return (HalfPlane(1.0, 0.0, max(self._export_limit_kw, 0.0) + rise_kw), *aims)

    def _window_leanings(self, limit: Limit, window: Window | None) -> Leanings:
        demand = self._tracker.demand
        if window is None or demand is None or not self._settings.is_slow:
            return Leanings()
        judged = widened(limit.polygon, window.lent)
        return for_window(window, judged, demand, self._tracker.peak, self._settings.cycle_s)

    def _target(
        self, plant: Plant, limit: Limit, aims: Sequence[HalfPlane], leanings: Leanings, planned_kvar: float
    ) -> tuple[Target, list[float]]:
        """The devices keep their own reactive power, such as volt-var, until something else is needed."""
        now_s, readings = self._snapshot.now_s, self._snapshot.converters
        own_kvar = sum(readings[unit.name].q_kvar or 0.0 for unit in plant.units if unit.is_steered)
        steering = now_s < self._reactive_until_s or abs(planned_kvar) > _NEGLIGIBLE_KVAR
        target = clamp(plant, limit.polygon, aims, planned_kvar if steering else own_kvar)
        in_doubt = doubts(plant, target, self._tracker.demand or Demand(), limit.aim)
        leanings = Leanings([*in_doubt, *leanings.wishes], leanings.debts)
        leant = lean(target.point, limit.aim, leanings, plant.is_steered)
        if not target.shortfall_kva and math.dist(leant, target.point) > _NEGLIGIBLE_KVAR:
            target = replace(clamp(plant, Polygon((leant,)), ()), shortfall_kva=0.0)
        kvars = share_reactive(plant, target)
        if abs(sum(kvars) - (0.0 if steering else own_kvar)) > _NEGLIGIBLE_KVAR:
            self._reactive_until_s = now_s + _HOLD_REACTIVE_S
        return target, kvars

    def _export_as_measured_kw(
        self, limit: Limit, plant: Plant, kvars: Sequence[float], demand: Demand
    ) -> float:
        """The most export at the measured reactive power, plus only the change that is ordered now.

        So P and Q move together, along a line that convexity keeps inside, but P never goes on leaning on
        reactive power that was asked for and did not come.
        """
        meter, readings, told = self._tracker.meter, self._snapshot.converters, self._fleet.commands
        q_kvar = self._output.kvar - demand.kvar if meter is None or meter.q_kvar is None else meter.q_kvar
        for unit, kvar in zip(plant.units, kvars, strict=True):
            if unit.is_steered and not self._fleet.is_suspect(unit.name, "reactive", self._snapshot.now_s):
                told_kvar = told[unit.name].q_kvar if unit.name in told else None
                q_kvar += kvar - ((readings[unit.name].q_kvar or 0.0) if told_kvar is None else told_kvar)
        # A side that is nearly a limit on Q alone would turn the meter's noise into large steps of P.
        sides = inset(limit.aim, self._margin_kw, plant.is_steered)
        return _most_kw(sides, within(q_kvar, *limit.aim.q_range_kvar), 0.1)

    def _note_shortfall(self, shortfall_kva: float) -> None:
        """A shortfall that lasts, and that no disobedient device explains, is unavoidable."""
        now_s = self._snapshot.now_s
        if shortfall_kva <= _UNAVOIDABLE_KVA or any(
            f.state == State.DEVICE_DISOBEDIENT for f in self._faults
        ):
            self._reachable_s = now_s
        elif now_s - self._reachable_s >= self._settings.stale_s:
            self._faults.append(Fault(State.UNAVOIDABLE, "no device can bring the site inside its envelope"))

    def _meter_test_kw(self, plant: Plant) -> float:
        """A small cut in output, to see whether a steady meter that the site relies on is alive."""
        output_kw = self._output.kw
        test_kw = self._tracker.watch.test_output_kw(self._snapshot.now_s) if self._tracker.meter else None
        relying = output_kw > self._export_limit_kw + self._output.step_kw + _MARGIN * self._output.rated_kw
        self._testing_meter = test_kw is not None and (relying or self._tracker.watch.contradicted)
        if test_kw is None or not self._testing_meter:
            return math.inf
        return test_kw - output_kw + sum(unit.measured_kw for unit in plant.units)


def _output(snapshot: Snapshot, wiring: dict[str, Wiring]) -> Output:
    converters, inverters = snapshot.converters, snapshot.inverters.values()
    return Output(
        sum(reading.p_kw for reading in converters.values()),
        sum(reading.q_kvar or 0.0 for reading in converters.values()),
        sum(reading.abilities.rated_kw for reading in inverters)
        or sum(reading.abilities.max_discharge_kw for reading in snapshot.batteries.values()),
        sum(reading.abilities.step_kw for reading in inverters),
        tuple(converters),
        complete=len(converters) == len(wiring),
        by_phase=tuple((wiring[name].phase, reading.p_kw) for name, reading in converters.items()),
        beyond_limits_kw=sum(
            max(reading.p_kw - reading.limit_kw, 0) for reading in inverters if reading.limit_kw is not None
        ),
    )


def _most_kw(planes: Sequence[HalfPlane], q_kvar: float, least_slope: float) -> float:
    return min(((bound - q * q_kvar) / p for p, q, bound in planes if p > least_slope), default=math.inf)
