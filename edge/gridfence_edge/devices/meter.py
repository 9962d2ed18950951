"""The driver of a meter at the connection point."""

from gridfence_edge.devices.interface import DeviceError, MeterReading
from gridfence_edge.devices.settings import Direction, MeterSettings
from gridfence_edge.devices.unit import Sample, Unit

LARGEST_KW = 1e5  # No connection that this serves is larger, so a reading beyond it is a fault.
_PHASES_KW = ("p1_kw", "p2_kw", "p3_kw")
_PHASES_VOLTS = ("v1_volts", "v2_volts", "v3_volts")


class MeterDriver:
    def __init__(self, unit: Unit, settings: MeterSettings) -> None:
        self.name = unit.name
        self._unit = unit
        self._settings = settings
        self._usual_positive: Direction = "import"

    @property
    def signs(self) -> tuple[str, str]:
        positive = self._settings.positive or self._usual_positive
        return positive, self._settings.reactive_positive or positive

    def read(self) -> MeterReading:
        settings = self._settings
        with self._unit.attempt():
            device = self._unit.map()
            if len(device.meters) < settings.index:
                raise DeviceError(
                    "unsupported", f"{settings.address} lists {len(device.meters)} meters. Check the unit"
                )
            meter = device.meters[settings.index - 1]
            sample, words = self._unit.sample(meter)
            phases_kw = _known(sample, _PHASES_KW)
            if len(phases_kw) < meter.phases:
                phases_kw = ()
            p_kw = sample["p_kw"]
            p_kw = sum(phases_kw) if p_kw is None and phases_kw else p_kw
            if p_kw and not any(phases_kw):  # It fills the phases with zeros, in place of leaving them out.
                phases_kw = ()
            if p_kw is None or abs(p_kw) > LARGEST_KW:
                raise DeviceError(
                    "garbled", "the meter gives no power" if p_kw is None else f"the meter reads {p_kw:g} kW"
                )
        self._usual_positive = device.meter_positive
        p_sign, q_sign = (1 if positive == "export" else -1 for positive in self.signs)
        q_kvar = sample.get("q_kvar")
        phases_volts = _known(sample, _PHASES_VOLTS)
        live_volts = [volts for volts in phases_volts if volts > 0]  # A spare phase reads zero.
        return MeterReading(
            p_sign * p_kw,
            None if q_kvar is None else q_sign * q_kvar,
            sum(live_volts) / len(live_volts) if live_volts else sample.get("v_volts") or None,
            tuple(p_sign * kw for kw in phases_kw),
            phases_volts,
            hash(tuple(words.values())),
        )


def _known(sample: Sample, names: tuple[str, ...]) -> tuple[float, ...]:
    return tuple(value for name in names if (value := sample.get(name)) is not None)
