"""The install script, run for real into a staging folder. These tests download packages."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support.install import DEPLOY, run_script
from tests.support.pilot import Pilot
from tests.support.processes import wait_until
from tests.support.reference import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def install(root, role, *source):
    result = run_script("install.sh", root, role, *source)
    assert result.returncode == 0, result.stderr
    return root / "opt/gridfence" / role / "current"


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    install(root, "edge")
    install(root, "central")
    yield root
    shutil.rmtree(root)  # Over a gigabyte.


@pytest.fixture
def pilot(root, tmp_path, need_program):
    """One site, with a battery and no history, so that its planner needs the clear-sky model."""
    need_program("mosquitto")
    edge, central = ([root / f"opt/gridfence/{role}/current/bin/gridfence"] for role in ("edge", "central"))
    location = {"location": {"latitude": -27.5, "longitude": 153.0}}
    with Pilot(tmp_path, ["home20"], edge_command=edge, central_command=central, edge=location) as pilot:
        wait_until(lambda: pilot.stored("home20"), what="a reading")
        yield pilot


def test_the_gateway_gets_none_of_the_servers_packages(root):
    listed = json.loads(output(root / "opt/gridfence/edge/current/bin/pip", "list", "--format=json"))

    names = {package["name"].lower() for package in listed}
    assert {"gridfence", "pymodbus", "clarabel"} <= names
    assert not names & {"uvicorn", "fastapi", "sqlalchemy", "opendssdirect.py", "matplotlib", "cryptography"}


def test_the_installed_edge_plans_and_follows_the_installed_central(pilot):
    wait_until(lambda: pilot.status("home20").plan_made_at, what="a plan")

    wait_until(lambda: pilot.items("/sites")[0]["acknowledged"], what="an acknowledgement")
    assert "Traceback" not in pilot.edges["home20"].log.read_text()


def test_the_installers_commands_work_on_the_gateway(root, pilot):
    gridfence = root / "opt/gridfence/edge/current/bin/gridfence"
    meter = json.loads((pilot.folder / "homes.json").read_text())["home20"]["meter"]

    assert "commission" in output(gridfence, "--help")
    assert "envelope" in output(gridfence, "edge", pilot.site_file("home20"), "--status")
    probed = output(gridfence, "probe", meter["host"], f"--port={meter['port']}", "--unit=1", "--json")
    assert 123 in json.loads(probed)["models"]


def test_an_upgrade_from_a_wheel_and_its_rollback_lose_no_reading(root, pilot, tmp_path):
    output(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path / "dist", ROOT)
    current, edge = root / "opt/gridfence/edge/current", pilot.edges["home20"]
    first = current.resolve()

    for source in (next((tmp_path / "dist").iterdir()), "--rollback"):
        assert (install(root, "edge", source).resolve() == first) == (source == "--rollback")
        assert edge.stop() == 0
        edge.start()
        pilot.wait_until_normal()

    recorded = pilot.recorded("home20")
    wait_until(lambda: not pilot.missing("home20", recorded), what="every reading")


def test_a_failed_upgrade_leaves_the_install_as_it_was(root, tmp_path):
    home = root / "opt/gridfence/edge"
    before = {path: path.resolve() for path in home.iterdir()}
    damaged = tmp_path / "gridfence-9.0-py3-none-any.whl"
    damaged.write_text("cut short")

    assert run_script("install.sh", root, "edge", damaged).returncode != 0

    assert {path: path.resolve() for path in home.iterdir()} == before


@pytest.mark.parametrize(("python", "glibc"), [("3.11", 36), ("3.13", 41)], ids=["bookworm", "trixie"])
def test_every_package_of_the_gateway_has_a_wheel_for_64_bit_raspberry_pi_os(tmp_path, python, glibc):
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, glibc + 1))]
    output(
        *(sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--dest", tmp_path),
        *(f"--platform={tag}_aarch64" for tag in tags),
        f"--python-version={python}",
        f"--constraint={ROOT / 'constraints.txt'}",
        f"--requirement={DEPLOY / 'gateway/requirements.txt'}",
    )

    wheels = [path.name for path in tmp_path.iterdir()]
    assert any(name.startswith("clarabel") and "aarch64" in name for name in wheels)
    assert all(name.endswith(("aarch64.whl", "none-any.whl")) for name in wheels)
    shutil.rmtree(tmp_path)
