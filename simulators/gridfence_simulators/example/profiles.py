"""Made-up summer demand and sun for the example street. The seeds are fixed, so the files never change."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from random import Random

FIRST_DAY = datetime.fromisoformat("2026-01-01T00:00:00+10:00")
DAYS = 28
STEP = timedelta(minutes=30)
_HOURS = [(slot + 0.5) / 2 for slot in range(48)]
_SUNRISE_H, _SUNSET_H = 5.0, 19.0


def demand_table(homes: Sequence[str]) -> str:
    """Mean kW of each home, as CSV."""
    return _table({home: _demand_kw(Random(f"demand {home}")) for home in homes})


def solar_table(homes: Sequence[str]) -> str:
    """Mean kW per installed kW on each roof, as CSV. The whole street shares its weather."""
    clearness = _clearness(Random("weather"))
    return _table({home: _solar_per_kw(Random(f"roof {home}"), clearness) for home in homes})


def clear_day_per_kw(hour: float, peak: float = 0.83, faces_west: float = 0.0) -> float:
    angle = math.pi * (hour - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H)
    return peak * math.pow(max(math.sin(angle), 0.0), 1.4) * (1 - faces_west * math.cos(angle))


def _demand_kw(random: Random) -> list[float]:
    base_kw, evening_kw = random.uniform(0.15, 0.35), random.uniform(0.5, 1.3)
    wakes_h, dines_h = random.uniform(6.3, 8.0), random.uniform(18.0, 20.0)
    daytime_kw = random.choice((0.0, 0.1, 0.6))  # Some homes are empty all day.
    series = []
    for _ in range(DAYS):
        busy = random.uniform(0.75, 1.25)
        for hour in _HOURS:
            peaks_kw = (
                0.5 * evening_kw * _bump(hour, wakes_h, 0.9)
                + daytime_kw * _bump(hour, 14.0, 3.0)
                + evening_kw * _bump(hour, dines_h, 1.8)
            )
            appliance_kw = random.uniform(0.4, 1.5) if 7 < hour < 22 and random.random() < 0.05 else 0.0
            series.append((base_kw + busy * peaks_kw) * random.uniform(0.85, 1.15) + appliance_kw)
    return series


def _clearness(random: Random) -> list[float]:
    series = []
    for _ in range(DAYS):
        cloudiness, cover = random.random() ** 3, 0.5
        for _ in _HOURS:
            cover = 0.6 * cover + 0.4 * random.random()
            series.append(max(0.1, 1 - 1.4 * cloudiness * cover))
    return series


def _solar_per_kw(random: Random, clearness: Sequence[float]) -> list[float]:
    peak, faces_west = random.uniform(0.78, 0.88), random.uniform(-0.2, 0.2)
    day = [clear_day_per_kw(hour, peak, faces_west) for hour in _HOURS]
    return [clear * sun for clear, sun in zip(clearness, day * DAYS, strict=True)]


def _bump(hour: float, centre_h: float, width_h: float) -> float:
    return math.exp(-0.5 * ((hour - centre_h) / width_h) ** 2)


def _table(columns: dict[str, list[float]]) -> str:
    lines = [",".join(["timestamp", *columns])]
    for index, values in enumerate(zip(*columns.values(), strict=True)):
        lines.append(",".join([(FIRST_DAY + index * STEP).isoformat(), *(f"{v:.3f}" for v in values)]))
    return "\n".join(lines) + "\n"
