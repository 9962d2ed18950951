import pytest

from tests.support.feeders import street, street_case

HOMES = 12


@pytest.fixture
def make_case(tmp_path):
    """A street whose firm envelopes take about half of the sun that its voltage could bear."""

    def make(*overrides, script=None):
        terms = ["live.enabled=true", "participants.max_export_kw=12", "participants.max_kvar=4"]
        return street_case(tmp_path, *terms, *overrides, script=script or street(HOMES, span_m=60))

    return make
