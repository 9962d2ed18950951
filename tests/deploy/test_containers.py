"""What can be checked of the containers without a container engine."""

import os
import shutil
import subprocess

import pytest

from tests.support.install import DEPLOY

VARIABLES = {
    "GRIDFENCE_USER": "1000:1000",
    "GRIDFENCE_CENTRAL": "/srv/central",
    "GRIDFENCE_BROKER": "/srv/broker",
    "GRIDFENCE_ADMIN_TOKEN": "token",
    "POSTGRES_PASSWORD": "password",
}


@pytest.fixture(scope="module")
def compose():
    for command in (["docker", "compose"], ["docker-compose"]):
        if shutil.which(command[0]) and subprocess.run([*command, "version", "--short"]).returncode == 0:
            return [*command, "--file", DEPLOY / "containers/compose.yaml"]
    return pytest.skip("Docker Compose is not installed")


def check(compose, variables):
    command = [*compose, "config", "--services"]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_compose_accepts_the_file(compose):
    assert sorted(check(compose, VARIABLES).stdout.split()) == ["central", "mosquitto", "postgres"]


@pytest.mark.parametrize("secret", ["POSTGRES_PASSWORD", "GRIDFENCE_ADMIN_TOKEN"])
def test_no_secret_has_a_default(compose, secret):
    result = check(compose, VARIABLES | {secret: ""})

    assert result.returncode != 0
    assert secret in result.stderr
