"""The rig's leases. It knows, independently of the controller, which one is in force."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from gridfence_edge.daemon.uplink import Connection
from gridfence_shared.messages import Lease
from gridfence_shared.polygon import ROUNDING_KVA, Polygon
from gridfence_shared.topics import Channel, topic
from gridfence_simulators.hil.scenario import LeaseTerms
from gridfence_simulators.hil.spoiling import encode

VOLTAGE_ANSWER_S = 10.0
_VOLTAGE_NOISE = 0.1  # Volts. A meter's resolution: a controller cannot be held to less.
_INSTANT_S = 1e-6


@dataclass
class Held:
    terms: LeaseTerms
    issued_s: float
    ends_s: float
    """By when the site must be back inside its firm envelope, with no time to respond."""


class Lender:
    def __init__(self, site: str, link: Connection) -> None:
        self._topic, self._site, self._link = topic(site, Channel.LEASE), site, link
        self._renewing: LeaseTerms | None = None
        self._renew_s = math.inf
        self._issued_s = -math.inf
        self._has_retained = False
        self.held: Held | None = None
        self.told_s = -math.inf
        """When the controller was last given a change that it could not have foreseen."""

    def begin(self, terms: LeaseTerms, t_s: float) -> None:
        self._renewing, self._renew_s = terms, t_s

    def send_due(self, t_s: float, origin: datetime, *, is_up: bool, in_touch: bool) -> None:
        """A lease that the controller is not there to receive is lost."""
        if (terms := self._renewing) is None or t_s < self._renew_s - _INSTANT_S:
            return
        self._renew_s += terms.every_s or math.inf
        if not is_up:
            return
        issued_s = t_s - terms.delay_s
        issued_at = origin + timedelta(seconds=issued_s)
        lease = Lease(
            site=self._site,
            issued_at=issued_at,
            expires_at=issued_at + timedelta(seconds=terms.for_s),
            vertices=terms.polygon.vertices,
            v_max_volts=terms.v_max_volts,
            v_min_volts=terms.v_min_volts,
        )
        self._link.publish(self._topic, encode(lease, terms.spoil), retain=terms.retained)
        self._has_retained |= terms.retained
        if in_touch and not terms.spoil and issued_s > self._issued_s:
            self.held, self.told_s = Held(terms, issued_s, issued_s + terms.for_s), t_s
            self._issued_s = issued_s

    def note_first_schedule(self, t_s: float) -> None:
        """Issues may be floored to whole seconds, so a lease of the last second may belong with it."""
        if self.held and self.held.issued_s <= t_s - 1:
            self.forget(t_s)

    def note_schedule(self, before: Polygon | None, after: Polygon | None, t_s: float) -> None:
        """A curtailment cuts the lease too, as does a change to or from the fallback, which is None."""
        if before and after:
            is_cut = after.p_range_kw[1] < before.p_range_kw[1] - ROUNDING_KVA
        else:
            is_cut = before is not after
        if is_cut:
            self.forget(t_s)

    def forget(self, t_s: float) -> None:
        if self.held:
            self.held, self.told_s = None, t_s

    def watch(self, t_s: float, v_volts: float | None) -> bool:
        """Take in the site's voltage. True if the lease has just run out."""
        if (held := self.held) is None:
            return False
        low, high = held.terms.v_min_volts or 0.0, held.terms.v_max_volts or math.inf
        if v_volts is not None and not low - _VOLTAGE_NOISE <= v_volts <= high + _VOLTAGE_NOISE:
            held.ends_s = min(held.ends_s, t_s + VOLTAGE_ANSWER_S)
        if t_s >= held.ends_s - _INSTANT_S:
            self.held = None
        return self.held is None and held.ends_s > self.told_s

    def close(self) -> None:
        if self._has_retained:
            self._link.publish(self._topic, "", retain=True)
