"""The starter files run as they are."""

import json
import shlex
import shutil

import pytest

from gridfence_central.settings import load_settings
from gridfence_edge.site_file import load_site
from gridfence_shared.errors import InputError
from gridfence_simulators.example import write_example
from tests.support.processes import run_gridfence


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    """The folder, and the result of each quick command that `init` suggests."""
    folder = tmp_path_factory.mktemp("init") / "my street"
    suggestions = run_gridfence("init", folder).stdout
    results = {}
    for line in suggestions.splitlines():
        words = shlex.split(line.strip().split("   ")[0]) if line.startswith("  gridfence") else [""] * 2
        if words[1] in ("allocate", "verify", "plan", "size", "hil"):
            finished = run_gridfence(*words[1:], "--json", cwd=folder)
            assert finished.returncode == 0, finished.stderr
            results[words[1]] = json.loads(finished.stdout)
    return folder, results


def test_the_suggested_commands_run_on_the_starter_files(started):
    folder, results = started
    assert set(results) == {"allocate", "verify", "plan", "size", "hil"}
    assert results["verify"]["pass"]
    assert len(results["plan"]["intervals"]) == 48
    assert 0 < results["size"]["pv_kw"] <= 13
    assert load_settings(folder / "central.toml").feeder[0].study.is_file()
    assert load_site(folder / "site.toml").mqtt == load_settings(folder / "central.toml").mqtt


def test_an_edited_file_is_never_overwritten(tmp_path):
    study = write_example(tmp_path)
    assert write_example(tmp_path) == study
    shutil.copy(tmp_path / "site.toml", study)
    with pytest.raises(InputError, match=r"would overwrite study\.toml"):
        write_example(tmp_path)
    assert study.read_text() == (tmp_path / "site.toml").read_text()
