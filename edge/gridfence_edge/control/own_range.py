"""The reactive power that a device takes by itself, as on a volt-var curve."""

import math

from gridfence_edge.devices.obedience import tolerance_kw
from gridfence_edge.devices.record import Record

_GRAIN = 0.1  # Of the rating: the range grows in such steps, and so only a few times.


class OwnRange:
    """It widens the record's `own_kvar`, but never by what the gateway has asked for."""

    def __init__(self, record: Record, settling_s: float) -> None:
        self._record, self._settling_s = record, settling_s
        self._told_s = -math.inf
        self._last_kvar = 0.0

    def note_command(self, now_s: float) -> None:
        self._told_s, self._last_kvar = now_s, 0.0

    def observe(self, measured_kvar: float, rated_kva: float, now_s: float) -> None:
        """Two readings must agree, or a glitch would stay in the range."""
        if now_s - self._told_s <= self._settling_s:
            return
        before_kvar, self._last_kvar = self._last_kvar, measured_kvar
        kvar = min(before_kvar, measured_kvar, key=abs) if before_kvar * measured_kvar > 0 else 0.0
        low_kvar, high_kvar = self._record.memory.own_kvar
        slack_kvar, grain_kvar = tolerance_kw(rated_kva) / 2, _GRAIN * rated_kva
        if not low_kvar - slack_kvar <= kvar <= high_kvar + slack_kvar:
            size_kvar = math.ceil((abs(kvar) - slack_kvar) / grain_kvar) * grain_kvar
            kvar = round(math.copysign(size_kvar, kvar), 3)
            self._record.update(own_kvar=(min(low_kvar, kvar), max(high_kvar, kvar)))
