"""The controller's running picture of the demand, and of whether the meter can be believed."""

import math

from gridfence_edge.control.dispatch import phase_share
from gridfence_edge.control.estimate import Demand
from gridfence_edge.control.faults import Fault, State
from gridfence_edge.control.meter_watch import MeterWatch, Output
from gridfence_edge.control.settings import ControlSettings
from gridfence_edge.control.snapshot import Snapshot, Wiring
from gridfence_edge.devices import MeterReading


class DemandTracker:
    def __init__(self, settings: ControlSettings, wiring: dict[str, Wiring]) -> None:
        self._settings, self._wiring = settings, wiring
        self.watch = MeterWatch(settings)
        self.demand: Demand | None = None
        """None while the meter is no guide. The site must then comply with no load at all."""
        self.meter: MeterReading | None = None
        self.fault: Fault | None = None
        self._devices: tuple[str, ...] = ()
        self._updated_s = -math.inf
        self._read_s = -math.inf

    def update(self, snapshot: Snapshot, output: Output) -> None:
        reading, now_s = snapshot.meter, snapshot.now_s
        self.meter = None
        if reading is None or not self.watch.in_range(reading, output):
            # A missed reading or two must not cause a dip.
            if now_s - self._read_s > self._settings.stale_s or output.devices != self._devices:
                self.demand = None
                self.fault = reading and Fault(State.METER_IMPLAUSIBLE, f"it reads {reading.p_kw:.0f} kW")
            return
        self._read_s = now_s
        self.fault = self.watch.observe(reading, output, now_s)
        if self.watch.unusable:
            self.demand = None
            return
        self.meter = reading
        if self.demand and self.watch.contradicted:
            return
        seen = self._seen(snapshot, reading, output.kw)
        if self.fault:
            no_load_kw = min(seen.low_kw, 0.0)
            seen = Demand(no_load_kw, no_load_kw, 0.0, tuple(min(kw, 0.0) for kw in seen.phases_kw))
        if self.demand and output.devices == self._devices:
            seen = self.demand.after(seen, now_s - self._updated_s, self._settings.smoothing_s)
        self.demand, self._devices, self._updated_s = seen, output.devices, now_s

    def _seen(self, snapshot: Snapshot, meter: MeterReading, output_kw: float) -> Demand:
        converters = snapshot.converters
        output_kvar = sum(reading.q_kvar or 0.0 for reading in converters.values())
        count = len(meter.phases_kw) if self._settings.worst_phase else 0
        phases_kw = tuple(
            sum(
                phase_share(self._wiring[name].phase, phase, count) * r.p_kw for name, r in converters.items()
            )
            - meter.phases_kw[phase]
            for phase in range(count)
        )
        demand_kw = output_kw - meter.p_kw
        return Demand(
            demand_kw, demand_kw, 0.0 if meter.q_kvar is None else output_kvar - meter.q_kvar, phases_kw
        )
