import json
import os
import stat
import subprocess
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from hypothesis import assume, given
from hypothesis import strategies as st

from gridfence_central.trust import BROKER, open_authority
from gridfence_shared.cli import main
from gridfence_shared.config import validate
from gridfence_shared.errors import InputError
from gridfence_shared.mqtt import MqttSettings
from gridfence_shared.topics import escape_site
from tests.support.processes import GRIDFENCE
from tests.support.trust import central, site

AUTHORITY = Path("authority")


@pytest.fixture
def enrol(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that has an authority, and gives its exit status and output."""
    monkeypatch.chdir(tmp_path)

    def enrol(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["enrol", *arguments])
        output = capsys.readouterr()
        assert "PRIVATE KEY" not in output.out + output.err
        return ended.value.code, output.out, output.err

    assert enrol("init", "--host", "mqtt.example.net", "--host", "127.0.0.1")[0] == 0
    return enrol


def states(enrol, *options):
    return {item["name"]: item["state"] for item in json.loads(enrol("list", "--json", *options)[1])["items"]}


def certificate(path):
    return x509.load_pem_x509_certificate((AUTHORITY / path).read_bytes())


def snapshot():
    return {path: path.read_bytes() for path in AUTHORITY.rglob("*") if path.is_file()}


def test_a_bundle_holds_all_that_a_gateway_needs_and_no_other_secret(enrol):
    status, output, advice = enrol("site", 'Zoë "[bold]"', "--json")

    bundle = Path(json.loads(output)["items"][0]["bundle"])
    settings = tomllib.loads((bundle / "mqtt.toml").read_text())
    assert (status, advice) == (0, "")
    assert sorted(path.name for path in bundle.iterdir()) == ["ca.crt", "mqtt.toml", "site.crt", "site.key"]
    assert settings.keys() == {"site", "mqtt", "telemetry"}
    assert settings["site"] == 'Zoë "[bold]"'
    assert validate(settings["mqtt"], MqttSettings, bundle / "mqtt.toml").host == "mqtt.example.net"
    assert 'Zoë "[bold]"' in enrol("list")[1]


def test_secrets_are_private_to_their_owner_whatever_the_umask(enrol):
    before = os.umask(0)
    try:
        enrol("init", "--host", "localhost", "--dir", "open")
        enrol("site", "ann", "--dir", "open")
    finally:
        os.umask(before)

    secrets = [path for pattern in ("*.key", "*.toml", "*.db") for path in Path("open").rglob(pattern)]
    assert len(secrets) == 7
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    assert stat.S_IMODE(Path("open").stat().st_mode) == 0o700


def test_openssl_agrees_on_each_certificates_purpose(enrol, need_program):
    enrol("site", "ann")

    def verifies(purpose, path):
        command = [need_program("openssl"), "verify", "-x509_strict", "-crl_check", "-purpose", purpose]
        files = ["-CAfile", "ca.crt", "-CRLfile", "broker/crl.pem", path]
        return subprocess.run([*command, *files], cwd=AUTHORITY, capture_output=True).returncode == 0

    assert verifies("sslclient", "site/ann/site.crt")
    assert verifies("sslserver", "broker/broker.crt")
    assert not verifies("sslserver", "site/ann/site.crt")
    assert not verifies("sslclient", "broker/broker.crt")


@pytest.mark.parametrize(("key", "status"), [("rsa:2048", 0), ("rsa:1024", 2)])
def test_a_signing_request_gives_its_key_and_not_its_name(enrol, need_program, key, status):
    request = ["req", "-new", "-newkey", key, "-nodes", "-keyout", "own.key", "-out", "own.csr"]
    subprocess.run([need_program("openssl"), *request, "-subj", "/CN=central%%main"], check=True)

    assert enrol("site", "ann", "--csr", "own.csr")[0] == status

    assert not (AUTHORITY / "site/ann/site.key").exists()
    if status == 0:
        issued = certificate("site/ann/site.crt")
        assert issued.subject.rfc4514_string() == "CN=ann"
        assert issued.public_key() == x509.load_pem_x509_csr(Path("own.csr").read_bytes()).public_key()


def test_certificates_that_are_due_fail_the_check_and_renew_without_their_keys(enrol):
    enrol("site", "soon", "gone", "--days", "10")
    enrol("site", "later")
    enrol("revoke", "gone")
    old = certificate("site/soon/site.crt")
    (AUTHORITY / "site/soon/site.key").unlink()
    assert enrol("list", "--expiring", "30")[0] == 1
    assert states(enrol, "--expiring", "30") == {"soon": "valid"}

    assert enrol("renew", "--expiring", "30")[0] == 0

    assert enrol("list", "--expiring", "30")[0] == 0
    assert certificate("site/soon/site.crt").public_key() == old.public_key()
    assert states(enrol)["gone"] == "revoked"


def test_revoking_central_takes_its_rights_and_says_what_to_do_next(enrol):
    enrol("central", "second")

    _, _, advice = enrol("revoke", "--central", "main")

    assert "restart mosquitto" in advice
    assert "user central%%main\ntopic deny #\n" in (AUTHORITY / "broker/acl").read_text()
    assert states(enrol) == {"mosquitto": "valid", "main": "revoked", "second": "valid"}


def test_the_broker_can_move_and_keep_its_other_settings(enrol):
    enrol("broker", "--host", "new.example.net")

    names = certificate("broker/broker.crt").extensions.get_extension_for_class(x509.SubjectAlternativeName)
    assert names.value.get_values_for_type(x509.DNSName) == ["new.example.net"]
    assert "listener 8883\n" in (AUTHORITY / "broker/mosquitto.conf").read_text()


def test_a_passphrase_guards_the_authoritys_key_and_is_never_shown(enrol, monkeypatch):
    monkeypatch.setenv("GRIDFENCE_CA_PASSPHRASE", "right horse")
    monkeypatch.setenv("GRIDFENCE_CA_DIR", "locked")
    enrol("init", "--host", "localhost")
    assert enrol("site", "ann")[0] == 0

    for passphrase in ("wrong horse", ""):
        monkeypatch.setenv("GRIDFENCE_CA_PASSPHRASE", passphrase)
        status, _, error = enrol("site", "bob")
        assert status == 2
        assert "GRIDFENCE_CA_PASSPHRASE" in error
        assert "horse" not in error
    assert "ann" in states(enrol)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["init", "--host", "localhost"], "already exists"),
        (["init", "--dir", "new", "--host", "mqtts://example.net:8883"], "not a host"),
        (["broker", "--broker-dir", "/etc\nallow_anonymous true"], "not an absolute path"),
        (["site", "bob", "ANN"], "already enrolled as 'ann'"),
        (["site", "bob", "Bob"], "named twice"),
        (["site", "bob\ntopic readwrite #"], "not a usable name"),
        (["site", "é" * 33], "64 bytes"),
        (["site", "bob", "--csr", "authority/ca.crt"], "not a certificate signing request"),
        (["site", "bob", "--dir", "elsewhere"], "no authority here"),
        (["renew", "ann", "gone"], "it is revoked"),
        (["revoke", "ann", "anne"], "Change it to 'ann'"),
        (["revoke"], "nothing is named"),
    ],
)
def test_bad_input_is_explained_and_changes_nothing(enrol, arguments, cause):
    enrol("site", "ann", "gone")
    enrol("revoke", "gone")
    before = snapshot()

    status, _, error = enrol(*arguments)

    assert status == 2
    assert cause in error
    assert snapshot() == before


@pytest.mark.parametrize("name", ["register.db", "ca.key", "ca.crt"])
def test_a_damaged_authority_asks_for_its_backup(enrol, name):
    (AUTHORITY / name).write_text("damaged " * 100)

    status, _, error = enrol("site", "ann")

    assert status == 2
    assert "backup" in error


def test_no_certificate_outlives_the_authority(enrol):
    end = certificate("ca.crt").not_valid_after_utc
    with open_authority(AUTHORITY, end - timedelta(days=1)) as authority:
        assert authority.enrol([site("ann")], days=730)[0].expires == end
    with open_authority(AUTHORITY, end) as authority, pytest.raises(InputError, match="has expired"):
        authority.renew([site("ann")], days=730)


def test_the_broker_cannot_be_revoked_since_no_client_would_notice(enrol):
    with open_authority(AUTHORITY, datetime.now(UTC)) as authority, pytest.raises(InputError):
        authority.revoke([BROKER])


def test_of_two_commands_racing_for_one_name_only_one_wins(enrol):
    racers = [subprocess.Popen([*GRIDFENCE, "enrol", "site", "ann"]) for _ in range(2)]

    assert sorted(racer.wait() for racer in racers) == [0, 2]


@given(st.text("central%25/.", min_size=1, max_size=16) | st.text(min_size=1, max_size=5))
def test_no_site_has_a_name_of_centrals_or_a_bundle_outside_its_folder(name):
    assume(name.isprintable() and name == name.strip())
    holder = site(name)

    assert holder.common_name == escape_site(name)
    assert "%%" not in holder.common_name
    assert "%%" in central(name).common_name
    assert Path("/", holder.bundle).resolve().parent == Path("/site")
