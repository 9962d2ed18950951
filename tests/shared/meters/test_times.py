"""Which interval each row covers, across clock changes too."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.support.meter_files import BRISBANE, HALF_HOUR, MIDNIGHT, instants, table_text, wobble

SYDNEY = "Australia/Sydney"
MINUTE = timedelta(minutes=1)
CHANGES = {
    "23 hours": (SYDNEY, datetime(2023, 9, 30, 14, tzinfo=UTC), 46),
    "25 hours": (SYDNEY, datetime(2024, 4, 6, 13, tzinfo=UTC), 50),
    "23 hours in New York": ("America/New_York", datetime(2024, 3, 10, 5, tzinfo=UTC), 46),
    "24.5 hours": ("Australia/Lord_Howe", datetime(2024, 4, 6, 13, tzinfo=UTC), 49),
    "no midnight": ("America/Santiago", datetime(2024, 9, 7, 4, tzinfo=UTC), 94),
}


def wall(instant, zone, pattern="%Y-%m-%d %H:%M", plus=timedelta()):
    return f"{instant.astimezone(ZoneInfo(zone)) + plus:{pattern}}"


LAYOUTS = {
    "starts": ("time", lambda t, z: wall(t, z)),
    "ends by the new clock": ("interval end", lambda t, z: wall(t + HALF_HOUR, z)),
    "ends by the old clock": ("Period ending", lambda t, z: wall(t, z, plus=HALF_HOUR)),
    "date and time": ("Date,Time", lambda t, z: wall(t, z, "%Y-%m-%d,%H:%M")),
    "date and end time": ("Date,End time", lambda t, z: f"{wall(t, z, '%F')},{wall(t, z, '%R', HALF_HOUR)}"),
    "start and end": ("From,To", lambda t, z: f"{wall(t, z)},{wall(t + HALF_HOUR, z)}"),
    "inclusive end": (
        "Date,Start,End",
        lambda t, z: f"{wall(t, z, '%F,%R')},{wall(t, z, '%R', 29 * MINUTE)}",
    ),
    "range": ("Period", lambda t, z: f"{wall(t, z)} to {wall(t + HALF_HOUR, z)}"),
    "tight range": ("Period", lambda t, z: f"{wall(t, z)}-{wall(t + HALF_HOUR, z, '%R')}"),
    "date and range": ("Day,Time", lambda t, z: f"{wall(t, z, '%F,%R')}-{wall(t + HALF_HOUR, z, '%R')}"),
}


@pytest.mark.parametrize("order", [1, -1], ids=["forwards", "newest first"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("change", CHANGES)
def test_each_reading_of_a_clock_change_day_keeps_its_true_time(read, change, layout, order):
    (zone, start, count), (heading, spell) = CHANGES[change], LAYOUTS[layout]
    stamps, kwh = [spell(instant, zone) for instant in instants(count, start)], wobble(count)
    meter = read(table_text(f"{heading},import_kwh", stamps[::order], kwh[::order]), timezone=zone)
    assert (meter.table.start, meter.table.interval) == (start, HALF_HOUR)
    np.testing.assert_allclose(meter.import_kw / 2, kwh)


def test_a_repeated_hour_may_be_listed_in_pairs(read):
    zone, start, count = CHANGES["25 hours"]
    rows = sorted(
        zip((wall(t, zone) for t in instants(count, start)), wobble(count), strict=True),
        key=lambda row: row[0],
    )
    meter = read(table_text("time,import_kwh", *zip(*rows, strict=True)), timezone=zone)
    np.testing.assert_allclose(meter.import_kw / 2, wobble(count))


def test_a_clock_change_that_only_one_zone_has_tells_the_zone(read):
    start = datetime(2023, 10, 28, 22, tzinfo=UTC)
    stamps = [wall(instant, "Europe/Paris") for instant in instants(50, start)]
    table = read(table_text("time,import_kwh", stamps, wobble(50))).table
    assert (table.start, len(table)) == (start, 50)
    assert "Europe/Brussels" in table.notes[0]


@pytest.mark.parametrize("options", [{}, {"timezone": BRISBANE}], ids=["no zone", "the wrong zone"])
def test_a_clock_change_that_two_zones_share_is_refused_with_both(refusal, options):
    zone, start, count = CHANGES["25 hours"]
    text = table_text("time,import_kwh", [wall(t, zone) for t in instants(count, start)], wobble(count))
    assert "--timezone Australia/Sydney or --timezone Australia/Adelaide" in refusal(text, **options)


@pytest.mark.parametrize(
    ("zone", "change", "offset"),
    [(BRISBANE, "23 hours", "+10:00"), ("Etc/GMT+5", "23 hours in New York", "-05:00")],
)
def test_readings_in_the_skipped_hour_show_that_the_file_keeps_standard_time(
    read, refusal, zone, change, offset
):
    named, start, _ = CHANGES[change]
    text = table_text("time,import_kwh", [wall(t, zone) for t in instants(48, start)], wobble(48))
    assert f'timezone = "{offset}"' in refusal(text, timezone=named)
    assert read(text, timezone=offset).table.start == start


def test_zeros_that_pad_the_skipped_hour_are_dropped(read):
    start, kwh = CHANGES["23 hours"][1], wobble(46)
    text = table_text(
        "time,import_kwh", [wall(t, BRISBANE) for t in instants(48, start)], [*kwh[:4], 0, "", *kwh[4:]]
    )
    np.testing.assert_allclose(read(text, timezone=SYDNEY).import_kw / 2, kwh)


def test_stamps_from_half_past_midnight_to_midnight_end_their_intervals_unless_told_otherwise(read):
    text = table_text("time,import_kwh", [wall(t + HALF_HOUR, BRISBANE) for t in instants(48)], wobble(48))
    table = read(text, timezone=BRISBANE).table
    assert table.start == MIDNIGHT
    assert "--stamps start" in table.notes[0]
    assert read(text, timezone=BRISBANE, stamps="start").table.start == MIDNIGHT + HALF_HOUR


def test_the_last_interval_of_a_day_may_end_at_24_00(read):
    stamps = [f"2024-03-14 {hour:02}:00" for hour in range(1, 25)]
    table = read(table_text("time,import_kwh", stamps, wobble(24)), timezone=BRISBANE).table
    assert (table.start, len(table)) == (MIDNIGHT, 24)


@pytest.mark.parametrize("change", ["23 hours", "25 hours"])
def test_numbered_periods_count_true_time_from_midnight(read, change):
    zone, start, count = CHANGES[change]
    text = table_text(
        "Date,Period,import_kwh", [wall(start, zone, "%F")] * count, range(1, count + 1), wobble(count)
    )
    meter = read(text, timezone=zone)
    assert (meter.table.start, meter.table.interval) == (start, HALF_HOUR)
    np.testing.assert_allclose(meter.import_kw / 2, wobble(count))


def test_a_meter_that_changes_from_thirty_minutes_to_five_has_no_gaps(read):
    times = instants(48) + instants(288, MIDNIGHT + 48 * HALF_HOUR, 5 * MINUTE)
    meter = read(table_text("time,import_kwh", times, [0.6] * 48 + [0.2] * 288))
    np.testing.assert_allclose(meter.import_kw, [1.2] * 288 + [2.4] * 288)
    assert not meter.table.filled.any()


def test_stamps_a_few_seconds_late_land_on_their_beat(read):
    times = [t + timedelta(seconds=index * 7 % 5) for index, t in enumerate(instants(24, step=5 * MINUTE))]
    meter = read(table_text("time,import_kwh", times, wobble(24)))
    np.testing.assert_allclose(meter.import_kw / 12, wobble(24))


def test_power_logged_on_change_holds_until_the_next_sample(read):
    seconds, kw = [0, 37, 140, 151, 260, 333], [1, 4, 2, 6, 3, 0]
    meter = read(table_text("time,import_kw", [MIDNIGHT + timedelta(seconds=s) for s in seconds], kw))
    assert meter.import_kwh == pytest.approx(np.dot(np.diff(seconds), kw[:-1]) / 3600)


def test_daily_totals_keep_their_energy_across_a_long_day(read):
    days = [f"2024-04-{day:02}" for day in range(4, 11)]
    meter = read(table_text("date,import_kwh", days, wobble(7)), timezone=SYDNEY)
    assert meter.table.interval == timedelta(days=1)
    assert meter.import_kwh == pytest.approx(sum(wobble(7)))


def test_of_two_readings_for_one_time_the_later_row_stands_and_is_reported(read):
    times = instants(12)
    meter = read(table_text("time,import_kwh", [*times, times[3]], [1] * 12 + [5]))
    assert meter.import_kwh == 16
    assert "line 14" in meter.table.notes[0]
