from typing import Literal

import pytest
from pydantic import Field

from gridfence_shared.config import ExistingFile, Section, ZoneName, load_toml
from gridfence_shared.errors import InputError


class Device(Section):
    port: int = Field(502, ge=1, le=65535)


class Network(Section):
    feeder: ExistingFile
    v_max_pu: float = Field(1.1, gt=0)
    taps: Literal["base-case", "neutral"] = "base-case"


class Settings(Section):
    name: str = ""
    timezone: ZoneName = "UTC"
    network: Network
    inverter: tuple[Device, ...] = ()


GOOD = "name = 'Müller'\n[network]\nfeeder = 'grid\\street.dss'\n"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "grid").mkdir()
    (tmp_path / "grid/street.dss").touch()

    def load(text, *overrides, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return load_toml(tmp_path / "study.toml", Settings, overrides)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_a_windows_editor_loads(load, tmp_path, encoding):
    settings = load(GOOD.replace("\n", "\r\n"), encoding=encoding)
    assert (settings.name, settings.network.feeder) == ("Müller", tmp_path / "grid/street.dss")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (GOOD + "vmax_pu = 1", ["unknown key network.vmax_pu", "'v_max_pu'"]),
        (GOOD + "v_max_pu = -1", ["network.v_max_pu cannot be -1", "greater than 0"]),
        (GOOD + "v_max_pu = nan", ["network.v_max_pu cannot be nan"]),
        (GOOD + "[[inverter]]\n[[inverter]]\nprot = 1", ["inverter[2].prot", "'port'"]),
        (GOOD + "[inverter]\nport = 1", ["inverter", "[[inverter]]"]),
        (GOOD.replace("street", "road"), ["network.feeder", "road.dss", "relative"]),
        (GOOD.replace("grid", "~grid"), ["network.feeder", "there is no file"]),
        ("[network]", ["network.feeder is missing"]),
        ("timezone = 'Mars'\n" + GOOD + "x = 1", ["2 faults", "'Mars' is not a time zone", "network.x"]),
        (GOOD + "v_max_pu = 1,05", ["not valid TOML", "line 4"]),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_mend(load, text, expected):
    with pytest.raises(InputError, match=r"study\.toml") as caught:
        load(text)
    for phrase in expected:
        assert phrase in str(caught.value)


def test_overrides_take_numbers_and_bare_text(load):
    settings = load(GOOD, "network.v_max_pu=1.05", "timezone=australia/sydney")
    assert (settings.network.v_max_pu, settings.timezone) == (1.05, "Australia/Sydney")
    with pytest.raises(InputError, match=r"section\.key=value"):
        load(GOOD, "network.v_max_pu")


def test_a_keyword_may_be_in_any_case_and_spaces_may_be_pasted_ones(load):
    assert load(GOOD + "taps\N{NO-BREAK SPACE}= 'Neutral'").network.taps == "neutral"
