"""An authority from `gridfence enrol`, and a real mosquitto that runs on its configuration unchanged."""

import getpass
import tomllib
from datetime import UTC, datetime

from gridfence_central.trust import BrokerSettings, Holder, Role, create_authority, open_authority
from gridfence_shared.config import validate
from gridfence_shared.mqtt import MqttSettings
from tests.support.mosquitto import Mosquitto
from tests.support.processes import free_port


def site(name):
    return Holder(Role.SITE, name)


def central(name="main"):
    return Holder(Role.CENTRAL, name)


class Trust:
    """`broker` is not started. `extra` stands for the machine's own mosquitto.conf."""

    def __init__(self, folder, *holders, hosts=("127.0.0.1",), created=None, extra=""):
        self.folder = folder / "authority"
        self.settings = BrokerSettings(hosts, free_port(), str(self.folder / "broker"))
        create_authority(self.folder, self.settings, created or datetime.now(UTC), days=7000)
        with self.authority() as authority:
            authority.enrol(holders, days=30)
        config = folder / "main.conf"
        config.write_text(f"user {getpass.getuser()}\n{extra}\ninclude_dir {self.settings.folder}\n")
        self.broker = Mosquitto(folder, port=self.settings.port, config=config)

    def authority(self, now=None):
        return open_authority(self.folder, now or datetime.now(UTC))

    def bundle(self, holder):
        return self.folder / holder.bundle

    def mqtt(self, holder):
        path = self.bundle(holder) / "mqtt.toml"
        return validate(tomllib.loads(path.read_text())["mqtt"], MqttSettings, path)
