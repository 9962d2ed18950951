"""The broker that the demo talks through: its own, or one that the user names."""

import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gridfence_shared.errors import InputError
from gridfence_shared.messages import MAX_MESSAGE_BYTES
from gridfence_shared.mqtt import Link, MqttSettings, is_loopback

LOOPBACK = "127.0.0.1"
_CONNECT_S = 10


@contextmanager
def embedded_broker() -> Iterator[MqttSettings]:
    """A child process, which also ends by itself if this one is killed."""
    from iotcore import Broker

    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    with ExitStack() as running:
        # The child inherits this mask, so on Ctrl-C it stays up until its clients have taken their leave.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            running.enter_context(Broker(port=port, listen=LOOPBACK, max_payload_size=2 * MAX_MESSAGE_BYTES))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield MqttSettings(host=LOOPBACK, port=port)


def outside_broker(address: str, allow_plaintext: bool) -> MqttSettings:
    """The broker at HOST:PORT, once it has been seen to answer."""
    place = f"--broker {address}"
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(place, "not an address", "Write it as HOST:PORT, such as 127.0.0.1:1883.")
    if not (allow_plaintext or is_loopback(host)):
        cause = "this would publish envelopes to another machine, in plain MQTT"
        raise InputError(place, cause, "Add --allow-plaintext if no real gateway uses that broker.")
    settings = MqttSettings(host=host, port=int(port), allow_plaintext=allow_plaintext)
    with Link(settings, "gridfence-demo-probe") as link:
        if not link.wait_connected(_CONNECT_S):
            raise InputError(place, link.problem or "no answer", "Start it, or leave out --broker.")
    return settings
