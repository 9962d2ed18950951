"""Real files, against totals worked out here with nothing but the csv module and each file's own layout."""

import csv
import gzip
import zipfile
from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridfence_shared.meters import MeterOptions, read_meter, read_meters, read_table


def rows_of(path, separator=","):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            content = archive.read(archive.namelist()[0])
    else:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return list(csv.reader(content.decode("utf-8-sig").splitlines(), delimiter=separator))


def nem12_totals(path):
    days = {}
    for row in filter(None, rows_of(path)):
        if row[0] == "200":
            nmi, suffix, scale, count = (
                row[1],
                row[4],
                {"wh": 0.001}.get(row[7].lower(), 1),
                1440 // int(row[8]),
            )
        elif row[0] == "300":
            days[nmi, suffix, row[1]] = scale * sum(map(float, row[2 : 2 + count]))
    totals = Counter()
    for (nmi, suffix, _), kwh in days.items():
        totals[nmi, suffix[0]] += kwh
    return {nmi: (totals[nmi, "E"], totals[nmi, "B"]) for nmi, _, _ in days}


def test_every_nem12_file_gives_the_sums_of_its_records(reference):
    paths = sorted((reference / "data/meters/nem12").iterdir())
    assert len(paths) >= 13
    for path in paths:
        found = {meter.name: (meter.import_kwh, meter.export_kwh) for meter in read_meters(path)}
        assert found == {nmi: pytest.approx(kwh) for nmi, kwh in nem12_totals(path).items()}, path.name


def hourly_totals(rows):
    return [sum(float(row[column]) for row in rows[1:]) / 1000 for column in (4, 3)]


def long_totals(rows):
    volumes = [(row[7], float(row[8].replace(",", ".") or 0)) for row in rows[1:]]
    return [sum(kwh for name, kwh in volumes if name.startswith(way)) for way in ("Afname", "Injectie")]


def register_totals(rows):
    return [sum(float(rows[-1][c]) - float(rows[1][c]) for c in columns) for columns in ((1, 2), (3, 4))]


def history_totals(rows):
    return [0, float(rows[-1][1]) - float(rows[1][1])]


def section_totals(rows):
    kwh = [float(row[1]) for row in rows if row and " to 20" in row[0]]
    return [sum(kwh[48:96]), -sum(kwh[:48])]


@pytest.mark.parametrize(
    ("name", "options", "totals", "start", "minutes"),
    [
        ("enphase_hourly", {}, hourly_totals, "2022-10-11T22:00Z", 60),
        ("fluvius_15min", {}, long_totals, "2021-10-11T22:00Z", 15),
        ("homewizard_cumulative", {"timezone": "Europe/Amsterdam"}, register_totals, "2022-08-31T22:00Z", 15),
        ("home_assistant_history", {"unit": "kWh"}, history_totals, "2023-01-01T12:00Z", 60),
        (
            "united_power_green_button",
            {"timezone": "America/Denver"},
            section_totals,
            "2025-10-19T06:00Z",
            60,
        ),
    ],
)
def test_every_other_meter_file_gives_its_own_totals(reference, name, options, totals, start, minutes):
    path = reference / f"data/meters/csv/{name}.csv"
    meter = read_meter(path, MeterOptions(**options))
    rows = rows_of(path, ";" if totals is long_totals else ",")
    assert [meter.import_kwh, meter.export_kwh] == pytest.approx(totals(rows))
    assert (meter.table.start, meter.table.interval) == (
        datetime.fromisoformat(start),
        timedelta(minutes=minutes),
    )
    assert meter.table.filled.any() == (totals is history_totals)


@pytest.mark.parametrize("name", ["demand_kw", "pv_per_kw"])
def test_a_year_of_sixty_homes_is_read_value_for_value(reference, name):
    path = reference / f"data/profiles/{name}.csv.gz"
    (_, *homes), *rows = rows_of(path)
    table = read_table(path)
    assert (table.columns, table.start, table.notes) == (
        tuple(homes),
        datetime(2012, 6, 30, 14, tzinfo=UTC),
        (),
    )
    assert np.array_equal(table.values, [list(map(float, row[1:])) for row in rows])


def test_a_year_on_the_wall_clock_with_48_rows_every_day_keeps_its_energy(reference):
    path = reference / "data/profiles/ausgrid_customer12_2011-2012.csv"
    meter = read_meter(path, MeterOptions(timezone="Australia/Sydney", unit="kW"))
    net_kwh = np.array([float(demand) - float(solar) for _, demand, solar in rows_of(path)[1:]]) / 2
    assert (meter.import_kwh, meter.export_kwh) == pytest.approx(
        (net_kwh.clip(0).sum(), (-net_kwh).clip(0).sum())
    )
    assert len(meter.table) == 366 * 48
