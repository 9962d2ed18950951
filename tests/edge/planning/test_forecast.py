from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gridfence_edge.planning.forecast import outlook
from gridfence_edge.planning.sources import History, read_history
from gridfence_edge.planning.timeline import Series, Timeline
from gridfence_shared.errors import InputError
from gridfence_shared.meters import read_table
from tests.support.planning import MIDNIGHT, demand_at, hours_of, sun_at, write_table

TOMORROW = Timeline.regular(MIDNIGHT.timestamp(), 1800, 48)
HOURS = hours_of(48)


def series(values, days_before):
    return Series((MIDNIGHT - timedelta(days=days_before)).timestamp(), 1800, np.ravel(values))


def steady(days):
    return History(
        series(demand_at(hours_of(48, days)), days), pv_per_kw=series(sun_at(hours_of(48, days)), days)
    )


def share_inside(values, bounds):
    return ((bounds[:, 0] - 1e-6 <= values) & (values <= bounds[:, 1] + 1e-6)).mean()


def test_a_home_of_fixed_habits_is_forecast_exactly(site):
    view = outlook(TOMORROW, site(), [steady(20)])
    assert view.forecast.demand_kw == pytest.approx(demand_at(HOURS))
    assert view.forecast.pv_per_kw == pytest.approx(sun_at(HOURS))
    assert (view.notes, view.guessed.any()) == ((), False)


def test_nothing_after_the_start_of_the_plan_changes_its_forecast(site):
    past = np.random.default_rng(0).random(20 * 48)
    forecasts = [
        outlook(TOMORROW, site(), [History(known, pv_per_kw=known)]).forecast
        for known in (series(past, 20), series([*past, *[9.0] * 480], 20))
    ]
    for name in ("demand_kw", "demand_box", "pv_per_kw", "pv_box"):
        assert np.array_equal(*(getattr(forecast, name) for forecast in forecasts))


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_the_box_covers_new_days_as_often_as_was_asked(site, coverage):
    random, settings = np.random.default_rng(0), site(f"[forecast]\ncoverage = {coverage}")
    shares = []
    for _ in range(20):
        days = random.gamma(4, 0.2, (29, 48))
        forecast = outlook(TOMORROW, settings, [History(series(days[:28], 28))], sun=False).forecast
        shares.append(share_inside(days[28], forecast.demand_bounds_kw))
    assert np.mean(shares) == pytest.approx(coverage, abs=0.04)


def test_on_measured_homes_the_box_covers_about_nine_half_hours_in_ten(site, reference):
    tables = [
        read_table(reference / "data/profiles" / f"{name}.csv.gz") for name in ("demand_kw", "pv_per_kw")
    ]
    settings, shares = site(timezone="Australia/Sydney"), []
    for home in range(60):
        demand, sun = (Series.of(table, table.values[:, home]) for table in tables)
        day = Timeline.regular(demand.start_s + (30 + 5 * home) * 86_400, 1800, 48)
        forecast = outlook(day, settings, [History(demand, pv_per_kw=sun)]).forecast
        lit = forecast.pv_per_kw > 0.02
        shares.append(
            (
                share_inside(demand.means(day), forecast.demand_bounds_kw),
                share_inside(sun.means(day)[lit], forecast.pv_bounds[lit]),
            )
        )
    assert np.mean(shares, axis=0) == pytest.approx([0.9, 0.9], abs=0.05)


def test_two_days_of_history_give_a_wider_box_than_twenty(site):
    thin, thick = (outlook(TOMORROW, site(), [steady(days)]).forecast for days in (2, 20))
    assert np.ptp(thin.demand_box[38]) > 4 * np.ptp(thick.demand_box[38])
    assert thin.pv_bounds[24, 0] < 0.4 < thick.pv_bounds[24, 0]


def test_curtailed_output_does_not_teach_that_the_sun_was_weak(site):
    true = np.outer(np.tile([1.0, 1.0, 1.0, 0.3], 5), sun_at(HOURS))
    seen = History(pv_per_kw=series(np.minimum(true, 0.3), 20), curtailed=series(true > 0.3, 20))
    forecast = outlook(TOMORROW, site(), [seen]).forecast
    assert forecast.pv_per_kw[24] == pytest.approx(true[:, 24].mean(), abs=0.1)
    assert forecast.pv_bounds[24, 1] >= true[:, 24].max()


def test_a_column_of_the_solar_file_can_mark_curtailment(site, tmp_path):
    true = sun_at(hours_of(48, 12))
    write_table(
        tmp_path / "pv.csv", MIDNIGHT - timedelta(days=12), output=5 * np.minimum(true, 0.3), held=true > 0.3
    )
    settings = site('[history]\nsolar = "pv.csv"\nsolar_kw = 5\ncurtailed_column = "held"')
    forecast = outlook(TOMORROW, settings, [read_history(settings, keep_estimates=False)]).forecast
    assert forecast.pv_per_kw[24] > 0.7
    assert forecast.pv_per_kw[13] == pytest.approx(true[13], abs=1e-4)


