"""A study joined to its feeder and its tables."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache, cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridfence_central.network import Feeder, Flow, load_feeder
from gridfence_central.network.arrays import Complexes, Indices, Mask, Reals
from gridfence_central.network.nominal import rebased
from gridfence_central.study.file import Profiles, Study
from gridfence_central.study.forecast import Forecast, Window
from gridfence_central.study.nominal import nominal_warnings, study_volts
from gridfence_central.study.ratings import limited_terminals, with_study_ratings
from gridfence_central.study.reactive import ReactiveAbility, reactive_ability
from gridfence_central.study.sites import Sites, choose_sites
from gridfence_shared.errors import InputError
from gridfence_shared.messages import ReactiveRange
from gridfence_shared.meters import Table, read_table

log = logging.getLogger(__name__)

_VALUES_CHECKED_TOGETHER = 1_000_000


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that allocation needs. It holds no live OpenDSS state, so it can be pickled."""

    study: Study
    feeder: Feeder
    sites: Sites
    _tables: dict[tuple[Path, Profiles], Table] = field(default_factory=dict, repr=False)
    reactive_reports: Mapping[str, ReactiveRange] = field(default_factory=dict, repr=False)
    """By site name in lower case."""

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_tables": {}}  # A year's table outweighs the rest, and few workers need it.

    def with_study(self, study: Study) -> "Case":
        """The case of another study. The feeder is compiled again only if it has to be."""
        feeder = self.feeder if _model_keys(study) == _model_keys(self.study) else _load_feeder(study)
        return replace(self, study=study, feeder=feeder, sites=choose_sites(study, feeder))

    def with_reactive_reports(self, reports: Mapping[str, ReactiveRange]) -> "Case":
        """This case with its envelopes shaped to what gateways report, by site name in any letter case.

        They replace any earlier reports, and outlast a change of study or of sites. Names that are not sites
        are passed over.
        """
        return replace(self, reactive_reports={name.lower(): each for name, each in reports.items()})

    @cached_property
    def reactive(self) -> ReactiveAbility:
        return reactive_ability(self.study, self.sites, self.reactive_reports)

    def window(self, start: datetime | None = None, count: int | None = None) -> Window:
        """The study's period, or one like it."""
        time = self.study.time
        start = start or time.start or self._default_start()
        start = start if start.tzinfo else start.replace(tzinfo=self.zone)
        return Window(start, timedelta(minutes=time.interval_minutes), count or time.intervals)

    def forecast(self, window: Window, repeat: bool = False) -> Forecast:
        """With `repeat`, like days of a table stand in for times that it does not cover."""
        demand_kva = self._demand_kva(window, repeat) * self.study.demand.scale
        return Forecast(window, demand_kva, self._der_kva(window, repeat), self._source_pu(window, repeat))

    def check_forecast(self, window: Window) -> None:
        """Raise now any `InputError` that a forecast for some part of a long window would."""
        size = max(_VALUES_CHECKED_TOGETHER // len(self.feeder.customers), 1)
        for first in range(0, window.count, size):
            self.forecast(window.part(first, size))

    def settled(self, forecast: Forecast, index: int | slice) -> Flow | None:
        """The flow `after` which an interval starts: every customer as forecast. None with no controls."""
        if self.feeder.controls is None:
            return None
        return self.feeder.solve(
            -forecast.demand_kva[index], forecast.der_kva[index], forecast.source_pu[index]
        )

    def solar_per_kw(self, window: Window, repeat: bool = False) -> Reals:
        """Intervals by customers: PV output for each installed kW."""
        return self._solar(self.feeder.customers, window, repeat)

    @cached_property
    def limited_terminals(self) -> Mask:
        """By terminal: whether the voltage limits apply, which they do unless the study exempts its load."""
        return limited_terminals(self.study, self.feeder)

    @property
    def der_is_forecast(self) -> bool:
        """False where demand varies with time but nothing says how the existing generators do."""
        return not isinstance(self.study.demand.source, Path) or self.study.solar.source is not None

    @property
    def zone(self) -> tzinfo:
        """The study's local time."""
        time = self.study.time
        return ZoneInfo(time.timezone) if time.timezone else (time.start and time.start.tzinfo) or UTC

    def _default_start(self) -> datetime:
        demand, source_pu = self.study.demand, self.study.network.source_pu
        if isinstance(demand.source, Path):
            return self._table(demand.source, demand, "demand").start
        if isinstance(source_pu, Path):
            return self._table(source_pu, Profiles(), "network").start
        return datetime.now(self.zone).replace(hour=0, minute=0, second=0, microsecond=0)

    def _demand_kva(self, window: Window, repeat: bool) -> Complexes:
        demand, feeder = self.study.demand, self.feeder
        if not isinstance(demand.source, Path):
            return self._from_file(feeder.snapshot_kva, 0, window)
        table = self._table(demand.source, demand, "demand")
        columns = _columns(table, feeder.customers, demand, "demand")
        kw = _means(table, columns, window, repeat, demand.fill_gaps, "set demand.fill_gaps = true")
        if demand.relative:
            peak_kw = np.abs(table.values).max(axis=0)[columns]
            return kw / np.where(peak_kw > 0, peak_kw, 1) * feeder.snapshot_kva
        return kw * (1 + 1j * math.tan(math.acos(demand.power_factor)))

    def _der_kva(self, window: Window, repeat: bool) -> Complexes:
        feeder = self.feeder
        kva = self._from_file(feeder.der_kva, len(feeder.customers), window)
        if not self.der_is_forecast:  # The file's irradiance is one moment's, and may be a night's.
            for index, pv in feeder.pv_systems.items():
                kva[:, index] = pv.full_sun_kva
        elif feeder.pv_systems and isinstance(self.study.demand.source, Path):
            hosts = dict(zip(feeder.customer_buses, feeder.customers, strict=True))
            names = [hosts.get(feeder.der_buses[index], feeder.ders[index]) for index in feeder.pv_systems]
            suns = self._solar(names, window, repeat).T
            for (index, pv), per_kw in zip(feeder.pv_systems.items(), suns, strict=True):
                kva[:, index] = pv.inverter.output_kva(per_kw * pv.panel_kw)
        if self.study.participants.own_der:
            own_buses = [feeder.customer_buses[index] for index in self.sites.members]
            kva[:, np.isin(feeder.der_buses, own_buses)] = 0
        return kva

    def _from_file(self, own_kva: Complexes, first_shape: int, window: Window) -> Complexes:
        kva = np.tile(own_kva, (window.count, 1))
        if self.study.demand.source == "loadshapes":
            starts_h = np.array([_hours_into_year(start.astimezone(self.zone)) for start in window.starts])
            for index, shape in enumerate(self.feeder.shapes[first_shape : first_shape + len(own_kva)]):
                pv = self.feeder.pv_systems.get(first_shape + index - len(self.feeder.customers))
                if pv and (shape or pv.temperatures_c):
                    kva[:, index] = pv.mean_kva(shape, starts_h, window.hours)
                elif shape:
                    kva[:, index] = shape.mean_kva(own_kva[index], starts_h, window.hours)
        return kva

    def _solar(self, names: Sequence[str], window: Window, repeat: bool) -> Reals:
        solar = self.study.solar
        if solar.source is None:
            raise InputError(
                self.study.path, "solar.source is missing", "Name a table of kW per installed kW."
            )
        table = self._table(solar.source, solar, "solar")
        columns = (
            _columns(table, names, solar, "solar") if len(table.columns) > 1 else np.zeros(len(names), int)
        )
        return _means(table, columns, window, repeat, solar.fill_gaps, "set solar.fill_gaps = true")

    def _source_pu(self, window: Window, repeat: bool) -> Reals:
        path, count = self.study.network.source_pu, len(self.feeder.source_pu)
        if not isinstance(path, Path):
            return np.tile(self.feeder.source_pu, (window.count, 1))
        table = self._table(path, Profiles(), "network")
        if len(table.columns) not in (1, count):
            cause = f"the table has {len(table.columns)} columns, and the feeder has {count} sources"
            raise InputError(path, cause, "Give one column, or one for each source.")
        pu = _means(table, np.arange(count) % len(table.columns), window, repeat, False, "give one number")
        if pu.min() < 0.5 or pu.max() > 1.5:
            cause = f"source voltages run from {pu.min():g} to {pu.max():g}"
            raise InputError(path, cause, "Give them in per unit, between 0.5 and 1.5.")
        return pu

    def _table(self, path: Path, options: Profiles, section: str) -> Table:
        if (path, options) not in self._tables:
            zoned = options.model_copy(update={"timezone": options.timezone or self.study.time.timezone})
            self._tables[path, options] = read_table(path, zoned, keys=f"{section}.")
        return self._tables[path, options]


def load_case(study: Study) -> Case:
    feeder = _load_feeder(study)
    return Case(study, feeder, choose_sites(study, feeder))


def _model_keys(study: Study) -> tuple[object, ...]:
    network = study.network
    ratings = network.rating_amps, network.rating_kva, network.exempt
    return (
        network.feeder,
        network.source_pu,
        network.taps,
        network.existing_der,
        network.nominal_volts,
        *ratings,
    )


def _load_feeder(study: Study) -> Feeder:
    network = study.network
    source_pu = network.source_pu if isinstance(network.source_pu, float) else None
    feeder = load_feeder(
        network.feeder, source_pu=source_pu, taps=network.taps, existing_der=network.existing_der
    )
    for note in (*feeder.notes, *nominal_warnings(study, feeder)):
        _warn_once(f"{network.feeder}: {note}")
    return with_study_ratings(study, rebased(feeder, study_volts(study, feeder)))


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def _hours_into_year(local: datetime) -> float:
    return (local - datetime(local.year, 1, 1, tzinfo=local.tzinfo)) / timedelta(hours=1)


def _columns(table: Table, names: Sequence[str], options: Profiles, section: str) -> Indices:
    if options.assign == "in-order":
        return np.arange(len(names)) % len(table.columns)
    position = {column.lower(): index for index, column in enumerate(table.columns)}
    if missing := [name for name in names if name not in position]:
        cause = f"there is no column for {len(missing)} of the feeder's loads, such as {missing[0]!r}"
        raise InputError(table.path, cause, f'Add them, or set {section}.assign = "in-order".')
    return np.array([position[name] for name in names])


def _means(
    table: Table, columns: Indices, window: Window, repeat: bool, fill_gaps: bool, otherwise: str
) -> Reals:
    part = table.window(window.start, window.interval, window.count, repeat=repeat)
    gaps = np.argwhere(part.filled[:, columns])
    if len(gaps) and not fill_gaps:
        row, column = gaps[0]
        when = (window.start + int(row) * window.interval).isoformat()
        cause = f"the forecast has gaps: the first is in column {table.columns[columns[column]]!r} at {when}"
        raise InputError(table.path, cause, f"Fill them in, or {otherwise}.")
    return part.values[:, columns].round(8)  # So that the rounding of a mean never depends on the window.
