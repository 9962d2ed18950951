"""What the site's reactive power is known to do: follow the gateway's commands, or go its own way.

Central shapes envelopes to the answer, and an envelope without reactive power would never show that a device
has mended. So a device that is not proved is now and then given a small step of its own.
"""

import math
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from gridfence_edge.control.back_off import BackOff
from gridfence_edge.control.own_range import OwnRange
from gridfence_edge.control.snapshot import Command, Snapshot
from gridfence_edge.devices import BatteryReading, InverterReading, MeterReading
from gridfence_edge.devices.obedience import tolerance_kw
from gridfence_edge.devices.record import Record
from gridfence_shared.messages import ReactiveRange
from gridfence_shared.polygon import Point, Polygon

_CLEAR = 2.5  # Tolerances: a move that proves something.
_STEP = 3.75  # Tolerances: a trial, as large as commissioning's step.
_LOW_OUTPUT = 0.05  # Of the rating: below it, many inverters give no reactive power.
_SETTLING_S = 10.0
_MISSING_S = 30.0
_COMPARABLE_S = 60.0
_LEAST_GAP_S = 300.0  # Between reports, each of which makes central allocate the feeder again.


class _Mark(NamedTuple):
    """The device's reactive power and the load's, against which a move is measured."""

    at_s: float
    kvar: float
    load_kvar: float


class _Trial(NamedTuple):
    until_s: float
    from_kvar: float
    to_kvar: float


class _Device:
    def __init__(self, record: Record, cycle_s: float, now_s: float) -> None:
        self.record = record
        self.trial: _Trial | None = None
        self._settling_s = max(_SETTLING_S, 3 * cycle_s)
        self._missing_s = max(_MISSING_S, 4 * cycle_s)
        self._back_off = BackOff(now_s)
        self._own = OwnRange(record, self._settling_s)
        self._kvar = self._rated_kva = 0.0
        self._seen: _Mark | None = None
        self._mark: _Mark | None = None
        self._on_target_s = now_s
        self._unmeasured_since_s = math.inf
        self._was_resting = self._is_dim = False

    @property
    def follows(self) -> bool | None:
        return self.record.memory.follows_reactive

    @property
    def _tolerance_kvar(self) -> float:
        return tolerance_kw(self._rated_kva)

    def observe(
        self,
        reading: InverterReading | BatteryReading,
        told_kvar: float | None,
        load_kvar: float | None,
        is_resting: bool,
        now_s: float,
    ) -> None:
        """`load_kvar` is None unless the meter measures reactive power, without which nothing is proved."""
        abilities, self._kvar = reading.abilities, reading.q_kvar or 0.0
        self._rated_kva = abilities.rated_kva
        self._is_dim = isinstance(reading, InverterReading) and reading.p_kw < _LOW_OUTPUT * self._rated_kva
        if told_kvar is not None and not is_resting:
            self._own.note_command(now_s)
        elif not self.follows:
            self._own.observe(self._kvar, self._rated_kva, now_s)
        has_control = abilities.max_absorb_kvar >= self._clear_kvar
        if has_control and reading.q_kvar is not None and load_kvar is not None:
            self._unmeasured_since_s = math.inf
            self._remember(reactive_kvar=(-abilities.max_absorb_kvar, abilities.max_inject_kvar))
            self._judge(told_kvar, _Mark(now_s, self._kvar, load_kvar), is_resting)
            return
        since_s = min(self._unmeasured_since_s, now_s)
        self.lose_sight(now_s)
        self._unmeasured_since_s = since_s
        if not has_control or now_s - since_s >= self._missing_s:
            self._remember(follows_reactive=False, reactive_kvar=(0.0, 0.0))

    def lose_sight(self, now_s: float) -> None:
        self.trial = self._seen = self._mark = None
        self._on_target_s, self._unmeasured_since_s = now_s, math.inf

    def try_step(self, point: Point, envelope: Polygon, now_s: float) -> None:
        """Begin a trial if one is due. Absorbing lowers the voltage, so it comes first."""
        is_trusted = self.follows and not self._back_off.strikes
        if is_trusted or self._seen is None or self._is_dim or not self._back_off.is_trial_due(now_s):
            return
        low_kvar, high_kvar = self.record.memory.reactive_kvar
        size_kvar = min(_STEP * self._tolerance_kvar, -low_kvar)
        steps = [kvar for kvar in (-size_kvar, size_kvar) if low_kvar <= self._kvar + kvar <= high_kvar]
        fitting = [kvar for kvar in steps if envelope.contains((point[0], point[1] + kvar))]
        # An envelope that was shaped for no control may have no room, and would then stay so for ever.
        if choices := fitting or (steps if self.follows is False else []):
            self.trial = _Trial(now_s + self._settling_s, self._kvar, self._kvar + choices[0])
            self._mark = self._seen
            self._back_off.note_trial(now_s)

    @property
    def _clear_kvar(self) -> float:
        return _CLEAR * self._tolerance_kvar

    def _judge(self, told_kvar: float | None, seen: _Mark, is_resting: bool) -> None:
        now_s = seen.at_s
        if told_kvar is None or self._is_dim or abs(seen.kvar - told_kvar) <= 2 * self._tolerance_kvar:
            self._on_target_s = now_s
        has_disobeyed, self._was_resting = is_resting and not self._was_resting, is_resting
        has_missed = now_s - self._on_target_s >= self._missing_s
        if not self._is_dim and (has_disobeyed or has_missed or self._ignored_trial(now_s)):
            self._strike(now_s)
        elif not is_resting:
            self._compare(told_kvar, seen)
        if self.trial and now_s >= self.trial.until_s:
            self.trial = None

    def _ignored_trial(self, now_s: float) -> bool:
        if self.trial is None or now_s < self.trial.until_s:
            return False
        return abs(self._kvar - self.trial.from_kvar) < self._tolerance_kvar

    def _compare(self, told_kvar: float | None, seen: _Mark) -> None:
        """A command is followed if the device has moved clearly to it, and the meter has seen the move."""
        mark, self._seen = self._mark or seen, seen
        is_old = told_kvar is None or seen.at_s - mark.at_s > _COMPARABLE_S
        self._mark = seen if is_old and not self.trial else mark
        moved_kvar = abs(seen.kvar - mark.kvar)
        is_there = told_kvar is not None and abs(seen.kvar - told_kvar) <= self._tolerance_kvar
        is_real = moved_kvar >= self._clear_kvar and abs(seen.load_kvar - mark.load_kvar) < moved_kvar / 2
        if is_there and is_real and not self._back_off.is_barred(seen.at_s):
            self.trial, self._mark = None, seen
            self._back_off.note_proof(seen.at_s)
            self._remember(follows_reactive=True, own_kvar=(0.0, 0.0))

    def _strike(self, now_s: float) -> None:
        self.trial = self._mark = None
        self._on_target_s = now_s
        if self.follows is not False and self._back_off.strike(now_s):
            self._remember(follows_reactive=False)

    def _remember(self, **facts: object) -> None:
        if any(getattr(self.record.memory, name) != fact for name, fact in facts.items()):
            self.record.update(**facts)


