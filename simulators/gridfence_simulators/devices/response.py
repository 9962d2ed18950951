"""How a power follows its target, solved exactly so that the length of a step makes no difference."""

import math
from collections.abc import Callable

_SETTLED_KW = 1e-9


def follow(value: float, target: float, dt_s: float, lag_s: float, ramp: float) -> tuple[float, float]:
    """The value after `dt_s` and its integral, under dx/dt = (target - x) / lag, limited to ±ramp."""
    gap = target - value
    if abs(gap) < _SETTLED_KW:
        return target, target * dt_s
    area = 0.0
    if math.isfinite(ramp) and abs(gap) > ramp * lag_s:
        ramp_s = min(dt_s, abs(gap) / ramp - lag_s)
        start, value = value, value + math.copysign(ramp * ramp_s, gap)
        area, dt_s = (start + value) / 2 * ramp_s, dt_s - ramp_s
    if dt_s <= 0:
        return value, area
    end = target + (value - target) * math.exp(-dt_s / lag_s) if lag_s else target
    return end, area + target * dt_s + (value - end) * lag_s


def first_time(has_happened: Callable[[float], bool], dt_s: float) -> float:
    """The moment within `dt_s` from which `has_happened` is true, given that it is by the end."""
    before_s, after_s = 0.0, dt_s
    while after_s - before_s > 1e-10 * dt_s:
        middle_s = (before_s + after_s) / 2
        before_s, after_s = (before_s, middle_s) if has_happened(middle_s) else (middle_s, after_s)
    return after_s
