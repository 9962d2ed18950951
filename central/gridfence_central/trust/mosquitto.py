"""The text of mosquitto's configuration and access list, and of its clients' settings."""

import ipaddress
import json
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field

from gridfence_central.trust.holders import Holder, Role
from gridfence_shared.errors import InputError
from gridfence_shared.messages import MAX_MESSAGE_BYTES
from gridfence_shared.mqtt import is_loopback
from gridfence_shared.topics import PREFIX, Channel, every_site

_TO_SITES = (Channel.ENVELOPES, Channel.LEASE, Channel.RECEIPT)
_HOST_NAME = re.compile(r"(?!-)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*", re.ASCII | re.IGNORECASE)
_HEADER = "# Written by `gridfence enrol`, which overwrites any change."


@dataclass(frozen=True)
class BrokerSettings:
    hosts: tuple[str, ...]
    """Every name and address by which clients reach the broker. Bundles use the first."""
    port: int = 8883
    folder: str = "/etc/mosquitto/gridfence"
    """Where the broker's bundle will be installed."""
    ingest_group: str = field(default_factory=lambda: secrets.token_hex(16), repr=False)
    """A secret. mosquitto lets any client join a shared subscription, and drops that client's turns."""

    def __post_init__(self) -> None:
        for host in self.hosts or ("",):
            if not _is_host(host):
                mend = "Give a name or address alone, such as mqtt.example.net, with no scheme or port."
                raise InputError(f"--host {host!r}", "not a host", mend)
        if not (self.folder.startswith("/") and self.folder.isprintable()):
            mend = "Give the folder's full path on the broker's machine."
            raise InputError(f"--broker-dir {self.folder!r}", "not an absolute path", mend)


def configuration(broker: BrokerSettings) -> str:
    private = all(map(is_loopback, broker.hosts))
    return f"""\
{_HEADER}
listener {broker.port}{f" {broker.hosts[0]}" if private else ""}
cafile {broker.folder}/ca.crt
certfile {broker.folder}/broker.crt
keyfile {broker.folder}/broker.key
crlfile {broker.folder}/crl.pem
require_certificate true
allow_anonymous false
acl_file {broker.folder}/acl

# The certificate's name is the user name and the client id, so no client can evict another.
use_identity_as_username true
use_username_as_clientid true

# The largest message, and room for its topic.
max_packet_size {MAX_MESSAGE_BYTES + 1024}
# What is held for a client that is away or slow. Edges send again whatever central has not receipted.
max_queued_messages 1000000
max_queued_bytes 500000000
# An ingest worker that is gone for good keeps its turn of the messages until its session ends.
persistent_client_expiration 1d
# Central acknowledges a batch only once it is committed.
max_inflight_messages 1000
set_tcp_nodelay true
"""


def access_list(centrals: Iterable[Holder], revoked: Iterable[Holder]) -> str:
    """Patterns confine every site, so enrolling one needs no change at the broker."""
    lines = [_HEADER]
    for channel in Channel:
        lines.append(f"pattern {'read' if channel in _TO_SITES else 'write'} {PREFIX}/%u/{channel}")
    for holder in centrals:
        lines += ["", f"user {holder.common_name}"]
        for channel in Channel:
            lines.append(f"topic {'readwrite' if channel in _TO_SITES else 'read'} {every_site(channel)}")
    # The revocation list stops new handshakes only. This silences sessions that are open or resumed.
    for holder in revoked:
        lines += ["", f"user {holder.common_name}", "topic deny #"]
    return "\n".join(lines) + "\n"


def client_settings(holder: Holder, broker: BrokerSettings) -> str:
    """The lines of a site file or of central's configuration that go with a bundle."""
    mqtt = f"""\
[mqtt]
host = "{broker.hosts[0]}"
port = {broker.port}
ca = "ca.crt"
cert = "{holder.role}.crt"
key = "{holder.role}.key"
"""
    if holder.role is Role.SITE:
        name = json.dumps(holder.name, ensure_ascii=False)
        return f"site = {name}\n\n{mqtt}\n[telemetry]\nreceipts = true\n"
    return f'{mqtt}\n[ingest]\ngroup = "{broker.ingest_group}"  # Keep it from sites.\n'


def _is_host(host: str) -> bool:
    try:
        return "%" not in str(ipaddress.ip_address(host))
    except ValueError:
        return len(host) <= 253 and _HOST_NAME.fullmatch(host) is not None