class ReactiveProof:
    """Call `observe` and then `trials`, once a cycle."""

    def __init__(self, records: Mapping[str, Record], cycle_s: float, now_s: float) -> None:
        """`records` has each device with an AC side of its own."""
        self._devices = {name: _Device(record, cycle_s, now_s) for name, record in records.items()}
        self._reported_s = -math.inf
        self.report: ReactiveRange | None = None
        """What to tell central. None while that is not known."""

    def observe(
        self,
        snapshot: Snapshot,
        meter: MeterReading | None,
        told: Mapping[str, Command],
        resting: Container[str],
    ) -> None:
        """`meter` is None unless it can be believed, and `resting` names the devices that have disobeyed."""
        readings, now_s = snapshot.converters, snapshot.now_s
        output_kvar = sum(reading.q_kvar or 0.0 for reading in readings.values())
        load_kvar = None if meter is None or meter.q_kvar is None else output_kvar - meter.q_kvar
        for name, device in self._devices.items():
            reading = readings.get(name)
            if meter and reading and not (isinstance(reading, InverterReading) and reading.asleep):
                told_kvar = told[name].q_kvar if name in told else None
                device.observe(reading, told_kvar, load_kvar, name in resting, now_s)
            else:
                device.lose_sight(now_s)
        known, report = self._known(), self.report
        if known is None or known == report:
            return
        is_urgent = report is None or (report.steered and not known.steered)
        if is_urgent or now_s - self._reported_s >= _LEAST_GAP_S:
            self.report, self._reported_s = known, now_s

    def trials(
        self, steered: Iterable[str], point: Point, envelope: Polygon, now_s: float
    ) -> dict[str, float]:
        """The reactive power to ask of any device that is on trial. They take turns."""
        devices = {name: self._devices[name] for name in steered if name in self._devices}
        for device in devices.values():
            if not any(each.trial for each in self._devices.values()):
                device.try_step(point, envelope, now_s)
        return {name: device.trial.to_kvar for name, device in devices.items() if device.trial}

    def _known(self) -> ReactiveRange | None:
        memories = [device.record.memory for device in self._devices.values()]
        proved = [each.reactive_kvar for each in memories if each.follows_reactive]
        if not proved and (not memories or any(each.follows_reactive is None for each in memories)):
            return None
        own = [each.own_kvar for each in memories if not each.follows_reactive]
        low_kvar, high_kvar = sum(low for low, _ in own), sum(high for _, high in own)
        if proved:  # What can be reached whatever the others do.
            low_kvar, high_kvar = (
                high_kvar + sum(low for low, _ in proved),
                low_kvar + sum(h for _, h in proved),
            )
        return ReactiveRange(
            min_kvar=round(min(low_kvar, 0.0), 2),
            max_kvar=round(max(high_kvar, 0.0), 2),
            steered=bool(proved),
        )
