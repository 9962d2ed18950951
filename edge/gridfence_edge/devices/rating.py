"""The rating of an inverter that states none, which its limit is nevertheless a percentage of."""

import math

_LEAST_KW = 1.0
_SETTLE_S = 2.0
_LEAST_SHARE = 0.05  # Below this, rounding swamps the ratio.
_MOST_OVER_PEAK = 5.0


class RatingEstimate:
    """An inverter that gives P under a limit of x is rated for at least P / x.

    An estimate that is too low lets too much through, and that very reading corrects it.
    """

    def __init__(self, p_kw: float) -> None:
        self.rated_kw = self._peak_kw = max(p_kw, _LEAST_KW)
        self._share = 1.0  # The highest limit that the output may still reflect,
        self._since_s = -math.inf  # and when it was last in force.
        self._last_kw = p_kw

    def update(self, now_s: float, p_kw: float, share: float | None) -> None:
        share = 1.0 if share is None else share
        steady = abs(p_kw - self._last_kw) < 0.01 * self.rated_kw
        # Output that stays at its peak shows a device that ignores the limit, not a large one.
        settled = steady and now_s - self._since_s >= _SETTLE_S and p_kw < 0.98 * self._peak_kw
        if share >= self._share or settled:
            self._share, self._since_s = share, now_s
        self._last_kw = p_kw
        self._peak_kw = max(self._peak_kw, p_kw)
        implied_kw = p_kw / self._share if self._share >= _LEAST_SHARE else p_kw
        if implied_kw > 1.01 * self.rated_kw:
            self.rated_kw = min(implied_kw, _MOST_OVER_PEAK * self._peak_kw)
