import pytest

from gridfence_edge.devices.record import Record
from gridfence_shared.errors import InputError


def test_a_later_releases_record_of_the_installers_limit_is_not_overwritten(tmp_path):
    (tmp_path / "inverter1.json").write_text('{"format": 2, "installer_limit": 0.6}')
    with pytest.raises(InputError, match="format 2"):
        Record(tmp_path / "inverter1.json")
