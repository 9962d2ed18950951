"""The freshest demand forecast: the study's history, overlaid by the forecast file and then by uploads."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridfence_central.dispatch.forecast import Forecast as Upload
from gridfence_central.dispatch.models import FeederModel
from gridfence_central.network.arrays import Complexes
from gridfence_central.study import Case, Forecast, Window
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError
from gridfence_shared.meters import Table, read_table
from gridfence_shared.meters.options import MeterOptions


def read_forecast_file(model: FeederModel) -> Table | None:
    if model.settings.forecast is None:
        return None
    zone = model.settings.timezone or model.case.study.time.timezone
    return read_table(model.settings.forecast, MeterOptions(timezone=zone))


def forecast_file_stamp(model: FeederModel) -> tuple[int, int] | None:
    """It changes when the file does."""
    with suppress(OSError):
        if model.settings.forecast:
            status = model.settings.forecast.stat()
            return status.st_mtime_ns, status.st_size
    return None


def freshest_forecast(
    case: Case, window: Window, file: Table | None, uploads: Sequence[Upload]
) -> tuple[Forecast, dict[str, int]]:
    """The forecast, and how many of its values came from each source."""
    forecast = case.forecast(window, repeat=True)
    demand_kva = forecast.demand_kva.copy()
    origin = np.full(demand_kva.shape, "history")
    layers = [("file", file)] if file else []
    layers += [("upload", table) for upload in uploads if (table := _as_table(upload, case))]
    for name, table in layers:
        origin[_overlay(demand_kva, table, case, window)] = name
    names, counts = np.unique(origin, return_counts=True)
    return replace(forecast, demand_kva=demand_kva), dict(zip(names.tolist(), counts.tolist(), strict=True))


def _overlay(demand_kva: Complexes, table: Table, case: Case, window: Window) -> np.typing.NDArray[np.bool_]:
    """Write in the intervals that the table covers whole and without gaps, and return where they are."""
    written = np.zeros(demand_kva.shape, bool)
    position = {name: index for index, name in enumerate(case.feeder.customers)}
    for column in table.columns:
        if column.lower() not in position:
            raise InputError(
                table.path, f"the feeder has no customer {column!r}", did_you_mean(column, list(position))
            )
    rows = [i for i, start in enumerate(window.starts) if table.start <= start <= table.end - window.interval]
    if rows:
        part = table.window(window.starts[rows[0]], window.interval, len(rows))
        cells = np.ix_(rows, [position[column.lower()] for column in table.columns])
        known = demand_kva[cells]
        # Each customer keeps its power factor, unless it had no real demand to have one by.
        usual = math.tan(math.acos(case.study.demand.power_factor))
        ratio = np.divide(known.imag, known.real, out=np.full(known.shape, usual), where=known.real > 0)
        demand_kva[cells] = np.where(part.filled, known, part.values * (1 + 1j * ratio))
        written[cells] = ~part.filled
    return written


def _as_table(upload: Upload, case: Case) -> Table | None:
    """Without customers that have left the feeder since, as an upload cannot be mended or withdrawn."""
    customers = set(case.feeder.customers)
    if not (columns := tuple(name for name in upload.demand_kw if name.lower() in customers)):
        return None
    values = np.array([upload.demand_kw[name] for name in columns], float).T
    return Table(
        Path("uploaded forecast"),
        upload.start,
        upload.interval,
        columns,
        values,
        np.zeros(values.shape, bool),
    )
