"""Pairing the meter's readings with the devices' own, where one side reports a second or two late.

Out of step, each of our own moves would look like a change of demand, and the loop would ring. The delay is
learnt: it is the one that leaves the demand steadiest while the output moves.
"""

from collections import deque

from gridfence_edge.control.meter_watch import Output
from gridfence_edge.devices import MeterReading

_MEMORY = 0.9  # Per cycle in which the output has moved.
_MOST_CYCLES = 12


class Alignment:
    def __init__(self, longest_cycles: int) -> None:
        longest = min(longest_cycles, _MOST_CYCLES)
        self._past: deque[tuple[MeterReading, Output]] = deque(maxlen=longest + 1)
        # How many cycles back to take the meter and the output from, the least delay first.
        self._choices = [(0, 0), *(ages for age in range(1, longest + 1) for ages in ((0, age), (age, 0)))]
        self._roughness_kw = [0.0] * len(self._choices)
        self._demands_kw: list[float] = []
        self._chosen = 0

    def pair(self, meter: MeterReading, output: Output) -> tuple[MeterReading, Output]:
        """Take in one cycle, and give the latest reading and output that belong together."""
        past, before_kw = self._past, self._demands_kw
        if not past or past[0][1].devices != output.devices:
            past.extend([(meter, output)] * len(self._choices))
            before_kw = []
        past.appendleft((meter, output))
        self._demands_kw = [past[own][1].kw - past[metered][0].p_kw for metered, own in self._choices]
        steps_kw = [abs(now - then) for now, then in zip(self._demands_kw, before_kw, strict=False)]
        # Only our own moves tell the delay. A step of demand shows in every pairing, at different times.
        if steps_kw and max(abs(each.kw - output.kw) for _, each in past) > output.clear_step_kw:
            self._learn(steps_kw)
        metered, own = self._choices[self._chosen]
        return past[metered][0], past[own][1]

    def forget(self) -> None:
        """After a gap in the readings the recent past is no guide, though the delay still is."""
        self._past.clear()

    def _learn(self, steps_kw: list[float]) -> None:
        roughness_kw = [_MEMORY * old + step for old, step in zip(self._roughness_kw, steps_kw, strict=True)]
        if min(roughness_kw) < roughness_kw[self._chosen] / 2 - self._past[0][1].clear_step_kw:
            self._chosen = roughness_kw.index(min(roughness_kw))
        self._roughness_kw = roughness_kw
