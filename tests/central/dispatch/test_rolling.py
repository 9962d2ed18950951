import gzip
import json
import os
from datetime import timedelta
from functools import partial

import pytest

from gridfence_central.dispatch import batch, roller
from gridfence_central.dispatch.apart import apart
from gridfence_central.dispatch.forecast import Forecast
from gridfence_shared.errors import InputError
from tests.support.dask_cluster import DaskCluster
from tests.support.fleet import MINUTE, NOON, SLOW_ON_POSTGRESQL, rows, schedule_of, site_row
from tests.support.service import HOMES, write_lane

pytestmark = SLOW_ON_POSTGRESQL


def inputs_of_last_run(store):
    return json.loads(gzip.decompress(rows(store, "runs")[-1].inputs))


def demand_kw(store, customer):
    inputs = inputs_of_last_run(store)
    return [row[inputs["customers"].index(customer)] for row in inputs["demand_kw"]]


def test_the_horizon_rolls_from_the_present_interval_and_each_run_is_kept_with_its_certificate(
    open_desk, store
):
    desk = open_desk(dispatch={"horizon_hours": 1.5})
    for seconds in (420, 600, 780):
        desk.clock.advance(seconds)
        desk.roll()

    first, second = rows(store, "runs")
    assert [(run.cause, run.start) for run in (first, second)] == [
        ("start", NOON),
        ("roll", NOON + 30 * MINUTE),
    ]
    assert [(e.start - NOON) / MINUTE for e in schedule_of(store, "far").envelopes] == [30, 60, 90]
    assert [one["certified"] and 1.045 < one["v_max_pu"] <= 1.05 for one in second.certificate] == [True] * 3
    assert list(inputs_of_last_run(store)["unacknowledged_since"]) == list(HOMES)
    assert desk.operations.readiness()["envelopes"]
    desk.clock.advance(5400)
    assert not desk.operations.readiness()["envelopes"]


@pytest.mark.parametrize(("roll_hours", "expected_minutes"), [(1, [0, 60, 120, 180]), (24, [0, 90, 180])])
def test_rolls_can_be_rarer_but_half_a_schedule_is_always_left(
    open_desk, store, roll_hours, expected_minutes
):
    desk = open_desk(dispatch={"horizon_hours": 3, "roll_hours": roll_hours})
    for _ in range(7):
        desk.roll()
        desk.clock.advance(1800)
    assert [(run.start - NOON) / MINUTE for run in rows(store, "runs")] == expected_minutes


def test_uploads_overlay_the_forecast_file_which_overlays_history_from_2013(open_desk, store, tmp_path):
    week = [NOON.replace(year=2013, day=14, hour=0) + timedelta(hours=hour) for hour in range(168)]
    lines = [f"{at.isoformat()}{f',0.{at.isoweekday()}' * 4}" for at in week]
    (tmp_path / "history.csv").write_text("\n".join(["timestamp,near,middle,far,shop", *lines]))
    write_lane(tmp_path, intervals=3, extra='[demand]\nsource = "history.csv"')
    file = tmp_path / "forecast.csv"
    file.write_text("timestamp,SHOP\n2026-01-15T12:00:00Z,1.0\n2026-01-15T12:30:00Z,1.1\n")
    desk = open_desk({"forecast": file})
    desk.roll()
    assert demand_kw(store, "shop") == [1.0, 1.1, 0.4]  # Both are Thursdays.

    upload = Forecast(start=NOON + 15 * MINUTE, interval_minutes=15, demand_kw={"Shop": [9, 1, 2]})
    desk.operations.set_forecast("lane", upload, actor="forecaster")
    desk.roll()
    assert demand_kw(store, "shop") == [1.0, 1.5, 0.4]
    assert inputs_of_last_run(store)["forecast_sources"] == {"file": 1, "history": 10, "upload": 1}

    file.write_text("timestamp,shop\n2026-01-15T12:00:00Z,0.75\n2026-01-15T12:30:00Z,0.75\n")
    desk.roll()
    assert demand_kw(store, "shop") == [0.75, 1.5, 0.4]
    with pytest.raises(InputError, match="'shop'"):
        desk.operations.set_forecast(
            "lane", upload.model_copy(update={"demand_kw": {"shpo": [1]}}), actor="x"
        )


def test_an_upload_still_serves_after_one_of_its_customers_has_left_the_feeder(open_desk, store, tmp_path):
    desk, model = open_desk(), tmp_path / "lane.dss"
    for demand in ({"shop": [1, 1]}, {"Shop": [2, 2], "far": [0.7, 0.8]}):
        upload = Forecast(start=NOON, interval_minutes=30, demand_kw=demand)
        desk.operations.set_forecast("lane", upload, actor="forecaster")
    model.write_text(model.read_text().replace("Load.shop", "Load.bakery"))
    desk = open_desk()
    desk.roll()

    assert desk.counts == {"runs_certified": 1}
    assert demand_kw(store, "far") == [0.7, 0.8]


