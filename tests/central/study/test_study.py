import pickle
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridfence_central.study import load_case, load_study
from gridfence_shared.errors import InputError
from tests.support.feeders import street, street_case, write_table

SPLIT_PHASE = """new circuit.pole basekv=12.47
new transformer.t phases=1 windings=3 buses=[sourcebus.1 house.1.0 house.0.2]
~ kvs=[7.2 .12 .12] kvas=[25 25 25]
new load.leg1 bus1=house.1 phases=1 kv=0.12 kw=3 kvar=0
new load.leg2 bus1=house.2 phases=1 kv=0.12 kw=1 kvar=0
set voltagebases=[12.47 0.208]
calcvoltagebases"""


def forecast_of(case):
    return case.forecast(case.window())


def test_a_study_needs_only_a_feeder(tmp_path):
    (tmp_path / "feeder.dss").write_text(street(3, extra="new load.works bus1=b1 kv=0.4 kw=40 kvar=30"))
    (tmp_path / "study.toml").write_text("[network]\nfeeder = 'feeder.dss'")
    case = pickle.loads(pickle.dumps(load_case(load_study(tmp_path / "study.toml"))))
    assert case.sites.names == ("home1", "home2", "home3", "works")
    assert case.sites.max_import_kw.tolist() == [15, 15, 15, 100]
    assert case.window().end - case.window().start == timedelta(days=1)
    assert forecast_of(case).demand_kva[-1, 3] == 40 + 30j


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        (['participants.sites=["HOME7", "Home2"]'], ("home7", "home2")),
        (["participants.sites=0.25"], ("home1", "home5")),
        (["participants.sites=0.01"], ("home1",)),
    ],
)
def test_participants_are_named_or_spread_evenly(tmp_path, overrides, names):
    assert street_case(tmp_path, *overrides).sites.names == names


def test_a_seeded_share_keeps_its_sites_as_it_grows(tmp_path):
    few = street_case(tmp_path, "participants.sites=0.3", "participants.seed=4")
    more = few.with_study(few.study.changed("participants.sites=0.7"))
    assert more.feeder is few.feeder
    assert set(few.sites.names) < set(more.sites.names)
    assert few.with_study(few.study.changed("network.source_pu=1.03")).feeder.source_pu == [1.03]


@pytest.mark.parametrize(
    "joining", ["participants.split_phase=true", 'participants.groups.house=["LEG1","leg2"]']
)
def test_two_legs_are_one_site_where_the_study_says_so(tmp_path, joining):
    case = street_case(tmp_path, joining, script=SPLIT_PHASE)
    assert case.sites.names == ("house",)
    assert case.sites.inject(np.array([6.0]), forecast_of(case).demand_kva[0]).tolist() == [2, 4]
    assert street_case(tmp_path, script=SPLIT_PHASE).sites.names == ("leg1", "leg2")


def test_a_table_is_dealt_by_name_or_in_order_and_may_be_a_shape(tmp_path):
    write_table(tmp_path / "kw.csv", {"HOME2": [2, 4], "home1": [1, 3], "home3": [0, 0]})
    base = ["demand.source=kw.csv", "demand.power_factor=0.8", "time.intervals=2"]

    def demand(*more):
        return forecast_of(street_case(tmp_path, *base, *more, script=street(3, kw=10))).demand_kva

    assert demand("demand.scale=2")[1] == pytest.approx([6 + 4.5j, 8 + 6j, 0])
    assert demand("demand.assign=in-order")[0].real.tolist() == [2, 1, 0]
    assert demand("demand.relative=true")[:, 1] == pytest.approx(np.array([5, 10]) * (1 + 0.32868j), rel=1e-5)
    assert demand("time.intervals=1", "time.interval_minutes=60").real.tolist() == [[2, 3, 0]]


def test_load_shapes_follow_the_studys_own_clock(tmp_path):
    extra = "new loadshape.s npts=4 interval=6 mult=(1 2 3 4)\nload.home1.daily=s"
    overrides = [
        "time.start=2024-06-01T06:00:00",
        "time.timezone=Australia/Sydney",
        "time.interval_minutes=720",
    ]
    case = street_case(tmp_path, "demand.source=loadshapes", *overrides, script=street(2, extra=extra))
    assert case.window().start == datetime(2024, 5, 31, 20, tzinfo=UTC)
    assert forecast_of(case).demand_kva[0].real == pytest.approx([2.5, 1])


def test_existing_pv_follows_the_solar_table_unless_it_is_behind_a_participants_meter(tmp_path):
    script = street(3, extra="new pvsystem.roof phases=1 bus1=b2.2 kv=0.23 pmpp=6 kva=6")
    write_table(tmp_path / "kw.csv", {"a": [1, 1]})
    write_table(tmp_path / "sun.csv", {"sun": [0.5, 0]})
    tables = ["demand.source=kw.csv", "demand.assign=in-order", "solar.source=sun.csv"]

    def output_kw(*overrides):
        return forecast_of(street_case(tmp_path, *overrides, script=script)).der_kva.real.sum()

    assert output_kw() == pytest.approx(6, abs=1e-3)
    assert output_kw(*tables) == 3
    assert output_kw("network.existing_der=false") == output_kw("participants.own_der=true") == 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["network.feeder=lost.dss"], "network.feeder: there is no file"),
        (["network.v_min_pu=1.06"], "the limits cross"),
        (["network.source_pu=230"], "not a voltage in per unit"),
        (["network.source_pu=kw.csv"], "2 columns, and the feeder has 1 sources"),
        (["time.start=2024-06-01T00:00:00"], "start has no time zone"),
        (['participants.sites=["home1", "hom2"]'], "unknown site 'hom2'.*'home2'"),
        (["participants.sites=25"], "selects nobody"),
        (["participants.site.shed.weight=2"], "unknown site 'shed'"),
        (
            ["participants.firm_export_kw=6", "participants.site.home2.max_export_kw=5"],
            "limits of home2 cross",
        ),
        (['participants.groups.a=["home1"]', 'participants.groups.b=["home1"]'], "names 'home1' twice"),
        (['participants.groups.home2=["home1"]'], "two sites are called 'home2'"),
        (["demand.source=kw.csv"], "no column for 7 of the feeder's loads"),
        (
            ["demand.source=kw.csv", "demand.assign=in-order", "time.intervals=4"],
            "gaps.*'home2' at 2024-06-01T01:00",
        ),
        (["demand.source=kw.csv", "demand.assign=in-order", "time.intervals=9"], "covers .* is needed"),
    ],
)
def test_a_fault_in_a_study_is_named(tmp_path, overrides, message):
    write_table(tmp_path / "kw.csv", {"home1": [1, 1, 1, 1], "home2": [1, 1, None, 1]})
    with pytest.raises(InputError, match=message):
        forecast_of(street_case(tmp_path, *overrides))
