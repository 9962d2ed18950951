"""The last resort of promise 3, which needs no model.

Where the records have sites on the wrong phases, the gradients can have the wrong sign, and a voltage stays
beyond its limit however the programme answers. Then every loan shrinks, and grows back only slowly.
"""

import numpy as np

from gridfence_central.network.arrays import Mask, Reals

_KEPT = 0.6
"""Of what each site exports beyond its firm envelope, in each cycle of retreat."""
_REGAINED = 0.015
"""Of its connection limit, in each cycle after."""


class Retreat:
    def __init__(self, max_export_kw: Reals) -> None:
        self._step_kw = _REGAINED * max_export_kw
        self._most_kw: Reals = np.full(len(max_export_kw), np.inf)
        self._was_beyond = np.zeros(len(max_export_kw), bool)

    def most_kw(self, is_beyond: Mask, p_kw: Reals, firm_kw: Reals) -> Reals:
        """By site, given whose believed voltage was beyond a limit in the last cycle."""
        is_stuck, self._was_beyond = (is_beyond & self._was_beyond).any(), is_beyond
        self._most_kw = self._most_kw + self._step_kw
        if is_stuck and (p_kw > firm_kw).any():
            self._most_kw = np.fmin(self._most_kw, firm_kw + _KEPT * (p_kw - firm_kw).clip(0))
        return self._most_kw
