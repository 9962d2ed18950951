import json
from pathlib import Path

import pytest

from gridfence_shared.envelope_file import read_schedule, read_schedules, write_schedules
from gridfence_shared.errors import InputError


def line(issued="13:55", export_kw=4.5, vertices=None):
    envelope = {
        "start": "2013-01-14T14:00:00Z",
        "end": "2013-01-14T14:30:00Z",
        "vertices": vertices or [[-2.0, -1.0], [export_kw, -1.0], [-2.0, 1.0]],
    }
    schedule = {"format": 1, "site": "load1", "issued_at": f"2013-01-14T{issued}:00Z"}
    return json.dumps(schedule | {"envelopes": [envelope]}) + "\n"


def test_a_format_1_file_survives_a_round_trip(tmp_path):
    (tmp_path / "in.jsonl").write_text(line(), encoding="utf-16")
    write_schedules(tmp_path / "out.jsonl", read_schedules(tmp_path / "in.jsonl"))
    assert json.loads((tmp_path / "out.jsonl").read_text()) == json.loads(line())


def test_the_later_issue_wins_wherever_it_stands(tmp_path):
    (tmp_path / "e.jsonl").write_text(line("13:56", 3.0) + "\n" + line("13:55", 9.0))
    assert read_schedule(tmp_path / "e.jsonl", "LOAD1").envelopes[0].polygon.p_range_kw == (-2.0, 3.0)


def test_replaced_schedules_are_pointed_out_whatever_their_letter_case(tmp_path, caplog):
    (tmp_path / "e.jsonl").write_text(line("13:56", 3.0) + line("13:55", 9.0).replace("load1", "Load1"))
    assert read_schedule(tmp_path / "e.jsonl", "load1").envelopes[0].polygon.p_range_kw == (-2.0, 3.0)
    assert "1 of 2 schedules are not used" in caplog.text


def test_a_folder_is_refused_by_name_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(IsADirectoryError, match=r"Is a directory: '\.'"):
        write_schedules(Path(), [])


def test_a_bad_polygon_is_placed_by_line_and_envelope(tmp_path):
    (tmp_path / "e.jsonl").write_text(line() + line(vertices=[[0, 0], [4, 0], [1, 1], [0, 4]]))
    with pytest.raises(InputError, match=r"e\.jsonl, line 2: envelopes\.0: the polygon is not convex"):
        read_schedules(tmp_path / "e.jsonl")


def test_an_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "e.jsonl"
    path.write_text(line())

    def interrupted():
        yield from read_schedules(path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_schedules(path, interrupted())
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], line())
