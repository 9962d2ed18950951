import json
from datetime import UTC, datetime

import pytest

from gridfence_shared.messages import MessageError, Telemetry


def telemetry(**fields):
    reading = {"start": "2013-01-15T00:00:00+10:00", "end": "2013-01-14T14:01:00Z", "p_kw": 3.2} | fields
    return json.dumps({"format": 1, "site": "load1", "readings": [reading]})


def test_another_makers_reading_may_have_nulls_extra_fields_and_any_offset():
    (reading,) = Telemetry.decode(telemetry(q_kvar=None, v_volts=None, hz=50.01)).readings
    assert (reading.start, reading.q_kvar) == (datetime(2013, 1, 14, 14, tzinfo=UTC), 0)


@pytest.mark.parametrize(
    "fault",
    [
        {"p_kw": None},
        {"p_kw": float("nan")},
        {"start": "2013-01-14T14:00:00"},
        {"end": "2013-01-14T13:00:00Z"},
    ],
)
def test_a_reading_that_cannot_be_judged_is_refused_with_its_place(fault):
    with pytest.raises(MessageError, match=r"^readings\.0"):
        Telemetry.decode(telemetry(**fault))
