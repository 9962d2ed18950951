"""The study file."""

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from gridfence_shared.config import ExistingFile, Section, ZoneName, load_toml, resolve_path, validate
from gridfence_shared.config import apply_override as apply_override
from gridfence_shared.messages import SiteName
from gridfence_shared.meters.options import MeterOptions

Kilo = Annotated[float, Field(ge=0, le=1e6)]
Rating = Annotated[float, Field(gt=0, le=1e7)]
Weight = Annotated[float, Field(ge=1e-3, le=1e3)]
Objective = Literal["fair", "throughput", "max-min"]
ShareRule = Literal["equal", "inverse-sensitivity"]


def _file(name: object, info: ValidationInfo, otherwise: str) -> Path:
    if isinstance(name, str | Path) and (path := resolve_path(name, info)).is_file():
        return path
    raise ValueError(f"there is no file {name!r}. Give a path relative to the study, or {otherwise}")


class Network(Section):
    feeder: Path | str
    source_pu: float | Path | None = None
    v_min_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 0.9
    v_max_pu: Annotated[float, Field(ge=0.5, le=1.5)] = 1.1
    nominal_volts: tuple[Annotated[float, Field(ge=10, le=1e6)], ...] = ()
    max_loading: Annotated[float, Field(ge=0.05, le=100)] = 1.0
    taps: Literal["automatic", "base-case", "neutral"] = "automatic"
    existing_der: bool = True
    allowance_pu: Annotated[float, Field(ge=0, le=0.05)] = 0.002
    allowance_loading: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    rating_amps: dict[str, Rating] = Field(default_factory=dict)
    rating_kva: dict[str, Rating] = Field(default_factory=dict)
    exempt: tuple[str, ...] = ()

    @field_validator("feeder", mode="plain")
    @classmethod
    def _feeder(cls, value: object, info: ValidationInfo) -> Path | str:
        if isinstance(value, str) and value.startswith("pandapower:"):
            return value
        return _file(value, info, '"pandapower:NAME"')

    @field_validator("nominal_volts", mode="before")
    @classmethod
    def _one_or_more(cls, value: object) -> object:
        return value if isinstance(value, list | tuple) else [value]

    @field_validator("exempt", mode="before")
    @classmethod
    def _one_name_or_more(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @field_validator("rating_amps", "rating_kva", mode="before")
    @classmethod
    def _with_or_without_class(cls, value: object) -> object:
        """Unquoted, TOML reads `line.l1 = 200` as a table of lines."""
        if not isinstance(value, dict):
            return value
        tables = {kind: each for kind, each in value.items() if isinstance(each, dict)}
        named = {f"{kind}.{name}": rating for kind, each in tables.items() for name, rating in each.items()}
        return {name: each for name, each in value.items() if name not in tables} | named

    @field_validator("source_pu", mode="plain")
    @classmethod
    def _source(cls, value: object, info: ValidationInfo) -> float | Path | None:
        if isinstance(value, int | float):
            if isinstance(value, bool) or not 0.5 <= value <= 1.5:
                raise ValueError(f"{value} is not a voltage in per unit. Give one between 0.5 and 1.5")
            return float(value)
        return None if value is None else _file(value, info, "a number")

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(
                f"the limits cross: v_min_pu is {self.v_min_pu} and v_max_pu is {self.v_max_pu}. "
                "Put v_min_pu below v_max_pu"
            )
        return self


class Time(Section):
    start: datetime | None = None
    timezone: ZoneName | None = None
    interval_minutes: Annotated[float, Field(ge=0.1, le=1440)] = 30
    intervals: Annotated[int, Field(ge=1, le=2_000_000)] = 48

    @model_validator(mode="after")
    def _start_is_an_instant(self) -> Self:
        if self.start and self.start.tzinfo is None and self.timezone is None:
            raise ValueError("start has no time zone. Add an offset such as +10:00, or set time.timezone")
        if self.start and not 1971 <= self.start.year <= 3000:
            raise ValueError(f"start is in the year {self.start.year}. Choose one from 1971 to 3000")
        return self


class Profiles(MeterOptions):
    """A table with a column for each customer."""

    assign: Literal["by-name", "in-order"] = "by-name"
    fill_gaps: bool = False


class Demand(Profiles):
    source: Literal["snapshot", "loadshapes"] | Path = "snapshot"
    scale: Annotated[float, Field(ge=0, le=1e4)] = 1.0
    relative: bool = False
    power_factor: Annotated[float, Field(ge=0.1, le=1)] = 0.95
    uncertainty: Annotated[float, Field(ge=0, le=10)] = 0.3
    background_uncertainty: Annotated[float, Field(ge=0, le=10)] = 0.1

    @field_validator("source", mode="plain")
    @classmethod
    def _source(cls, value: object, info: ValidationInfo) -> object:
        return (
            value if value in ("snapshot", "loadshapes") else _file(value, info, '"snapshot" or "loadshapes"')
        )


class Solar(Profiles):
    source: ExistingFile | None = None


class SiteTerms(Section):
    """What a site is granted. A key left out falls back to [participants], and then to its default."""

    max_export_kw: Kilo | None = None
    max_import_kw: Kilo | None = None
    max_kvar: Kilo | None = None
    firm_export_kw: Kilo | None = None
    firm_import_kw: Kilo | None = None
    firm_kvar: Kilo | None = None
    weight: Weight | None = None
    reactive: bool | None = None
    min_power_factor: Annotated[float, Field(ge=0, le=1)] | None = None


class Participants(SiteTerms):
    sites: Literal["all"] | tuple[str, ...] | float = "all"
    seed: Annotated[int, Field(ge=0)] | None = None
    split_phase: bool = False
    groups: dict[SiteName, Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    site: dict[str, SiteTerms] = Field(default_factory=dict)
    own_der: bool = False
    requests: ExistingFile | None = None

    @field_validator("sites", mode="plain")
    @classmethod
    def _sites(cls, value: object) -> object:
        if value == "all":
            return value
        if isinstance(value, list | tuple) and value and all(type(name) in (str, int) for name in value):
            return tuple(map(str, value))
        if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value <= 1:
            return float(value)
        raise ValueError(f'{value!r} selects nobody. Give "all", a list of load names, or a share up to 1')


class Method(Section):
    method: Literal["secure", "paper"] = "secure"
    objective: Objective = "fair"
    shares: ShareRule = "equal"
    import_weight: Annotated[float, Field(ge=0, le=1e3)] = 0.25
    corridor: Annotated[float, Field(ge=0, le=1)] = 0.04
    rho: Annotated[int, Field(ge=2, le=64)] = 4


class Live(Section):
    """Leases. The short-term limits are the operator's decision, so they are off unless asked for."""

    enabled: bool = False
    cycle_s: Annotated[float, Field(ge=5, le=600)] = 60
    short_term_pu: Annotated[float, Field(ge=0, le=0.3)] = 0.04
    """Beyond each voltage limit."""
    short_term_loading: Annotated[float, Field(ge=1, le=10)] = 1.4
    """Times `network.max_loading`."""


class Study(Section):
    network: Network
    time: Time = Time()
    demand: Demand = Demand()
    solar: Solar = Solar()
    participants: Participants = Participants()
    allocation: Method = Method()
    live: Live = Live()
    assessment: dict[str, Any] = Field(default_factory=dict)
    """Read and checked by `gridfence assess`."""

    _path: Path = PrivateAttr(Path("study"))

    @model_validator(mode="after")
    def _method_keeps_the_terms(self) -> Self:
        terms = self.participants, *self.participants.site.values()
        if self.allocation.method == "paper" and any(each.min_power_factor for each in terms):
            raise ValueError(
                "the paper's method cannot keep to participants.min_power_factor. "
                'Leave that out, or set allocation.method = "secure"'
            )
        return self

    @property
    def path(self) -> Path:
        return self._path

    @property
    def files(self) -> list[Path]:
        """The study's own file, and those that it names."""
        network, tables = self.network, (self.demand.source, self.solar.source)
        named = (self._path, network.feeder, network.source_pu, *tables, self.participants.requests)
        return [each for each in named if isinstance(each, Path)]

    def changed(self, *overrides: str) -> "Study":
        """This study with more `section.key=value` overrides."""
        table = _as_table(self)
        for override in overrides:
            apply_override(table, override)
        study = validate(table, Study, self._path)
        study._path = self._path
        return study


def _as_table(value: Any) -> Any:
    """What was written in the file, with its paths resolved."""
    if isinstance(value, Section):
        value = {key: getattr(value, key) for key in value.model_fields_set}
    return {key: _as_table(each) for key, each in value.items()} if isinstance(value, dict) else value


def load_study(path: Path | str, overrides: Iterable[str] | None = None) -> Study:
    """Read a study file, after applying any `section.key=value` overrides."""
    study = load_toml(Path(path), Study, overrides or ())
    study._path = Path(path)
    return study
