from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gridfence_edge.planning.tariff import prices_over
from gridfence_edge.planning.timeline import Timeline
from gridfence_shared.errors import InputError
from tests.support.planning import MIDNIGHT, write_table

SYDNEY = ZoneInfo("Australia/Sydney")
TIME_OF_USE = """
[tariff]
buy = [
  { price = 0.6, hours = "14:00-20:00", days = "weekdays", months = "Nov-Mar" },
  { price = 0.1, hours = ["22:00-07:00"] },
  { price = 0.3 },
]
"""


def hourly(start, count=1, step_s=3600):
    return Timeline.regular(start.timestamp(), step_s, count)


@pytest.mark.parametrize(
    ("local", "price"),
    [
        ("2026-01-15 14:00", 0.6),
        ("2026-01-15 13:00", 0.3),
        ("2026-01-15 13:30", 0.45),
        ("2026-01-17 14:00", 0.3),
        ("2026-07-15 14:00", 0.3),
        ("2026-03-31 19:00", 0.6),
        ("2026-07-15 23:00", 0.1),
        ("2026-07-15 06:00", 0.1),
    ],
)
def test_time_of_use_follows_the_local_clock_the_weekday_and_the_season(site, local, price):
    start = datetime.fromisoformat(local).replace(tzinfo=SYDNEY)
    assert prices_over(hourly(start), site(TIME_OF_USE, SYDNEY.key)).buy == pytest.approx([price])


@pytest.mark.parametrize(("date", "hours", "cheap"), [((2026, 10, 4), 23, 8), ((2026, 4, 5), 25, 10)])
def test_the_night_rate_is_an_hour_shorter_or_longer_when_the_clocks_change(site, date, hours, cheap):
    buy = prices_over(hourly(datetime(*date, tzinfo=SYDNEY), hours), site(TIME_OF_USE, SYDNEY.key)).buy
    assert (buy == 0.1).sum() == cheap


def test_a_price_file_is_averaged_scaled_and_may_go_negative(site, tmp_path):
    write_table(tmp_path / "spot.csv", MIDNIGHT, timedelta(minutes=5), price=[-0.1] * 3 + [0.3] * 9)
    tariff = (
        '[tariff]\nbuy = { file = "spot.csv", scale = 2, add = 0.1 }\nsell = "spot.csv"\nexport_charge = 0.02'
    )
    prices = prices_over(hourly(MIDNIGHT, 4, 900), site(tariff))
    assert prices.buy == pytest.approx([-0.1, 0.7, 0.7, 0.7])
    assert prices.sell == pytest.approx([-0.12, 0.28, 0.28, 0.28])
    assert prices_over(hourly(MIDNIGHT), site(tariff)).sell == pytest.approx([0.18])


def test_prices_that_have_run_out_are_borrowed_from_an_earlier_day_and_it_says_so(site, tmp_path):
    write_table(tmp_path / "spot.csv", MIDNIGHT, price=np.arange(48) / 100)
    prices = prices_over(hourly(MIDNIGHT + timedelta(days=1), 2, 1800), site('[tariff]\nbuy = "spot.csv"'))
    assert prices.buy == pytest.approx([0.0, 0.01])
    assert "stand in" in prices.notes[0]


def test_a_price_file_that_is_rewritten_is_read_again(site, tmp_path):
    for prices in ([0.2, 0.2], [-0.25, -0.25]):
        write_table(tmp_path / "spot.csv", MIDNIGHT, price=prices)
        assert (
            prices_over(hourly(MIDNIGHT.astimezone(UTC)), site('[tariff]\nbuy = "spot.csv"')).buy == prices[0]
        )


@pytest.mark.parametrize(
    ("buy", "complaint"),
    [
        ('[{ price = 1, hours = "07:00-22:00" }]', "no period covers 00:00 on a Monday in January"),
        ('[{ price = 1, days = "mon-sat" }]', "on a Sunday"),
        ('[{ price = 1, hours = "3pm-9pm" }]', "'15:00-21:00'"),
        ('[{ price = 1, months = "summer" }]', "'summer' is not understood"),
        ('[{ price = 1, day = "mon" }]', "'days'"),
        ('"absent.csv"', "there is no file"),
        ("nan", "tariff.buy"),
    ],
)
def test_a_faulty_tariff_is_refused_with_its_mend(site, buy, complaint):
    with pytest.raises(InputError, match=complaint):
        site(f"[tariff]\nbuy = {buy}")


def test_time_of_use_is_refused_without_a_time_zone(site):
    with pytest.raises(InputError, match="timezone"):
        site(TIME_OF_USE, timezone=None)