def test_habits_move_with_the_clock_when_it_changes_and_the_sun_does_not(site):
    zone = ZoneInfo("Australia/Sydney")
    change = datetime(2026, 10, 4, tzinfo=zone).timestamp()
    noon = np.tile(np.arange(48) == 24, 14).astype(float)
    past = History(*[Series(change - 14 * 86_400, 1800, noon)] * 3)
    forecast = outlook(Timeline.regular(change, 1800, 46), site(timezone=zone.key), [past]).forecast
    assert (forecast.demand_kw.argmax(), forecast.pv_per_kw.argmax()) == (22, 24)


def test_an_old_history_lends_the_same_season_rather_than_its_last_weeks(site):
    january = np.abs(np.arange(365) - 182) < 40
    past = History(series(np.repeat(np.where(january, 2.0, 0.5), 48), 3 * 365 + 182))
    assert outlook(TOMORROW, site(), [past], sun=False).forecast.demand_kw == pytest.approx(2.0)


def test_with_no_history_the_box_runs_from_no_sun_to_a_clear_sky_at_the_site(site):
    view = outlook(TOMORROW, site("[location]\nlatitude = -27.5\nlongitude = 153"), [])
    bounds = view.forecast.pv_bounds
    assert view.forecast.pv_per_kw.argmax() in (23, 24)
    assert bounds[24] == pytest.approx([0, 1.05], abs=0.1)
    assert not bounds[:9].any()
    assert view.guessed.all()
    assert len(view.notes) == 2


def test_the_time_zone_stands_in_for_a_location_and_without_either_any_sun_is_allowed_for(site):
    perth, nowhere = (
        outlook(TOMORROW, site(timezone=zone), []).forecast for zone in ("Australia/Perth", None)
    )
    assert perth.pv_per_kw.argmax() in (28, 29)
    assert (nowhere.pv_bounds == (0, 1)).all()


def test_an_outside_forecast_wins_where_it_reaches_and_history_fills_the_rest(site, tmp_path):
    ones = np.ones(24)
    write_table(
        tmp_path / "f.csv",
        MIDNIGHT,
        pv_per_kw=0.5 * ones,
        demand_kw=2 * ones,
        demand_kw_low=ones,
        demand_kw_high=5 * ones,
    )
    forecast = outlook(TOMORROW, site('[forecast]\nfile = "f.csv"'), [steady(20)]).forecast
    assert forecast.demand_bounds_kw[0] == pytest.approx([1, 5])
    assert forecast.pv_bounds[0] == pytest.approx([0.35, 0.6])
    assert forecast.demand_kw[24:] == pytest.approx(demand_at(HOURS[24:]))


def test_a_forecast_s_headings_may_be_typed_as_words_and_a_misspelt_one_is_named(site, tmp_path):
    write_table(
        tmp_path / "f.csv",
        MIDNIGHT,
        **{"Demand (kW)": [2] * 48, "Demand kW High": [3] * 48, "demand_kw_lo": [0] * 48},
    )
    view = outlook(TOMORROW, site('[forecast]\nfile = "f.csv"'), [], sun=False)
    assert view.forecast.demand_bounds_kw[0] == pytest.approx([1, 3])
    assert "not used: demand_kw_lo" in view.notes[-1]


@pytest.mark.parametrize(
    ("section", "columns", "mend"),
    [
        ('[forecast]\nfile = "f.csv"', {"wind": [1, 2]}, "Rename its columns"),
        ('[forecast]\nfile = "f.csv"', {"pv_per_kw": [1, 5]}, "Divide it"),
        ('[history]\nsolar = "f.csv"', {"output": [4, 5]}, "history.solar_kw"),
        ('[history]\nsolar = "f.csv"', {"east": [0, 1], "west": [0, 1]}, "history.solar_column"),
    ],
)
def test_a_file_that_cannot_mean_what_it_should_is_refused(site, tmp_path, section, columns, mend):
    write_table(tmp_path / "f.csv", MIDNIGHT, **columns)
    settings = site(section)
    with pytest.raises(InputError, match=mend):
        outlook(TOMORROW, settings, [read_history(settings, keep_estimates=False)])


def test_the_demand_that_existing_panels_hid_from_a_net_meter_is_put_back(site, tmp_path):
    net_kw = 3 * sun_at(HOURS) - demand_at(HOURS)
    write_table(
        tmp_path / "net.csv", MIDNIGHT, import_kw=np.maximum(-net_kw, 0), export_kw=np.maximum(net_kw, 0)
    )
    write_table(tmp_path / "sun.csv", MIDNIGHT, pv_per_kw=sun_at(HOURS))
    files = '[history]\ndemand = "net.csv"\n'
    assert "understates" in read_history(site(files), keep_estimates=True).notes[-1]
    mended = read_history(
        site(f'{files}solar = "sun.csv"\n[sizing]\nexisting_pv_kw = 3'), keep_estimates=True
    )
    assert mended.demand_kw.values == pytest.approx(demand_at(HOURS), abs=1e-4)
