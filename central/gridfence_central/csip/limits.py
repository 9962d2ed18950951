"""Cutting polygons to the export and import limits that CSIP-AUS can express."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

from gridfence_central.csip.settings import LimitSettings
from gridfence_shared.messages import Schedule
from gridfence_shared.polygon import ROUNDING_KVA

_FLOAT_NOISE_W = 1e-6


@dataclass(frozen=True, slots=True)
class Limit:
    """`safe` says that every power between the limits is in the envelope, over the whole range of Q."""

    site: str
    start: datetime
    end: datetime
    export_watts: int
    import_watts: int
    safe: bool


def limits_of(schedule: Schedule, settings: LimitSettings) -> list[Limit]:
    """The widest limits in each envelope, rounded inwards to whole watts and seconds.

    Limits always let a site rest at zero. Where the envelope does not, they are the nearest that can be
    expressed, or both zero if no real power at all suits the range of Q.
    """
    limits = []
    for envelope in schedule.envelopes:
        allowed_kw = envelope.polygon.p_range_over(settings.q_min_kvar, settings.q_max_kvar)
        low_kw, high_kw = allowed_kw or (0.0, 0.0)
        safe = allowed_kw is not None and low_kw <= ROUNDING_KVA and high_kw >= -ROUNDING_KVA
        start = datetime.fromtimestamp(math.ceil(envelope.start.timestamp()), UTC)
        end = envelope.end.replace(microsecond=0)
        if start < end:
            limits.append(Limit(schedule.site, start, end, _watts(high_kw), _watts(-low_kw), safe))
    return limits


def default_export_watts(schedules: Iterable[Schedule], settings: LimitSettings) -> int:
    """The one default that a group of controls has, which must be safe for each of its sites."""
    stated_kw = settings.default_export_kw
    fallbacks_kw = [
        (stated_kw or 0.0) if s.fallback_export_kw is None else s.fallback_export_kw for s in schedules
    ]
    return _watts(min([*fallbacks_kw, math.inf if stated_kw is None else stated_kw]))


def _watts(power_kw: float) -> int:
    return max(math.floor(power_kw * 1000 + _FLOAT_NOISE_W), 0)
