import pytest

from gridfence_shared.errors import InputError
from gridfence_shared.text import aligned, decode_text, read_text, spreadsheet_cell


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_in_every_encoding_and_line_end(encoding):
    assert decode_text("Zähler\r\n5 €\rend\n".encode(encoding)) == "Zähler\n5 €\nend\n"


def test_one_letter_saved_by_a_windows_editor_does_not_garble_the_rest():
    assert decode_text("Müller, ".encode() + "café".encode("cp1252")) == "Müller, café"


def test_a_missing_file_and_a_folder_are_the_users_to_mend(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="this is a folder"):
        read_text(tmp_path)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", "  =1", "\t1"])
def test_a_formula_stays_text_in_a_spreadsheet(text):
    assert spreadsheet_cell(text) == f"'{text}"


def test_a_table_aligns_figures_right_and_spells_out_control_characters():
    assert aligned(("Site", "kW"), [("a\nb", "1.5"), ("c", "10.0")], text_columns=1).splitlines() == [
        "Site    kW",
        r"a\nb   1.5",
        "c     10.0",
    ]
