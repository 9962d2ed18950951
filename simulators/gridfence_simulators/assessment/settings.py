"""The `[assessment]` section of a study. Every key is optional."""

from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from gridfence_central.study import Study
from gridfence_edge.planning.settings import Amount, Costs, Fraction, Money, Objective
from gridfence_edge.planning.tariff_settings import Tariff
from gridfence_shared.config import Section, validate

Approach = Literal[
    "central",
    "paper-equal",
    "paper-inverse-sensitivity",
    "secure",
    "live",
    "fixed",
    "optimal-fixed",
    "dynamic-p",
]
WITH_LIVE: tuple[Approach, ...] = get_args(Approach)
APPROACHES: tuple[Approach, ...] = tuple(name for name in WITH_LIVE if name != "live")
"""The default, unless the study turns leases on."""
BASELINES: tuple[Approach, ...] = ("fixed", "optimal-fixed", "dynamic-p")

_DEFAULTS: dict[str, dict[str, Any]] = {
    "costs": {"pv_per_kw": 1000, "battery_per_kwh": 600, "battery_per_kw": 200, "years": 20},
    "tariff": {"buy": [{"price": 0.48, "hours": "16:00-21:00"}, {"price": 0.28}], "sell": 0.08},
}


def _listed(value: object) -> object:
    """One value, or several with commas between them, stands for a list: the shell eats brackets' quotes."""
    items = value.strip("[]").split(",") if isinstance(value, str) else value
    items = items if isinstance(items, list | tuple) else [items]
    return [item.strip().lower() if isinstance(item, str) else item for item in items]


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(values))


_LIST = BeforeValidator(_listed), AfterValidator(_distinct)
_Count = Annotated[int, Field(ge=0, le=100_000)]


class Equipment(Section):
    """What one site may install. A limit left out follows from the site's connection."""

    max_pv_kw: Amount | None = None
    max_battery_kw: Amount | None = None
    max_battery_kwh: Amount | None = None
    battery_hours: Annotated[float, Field(gt=0, le=100)] | None = None
    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 0.95
    shortfall_per_kwh: Money = 0.0
    """What it is worth, when choosing sizes, to reach an envelope that the idle site is outside."""


class Settings(Section):
    approaches: Annotated[tuple[Approach, ...], Field(min_length=1), *_LIST] = APPROACHES
    objective: Annotated[tuple[Objective, ...], Field(min_length=1), *_LIST] = ("cost",)
    participation: Annotated[tuple[Annotated[float, Field(gt=0, le=1)], ...], *_LIST] = ()
    """Shares of the customers. With none, the study's own participants."""
    scenarios: Annotated[_Count, Field(ge=1)] = 1000
    seed: Annotated[int, Field(ge=0)] = 0
    sun_uncertainty: Fraction = 0.2
    live_scenarios: Annotated[int, Field(ge=1, le=1000)] = 4
    """Few, since each takes several cycles of the live allocator."""
    wide_scenarios: _Count = 200
    wide_factor: Annotated[float, Field(ge=1, le=100)] = 3.0
    representative_days: Annotated[int, Field(ge=1, le=366)] | None = None
    every_day: bool = True
    fixed_kw: Amount | None = None
    baseline_limits: Literal["per-site", "common"] = "per-site"
    obligations: Literal["attempt", "ignore"] = "attempt"
    """What a site does about an envelope that it would be outside with its devices idle."""
    equipment: Equipment = Equipment()
    costs: Costs = Field(default={}, validate_default=True)
    tariff: Tariff = Field(default={}, validate_default=True)

    @field_validator("costs", "tariff", mode="before")
    @classmethod
    def _over_defaults(cls, value: object, info: ValidationInfo) -> object:
        return _DEFAULTS[info.field_name or ""] | value if isinstance(value, dict) else value


class _File(Section):
    assessment: Settings


def read_settings(study: Study) -> Settings:
    defaults = {"approaches": WITH_LIVE} if study.live.enabled else {}
    return validate({"assessment": defaults | study.assessment}, _File, study.path).assessment
