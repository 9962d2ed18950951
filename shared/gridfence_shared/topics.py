"""MQTT topic names. A site's name is escaped, so it is always exactly one level of a topic."""

from enum import StrEnum
from urllib.parse import quote, unquote

PREFIX = "gridfence/v1/sites"


class Channel(StrEnum):
    ENVELOPES = "envelopes"
    LEASE = "lease"
    ACK = "ack"
    TELEMETRY = "telemetry"
    RECEIPT = "receipt"
    REQUEST = "request"
    STATUS = "status"


def escape_site(site: str) -> str:
    """Percent-encode only what MQTT would read as structure, so ordinary names stay as they are."""
    return "".join(quote(c, safe="") if c in "%/+#" or not c.isprintable() else c for c in site)


def topic(site: str, channel: Channel) -> str:
    return f"{PREFIX}/{escape_site(site)}/{channel}"


def every_site(channel: Channel) -> str:
    return f"{PREFIX}/+/{channel}"


def parse_topic(name: str) -> tuple[str, Channel]:
    """The site and channel of a topic, or a `ValueError` for any name that `topic` would not write."""
    level, _, last = name.removeprefix(f"{PREFIX}/").partition("/")
    site, channel = unquote(level), Channel(last)
    if not site or topic(site, channel) != name:
        raise ValueError(f"{name!r} is not a site's topic")
    return site, channel
