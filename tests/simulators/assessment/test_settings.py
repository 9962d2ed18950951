import pytest

from gridfence_central.study import load_study
from gridfence_shared.errors import InputError
from gridfence_simulators.assessment.settings import read_settings
from tests.support.assessment import conditions_of


@pytest.mark.parametrize("written", ["secure,fixed", "[secure, fixed]", '["Secure", "FIXED", "secure"]'])
def test_a_list_may_be_written_as_a_shell_leaves_it(weak_street, written):
    study = load_study(weak_street, [f"assessment.approaches={written}"])
    assert read_settings(study).approaches == ("secure", "fixed")


def test_one_price_can_be_set_and_the_rest_keep_their_defaults(weak_street):
    conditions = conditions_of(weak_street, "assessment.costs.pv_per_kw=700", "assessment.tariff.sell=0.02")
    assert (conditions.settings.costs.pv_per_kw, conditions.settings.costs.battery_per_kwh) == (700, 600)
    assert set(conditions.outlook.sell) == {0.02}
    assert conditions.outlook.buy[[0, 6]] == pytest.approx([0.28, 0.48])


def test_time_of_use_follows_the_studys_own_clock(weak_street):
    conditions = conditions_of(weak_street, "time.start=2024-06-01T09:00:00+09:00")
    assert conditions.outlook.buy[[3, 6]] == pytest.approx([0.48, 0.28])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("assessment.senarios=5", "Change it to 'scenarios'"),
        ("assessment.scenarios=0", "assessment.scenarios cannot be 0"),
        ("assessment.approaches=magic", "'optimal-fixed'"),
        ("assessment.objective=profit", r"toml: assessment.objective cannot be 'profit'. .*'throughput'.$"),
        ("assessment.participation=25", "assessment.participation cannot be 25"),
        ("assessment.costs=3", "assessment.costs is not a table"),
    ],
)
def test_a_bad_setting_is_refused_by_name(weak_street, override, message):
    with pytest.raises(InputError, match=message):
        read_settings(load_study(weak_street, [override]))
