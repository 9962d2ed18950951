"""Whether to believe the meter. It is checked against the one thing that we know: our own devices' output."""

import math
from typing import NamedTuple

from gridfence_edge.control.dispatch import phase_share
from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.devices import MeterReading

_SMALL_STEP = 0.005  # Shares of the plant's rating.
_CLEAR_STEP = 0.03
_STRIKES = 3
_DISTRUST_S = 60.0


class Output(NamedTuple):
    """The power of the devices that answered in one cycle."""

    kw: float
    kvar: float
    rated_kw: float
    step_kw: float
    """The resolution of their limits."""
    devices: tuple[str, ...]
    complete: bool
    by_phase: tuple[tuple[int | None, float], ...] = ()
    """Each device's phase and power."""
    beyond_limits_kw: float = 0.0
    """What inverters report above the limits that they hold. It may be an old reading."""

    def phase_kw(self, phase: int, count: int) -> float:
        return sum(phase_share(own, phase, count) * kw for own, kw in self.by_phase)

    @property
    def clear_step_kw(self) -> float:
        """A change that no working meter can miss."""
        return max(_CLEAR_STEP * self.rated_kw, 0.15)

    @property
    def is_in_doubt(self) -> bool:
        return self.beyond_limits_kw > self.clear_step_kw


def mirrors(meter_step: float, device_step: float) -> bool:
    """Whether the meter moved about as far as the devices did, but the other way."""
    return abs(meter_step + device_step) < 0.15 * abs(device_step)


class MeterWatch:
    def __init__(self, settings: ControlSettings) -> None:
        self._settings = settings
        self._follow_s = settings.stale_s / 2  # The time that a meter gets to show a change.
        self._steady_s = 0.75 * settings.stale_s  # How long it may be steady before it is tested.
        self._meter_kw = math.nan
        self._output: Output | None = None  # As it was when the meter last changed.
        self._changed_s = 0.0
        self._unseen_since_s: dict[str, float] = {}
        self._frozen = False
        self._reversed_score = 0
        self._reversed = False
        self._overexport_since_s: float | None = None
        self._distrust_until_s = -math.inf
        self.contradicted = False
        """The devices have moved and the meter has not, so the two cannot be subtracted."""

    def in_range(self, reading: MeterReading, output: Output) -> bool:
        most_kva = self._settings.max_demand_kw + self._settings.other_generation_kw + output.rated_kw
        return all(abs(x) <= most_kva for x in (reading.p_kw, reading.q_kvar or 0.0, *reading.phases_kw))

    def observe(self, reading: MeterReading, output: Output, now_s: float) -> Fault | None:
        """Take in one reading. The result says what is wrong with the meter, if anything."""
        before = self._output
        comparable = before is not None and before.devices == output.devices
        moved_kw = output.kw - before.kw if before is not None and comparable else 0.0
        if reading.p_kw != self._meter_kw:
            self._check_direction(reading.p_kw - self._meter_kw, moved_kw, output)
            self._meter_kw, self._changed_s, self._frozen = reading.p_kw, now_s, False
            self._output, moved_kw = output, 0.0
        elif not comparable:
            self._output = output
        self.contradicted = abs(moved_kw) > self._small_step_kw(output) / 2
        self._unseen("small", self.contradicted, now_s)
        self._frozen |= self._unseen("clear", abs(moved_kw) > output.clear_step_kw, now_s)
        if self._frozen:
            return Fault(State.METER_FROZEN, "the reading did not follow a change in generation")
        if self._reversed:
            return Fault(State.METER_IMPLAUSIBLE, "it moves against the generation. Check meter.positive")
        return self._check_export(reading, output, now_s)

    @property
    def unusable(self) -> bool:
        """The readings say nothing. An export that merely cannot be explained is still acted on."""
        return self._frozen or self._reversed

    def test_output_kw(self, now_s: float) -> float | None:
        """The output to go down to as a test of a steady meter, or None while no test is due.

        The first step is too small to matter. Only a meter that misses it gets one that it cannot miss.
        """
        if self._output is None or now_s - self._changed_s < self._steady_s:
            return None
        missed = now_s - self._unseen_since_s.get("small", now_s) >= self._follow_s
        step_kw = 2 * self._output.clear_step_kw if missed else self._small_step_kw(self._output)
        return self._output.kw - step_kw

    @staticmethod
    def _small_step_kw(output: Output) -> float:
        return max(_SMALL_STEP * output.rated_kw, output.step_kw, 0.02)

    def _unseen(self, size: str, moved: bool, now_s: float) -> bool:
        """Whether a change of this size has gone unseen for too long."""
        if not moved:
            self._unseen_since_s.pop(size, None)
            return False
        return now_s - self._unseen_since_s.setdefault(size, now_s) >= self._follow_s

    def _check_direction(self, meter_step_kw: float, moved_kw: float, output: Output) -> None:
        """Demand can mirror one step of generation by chance, but hardly several in a row."""
        if abs(moved_kw) < output.clear_step_kw:
            return
        if mirrors(meter_step_kw, moved_kw):
            self._reversed_score += 1
        elif mirrors(-meter_step_kw, moved_kw) or not self._reversed:
            self._reversed_score = 0
        self._reversed = self._reversed_score >= _STRIKES

    def _check_export(self, reading: MeterReading, output: Output, now_s: float) -> Fault | None:
        explained_kw = output.kw + self._settings.other_generation_kw + 3 * output.clear_step_kw
        if not output.complete or reading.p_kw <= explained_kw:
            self._overexport_since_s = None
        elif self._overexport_since_s is None:
            self._overexport_since_s = now_s
        elif now_s - self._overexport_since_s >= self._settings.stale_s:
            self._distrust_until_s = now_s + _DISTRUST_S
        if now_s >= self._distrust_until_s:
            return None
        detail = "it shows more export than is generated. Check meter.positive, and list every generator"
        return Fault(State.METER_IMPLAUSIBLE, detail)
