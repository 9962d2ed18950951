"""One MQTT 3.1.1 connection at QoS 1, which keeps reconnecting and outlives its handlers' errors."""

import ipaddress
import logging
import math
import re
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode
from pydantic import Field, field_validator, model_validator

from gridfence_shared.config import ExistingFile, Section
from gridfence_shared.errors import InputError

log = logging.getLogger(__name__)

Incoming = paho.MQTTMessage
Delivery = paho.MQTTMessageInfo


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class MqttSettings(Section):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(1883, ge=1, le=65535)
    ca: ExistingFile | None = None
    cert: ExistingFile | None = None
    key: ExistingFile | None = None
    allow_plaintext: bool = False
    keepalive_s: int = Field(30, ge=1, le=3600)

    @field_validator("host")
    @classmethod
    def _is_a_host(cls, host: str) -> str:
        """A name that cannot be encoded, such as one with an empty label, would end paho's thread."""
        with suppress(UnicodeError):
            if host.encode("idna").count(b":") != 1 and re.fullmatch(r"[\w.:%-]+", host):
                return host
        raise ValueError(f"{host!r} is not a host. Give a name or address alone, with no scheme or port")

    @model_validator(mode="after")
    def _is_private(self) -> Self:
        files = (self.ca, self.cert, self.key)
        if any(files) and not all(files):
            raise ValueError("mutual TLS needs all of ca, cert and key. Add the missing ones")
        if not (self.ca or self.allow_plaintext or is_loopback(self.host)):
            raise ValueError(
                f"plain MQTT to {self.host} would let anyone on the path forge envelopes. "
                "Set ca, cert and key, or allow_plaintext = true on a network that you trust"
            )
        return self


