"""The files that a site names: its history, an outside forecast and prices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from gridfence_edge.planning.job import Sample
from gridfence_edge.planning.program import Floats
from gridfence_edge.planning.settings import PlanningSettings
from gridfence_edge.planning.timeline import Series
from gridfence_shared.errors import InputError
from gridfence_shared.meters import Meter, MeterOptions, Table, read_meter, read_table

MAX_PV_PER_KW = 1.5
"""Cloud edges and cold panels can pass 1, but not by this much."""

Content = TypeVar("Content", Table, Meter)


@dataclass(frozen=True, eq=False)
class History:
    """What a site has measured. `curtailed` is above zero wherever the sun was stronger than it shows."""

    demand_kw: Series | None = None
    demand_kvar: Series | None = None
    pv_per_kw: Series | None = None
    curtailed: Series | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def recorded(cls, samples: Sequence[Sample]) -> "History":
        if not samples:
            return cls()
        starts_s = np.array([sample.start.timestamp() for sample in samples])
        columns = np.array([sample[1:] for sample in samples], dtype=float).T
        kw, kvar, sun, curtailed = (
            Series.gathered(starts_s, np.where(np.isfinite(x), x, np.nan)) for x in columns
        )
        return cls(kw, kvar, sun, curtailed)


def read(
    reader: Callable[..., Content], path: Path, options: MeterOptions, keys: str, **defaults: str | None
) -> Content:
    """A file's content, which is kept until the file changes: a gateway plans many times a day."""
    stated = {key: value for key in MeterOptions.model_fields if (value := getattr(options, key)) is not None}
    options = MeterOptions(**{**defaults, **stated})
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(path, str(error.strerror), "Check the path and its rights.") from None
    return cast(Content, _cached(reader, path, options, keys, (status.st_mtime_ns, status.st_size)))


@lru_cache(maxsize=8)
def _cached(
    reader: Callable[..., Any], path: Path, options: MeterOptions, keys: str, _version: object
) -> Any:
    return reader(path, options, keys=keys)


def read_history(settings: PlanningSettings, *, keep_estimates: bool) -> History:
    """The `[history]` files. An estimate in a gap may come from later weeks, so a forecast keeps none."""
    files = settings.history
    history = _solar(settings, keep_estimates) if files.solar else History()
    if files.demand is None:
        return history
    meter = read(
        read_meter,
        files.demand,
        files.demand_format,
        "history.demand_format.",
        timezone=settings.timezone,
        column=files.demand_column,
        positive="import",
    )
    table, notes = meter.table, [*history.notes, *named_notes(meter.table)]
    installed_kw = settings.sizing.existing_pv_kw or (settings.system.pv_kw if settings.system else 0.0)
    demand = _series(table, meter.demand_kw, keep_estimates)
    if meter.solar_kw is not None and history.pv_per_kw is None and installed_kw:
        history = replace(history, pv_per_kw=_per_kw(table, meter.solar_kw / installed_kw, keep_estimates))
    if meter.export_kwh > 0 and meter.solar_kw is None and "demand_kw" not in table.columns:
        demand, note = _behind_the_meter(meter, demand, history.pv_per_kw, installed_kw)
        notes.append(f"{table.path.name}: {note}")
    return replace(history, demand_kw=demand, notes=tuple(notes))


def named_notes(table: Table) -> list[str]:
    return [f"{table.path.name}: {note}" for note in table.notes]


def _behind_the_meter(
    meter: Meter, imports: Series, sun: Series | None, installed_kw: float
) -> tuple[Series, str]:
    """A net meter hides the demand that existing panels met, so put their output back."""
    if sun is not None and installed_kw:
        pv_kw = installed_kw * sun.at(meter.table.starts_s + imports.step_s / 2)
        if not np.isnan(pv_kw).all():
            hidden_kw = np.maximum(np.nan_to_num(pv_kw) - meter.export_kw, 0.0)
            note = f"Demand is import, less export, plus the output of {installed_kw:g} kW of panels."
            return replace(imports, values=imports.values + hidden_kw), note
    return imports, (
        "The meter shows export, so its import understates daytime demand. "
        "Give history.solar for the same period, and sizing.existing_pv_kw, to correct for that."
    )


def _solar(settings: PlanningSettings, keep_estimates: bool) -> History:
    files = settings.history
    assert files.solar is not None

    def table_of(column: str | None) -> Table:
        assert files.solar is not None
        keys = "history.solar_format."
        return read(
            read_table, files.solar, files.solar_format, keys, timezone=settings.timezone, column=column
        )

    table = table_of(files.solar_column)
    marks = table_of(files.curtailed_column) if files.curtailed_column else None
    table = table.select([name for name in table.columns if marks is None or name not in marks.columns])
    if len(table.columns) != 1:
        mend = f"Name the one to use with history.solar_column: {', '.join(table.columns[:5])}."
        raise InputError(files.solar, f"it has {len(table.columns)} columns of values", mend)
    return History(
        pv_per_kw=_per_kw(table, table.column() / files.solar_kw, keep_estimates),
        curtailed=None if marks is None else Series.of(marks, marks.column()),
        notes=tuple(named_notes(table)),
    )


def _per_kw(table: Table, values: Floats, keep_estimates: bool) -> Series:
    if (peak := np.quantile(values, 0.995)) > MAX_PV_PER_KW:
        mend = "Give the size of the array that it measured, as history.solar_kw."
        raise InputError(table.path, f"it reaches {peak:.3g} kW for each kW of panels", mend)
    return _series(table, np.clip(values, 0.0, MAX_PV_PER_KW), keep_estimates)


def _series(table: Table, values: Floats, keep_estimates: bool) -> Series:
    return Series.of(table, values if keep_estimates else np.where(table.filled.any(axis=1), np.nan, values))
