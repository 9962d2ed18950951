"""What one cycle of live allocation is told, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from gridfence_shared.messages import ReactiveRange
from gridfence_shared.polygon import Polygon

LEASE_CYCLES = 3
"""A lease expires this many cycles after the start of the cycle in which it is issued."""


class Promise(IntEnum):
    """The promises that only central can see broken, by their numbers in the manual."""

    SHORT_TERM_LIMITS = 2
    TEN_MINUTE_MEANS = 3


class Measurement(NamedTuple):
    """A site's means over the cycle that has just ended."""

    p_kw: float
    q_kvar: float
    v_volts: float | None = None
    available_kw: float | None = None
    """None for a site that is not to be offered a lease."""


class Later(NamedTuple):
    """A site's `held` and `leases` in a later interval. Its firm envelope there is among what is held."""

    held: Sequence[Polygon]
    leases: Sequence[Polygon] = ()


@dataclass(frozen=True, slots=True)
class SiteState:
    firm: Polygon
    """The firm envelope in force, after any curtailment. A lease contains it."""
    held: Sequence[Polygon] = ()
    """Wherever else the site may be in this interval: firm envelopes that it has not yet given up, and its
    last leases if it has been silent since."""
    measured: Measurement | None = None
    """None for a site that is silent."""
    export_cap_kw: float | None = None
    """An operator's curtailment."""
    reactive: ReactiveRange | None = None
    """What its gateway has reported."""
    leases: Sequence[Polygon] = ()
    """Its unexpired leases. Unlike what is `held`, they run out before a new one does."""
    later: Sequence[Later] = ()
    """For each later interval that a new lease overlaps. One that is missing is taken to be like this one."""


class Offer(NamedTuple):
    """The terms of one lease."""

    polygon: Polygon
    v_max_volts: float | None
    v_min_volts: float | None


@dataclass(frozen=True, slots=True)
class Outcome:
    offers: Mapping[int, Offer] = field(default_factory=dict)
    """By site. They are certified beside everything that is held. An offer may be no more than the firm
    envelope, and then takes back an earlier one."""
    suspended: str | None = None
    """Why nothing is lent, such as too little believable data."""
    broken: Mapping[Promise, str] = field(default_factory=dict)
    """Promises that withholding leases cannot keep, each with the limit and the cause."""
    doubted: Mapping[int, str] = field(default_factory=dict)
    """By site: why its reading was not believed."""
