import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.install import DEPLOY


@pytest.fixture(params=["edge", "central"])
def unit(request, tmp_path):
    """The unit, pointed at this environment's `gridfence`, since systemd checks that its program exists."""
    path = tmp_path / f"gridfence-{request.param}.service"
    text = (DEPLOY / "systemd" / path.name).read_text()
    path.write_text(
        text.replace(f"/opt/gridfence/{request.param}/current/bin", str(Path(sys.executable).parent))
    )
    return path


@pytest.fixture
def analyse(need_program):
    def analyse(*arguments):
        command = [need_program("systemd-analyze"), *arguments]
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    return analyse


def test_systemd_finds_no_fault_in_the_unit(unit, analyse):
    result = analyse("verify", unit)

    assert result.returncode == 0
    assert unit.name not in result.stdout  # A misspelt key is only a warning.


def test_a_misspelt_protection_would_be_noticed(unit, analyse):
    unit.write_text(unit.read_text().replace("ProtectHome", "ProtectHouse"))

    assert unit.name in analyse("verify", unit).stdout


def test_systemd_rates_the_unit_as_well_confined(unit, analyse):
    report = analyse("security", "--offline=true", unit).stdout

    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5  # Unconfined is about 9.5.
