import inspect
import json

from gridfence_edge.commands.meter import meter
from gridfence_shared.meters import MeterOptions
from tests.support.meter_files import instants, nem12_stream, nem12_text, table_text
from tests.support.processes import run_gridfence


def test_json_totals_every_meter_and_details_each(write):
    streams = (
        nem12_stream({20240314: [1] * 48, 20240316: [1] * 48}, "A"),
        nem12_stream({20240314: [2] * 48}, "B", "B1"),
    )
    summary = json.loads(run_gridfence("meter", write(nem12_text(*streams)), "--json").stdout)
    assert {
        key: summary[key] for key in ("import_kwh", "export_kwh", "interval_minutes", "start", "end")
    } == {
        "import_kwh": 96,
        "export_kwh": 96,
        "interval_minutes": 30,
        "start": "2024-03-13T14:00:00Z",
        "end": "2024-03-16T14:00:00Z",
    }
    assert summary["meters"][0]["gaps"] == [{"start": "2024-03-14T14:00:00Z", "end": "2024-03-15T14:00:00Z"}]
    assert summary["meters"][0]["filled_import_kwh"] == 48


def test_a_doubt_exits_with_2_and_the_flag_that_it_names_gives_inert_text(write):
    path = write(table_text("time,[bold]import\x1b[2J", instants(4), [1, "", 2, 1]))
    refused = run_gridfence("meter", path, "--json")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "--unit kWh" in refused.stderr
    shown = run_gridfence("meter", path, "--unit", "kwh").stdout
    assert "4.000" in shown
    assert r"[bold]import\x1b[2J" in shown
    assert "2024-03-13T14:30:00Z  2024-03-13T15:00:00Z" in shown


def test_every_option_is_a_flag():
    assert list(inspect.signature(meter).parameters)[3:] == list(MeterOptions.model_fields)


def test_a_flags_bad_value_is_put_down_to_the_flag(write):
    result = run_gridfence("meter", write(""), "--date-order", "backwards")
    assert result.returncode == 2
    assert result.stderr.startswith("error: --date-order: 'backwards' is not 'day-first'")


def test_a_price_file_is_shown_as_a_table(write):
    result = run_gridfence("meter", write(table_text("time,$/MWh", instants(2), [-40, 100])), "--table")
    assert result.stdout.splitlines()[3].split() == ["$/MWh", "-0.04", "0.03", "0.1", "0"]
