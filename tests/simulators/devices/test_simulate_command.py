import json
import subprocess
from contextlib import contextmanager

import pytest

from gridfence_shared.errors import InputError
from gridfence_simulators.devices import Home, HomeSpec
from gridfence_simulators.devices.console import apply_line
from tests.support.devices import Foreign, write_site
from tests.support.processes import GRIDFENCE, run_gridfence


@contextmanager
def simulate(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [*GRIDFENCE, "simulate", "--json", *map(str, arguments)], text=True, **pipes
    ) as process:
        try:
            yield process, json.loads(process.stdout.readline())
        finally:
            process.terminate()
            assert process.wait(30) == 0


def probe(*arguments):
    return json.loads(run_gridfence("probe", *arguments, "--timeout", 10, "--json").stdout)


def test_the_default_home_is_steered_from_the_keyboard_and_passes_commissioning(tmp_path):
    with simulate("--port", 0, "--speed", 20) as (process, served):
        assert served["units"] == {"inverter1": 1, "meter": 2, "battery1": 3}
        print("sun=lots\nload_kw = 2", file=process.stdin, flush=True)
        assert "sun cannot be 'lots'" in process.stderr.readline()
        assert "load 2.00 kW" in process.stderr.readline()
        write_site(tmp_path, served["port"])
        done = run_gridfence("commission", tmp_path / "site.toml", "--settle", 0.25)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "The site is ready.")


def test_an_image_is_replayed_on_a_serial_port(tmp_path):
    device = Foreign({103: {"W": 123, "W_SF": 1}}, base=50000)
    (tmp_path / "image.json").write_text(json.dumps({"base": device.base, "registers": device.words}))
    with simulate(tmp_path / "image.json", "--serial", "pty") as (_, served):
        assert probe(served["serial"])["p_kw"] == pytest.approx(1.23)


def test_a_file_of_devices_is_served_with_rtu_framing_and_a_fault(tmp_path):
    (tmp_path / "home.toml").write_text("load_kw = 1\n[meter]\nunit = 200\nmodel = 211")
    arguments = "--port", 0, "--rtu", "--fault", "meter.reversed", "--set", "load_kw=3"
    with simulate(tmp_path / "home.toml", *arguments) as (_, served):
        assert probe(f"127.0.0.1:{served['port']}", "--unit", 200, "--framing", "rtu")[
            "p_kw"
        ] == pytest.approx(-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("meter.frozn", "Change it to 'frozen'"),
        ("metre.frozen", "Change it to 'meter'"),
        ("meter.busy=2", "busy cannot be 2"),
        ("sun=nan", "sun cannot be nan"),
        ("spec=1", "unknown key spec"),
        ("help", "Write sun=0.8"),
    ],
)
def test_a_bad_line_is_refused_with_a_mend(line, message):
    with pytest.raises(InputError, match=message):
        apply_line(Home(HomeSpec()), line)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        ("[1]", "not a register image"),
        ('{"base": 65535, "registers": [1, 2]}', "run past"),
        ('{"base": 0, "registers": [-1]}', "cannot be -1"),
    ],
)
def test_a_bad_image_is_refused(tmp_path, content, message):
    (tmp_path / "image.json").write_text(content)
    with pytest.raises(InputError, match=message):
        Home(HomeSpec(image=[{"file": tmp_path / "image.json"}]))
