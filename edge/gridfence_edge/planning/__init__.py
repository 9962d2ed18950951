"""Forecasts, robust day plans and equipment sizes for one site.

Names load on first use, so that a gateway's control loop can read its settings without a solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridfence_edge.planning.appraisal import Appraisal, size_site
    from gridfence_edge.planning.day import plan_day
    from gridfence_edge.planning.horizon import Forecast, Horizon
    from gridfence_edge.planning.operation import Operation
    from gridfence_edge.planning.planner import plan_envelopes
    from gridfence_edge.planning.settings import Costs, Sizing, System
    from gridfence_edge.planning.sizing import Brief, Sizes, best_sizes

__all__ = [
    "Appraisal",
    "Brief",
    "Costs",
    "Forecast",
    "Horizon",
    "Operation",
    "Sizes",
    "Sizing",
    "System",
    "best_sizes",
    "plan_day",
    "plan_envelopes",
    "size_site",
]

_MODULES = ("settings", "horizon", "day", "planner", "sizing", "appraisal")


def __getattr__(name: str) -> object:
    if name in __all__:
        for module in (import_module(f"{__name__}.{module}") for module in _MODULES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
