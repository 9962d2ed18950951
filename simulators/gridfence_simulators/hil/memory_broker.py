"""A broker with no sockets or threads, so that a run in simulated time is quick and always the same."""

from collections.abc import Callable

from gridfence_shared.mqtt import Incoming

Handler = Callable[[Incoming], None]


class _Delivered:
    def is_published(self) -> bool:
        return True


class MemoryBroker:
    """Topics match exactly, delivery is immediate, and retained messages are kept."""

    def __init__(self) -> None:
        self.retained: dict[str, str] = {}
        self.links: list[MemoryLink] = []


class MemoryLink:
    def __init__(self, broker: MemoryBroker, on_connect: Callable[[], None] = lambda: None) -> None:
        self._broker, self._on_connect = broker, on_connect
        self._handlers: dict[str, Handler] = {}
        self.problem: str | None = "cannot connect"
        self.refused: frozenset[str] = frozenset()

    @property
    def connected(self) -> bool:
        return self.problem is None

    def subscribe(self, topic_filter: str, handler: Handler, *, optional: bool = False) -> None:
        self._handlers[topic_filter] = handler

    def publish(self, topic: str, payload: str, *, retain: bool = False) -> _Delivered | None:
        if not self.connected:
            return None
        if retain:
            self._broker.retained[topic] = payload
        for link in self._broker.links:
            link.deliver(topic, payload)
        return _Delivered()

    def deliver(self, topic: str, payload: str, *, retained: bool = False) -> None:
        if handler := self._handlers.get(topic):
            message = Incoming(topic=topic.encode())
            message.payload, message.retain = payload.encode(), retained
            handler(message)

    def start(self) -> None:
        if not self.connected:
            self.problem = None
            self._broker.links.append(self)
            for topic, payload in list(self._broker.retained.items()):
                self.deliver(topic, payload, retained=True)
            self._on_connect()

    def stop(self) -> None:
        if self.connected:
            self.problem = "connection lost"
            self._broker.links.remove(self)
