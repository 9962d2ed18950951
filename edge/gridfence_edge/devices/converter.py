"""What the drivers of an inverter and a battery share: the unit behind them."""

import math

from gridfence_edge.devices.actuator import Actuator
from gridfence_edge.devices.device_map import Control, DeviceMap
from gridfence_edge.devices.interface import DeviceError
from gridfence_edge.devices.meter import LARGEST_KW
from gridfence_edge.devices.record import Record
from gridfence_edge.devices.reversion import Reversion
from gridfence_edge.devices.settings import ControlledSettings
from gridfence_edge.devices.unit import Sample, Unit
from gridfence_edge.devices.writer import Writer

_MOST_OVERLOAD = 3.0


class Converter:
    """One unit with an AC side. A hybrid's two drivers share it, so that it is read once a cycle."""

    def __init__(
        self,
        unit: Unit,
        settings: ControlledSettings,
        record: Record,
        reversion: Reversion,
        cycle_s: float,
        dry_run: bool,
    ) -> None:
        self.unit, self.record, self.reversion = unit, record, reversion
        self.sample: Sample = {}
        self.battery_target_kw: float | None = None  # What a hybrid's battery is expected to do.
        self.pv_limit_kw = math.inf
        self.writer = Writer(unit, settings, record, dry_run)
        self._cycle_s = cycle_s
        self._actuators: dict[str, Actuator] = {}
        self._sampled_s = -math.inf
        self._readers: set[str] = set()
        self._was_blank = False

    def read(self, reader: str) -> DeviceMap:
        """Bring `sample` up to date, unless the other driver has just done so."""
        now_s = self.unit.clock.monotonic_s()
        if reader in self._readers or now_s - self._sampled_s > self._cycle_s / 2:
            self._sampled_s = -math.inf
            self._take_sample()
            self._sampled_s = self.unit.clock.monotonic_s()
            self._readers.clear()
        self._readers.add(reader)
        return self.unit.map()

    def actuator(
        self, purpose: str, control: Control | None, settings: ControlledSettings
    ) -> Actuator | None:
        """The actuator of `control`, which outlives a rediscovery that finds the same registers."""
        if control is None:
            return None
        known = self._actuators.get(purpose)
        if known is None or known.control != control:
            known = self._actuators[purpose] = Actuator(
                control, self.unit, self.writer, settings, self._cycle_s
            )
        return known

    @property
    def is_short_of_writes(self) -> bool:
        wears = any(actuator.is_stored and actuator.sent is not None for actuator in self._actuators.values())
        return wears and not self.writer.budget.has_spare

    def battery_kw(self) -> float | None:
        """The battery's own power, if the device measures it."""
        sample = self.sample
        charge_kw, discharge_kw = sample.get("charge_kw"), sample.get("discharge_kw")
        if charge_kw is not None and discharge_kw is not None:
            return discharge_kw - charge_kw
        p_kw = sample.get("battery_kw")
        return -abs(p_kw) if p_kw is not None and sample.get("charging") else p_kw

    def _take_sample(self) -> None:
        device = self.unit.map()
        if device.converter is None:
            listed = ", ".join(map(str, device.models)) or "none"
            raise DeviceError(
                "unsupported", f"it is no inverter or battery (its models: {listed}). Check the unit"
            )
        sample, _ = self.unit.sample(device.converter)
        is_blank = "p_kw" in sample and sample["p_kw"] is None
        woke, self._was_blank = self._was_blank and not is_blank, is_blank
        if woke:  # Ratings and scale factors can be missing at night, as measurements are.
            self.unit.forget()
        ratings = device.ratings
        largest_kw = (
            _MOST_OVERLOAD * (ratings.rated_kw + (ratings.charge_kw or 0)) if ratings.rated_kw else LARGEST_KW
        )
        if any(abs(sample.get(name) or 0) > largest_kw for name in ("p_kw", "q_kvar", "battery_kw")):
            raise DeviceError("garbled", "it reads a power far beyond its rating")
        self.sample = sample


def hold(
    actuator: Actuator, wanted: float, rating: float, timer_s: int, *, is_ceiling: bool = False
) -> float | None:
    """Keep a signed setpoint at `wanted` kW or kvar, within the deadband. Gives what is in force.

    A stored setpoint's deadband is wide enough for a breach, so with `is_ceiling` it lies below `wanted`.
    """
    base = actuator.base(wanted)
    deadband = actuator.deadband * rating
    if is_ceiling and actuator.is_stored and wanted > 0:
        deadband = min(deadband, wanted) / 2
        wanted -= deadband
    value = wanted / base if base else 0.0
    if actuator.sent is not None and wanted != 0 and abs(actuator.sent * base - wanted) < deadband:
        value = actuator.sent
    if actuator.is_due(value, timer_s):
        actuator.take_over(value, timer_s)
    return None if actuator.sent is None else actuator.sent * base


def require_finite(*values: float | None) -> None:
    if not all(value is None or math.isfinite(value) for value in values):
        raise ValueError(f"a command must be finite, not {values}")
