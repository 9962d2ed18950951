"""What envelopes must keep to in one interval, and the examination that `allocate` and `verify` share.

The sites may take a limit up to its bound or, where demand alone leaves less than the allowance, that far
beyond demand alone. Up to three checks see to it:

1. Other customers are anywhere in their bands, and regulators anywhere in theirs.
2. A limit that may then be passed is checked on the forecast itself, from where the controls settle, so that
   the sites cannot hide behind a worst case that does not happen.
3. A capacitor that must not switch, and is quicker than a regulator, is checked before any regulator moves.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridfence_central.allocation.checks import (
    LEAST_GUARD_ROOM,
    NO_WORSE,
    Check,
    freed,
    idle_stress,
    tightest_check,
)
from gridfence_central.allocation.limits import Limits
from gridfence_central.allocation.responses import Responses
from gridfence_central.allocation.search import Finding, demand_stress, search, search_at
from gridfence_central.allocation.situation import Situation
from gridfence_central.allocation.stepping import Stepping
from gridfence_central.network.arrays import Complexes, Mask, Reals
from gridfence_central.study import Forecast

_ROOM_WITHOUT_ALLOWANCE = 4e-4


class Policy(NamedTuple):
    """Choices that change how much the sites get, and not whether it is safe."""

    part_for_controls: float = 0.5
    """Of the room at any limit: the most that is given up so that controls may be left free to act."""
    spares_allowance: bool = False
    """A limit that demand alone does not break is kept to its bound, and so needs no second check."""


_USUAL = Policy()


class Examination(NamedTuple):
    findings: list[Finding]
    """One for each check."""
    stepped: Finding | None
    """With the controls stepping by their own rules, if there are any."""

    @property
    def worst(self) -> Finding:
        """The first check's bands hold everything that the others can find."""
        found = [self.findings[0], *([self.stepped] if self.stepped else [])]
        converged = all(each.converged for each in (*found, *self.findings))
        return Finding(np.maximum.reduce([each.stress for each in found]), converged)


class Guarantee:
    """It has no checks, and so certifies nothing, if demand alone has no solution in one of them."""

    def __init__(self, limits: Limits, forecast: Forecast, index: int, policy: Policy = _USUAL) -> None:
        def situation(responses: Responses | None, is_uncertain: bool) -> Situation:
            return Situation(limits, forecast, index, responses.sides if responses else None, is_uncertain)

        self.limits, regulated = limits, limits.case.feeder.regulated
        self.checks: list[Check] = []
        self._stepping = stepping = Stepping(regulated, limits, forecast, index) if regulated else None
        if stepping and not stepping.converged:
            return
        on_forecast = partial(situation, is_uncertain=False)
        in_band = from_rest = None
        if regulated and stepping:
            controls, standing = regulated.controls, stepping.standing()
            in_band = Responses.anywhere_in_band(controls, standing)
            from_rest = Responses.from_rest(controls, standing)
        banded = partial(situation, is_uncertain=True)
        if not (first := tightest_check(banded, in_band, demand_stress, LEAST_GUARD_ROOM)):
            return
        if policy.spares_allowance:
            first = replace(
                first, ceiling=np.where(first.inherited < -_ROOM_WITHOUT_ALLOWANCE, 0, first.ceiling)
            )
        self.checks.append(freed(first, policy.part_for_controls, spares_demand=True))
        if self._may_pass.any() and first.situation.band.any():
            # It has no ceiling to spare, so it keeps any guard that can be kept at all.
            second = tightest_check(on_forecast, from_rest, self._from_rest if stepping else demand_stress, 0)
            if second is None:
                self.checks = []
                return
            second = replace(second, ceiling=np.where(self._may_pass, second.ceiling, np.inf))
            self.checks.append(freed(second, policy.part_for_controls, spares_demand=False))
        if regulated and stepping:
            guards = {each for check in self.checks if check.responses for each in check.responses.guards}
            if (early := Responses.before_regulators(controls, standing, guards)).guards:
                self.checks.append(
                    Check(on_forecast, early, stepping.inherited, np.full(len(limits), np.inf))
                )

    @property
    def inherited(self) -> Reals:
        """By limit: the worst that demand alone does, with the controls anywhere in their bands."""
        return np.where(self.limits.is_trigger, -np.inf, self.checks[0].inherited)

    @property
    def is_inherited_fault(self) -> Mask:
        """The limits that demand alone breaks, or brings within the allowance of breaking."""
        return np.asarray(self.inherited + self.limits.allowance > 0)

    def examine(
        self,
        region: Complexes,
        allowed: Sequence[Reals] | None = None,
        may_stop: bool = False,
        depth: float = np.inf,
    ) -> Examination:
        """The worst while each site is anywhere in its set. `allowed` may replace each check's own.

        If it `may_stop`, the controls' own steps are tried only once every check has passed. The extreme of
        each kind of limit is sought as far as `depth` below what is allowed.
        """
        allowed, first = allowed or self._allowed, self.checks[0]
        findings = [
            search(check.situation, region, bar, depth if check is first else 0.0)
            for check, bar in zip(self.checks, allowed, strict=True)
        ]
        if self._stepping is None or (may_stop and not all(map(Finding.is_within, findings, allowed))):
            return Examination(findings, None)
        return Examination(findings, self._stepping.try_corners(region, first.situation))

    def accepts(
        self, found: Examination, allowed: Sequence[Reals] | None = None, before: Examination | None = None
    ) -> bool:
        """Whether to certify. The controls' steps may also do whatever they did `before`."""
        if not all(map(Finding.is_within, found.findings, allowed or self._allowed)):
            return False
        if self._stepping is None or found.stepped is None:
            return True
        unavoidable = (
            before.stepped.stress if before and before.stepped else self._stepping.inherited + NO_WORSE
        )
        return found.stepped.is_within(np.maximum(self._stepping.ceiling, unavoidable))

    def judge(self, region: Complexes) -> tuple["Guarantee", Examination]:
        """Examine envelopes that may know nothing of the guards, and let go of those that they pass."""
        found, looser = self.examine(region), copy(self)
        fired = list(map(Check.fired, self.checks, found.findings))
        early = fired[-1] & np.isinf(self.checks[-1].ceiling).all()
        looser.checks = [
            check.without_guards(own | early) for check, own in zip(self.checks, fired, strict=True)
        ]
        return (self, found) if looser.checks == self.checks else looser.judge(region)

    def excess(self, found: Examination) -> Reals:
        """By limit: how far the sites took it beyond what they may."""
        each = [
            finding.stress - check.ceiling for finding, check in zip(found.findings, self.checks, strict=True)
        ]
        if self._stepping and found.stepped:
            each.append(found.stepped.stress - self._stepping.ceiling)
        return np.asarray(np.maximum.reduce(each))

    @property
    def _may_pass(self) -> Mask:
        return np.asarray((self.checks[0].ceiling > 0) & ~self.limits.is_trigger)

    @property
    def _allowed(self) -> list[Reals]:
        return [check.allowed for check in self.checks]

    def _from_rest(self, situation: Situation) -> Finding:
        """Demand alone does what the controls' own steps give, unless one of them can find no rest."""
        assert self._stepping
        stepped = self._stepping.inherited
        idle = search_at(situation, 0 * situation.demand_kva, np.where(self._may_pass, stepped, np.inf))
        triggers = np.maximum(idle.stress, idle_stress(situation)[0])
        return Finding(
            np.where(self.limits.is_trigger, triggers, np.maximum(stepped, idle.stress)), idle.converged
        )
