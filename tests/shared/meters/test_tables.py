"""Tables of profiles, prices and voltages: their units, gaps and windows."""

import pickle
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridfence_shared.errors import InputError
from gridfence_shared.meters import Gap, Table, read_table
from tests.support.meter_files import HALF_HOUR, MIDNIGHT, instants, table_text, wobble

DAY = timedelta(days=1)
HOMES = [f"load{number}" for number in range(12)]
WIDE = table_text(",".join(["timestamp", *HOMES]), instants(96), *(wobble(96, seed) for seed in range(12)))


def table_of(values, interval=HALF_HOUR):
    values = np.array(values, dtype=float)[:, None]
    return Table(Path("a.csv"), MIDNIGHT, interval, ("a",), values, np.zeros(values.shape, dtype=bool))


@pytest.mark.parametrize(
    "text", [WIDE, f"Title\n{WIDE}", WIDE + "Total" + ",1" * 12], ids=["plain", "titled", "totalled"]
)
def test_columns_with_no_unit_stay_as_they_are(read, text):
    table = pickle.loads(pickle.dumps(read(text, reader=read_table)))
    assert (table.columns, table.start, table.interval) == (tuple(HOMES), MIDNIGHT, HALF_HOUR)
    assert table.values.T.tolist() == [wobble(96, seed) for seed in range(12)]


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("price", 1),
        ("Price ($/kWh)", 1),
        ("import_price_kwh", 1),
        ("Feed-in (c/kWh)", 0.01),
        ("Day-ahead EUR/MWh", 0.001),
        ("price_per_mwh", 0.001),
        ("RRP", 0.001),
        ("pv_per_kw", 1),
        ("Yield (kWh/kWp)", 2),
        ("PV (W/kWp)", 0.001),
        ("source_pu", 1),
        ("Voltage (V)", 1),
        ("demand_kwh", 2),
    ],
)
def test_prices_become_per_kwh_and_energy_mean_kw_and_negative_values_are_kept(read, heading, factor):
    values = np.array([80, -35.5, 0, 12])
    table = read(table_text(f"time,{heading}", instants(4), values), reader=read_table)
    np.testing.assert_allclose(table.column(), values * factor)


def test_a_rising_price_is_not_taken_for_a_register(read):
    table = read(table_text("time,price", instants(48), range(1000, 1048)), reader=read_table)
    assert table.column().tolist() == list(range(1000, 1048))


def test_loads_that_are_named_like_a_meters_channels_keep_their_own_columns(read):
    text = table_text("time,e1,b1,c1", instants(4), *[wobble(4)] * 3)
    assert read(text, reader=read_table, unit="kW").columns == ("e1", "b1", "c1")


def test_a_long_table_of_sites_gives_a_column_for_each(read):
    text = table_text("time,site,value", sorted(instants(4) * 2), ["load1", "load2"] * 4, range(8))
    table = read(text, reader=read_table)
    assert (table.columns, table.column("LOAD2").tolist()) == (("load1", "load2"), [1, 3, 5, 7])


def test_a_short_gap_is_interpolated_and_a_long_one_copies_the_nearest_day(read):
    kw = wobble(144)
    cells = [*kw[:9], 1, "", "NaN", 4, *kw[13:]]
    rows = [row for row in range(144) if not 110 <= row < 120]
    table = read(
        table_text("time,a", [instants(144)[r] for r in rows], [cells[r] for r in rows]), reader=read_table
    )
    assert table.column()[9:13].tolist() == [1, 2, 3, 4]
    assert table.column()[110:120].tolist() == kw[62:72]
    assert table.gaps() == [
        Gap("a", *(MIDNIGHT + n * HALF_HOUR for n in span)) for span in ((10, 12), (110, 120))
    ]
    assert "no reading for 12 intervals" in table.notes[0]
    assert "2 values" in table.window(MIDNIGHT, HALF_HOUR, 48).notes[0]
    assert table.window(MIDNIGHT + DAY, HALF_HOUR, 48).notes == ()


def test_totals_leave_out_the_estimates_that_fill_gaps(read):
    meter = read(table_text("time,import_kwh", instants(3), [1, "#N/A", 3]))
    assert (meter.import_kwh, meter.import_kw.tolist()) == (4, [2, 4, 6])


@given(minutes=st.integers(1, 200), offset=st.integers(0, 600), count=st.integers(1, 10))
def test_a_window_holds_the_means_of_its_minutes(minutes, offset, count):
    by_minute = np.repeat(wobble(96), 30)
    window = table_of(wobble(96)).window(
        MIDNIGHT + timedelta(minutes=offset), timedelta(minutes=minutes), count
    )
    np.testing.assert_allclose(
        window.column(), by_minute[offset:][: minutes * count].reshape(count, -1).mean(axis=1)
    )


def test_a_window_beyond_the_table_names_both_periods():
    with pytest.raises(
        InputError, match="covers 2024-03-13 14:00 to 2024-03-14 14:00 UTC, but 2024-03-14 13:00"
    ):
        table_of(range(48)).window(MIDNIGHT + 46 * HALF_HOUR, HALF_HOUR, 4)


@pytest.mark.parametrize(("days", "cycle"), [(3, 1), (30, 7), (365, 7)])
@pytest.mark.parametrize("later", [-900, 700, 4000])
def test_a_repeating_window_keeps_the_time_of_day_and_the_weekday_if_it_can(days, cycle, later):
    rows = table_of(range(48 * days)).window(MIDNIGHT + later * DAY, HALF_HOUR, 96, repeat=True).column()
    assert ((rows - np.arange(96) - 48 * later) % (48 * cycle) == 0).all()


def test_a_year_of_data_stands_in_for_the_same_season_of_another():
    day = (
        table_of(range(365), DAY)
        .window(datetime(2039, 12, 20, 14, tzinfo=UTC), DAY, 1, repeat=True)
        .column()[0]
    )
    assert abs(MIDNIGHT + day * DAY - datetime(2024, 12, 20, 14, tzinfo=UTC)) <= 4 * DAY


def test_an_unknown_column_is_refused_with_the_nearest(read):
    with pytest.raises(InputError, match="Change it to 'load11'"):
        read(WIDE, reader=read_table, column="lod11")


def test_options_load_without_numpy_and_tables_without_pandas(write):
    script = (
        "import sys, pathlib, gridfence_shared.meters as m; m.MeterOptions(); print('numpy' in sys.modules);"
        "m.read_table(pathlib.Path(sys.argv[1])); print('pandas' in sys.modules)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script, write(WIDE)], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["False", "False"]
