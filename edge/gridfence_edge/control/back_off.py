"""When a device whose reactive control is in doubt is next tried, and when it may be believed again."""

import math

_STRIKES = 2
_RECHECK_S = 180.0
_FIRST_WAIT_S = 600.0
_LONGEST_WAIT_S = 7 * 3600.0  # No part of a day, or trials could meet a daily lapse every time.
_FORGIVEN_AFTER_S = 3 * 3600.0


class BackOff:
    """One lapse may be chance. After two the device is out, for longer each time, so none can chatter."""

    def __init__(self, now_s: float) -> None:
        self.strikes = 0
        self._wait_s = _FIRST_WAIT_S
        self._trial_due_s = now_s + _FIRST_WAIT_S
        self._barred_until_s = -math.inf
        self._obeying_since_s = math.inf

    def is_trial_due(self, now_s: float) -> bool:
        return now_s >= self._trial_due_s

    def is_barred(self, now_s: float) -> bool:
        return now_s < self._barred_until_s

    def note_trial(self, now_s: float) -> None:
        self._wait_longer(now_s)

    def note_proof(self, now_s: float) -> None:
        self.strikes, self._obeying_since_s = 0, min(self._obeying_since_s, now_s)

    def strike(self, now_s: float) -> bool:
        """Count a lapse of a device that is not out yet. True if this puts it out."""
        if now_s - self._obeying_since_s >= _FORGIVEN_AFTER_S:
            self._wait_s = _FIRST_WAIT_S
        self.strikes, self._obeying_since_s = self.strikes + 1, math.inf
        if self.strikes < _STRIKES:
            self._trial_due_s = now_s + _RECHECK_S
            return False
        self._wait_longer(now_s)
        self._barred_until_s = self._trial_due_s
        return True

    def _wait_longer(self, now_s: float) -> None:
        self._trial_due_s, self._wait_s = now_s + self._wait_s, min(2 * self._wait_s, _LONGEST_WAIT_S)
