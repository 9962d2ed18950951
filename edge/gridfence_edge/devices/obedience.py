"""Confirming a command by measurement. A write that is acknowledged, or reads back, may still do nothing."""

from typing import NamedTuple

from gridfence_edge.devices.actuator import Actuator

_TOLERANCE = 0.04  # Of the rating.
_LEAST_TOLERANCE_KW = 0.1


def tolerance_kw(rating_kw: float) -> float:
    return max(_TOLERANCE * rating_kw, _LEAST_TOLERANCE_KW)


class _Stall(NamedTuple):
    since_s: float
    at: float
    above: bool


class Obedience:
    def __init__(self, response_s: float) -> None:
        self._obedient = True
        self._response_s = response_s
        self._stall: _Stall | None = None

    def judge(
        self, actuator: Actuator | None, now_s: float, measured: float, miss: float, rating: float
    ) -> bool:
        """False once the device has missed its target for the response time without moving towards it.

        `miss` is the measured value less the nearest one that would do. The actuator is told of any doubt.
        """
        tolerance = tolerance_kw(rating)
        if actuator is None or abs(miss) <= tolerance:
            if actuator and not self._obedient:
                actuator.trust()
            self._stall, self._obedient = None, True
            return True
        stall, above = self._stall, miss > 0
        if (
            stall is None
            or stall.above != above
            or (stall.at - measured) * (1 if above else -1) > tolerance / 4
        ):
            stall = self._stall = _Stall(now_s, measured, above)
        self._obedient &= now_s - stall.since_s < self._response_s
        actuator.doubt(reassert=not self._obedient)
        return self._obedient
