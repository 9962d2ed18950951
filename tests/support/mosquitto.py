"""A real mosquitto on a free loopback port."""

import getpass
import subprocess

from gridfence_shared.mqtt import MqttSettings
from tests.support.processes import find_program, free_port, is_listening, wait_until


class Mosquitto:
    """Anonymous and plain unless `config` names a file, which must listen on `port`."""

    def __init__(self, folder, *, port=None, config=None, extra=""):
        self.port = port or free_port()
        self.log = folder / "mosquitto.log"
        self.config = config or folder / "mosquitto.conf"
        self._process = None
        if config is None:
            self.config.write_text(
                f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n"
                f"allow_anonymous true\nset_tcp_nodelay true\n{extra}\n"
            )

    @property
    def settings(self):
        return MqttSettings(port=self.port)

    def start(self):
        with self.log.open("a") as log:
            command = [find_program("mosquitto"), "-c", self.config]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: is_listening(self.port) or self._process.poll() is not None, what="mosquitto")
        assert self._process.poll() is None, self.log.read_text()

    def send_signal(self, number):
        self._process.send_signal(number)

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
