"""A TCP relay that can be cut. It stands between a controller and its broker, whoever owns the broker."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, listen: tuple[str, int], target: tuple[str, int]) -> None:
        self._target = target
        self._server = socket.create_server(listen)
        self._sockets: set[socket.socket] = set()
        self._is_open = True
        self.port: int = self._server.getsockname()[1]
        threading.Thread(target=self._accept, name="relay", daemon=True).start()

    @property
    def is_used(self) -> bool:
        return bool(self._sockets)

    def set_open(self, is_open: bool) -> None:
        self._is_open = is_open
        for each in () if is_open else list(self._sockets):
            _hang_up(each)

    def close(self) -> None:
        self.set_open(False)
        _hang_up(self._server)
        self._server.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._server.accept()[:1], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError):
            if self._is_open:
                with socket.create_connection(self._target) as broker:
                    back = threading.Thread(target=self._copy, args=(broker, client), daemon=True)
                    back.start()
                    self._copy(client, broker)
                    back.join()

    def _copy(self, source: socket.socket, sink: socket.socket) -> None:
        self._sockets.add(source)
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self._is_open and (data := source.recv(65536)):
                sink.sendall(data)
        self._sockets.discard(source)
        _hang_up(sink)


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