class Link:
    """Subscribe, then `start`. Handlers run on the network thread, so they should only queue work.

    A `persistent` link asks the broker to hold its messages while it is away. With `manual_ack`, the
    broker sends a message again after a reconnection unless `ack` was called for it.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        *,
        will: tuple[str, str] | None = None,
        persistent: bool = False,
        manual_ack: bool = False,
        max_queued: int = 1000,
        max_in_flight: int = 20,
        on_connect: Callable[[], None] | None = None,
    ) -> None:
        self._settings = settings
        self._after_connect = on_connect
        self._filters: list[str] = []
        self._optional: set[str] = set()
        self.refused: frozenset[str] = frozenset()
        """The optional subscriptions that the broker has refused."""
        self._awaited: dict[str, threading.Event] = {}
        self._optional_mids: set[int | None] = set()
        self._ready = threading.Event()
        self._connected_s = math.inf
        self._tls_alert: str | None = None
        self.problem: str | None = "not connected yet"
        """Why the link is down, or None while it is up."""

        client = self._client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not persistent, manual_ack=manual_ack
        )
        client.max_queued_messages_set(max_queued)
        client.max_inflight_messages_set(max_in_flight)
        client.reconnect_delay_set(1, 10)
        if will:
            client.will_set(*will, qos=1, retain=True)
        if settings.ca and settings.cert:
            client.tls_set_context(_tls_context(settings))
        client.on_socket_open = _send_without_delay
        client.on_connect = self._on_connect
        if settings.ca:
            client.on_log = self._on_log
        client.on_subscribe = self._on_subscribe
        client.on_connect_fail = lambda *_: self._go_down(_why_not_connected())
        client.on_disconnect = self._on_disconnect

    @property
    def connected(self) -> bool:
        """Connected, with every subscription in place."""
        return self._ready.is_set()

    def wait_connected(self, timeout_s: float) -> bool:
        return self._ready.wait(timeout_s)

    def subscribe(
        self,
        topic_filter: str,
        handler: Callable[[Incoming], None],
        group: str = "",
        *,
        optional: bool = False,
    ) -> None:
        """Links that name the same `group` share the messages between them.

        The link stays down while the broker refuses a subscription, unless that is `optional`.
        """
        self._filters.append(f"$share/{group}/{topic_filter}" if group else topic_filter)
        if optional:
            self._optional.add(self._filters[-1])
        self._client.message_callback_add(topic_filter, lambda _c, _u, message: _guarded(handler, message))

    def listen_once(self, topic_filter: str) -> threading.Event:
        """An event that is set once any such message has come on the present connection.

        The subscription then ends. A broker that refuses it does not take the link down.
        """
        heard = self._awaited[topic_filter] = threading.Event()

        def note(client: paho.Client, _userdata: Any, _message: Incoming) -> None:
            if not heard.is_set():
                heard.set()
                client.unsubscribe(topic_filter)

        self._client.message_callback_add(topic_filter, note)
        return heard

    def otherwise(self, handler: Callable[[Incoming], None]) -> None:
        """For messages that no filter matches: a persistent session keeps the subscriptions of its past."""
        self._client.on_message = lambda _c, _u, message: _guarded(handler, message)

    def publish(self, topic: str, payload: str | bytes, *, retain: bool = False) -> Delivery | None:
        """Send now, or after reconnecting. None means that the queue is full and the message was dropped."""
        delivery = self._client.publish(topic, payload, qos=1, retain=retain)
        if delivery.rc == MQTTErrorCode.MQTT_ERR_QUEUE_SIZE:
            return None
        # paho has queued it even if offline, but would then raise from `is_published`.
        delivery.rc = MQTTErrorCode.MQTT_ERR_SUCCESS
        return delivery

    def ack(self, message: Incoming) -> None:
        """In the order of arrival. On a later connection the same id may mean another message."""
        if message.timestamp >= self._connected_s:
            self._client.ack(message.mid, message.qos)

    def start(self) -> None:
        self._client.connect_async(self._settings.host, self._settings.port, self._settings.keepalive_s)
        self._client.loop_start()

    def stop(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()
        self._ready.clear()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _on_connect(self, client: paho.Client, _u: Any, _f: Any, reason: ReasonCode, _p: Any) -> None:
        self._connected_s = time.monotonic()  # The clock with which paho stamps messages.
        if reason.is_failure:
            self._go_down(f"refused: {reason}")
            return
        self._optional_mids.clear()
        for topic_filter, heard in self._awaited.items():
            heard.clear()
            self._optional_mids.add(client.subscribe(topic_filter, qos=0)[1])
        if self._filters:
            client.subscribe([(topic_filter, 1) for topic_filter in self._filters])
        else:
            self._become_ready()

    def _on_subscribe(self, _c: paho.Client, _u: Any, mid: int, reasons: list[ReasonCode], _p: Any) -> None:
        if mid in self._optional_mids:
            return
        answers = zip(self._filters, reasons, strict=False)
        self.refused = frozenset(topic_filter for topic_filter, reason in answers if reason.is_failure)
        if self.refused - self._optional:
            self._go_down("it refused a subscription")
        else:
            self._become_ready()

    def _on_disconnect(self, _c: paho.Client, _u: Any, _f: Any, reason: ReasonCode, _p: Any) -> None:
        self._ready.clear()
        self._connected_s = math.inf
        if reason.is_failure:
            self._go_down(f"TLS failed: {self._tls_alert}" if self._tls_alert else "connection lost")
        self._tls_alert = None

    def _on_log(self, _c: paho.Client, _u: Any, level: int, text: str) -> None:
        """Under TLS 1.3 a broker refuses our certificate after the handshake, and paho only logs why."""
        if level == paho.MQTT_LOG_ERR and (alert := re.search(r"_ALERT_(\w+)", text)):
            self._tls_alert = f"the broker says {alert[1].lower().replace('_', ' ')}"

    def _become_ready(self) -> None:
        self.problem = None
        self._ready.set()
        if self._after_connect:
            _guarded(self._after_connect)

    def _go_down(self, problem: str) -> None:
        if problem != self.problem:  # Once, not on every retry.
            log.warning("broker %s:%d: %s", self._settings.host, self._settings.port, problem)
        self.problem = problem


def _guarded(handler: Callable[..., None], *arguments: object) -> None:
    """An exception would end paho's network thread while it still claimed to be connected."""
    try:
        handler(*arguments)
    except Exception:
        log.exception("an MQTT handler failed")


def _why_not_connected() -> str:
    """paho does not pass the error on, but calls back while it is handling it."""
    error = sys.exception()
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"cannot connect: its certificate is not trusted ({error.verify_message})"
    return f"cannot connect: {getattr(error, 'strerror', None) or error}" if error else "cannot connect"


def _send_without_delay(_client: paho.Client, _userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca)
        context.load_cert_chain(str(settings.cert), settings.key, password="")
    except OSError as error:
        place = f"mqtt.ca, cert and key ({settings.ca}, {settings.cert}, {settings.key})"
        raise InputError(place, f"cannot be loaded: {error}", "Copy all three from one bundle.") from None
    return context
