"""The order in which a site's commands lapse when the gateway dies: what a limit leans on must outlive it.

A limit may allow more because a battery is charging, or because reactive power is being absorbed. Timers are
refreshed at a third of their length, so one that is twice as long always runs out later.
"""

import math
from collections.abc import Sequence

from gridfence_edge.devices.interface import Inverter
from gridfence_edge.devices.settings import ControlledSettings

NEVER = 0
_LONGEST_S = 28800  # The most that some devices accept.
_LEAST_CYCLES = 4
_SWITCH_EVERY_S = 600.0


def own_timer_s(settings: ControlledSettings, cycle_s: float) -> int:
    return max(settings.reversion_s, math.ceil(_LEAST_CYCLES * cycle_s))


class Reversion:
    def __init__(self, converters: Sequence[ControlledSettings], cycle_s: float) -> None:
        self.inverters: Sequence[Inverter] = ()
        self._first_s = max((own_timer_s(settings, cycle_s) for settings in converters), default=0)

    def limit_holds(self, apart_from: str | None = None) -> bool:
        """Whether an inverter would keep its last limit for good."""
        known = (each.abilities for each in self.inverters if each.name != apart_from)
        return any(each and each.can_limit and each.on_silence in ("hold", "unknown") for each in known)

    @property
    def battery_s(self) -> int:
        return min(2 * self._first_s, _LONGEST_S) if self.inverters else self._first_s

    @property
    def reactive_s(self) -> int:
        return NEVER if self.limit_holds() else min(2 * self.battery_s, _LONGEST_S)


class BatteryTimer:
    """Under a limit that holds, charging has to go on for hours, whereas discharging has to stop."""

    def __init__(self, reversion: Reversion, hybrid_of: str | None) -> None:
        self._reversion = reversion
        self._host = hybrid_of  # Its limit is on the AC side, and so covers the battery.
        self._is_long = False
        self._lengthened_s = -math.inf

    def timer_s(self, now_s: float, p_kw: float, can_afford: bool) -> int:
        """Each change of timer costs a stored write, so it is lengthened only now and then."""
        if p_kw > 0 or not self._reversion.limit_holds(apart_from=self._host):
            self._is_long = False
        elif p_kw < 0 and not self._is_long and can_afford and now_s - self._lengthened_s >= _SWITCH_EVERY_S:
            self._is_long, self._lengthened_s = True, now_s
        return _LONGEST_S if self._is_long else self._reversion.battery_s
