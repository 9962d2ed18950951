"""The controller's running picture of the demand, and of whether the meter can be believed."""

import math

from gridfence_edge.control.alignment import Alignment
from gridfence_edge.control.estimate import Demand
from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.meter_watch import MeterWatch, Output, mirrors
from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.devices import MeterReading
from gridfence_shared.polygon import Point

_PEAK_MEMORY_S = 6 * 3600
_SETTLING = 3
"""In multiples of `stale_s`: for the devices to come down to no load, and for every reading to show it."""


class DemandTracker:
    def __init__(self, settings: ControlSettings) -> None:
        self._settings = settings
        self._alignment = Alignment(int(0.75 * settings.stale_s / settings.cycle_s))
        self.watch = MeterWatch(settings)
        self.demand: Demand | None = None
        """None while the meter is no guide. The site must then comply with no load at all."""
        self.peak: Point = (0.0, 0.0)
        """The largest demand of the last hours."""
        self.meter: MeterReading | None = None
        self.fault: Fault | None = None
        self.reactive_is_reversed = False
        """The meter has just seen the devices' reactive power move the other way."""
        self._kvars: tuple[float, float] | None = None
        self._devices: tuple[str, ...] = ()
        self._updated_s = self._read_s = self._settled_s = -math.inf

    def update(self, reading: MeterReading | None, output: Output, now_s: float) -> None:
        self.meter, self.reactive_is_reversed = None, False
        if reading is None or not self.watch.in_range(reading, output):
            self._go_without(reading, output, now_s)
            return
        self._read_s = now_s
        meter, output = self._alignment.pair(reading, output)
        self._check_reactive(meter, output)
        self.fault = self.watch.observe(meter, output, now_s)
        if self.watch.unusable:
            self._lose_demand(now_s)
            return
        self.meter = reading
        if self._settings.worst_phase and not meter.phases_kw:
            self.fault = Fault(
                State.METER_IMPLAUSIBLE, "it does not measure each phase, as worst_phase needs"
            )
            self.demand = None
        elif now_s < self._settled_s:
            self.fault = self.fault or Fault(State.METER_STALE, "it is back, and the readings are settling")
        elif self.demand is None or not self.watch.contradicted:
            self._believe(self._seen(meter, output), output, now_s)

    def _go_without(self, wild: MeterReading | None, output: Output, now_s: float) -> None:
        """A missed reading or two must not cause a dip, so the last demand stands for a while."""
        self._alignment.forget()
        self._kvars = None
        if now_s - self._read_s > self._settings.stale_s or output.devices != self._devices:
            self._lose_demand(now_s)
            self.fault = Fault(State.METER_IMPLAUSIBLE, f"it reads {wild.p_kw:.0f} kW") if wild else None

    def _lose_demand(self, now_s: float) -> None:
        """Output now falls. If the meter saw that before the devices report it, demand would double."""
        if self.demand is not None:
            self.demand, self._settled_s = None, now_s + _SETTLING * self._settings.stale_s

    def _seen(self, meter: MeterReading, output: Output) -> Demand:
        count = len(meter.phases_kw) if self._settings.worst_phase else 0
        phases_kw = [output.phase_kw(phase, count) - meter.phases_kw[phase] for phase in range(count)]
        demand_kw = output.kw - meter.p_kw
        if self.fault:  # No load is believed, but an export that cannot be explained is still made up for.
            return Demand(min(demand_kw, 0), min(demand_kw, 0), 0.0, tuple(min(kw, 0) for kw in phases_kw))
        demand_kvar = 0.0 if meter.q_kvar is None else output.kvar - meter.q_kvar
        return Demand(demand_kw, demand_kw, demand_kvar, tuple(phases_kw))

    def _believe(self, seen: Demand, output: Output, now_s: float) -> None:
        elapsed_s = now_s - self._updated_s
        before = self.demand if output.devices == self._devices else None
        if output.is_in_doubt and (before or self.demand is None):  # A device that is just back is fresh.
            seen = seen.doubting(output.beyond_limits_kw, before)
        if before:
            seen = before.after(seen, elapsed_s, self._settings.smoothing_s)
        kept = math.exp(-elapsed_s / _PEAK_MEMORY_S)
        self.peak = max((kept * self.peak[0], kept * self.peak[1]), (seen.high_kw, seen.kvar))
        self.demand, self._devices, self._updated_s = seen, output.devices, now_s

    def _check_reactive(self, meter: MeterReading, output: Output) -> None:
        before, self._kvars = self._kvars, None
        if meter.q_kvar is not None and output.complete:
            self._kvars = meter.q_kvar, output.kvar
            if before and abs(output.kvar - before[1]) > output.clear_step_kw:
                self.reactive_is_reversed = mirrors(meter.q_kvar - before[0], output.kvar - before[1])
