"""What the devices do not report: the demand, and the sun behind a curtailed inverter."""

import math
from dataclasses import dataclass, replace
from itertools import chain, repeat, starmap

from gridfence_edge.devices import InverterReading

HEADROOM = 0.012
"""The share of its rating that an inverter is offered above its sun, so that more sun will show."""

_AT_LIMIT = 0.008
_LARGEST_PROBE = 0.3
_RESPONSE_S = 5.0  # How long an inverter may take to start rising,
_PLATEAU_S = 2.0  # and how long a pause shows that it has reached the sun.
_LEAST_HIDDEN = 0.03
_SUN_MEMORY_S = 1800.0


@dataclass(frozen=True, slots=True)
class Demand:
    """Consumption, which is positive. The true figure is taken to lie between `low_kw` and `high_kw`."""

    low_kw: float = 0.0
    high_kw: float = 0.0
    kvar: float = 0.0
    phases_kw: tuple[float, ...] = ()
    """The low estimate for each phase."""

    def doubting(self, output_kw: float, before: "Demand | None") -> "Demand":
        """This much of the output may be gone already, so it proves no more load than was believed before."""

        def proven(seen_kw: float, old_kw: float) -> float:
            return min(seen_kw, max(seen_kw - output_kw, old_kw))

        old = before or Demand(-math.inf)
        phases = zip(self.phases_kw, chain(old.phases_kw, repeat(-math.inf)), strict=False)
        return replace(self, low_kw=proven(self.low_kw, old.low_kw), phases_kw=tuple(starmap(proven, phases)))

    def after(self, seen: "Demand", elapsed_s: float, smoothing_s: float) -> "Demand":
        """Each bound follows `seen` at once in the direction that is safe, and slowly in the other.

        Demand is generation less the meter. While generation moves, readings taken at different moments
        make up demand that is not there, and a controller that believed it at once would hunt.
        """
        gain = 1 - math.exp(-elapsed_s / smoothing_s) if smoothing_s else 1.0

        def lower(old_kw: float, new_kw: float) -> float:
            return min(new_kw, old_kw + gain * (new_kw - old_kw))

        phases = len(self.phases_kw) == len(seen.phases_kw)
        return Demand(
            lower(self.low_kw, seen.low_kw),
            -lower(-self.high_kw, -seen.high_kw),
            self.kvar + (1 - (1 - gain) ** 2) * (seen.kvar - self.kvar),
            tuple(map(lower, self.phases_kw, seen.phases_kw)) if phases else seen.phases_kw,
        )


@dataclass(frozen=True, slots=True)
class Sun:
    """The power that one inverter could make."""

    available_kw: float = 0.0
    output_kw: float = 0.0
    curtailed: bool = False
    probe_kw: float = 0.0
    waiting_until_s: float = -math.inf

    def after(self, reading: InverterReading, now_s: float, most_hope: float) -> "Sun":
        """An inverter at its limit hides the sun. Guess a little more, and triple the step while it holds.

        The guess is never more than the share `most_hope` of the rating above the output.
        """
        output_kw, rated_kw = max(reading.p_kw, 0.0), reading.abilities.rated_kw
        noise_kw = _AT_LIMIT * rated_kw
        if reading.asleep:
            return Sun()
        if reading.limit_kw is not None and output_kw >= reading.limit_kw - noise_kw:
            available_kw, probe_kw = self.available_kw, self.probe_kw
            if output_kw >= available_kw - noise_kw:
                probe_kw = min(max(3 * probe_kw, HEADROOM * rated_kw), _LARGEST_PROBE * rated_kw)
                available_kw = output_kw + probe_kw
            available_kw = min(available_kw, output_kw + most_hope * rated_kw)
            return Sun(available_kw, output_kw, True, probe_kw, now_s + _RESPONSE_S)
        change_kw = output_kw - self.output_kw
        if now_s < self.waiting_until_s and change_kw > -noise_kw:
            # A slow inverter is still on its way up to a limit that was raised.
            until_s = now_s + _PLATEAU_S if change_kw > noise_kw else self.waiting_until_s
            return Sun(max(self.available_kw, output_kw), output_kw, True, self.probe_kw, until_s)
        return Sun(output_kw, output_kw)


@dataclass(frozen=True, slots=True)
class HiddenSun:
    """What to tell central that one inverter could make.

    `Sun` has to be careful, since devices act on it, and it gets a new try each cycle. Central gets one try
    a lease, so this is bolder: a guess that is too high leaves capacity unused for one lease, whereas one
    that is too low is never found out.
    """

    likely_kw: float = 0.0
    _seen_kw: float = 0.0
    """The most output since the sun was last in view."""
    _guess_kw: float = 0.0
    _guessed_s: float = 0.0

    def after(self, reading: InverterReading, sun: Sun, hoped_kw: float, now_s: float) -> "HiddenSun":
        """Under a limit the sun is taken to be as it was last seen, until that is outgrown or grows old.

        A limit that allows `hoped_kw` is only feeling for the sun, and will soon have found it.
        """
        output_kw, rated_kw = sun.output_kw, reading.abilities.rated_kw
        bold_kw, noise_kw = output_kw + _LARGEST_PROBE * rated_kw, _AT_LIMIT * rated_kw
        if not sun.curtailed or reading.limit_kw is None or reading.limit_kw >= hoped_kw - noise_kw:
            return HiddenSun(sun.available_kw, output_kw, sun.available_kw, now_s)
        if self._seen_kw - noise_kw <= reading.limit_kw <= output_kw + noise_kw:
            return HiddenSun(bold_kw, output_kw, bold_kw, now_s)
        faded = min((now_s - self._guessed_s) / _SUN_MEMORY_S, 1.0)
        likely_kw = self._guess_kw + faded * (bold_kw - self._guess_kw)
        seen_kw = self._seen_kw if faded < 1 else output_kw
        likely_kw = max(likely_kw, output_kw + _LEAST_HIDDEN * rated_kw)
        return HiddenSun(likely_kw, seen_kw, self._guess_kw, self._guessed_s)