def test_a_failed_run_leaves_the_last_good_schedule_and_alerts_until_a_retry_succeeds(open_desk, store):
    desk = open_desk()
    desk.roll()
    good = schedule_of(store, "far")
    absurd = Forecast(start=NOON, interval_minutes=30, demand_kw={"shop": [5000]})
    desk.operations.set_forecast("lane", absurd, actor="forecaster")
    for seconds in (1, 58, 2):
        desk.clock.advance(seconds)
        desk.roll()

    assert schedule_of(store, "far") == good
    assert [(run.cause, bool(run.error)) for run in rows(store, "runs")] == [
        ("start", False),
        ("request", True),
        ("retry", True),
    ]
    (alert,) = rows(store, "alerts")
    assert (alert.kind, alert.cleared_at) == ("run_failed", None)

    desk.clock.advance(1800)
    desk.roll()
    assert rows(store, "alerts")[0].cleared_at == desk.clock.now()


def test_a_site_that_asks_for_less_leaves_more_for_the_others(open_desk):
    desk = open_desk()
    desk.request("far", 1)
    desk.roll()

    assert desk.export_kw("far") == pytest.approx(1, abs=0.01)
    assert desk.export_kw("near") > 3


def test_a_run_is_discarded_if_its_allocator_lost_the_feeder_meanwhile(open_desk, store, monkeypatch):
    slow, standby = open_desk(), open_desk(instance="standby")
    allocate = batch.allocate_feeder

    def overtaken(job):
        slow.clock.advance(31)
        standby.ownership.renew()
        return allocate(job)

    monkeypatch.setattr(batch, "allocate_feeder", overtaken)
    slow.roll()

    assert rows(store, "runs") == rows(store, "schedules") == []


def test_a_restart_takes_its_own_lease_at_once_and_its_predecessor_cannot_take_it_back(open_desk):
    old, new = open_desk(), open_desk()
    old.ownership.renew()

    assert (bool(old.ownership.feeders), bool(new.ownership.feeders)) == (False, True)


def test_feeders_whose_site_names_collide_are_refused_until_they_have_prefixes(open_desk, store):
    with pytest.raises(InputError, match=r"both have a site called 'near'.*site_prefix"):
        open_desk({}, {"name": "mews"})
    open_desk()
    with pytest.raises(InputError, match=r"on the feeder 'lane'.*site_prefix"):
        open_desk({"name": "mews"})

    open_desk({}, {"name": "mews", "site_prefix": "mews/"}).roll()
    assert schedule_of(store, "mews/far").envelopes == schedule_of(store, "far").envelopes


def test_envelopes_that_are_not_certified_are_never_served(open_desk):
    with pytest.raises(InputError, match="not certified"):
        open_desk({"overrides": ["allocation.method=paper"]})


@pytest.mark.slow
def test_feeders_are_allocated_in_other_processes_and_one_that_fails_stops_no_other(
    open_desk, store, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(roller, "_ENVELOPES_APART", 0)
    broken = {"name": "mews", "site_prefix": "m-", "forecast": tmp_path / "missing.csv"}
    desk = open_desk(broken, {}, {"name": "quay", "site_prefix": "q-"}, dispatch={"workers": 2})
    desk.roll(in_background=True)

    assert desk.counts == {"runs_certified": 2, "runs_failed": 1}
    assert "missing.csv: no such file" in rows(store, "runs")[0].error
    assert "mews: a run failed" in caplog.text
    assert site_row(store, "m-far").issued_at is None
    assert desk.export_kw("q-far") == desk.export_kw("far") > 1


def test_runs_whose_process_dies_are_recorded_as_failed(open_desk, store, monkeypatch):
    monkeypatch.setattr(roller, "_ENVELOPES_APART", 0)
    monkeypatch.setattr(roller, "apart", lambda _, stopping: apart(partial(os._exit, 1), stopping))
    open_desk().roll(in_background=True)

    assert [run.error for run in rows(store, "runs")] == ["the process that was allocating died"]


def test_a_cluster_that_cannot_be_used_fails_every_run_and_says_why(open_desk, store):
    open_desk(
        {}, {"name": "quay", "site_prefix": "q-"}, dispatch={"scheduler": "nonsense://127.0.0.1"}
    ).roll()

    assert ["scheduler nonsense://" in run.error for run in rows(store, "runs")] == [True, True]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_schedules_that_this_machine_does(open_desk, store, tmp_path):
    open_desk().roll()
    with DaskCluster(tmp_path) as cluster:
        open_desk({"name": "quay", "site_prefix": "q-"}, dispatch={"scheduler": cluster.address}).roll()

    assert schedule_of(store, "q-far").envelopes == schedule_of(store, "far").envelopes
