"""Confirming a command by measurement. A write that is acknowledged, or reads back, may still do nothing."""

_TOLERANCE = 0.04  # Of the rating.
_LEAST_TOLERANCE_KW = 0.1


def tolerance_kw(rating_kw: float) -> float:
    return max(_TOLERANCE * rating_kw, _LEAST_TOLERANCE_KW)


class Obedience:
    def __init__(self, response_s: float) -> None:
        self.obedient = True
        self._response_s = response_s
        self._stalled: tuple[float, float, bool] | None = (
            None  # Since when, at what value, and on which side.
        )

    @property
    def off_target(self) -> bool:
        return self._stalled is not None

    def judge(self, now_s: float, measured: float, miss: float, rating: float) -> bool:
        """False once the device has missed its target for the response time without moving towards it.

        `miss` is the measured value less the nearest one that would do.
        """
        tolerance = tolerance_kw(rating)
        if abs(miss) <= tolerance:
            self._stalled, self.obedient = None, True
            return True
        since_s, mark, was_above = self._stalled or (now_s, measured, miss > 0)
        progress = mark - measured if miss > 0 else measured - mark
        if was_above != (miss > 0) or progress > tolerance / 4:
            since_s, mark = now_s, measured
        self._stalled = since_s, mark, miss > 0
        if now_s - since_s >= self._response_s:
            self.obedient = False
        return self.obedient
