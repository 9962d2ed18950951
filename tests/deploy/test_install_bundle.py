import shutil
import stat

import pytest

from gridfence_central.settings import load_settings
from gridfence_central.trust import BROKER
from gridfence_edge.site_file import load_site
from tests.support.install import run_script
from tests.support.trust import Trust, central, site

ANN, BOB = site("ann"), site("bob")


@pytest.fixture
def trust(tmp_path):
    return Trust(tmp_path, ANN, BOB)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "a root"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_sites_bundle_gives_a_site_file_that_loads_and_a_private_key(trust, root):
    trust.bundle(ANN).joinpath("site.key").chmod(0o644)  # As it may arrive on a memory stick.

    assert run_script("install-bundle.sh", root, trust.bundle(ANN)).returncode == 0

    settings = load_site(root / "etc/gridfence/edge/site.toml")
    assert (settings.site, str(settings.state_dir)) == ("ann", "/var/lib/gridfence/edge")
    assert mode(settings.mqtt.key) == 0o600


def test_centrals_bundle_gives_a_configuration_that_lacks_only_its_feeders(trust, root):
    run_script("install-bundle.sh", root, trust.bundle(central()))

    path = root / "etc/gridfence/central/central.toml"
    settings = load_settings(path, ['feeder=[{name = "a", study = "a.toml"}]'])
    assert settings.database == "sqlite:////var/lib/gridfence/central/central.db"
    assert settings.ingest.group == trust.settings.ingest_group
    assert mode(path) == 0o600


def test_the_brokers_bundle_goes_where_its_configuration_looks(trust, root):
    with trust.authority() as authority:
        authority.move_broker(30, folder="/srv/mqtt")

    run_script("install-bundle.sh", root, trust.bundle(BROKER))

    words = (root / "etc/mosquitto/conf.d/gridfence.conf").read_text().split()
    modes = {word: mode(root / word[1:]) for word in words if word.startswith("/")}
    assert len(modes) == 5
    assert modes["/srv/mqtt/broker.key"] == 0o600


def test_a_renewal_needs_no_key_and_keeps_the_installers_settings(trust, root):
    folder = root / "etc/gridfence/edge"
    run_script("install-bundle.sh", root, trust.bundle(ANN))
    (folder / "site.toml").write_text("# the installer's own")
    (trust.bundle(ANN) / "site.key").unlink()
    with trust.authority() as authority:
        authority.renew([ANN], days=99)

    assert run_script("install-bundle.sh", root, trust.bundle(ANN)).returncode == 0

    assert (folder / "site.crt").read_text() == (trust.bundle(ANN) / "site.crt").read_text()
    assert (folder / "site.toml").read_text() == "# the installer's own"


def test_a_neighbours_bundle_is_refused_and_nothing_changes(trust, root, tmp_path):
    run_script("install-bundle.sh", root, trust.bundle(ANN))
    renewal = shutil.copytree(trust.bundle(BOB), tmp_path / "renewal", ignore=shutil.ignore_patterns("*.key"))

    for bundle in (renewal, trust.bundle(BOB)):
        result = run_script("install-bundle.sh", root, bundle)

        assert result.returncode == 2
        assert (root / "etc/gridfence/edge/site.crt").read_text() == (
            trust.bundle(ANN) / "site.crt"
        ).read_text()
