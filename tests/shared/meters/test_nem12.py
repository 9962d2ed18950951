import numpy as np
import pytest

from gridfence_shared.meters import read_meters, read_table
from tests.support.meter_files import HALF_HOUR, MIDNIGHT, nem12_stream, nem12_text, wobble

KWH = wobble(48)
DAY = {20240314: KWH}
PLAIN = nem12_text(nem12_stream(DAY))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        nem12_stream(DAY),
        PLAIN.lower(),
        PLAIN.encode("utf-16"),
        f"Your meter data\n\n{PLAIN}".replace("\n", ",,,\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",A,,,20240401000000,", ""),
        nem12_text(nem12_stream({20240314: [kwh * 1000 for kwh in KWH]}, unit="WH")),
        nem12_text(nem12_stream({20240314: [kwh * 2 for kwh in KWH]}, unit="kW")),
        PLAIN + PLAIN,
        PLAIN.replace("00,", "00.0,", 3).replace("20240314", "20240314.0"),
    ],
    ids=range(11),
)
def test_nem12_is_in_market_time_whatever_the_sites_zone_and_however_it_was_saved(read, content):
    meter = read(content, timezone="Australia/Sydney")
    assert (meter.name, meter.table.start, meter.table.interval) == ("4102000001", MIDNIGHT, HALF_HOUR)
    np.testing.assert_allclose(meter.import_kw / 2, KWH)


def test_western_australias_market_keeps_its_own_time(read):
    assert read(PLAIN, timezone="Australia/Perth").table.start == MIDNIGHT + 4 * HALF_HOUR


def test_suffixes_say_which_way_each_stream_flows(read):
    levels = {"E1": 1, "E2": 1, "B1": 4, "Q1": 0.5, "K1": 2, "F1": 9}
    streams = [
        nem12_stream({20240314: [level] * 48}, suffix=suffix, unit="kVArh" if suffix in "Q1K1" else "kWh")
        for suffix, level in levels.items()
    ]
    meter = read(nem12_text(*streams))
    assert (meter.import_kwh, meter.export_kwh, meter.q_kvar[0]) == (96, 192, 3)


def test_mixed_intervals_go_onto_the_finest_grid_with_their_energy(read):
    meter = read(nem12_text(nem12_stream({20240314: [0.6] * 48}), nem12_stream({20240315: [0.2] * 288})))
    np.testing.assert_allclose(meter.import_kw, [1.2] * 288 + [2.4] * 288)
    assert not meter.table.filled.any()


def test_a_controlled_load_that_was_removed_is_not_a_gap(read):
    general = nem12_stream({20240314: [1] * 48, 20240315: [1] * 48})
    meter = read(nem12_text(general, nem12_stream({20240314: [2] * 48}, suffix="E2")))
    assert meter.import_kw.tolist() == [6] * 48 + [2] * 48


@pytest.mark.parametrize("order", [1, -1])
def test_the_most_recently_updated_version_of_a_day_stands(read, order):
    versions = [nem12_stream({20240314: [n] * 48}, updated=f"2024040{n}000000") for n in (1, 2)]
    meter = read(nem12_text(*versions[::order]))
    assert meter.import_kwh == 96
    assert "revises 1 day" in meter.table.notes[1]


def test_null_intervals_are_gaps_and_substituted_ones_are_marked(read):
    meter = read(nem12_text(nem12_stream(DAY, quality="V") + "400,1,2,N,,\n400,3,5,S14,9,\n400,6,48,A,,\n"))
    assert meter.import_kwh == pytest.approx(sum(KWH[2:]))
    assert np.flatnonzero(meter.estimated).tolist() == [0, 1, 2]
    assert meter.table.start == MIDNIGHT + 2 * HALF_HOUR


def test_each_nmi_is_a_meter_and_in_a_study_a_column_of_demand(read):
    levels = {("A", "E1"): 1, ("A", "B1"): 5, ("B", "E1"): 2}
    text = nem12_text(*(nem12_stream({20240314: [level] * 48}, *key) for key, level in levels.items()))
    assert [(m.name, m.import_kwh) for m in read(text, reader=read_meters)] == [("A", 48), ("B", 96)]
    table = read(text, reader=read_table)
    assert (table.columns, table.values[0].tolist()) == (("A", "B"), [2, 4])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (f"{KWH[0]},", "", "line 3: the day does not have the 48 values"),
        (f"{KWH[0]},", "1,1,", "line 3: the day does not have the 48 values"),
        (f"{KWH[0]},", "oops,", "line 3: 'oops' is not a number"),
        ("20240314", "20240341", "line 3: '20240341' is not a date"),
        ("kWh,30", "kWh,7", "line 2: '7' is not an interval"),
        ("900", "400,40,49,A,,", "line 4: a 400 record must cover intervals from 1 to 48"),
        ("NEM12", "NEM13", "not interval data"),
    ],
)
def test_a_damaged_record_is_refused_and_never_skipped(refusal, old, new, words):
    assert words in refusal(PLAIN.replace(old, new, 1))
