"""Everything that one plan is made from. It pickles, and building it loads no solver."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from gridfence_edge.planning.settings import PlanningSettings, System
from gridfence_shared.messages import Schedule


class Sample(NamedTuple):
    """The site's own means over a few minutes from `start`. Any step up to half an hour will do."""

    start: datetime
    demand_kw: float
    demand_kvar: float | None = None
    pv_per_kw: float | None = None
    curtailed: bool = False
    """Output was held back, so the sun was at least as strong as `pv_per_kw`."""


@dataclass(frozen=True)
class PlanJob:
    settings: PlanningSettings
    system: System
    """The equipment, with the measured charge as `initial_kwh`."""
    now: datetime
    schedule: Schedule | None = None
    fallback_export_kw: float = 0.0
    """The limit wherever the schedule has no envelope."""
    history: tuple[Sample, ...] = ()
