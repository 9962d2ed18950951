import numpy as np
import pytest

from gridfence_central.study import load_case, load_study
from gridfence_simulators.demo.weather import draw_weather, forecast_sun_per_kw
from gridfence_simulators.example import write_example


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_example(tmp_path_factory.mktemp("example"))


def test_the_day_differs_from_its_forecast_and_other_customers_keep_to_their_band(study):
    case = load_case(load_study(study))
    window = case.window()
    weather = draw_weather(case, window, 24, np.random.default_rng(0))

    ratio = weather.street.demand_kva.real / case.forecast(window).demand_kva.real.repeat(24, axis=0)
    others = np.delete(ratio, case.sites.members, axis=1)
    assert 0.15 < np.abs(others - 1).max() <= case.study.demand.background_uncertainty
    assert np.abs(ratio[:, case.sites.members] - 1).mean() > 0.05

    sun_per_kw, forecast_per_kw = (
        weather.sun_per_kw.reshape(48, 24, -1).mean(1),
        forecast_sun_per_kw(case, window),
    )
    assert np.abs(sun_per_kw - forecast_per_kw).max() > 0.03
    assert sun_per_kw.sum() == pytest.approx(forecast_per_kw.sum(), rel=0.05)


def test_a_study_with_no_solar_table_gets_a_clear_day(study):
    bare = study.with_name("bare.toml")
    bare.write_text('network.feeder = "feeder.dss"\ntime.start = 2026-01-15T00:00:00-05:00\n')
    case = load_case(load_study(bare))
    midnight, noon = forecast_sun_per_kw(case, case.window())[[0, 24], 0]
    assert (midnight, noon) == (0, pytest.approx(0.83, abs=0.01))
