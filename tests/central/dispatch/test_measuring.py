import pytest

from gridfence_central.dispatch.measuring import measure, readings_are_in
from tests.support.fleet import MINUTE, NOON, add_feeder, reading, report, rows

END = NOON + MINUTE


@pytest.fixture
def measured(store):
    """The measurement of a site's readings for the minute after noon."""
    add_feeder(store, "lane", ["a"])

    def take(*readings, arrived=END):
        report(store, {"a": readings}, arrived)
        with store.read() as connection:
            return next(iter(measure(connection, rows(store, "sites"), END, MINUTE, END).values()), None)

    return take


def test_windows_count_for_their_share_of_the_cycle(measured):
    found = measured(
        reading(-0.5, 8, 4, minutes=0.75, v_volts=0, available_kw=9),
        reading(0.25, 4, 0, minutes=0.75, v_volts=240, available_kw=5),
    )
    assert found == pytest.approx((5, 1, 240, 6))


def test_windows_that_do_not_divide_the_cycle_are_used_as_far_as_they_go(measured, store):
    assert measured(reading(-1, 1, minutes=0.75), reading(-0.25, 5, minutes=0.75)).p_kw == pytest.approx(4)
    with store.read() as connection:
        assert readings_are_in(connection, rows(store, "feeders")[0].id, END, MINUTE)


def test_a_site_that_has_stopped_sending_available_power_asks_for_nothing(measured):
    found = measured(reading(0, 1, minutes=0.5, available_kw=9), reading(0.5, 1, minutes=0.5))
    assert (found.p_kw, found.available_kw) == (1, None)


@pytest.mark.parametrize(
    ("readings", "arrived"),
    [
        ([reading(-4, 1, minutes=5, available_kw=9)], END),
        ([reading(-1, 1)], END),
        ([reading(0.75, 1, minutes=0.25)], END),
        ([reading(minute, 1) for minute in range(10)], END),
        ([reading(0, 1)], NOON - 10 * MINUTE),
    ],
    ids=["long window", "late", "just started", "clock ahead", "clock was ahead"],
)
def test_readings_that_do_not_describe_the_cycle_leave_a_site_silent(measured, readings, arrived):
    assert measured(*readings, arrived=arrived) is None
