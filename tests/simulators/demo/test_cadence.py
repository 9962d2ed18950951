"""The cycles and windows that the demo chooses for a study."""

import pytest

from gridfence_simulators.demo.cadence import Cadence
from tests.support.feeders import street_case


@pytest.mark.parametrize(
    ("minutes", "live_cycle_s", "longest_cycle_s", "expected_s"),
    [
        (30, None, None, (75, 300)),
        (30, 60, None, (75, 150)),
        (30, 300, None, (75, 300)),
        (30, 60, 30, (30, 60)),
        (30, None, 7, (6.25, 25)),
        (5, 60, None, (12.5, 75)),
        (45, 600, None, (112.5, 450)),
        (1440, 5, None, (150, 300)),
        (0.1, 5, None, (0.25, 6)),
    ],
)
def test_windows_are_whole_seconds_that_fill_an_interval(
    tmp_path, minutes, live_cycle_s, longest_cycle_s, expected_s
):
    live = ["live.enabled=true", f"live.cycle_s={live_cycle_s}"] if live_cycle_s else []
    cadence = Cadence.of(street_case(tmp_path, f"time.interval_minutes={minutes}", *live), longest_cycle_s)
    assert (cadence.cycle_s, cadence.window_s) == expected_s
