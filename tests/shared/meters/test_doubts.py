"""What cannot be told is refused with the option that settles it, and damage with its line."""

import pickle
from datetime import UTC, datetime
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridfence_shared.errors import InputError
from gridfence_shared.meters import read_meter, read_meters, read_table
from tests.support.meter_files import instants, nem12_stream, nem12_text, table_text, wobble

TIMES, KWH = instants(48), wobble(48)
PLAIN = table_text("time,import_kwh", TIMES, KWH)
ONE_DAY = [f"01/02/2024 {hour:02}:00Z" for hour in range(24)]


@pytest.mark.parametrize(
    ("text", "key", "flag", "value", "import_kwh"),
    [
        (table_text("time,value", TIMES, KWH), "unit", "--unit", "kW", sum(KWH) / 2),
        (table_text("time,import,export_kwh", TIMES, KWH, KWH), "unit", "--unit", "Wh", sum(KWH) / 1000),
        (nem12_text(nem12_stream({20240314: KWH}, unit="")), "unit", "--unit", "kWh", sum(KWH)),
        (PLAIN.replace("+00:00", ""), "timezone", "--timezone", "+10:00", sum(KWH)),
        (table_text("time,import_kwh", ONE_DAY, [1] * 24), "date_order", "--date-order", "month-first", 24),
        (table_text("time,import_wh", TIMES[:2], ['"1,050"', 950]), "decimal", "--decimal", "point", 2),
        (table_text("time,kwh", TIMES[:3], [1, -2, 4]), "positive", "--positive", "export", 2),
        (table_text("time,import_kwh", TIMES[:9], range(1, 10)), "cumulative", "--cumulative", True, 8),
        (table_text("time,a_kwh,b_kwh", TIMES, [1] * 48, KWH), "column", "--column", "B_KWH", sum(KWH)),
        (table_text("time,import_kw", TIMES[:1], [6]), "interval_minutes", "--interval-minutes", 5, 0.5),
        (
            nem12_text(*(nem12_stream({20240314: [n] * 48}, nmi=f"NMI{n}") for n in (1, 2))),
            *("meter", "--meter", "nmi2", 96),
        ),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_a_doubt_names_the_flag_and_the_key_that_then_settle_it(
    read, refusal, text, key, flag, value, import_kwh
):
    message = refusal(text)
    assert flag in message
    assert f"{key} = " in message
    assert read(text, **{key: value}).import_kwh == pytest.approx(import_kwh)


def test_a_refusal_gives_the_key_as_its_own_toml_file_spells_it(write):
    with pytest.raises(InputError, match=r'history\.demand_file\.unit = "kWh"') as caught:
        read_meter(write(table_text("time,value", TIMES, KWH)), keys="history.demand_file.")
    assert "--unit" not in str(caught.value)  # Only `gridfence meter` has that flag.
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(("kwh", "noted"), [(-9999, True), (65535, True), (11, False)])
def test_a_loggers_code_for_no_reading_is_pointed_out_and_a_real_peak_is_not(read, kwh, noted):
    notes = read(table_text("time,import_kwh", TIMES, [0.02] * 5 + [kwh] + [0.02] * 42)).table.notes
    assert any(f"in 1 interval, first {2 * kwh} kW" in note for note in notes) == noted


def test_days_that_run_on_in_only_one_order_are_read_so_and_the_reader_says_it(read):
    stamps = [*ONE_DAY, *(stamp.replace("01/02", "01/03") for stamp in ONE_DAY)]
    table = read(table_text("time,import_kwh", stamps, KWH)).table
    assert (table.start, len(table)) == (datetime(2024, 1, 2, tzinfo=UTC), 48)
    assert "--date-order day-first" in table.notes[0]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2024-03-13T15:00:00+00:00,about 3", "'about 3' under 'import_kwh' is not a number"),
        ("2024-03-13T15:00:00+00:00,1.2.3", "'1.2.3'"),
        ("2024-03-13T15:00:00+00:00,0,5", "more values than the header"),
        ('2024-03-13T15:00:00+00:00,"0.5', "never closed"),
        ("2024-02-31T15:00:00+00:00,0.5", "2024-02-31"),
        ("2024-03-13T25:00:00+00:00,0.5", "25:00"),
        ("2024-03-1?T15:00,0.5", "is not a date"),
        (",0.5", "no date"),
    ],
)
def test_a_damaged_row_is_refused_with_its_line(refusal, row, words):
    lines = PLAIN.splitlines()
    message = refusal("\n".join([*lines[:3], row, *lines[4:]]))
    assert "line 4" in message
    assert words in message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("time,import_kwh\n", "no dated readings"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (table_text("time,price ($/kWh)", TIMES, KWH), "is import or export"),
        ("date,import_kwh\n2024-01-15T00:00Z,300\n2024-02-15T00:00Z,280\n", "more than a day apart"),
        (PLAIN.replace("2024", "2094", 1), "mistyped date"),
        (table_text("time,import_kwh", sorted(TIMES * 2), wobble(96)), "no column tells them apart"),
    ],
    ids=range(7),
)
def test_a_file_that_is_not_meter_data_is_told_apart(refusal, content, words):
    assert words in refusal(content)


def test_a_heading_cannot_drive_the_terminal_from_a_message(refusal):
    assert "\x1b" not in refusal(table_text("time,a\x1b[2J kW,b\x1b[2J kW", TIMES, KWH, KWH))


SAMPLES = [
    table_text("time,import_kwh,export_kwh", TIMES[:8], KWH[:8], KWH[8:16]),
    "from;to;register;value;unit\n"
    + "".join(f"{a:%d.%m.%Y %H:%M};{b:%H:%M};E1;0,5;kWh\n" for a, b in pairwise(TIMES[:7])),
    "date,00:00,06:00,12:00,18:00\n2024-03-14,1,2,3,4\n2024-03-15,4,3,2,1\n",
    table_text("time,meter reading kWh", TIMES[:8], range(9000, 9008)),
    nem12_text(nem12_stream({20240314: [1, 2, 3, 4]}) + "400,1,2,S14,,\n"),
]


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    sample=st.sampled_from(SAMPLES),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text(',;"\n:-+.09eT ²', max_size=3)), max_size=3
    ),
    reader=st.sampled_from([read_meters, read_table]),
)
def test_no_damage_gives_anything_but_finite_values_or_a_refusal(read, sample, edits, reader):
    for place, length, text in edits:
        at = int(place * len(sample))
        sample = sample[:at] + text + sample[at + length :]
    try:
        result = read(sample, reader=reader, timezone="Australia/Sydney", unit="kWh")
    except InputError:
        return
    for table in [result] if reader is read_table else [meter.table for meter in result]:
        assert len(table) > 0
        assert abs(table.values).max() < float("inf")
