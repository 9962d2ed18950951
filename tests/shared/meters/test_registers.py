"""Cumulative registers."""

from datetime import timedelta

import numpy as np
import pytest

from tests.support.meter_files import HALF_HOUR, MIDNIGHT, instants, table_text, wobble

KWH = np.array(wobble(96))
COUNT = np.concatenate([[0], np.cumsum(KWH)])


def register_text(readings, heading="Import (kWh)"):
    return table_text(f"time,{heading}", instants(len(readings)), readings)


@pytest.mark.parametrize("first", [0, 8350.274])
def test_a_register_gives_the_energy_between_its_readings(read, first):
    meter = read(register_text(first + COUNT))
    assert (meter.table.start, meter.table.end) == (MIDNIGHT, MIDNIGHT + 96 * HALF_HOUR)
    np.testing.assert_allclose(meter.import_kw / 2, KWH)


def test_three_readings_are_enough_where_no_home_could_use_so_much(read):
    assert read(register_text([8350.0, 8350.5, 8351.5])).import_kw.tolist() == [1, 2]


def test_three_small_readings_that_happen_to_rise_are_intervals(read):
    assert read(register_text([0.5, 0.75, 1.0])).import_kwh == 2.25


def test_tariff_registers_add_up_and_an_idle_one_counts_nothing(read):
    by_day = np.concatenate([[0], np.cumsum(KWH * (np.arange(96) % 48 >= 14))])
    columns = 900 + by_day, 700 + COUNT - by_day, [3095.077] * 97
    meter = read(table_text("time,Import T1 kWh,Import T2 kWh,Export T1 kWh", instants(97), *columns))
    np.testing.assert_allclose(meter.import_kw / 2, KWH)
    assert meter.export_kwh == 0


@pytest.mark.parametrize(
    "fault",
    [
        {40: 0},
        {40: 0, 41: 0, 42: 0},
        {40: 4900},
        {40: 99999},
        {40: 5000 + COUNT[39] - 0.01},
        {40: "unavailable"},
    ],
    ids=["zero", "zeros", "dip", "spike", "slip", "unavailable"],
)
def test_a_glitch_changes_no_total_and_is_reported(read, fault):
    meter = read(register_text([fault.get(index, 5000 + kwh) for index, kwh in enumerate(COUNT)]))
    assert meter.import_kwh == pytest.approx(KWH.sum())
    assert meter.table.gaps()[0].start == MIDNIGHT + 39 * HALF_HOUR
    assert meter.import_kw.max() <= 2 * KWH.max() + 1e-9


@pytest.mark.parametrize(
    "readings",
    [np.where(np.arange(97) <= 60, 5000 + COUNT, COUNT - COUNT[60]), (99_950 + COUNT) % 100_000],
    ids=["reset", "rolled over"],
)
def test_a_register_that_starts_again_loses_no_energy(read, readings):
    meter = read(register_text(readings))
    np.testing.assert_allclose(meter.import_kw / 2, KWH)
    assert "reset or replaced 1 time" in meter.table.notes[0]


@pytest.mark.parametrize("second", [1200, 4800, 70_000])
def test_a_replaced_meter_leaves_a_gap_and_not_a_leap(read, second):
    meter = read(register_text(np.where(np.arange(97) <= 60, 5000, second) + COUNT))
    assert meter.import_kwh == pytest.approx(KWH.sum() - KWH[60])
    assert np.flatnonzero(meter.table.filled[:, 0]).tolist() == [60]


def test_a_counter_that_resets_each_day_is_read_if_it_says_so_and_refused_if_not(read, refusal):
    readings = [0, *np.cumsum(KWH[:48]), *np.cumsum(KWH[48:])]
    np.testing.assert_allclose(read(register_text(readings, "Import today (kWh)")).import_kw / 2, KWH)
    assert "--cumulative or --no-cumulative" in refusal(register_text(readings))
    assert read(register_text(readings), cumulative=False).import_kwh == pytest.approx(sum(readings))


def test_a_register_logged_on_change_keeps_its_total_and_has_no_gap_while_it_rests(read):
    minutes = np.cumsum([0, 58, 61, 63, 57, 600, 59, 62, 60, 56])
    readings = 700 + np.cumsum([0, 1, 2, 1, 3, 0, 2, 1, 1, 2])
    times = [MIDNIGHT + timedelta(minutes=int(each)) for each in minutes]
    text = table_text("entity_id,state,last_changed", ["sensor.grid_feed_in"] * 10, readings, times)
    meter = read(text, unit="kWh")
    assert (meter.export_kwh, meter.table.interval) == (pytest.approx(13), timedelta(hours=1))
    assert not meter.table.filled[:-1].any()


def test_a_register_at_rest_shows_that_its_small_neighbour_is_one_too(read):
    meter = read(table_text("time,Import kWh,Export kWh", instants(4), [82.1] * 4, [0.25, 0.25, 0.5, 1]))
    assert (meter.import_kwh, meter.export_kwh) == (0, 0.75)
