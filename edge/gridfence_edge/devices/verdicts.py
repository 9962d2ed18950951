"""What a small step says about a site's wiring and signs."""

import math
from dataclasses import dataclass
from typing import Literal

Result = Literal["pass", "fail", "unsure", "skipped"]

_FOLLOWED = 0.5  # Of a step: less than this is no response.
_LEAST_RATIO, _MOST_RATIO = 0.7, 1.3
_UNSEEN_RATIO = 0.3
_LEAST_VOLTS = 0.2  # Two counts of most meters.
_OPPOSITE = {"import": "export", "export": "import", "injection": "absorption", "absorption": "injection"}


@dataclass(frozen=True)
class Check:
    device: str
    subject: str
    result: Result
    detail: str


@dataclass(frozen=True)
class Change:
    """How far a quantity moved in a step, and how far it had drifted once the step was taken back."""

    size: float
    drift: float

    @classmethod
    def of(cls, before: float, during: float, after: float) -> "Change":
        return cls(during - (before + after) / 2, abs(after - before))


def judge_response(asked: float, own: Change) -> tuple[Result, str]:
    """Whether the device's own reading followed its command."""
    figures = f"asked for {asked:+.2f} kW, it moved {own.size:+.2f}"
    if own.size / asked >= _FOLLOWED:
        return "pass", figures
    if own.drift > _FOLLOWED * abs(asked):
        return "unsure", f"{figures} while it drifted by {own.drift:.2f}. Try again in steadier sun"
    return (
        "fail",
        f"{figures}. Check that Modbus control is enabled, then try other write_function and enable settings",
    )


def judge_power(devices: Change, meter: Change, load: Change, positive: str) -> tuple[Result, str]:
    """Whether the meter saw what the devices did. `load` is the meter less the devices, as drift shows it."""
    ratio = meter.size / devices.size if devices.size else 0.0
    figures = f"the devices moved {devices.size:+.2f} kW and the meter {meter.size:+.2f}"
    if load.drift > _FOLLOWED * abs(devices.size):
        return "unsure", f"{figures}, but the load or the sun moved as much. Try again when they are steady"
    if _LEAST_RATIO <= ratio <= _MOST_RATIO:
        return "pass", figures
    if ratio < -_UNSEEN_RATIO:
        return "fail", f'{figures}. The meter is reversed: set positive = "{_OPPOSITE[positive]}" in [meter]'
    if ratio < _UNSEEN_RATIO:
        return "fail", f"{figures}. The meter is not at the connection point, or misses this phase"
    return "fail", f"{figures}. Check the ratio and direction of each of the meter's current transformers"


def judge_phase(phases: list[Change], stated: str | None) -> tuple[Result, str]:
    """Whether a single-phase device is on the phase that the site file says."""
    found = "ABC"[max(range(len(phases)), key=lambda number: abs(phases[number].size))]
    if stated == found:
        return "pass", f"the step showed on phase {found}"
    return "fail" if stated else "pass", f'the step showed on phase {found}: set phase = "{found}"'


def judge_reactive(
    asked: float, meter: Change, volts: Change | None, meter_positive: str, device_positive: str
) -> tuple[Result, str]:
    """Whether a reactive step went the right way. Absorbing lowers the voltage, whatever the meters say."""
    figures = f"asked for {asked:+.2f} kvar, the meter moved {meter.size:+.2f}"
    if abs(meter.size) < _FOLLOWED * abs(asked) or meter.drift > _FOLLOWED * abs(asked):
        if meter.drift > _UNSEEN_RATIO * abs(asked):
            return "unsure", f"{figures}, but the load moved as much. Try again when it is steady"
        return "fail", f"{figures}. If the device cannot follow, set reactive = false for it"
    flip_meter = f'set reactive_positive = "{_OPPOSITE[meter_positive]}" in [meter]'
    flip_device = f'set reactive_positive = "{_OPPOSITE[device_positive]}" for this device'
    meter_sense, asked_sense = math.copysign(1, meter.size), math.copysign(1, asked)
    if volts is None or abs(volts.size) < max(_LEAST_VOLTS, 3 * volts.drift):
        if meter_sense == asked_sense:
            return "pass", f"{figures}. They agree, though the voltage moved too little to confirm the sense"
        return "fail", f"{figures}. One is reversed: {flip_meter}, or else {flip_device}"
    true_sense = math.copysign(1, volts.size)
    mends = [
        mend for mend, sense in ((flip_meter, meter_sense), (flip_device, asked_sense)) if sense != true_sense
    ]
    figures += f" and the voltage {volts.size:+.1f} V"
    return ("fail", f"{figures}. To mend it, {' and '.join(mends)}") if mends else ("pass", figures)
