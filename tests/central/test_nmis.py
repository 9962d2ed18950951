import pytest

from gridfence_central.nmis import nmi_key, read_nmis
from gridfence_shared.errors import InputError


@pytest.mark.parametrize(
    "content",
    [
        b"site,nmi\nload1,2001985732\nload2,QAAAVZZZZZ\n",
        'Sites\r\nNMI;St;Site\r\n="2001985732";A;Load1\r\n;;load3\r\nqaaavzzzzz;B;load2'.encode("utf-16"),
        b"site\tnmi\nload1\t20019857328\nload2\tQAAAVZZZZZ3\n",
    ],
    ids=["plain", "from a spreadsheet", "with check digits"],
)
def test_a_list_of_nmis_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "nmis.csv").write_bytes(content)
    assert read_nmis(tmp_path / "nmis.csv") == {"load1": "2001985732", "load2": "QAAAVZZZZZ"}


def test_an_eleventh_character_that_is_no_check_digit_is_part_of_the_identifier():
    assert nmi_key("20019857321") == "20019857321"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2", "no header"),
        ("site,nmi\n", "no site has an NMI"),
        ("site,nmi\na,1\nb,1", "line 3: NMI '1' already belongs to 'a'"),
        ("site,nmi\na,1\nA,2", "line 3: site 'A' already has another NMI"),
        ("site,nmi\na,4.10E+09", "line 2: a spreadsheet has rounded"),
        ("site,nmi\n,1", "line 2: NMI '1' has no site"),
    ],
)
def test_a_list_that_could_send_a_limit_to_the_wrong_home_is_refused(tmp_path, text, words):
    (tmp_path / "nmis.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_nmis(tmp_path / "nmis.csv")
