"""Homes on Modbus: any number of TCP ports and serial lines, served from one background thread."""

import asyncio
import os
import threading
from collections.abc import Coroutine
from contextlib import ExitStack, suppress
from typing import Any, Self, TypeVar, cast

from gridfence_shared.errors import InputError
from gridfence_simulators.devices.home import Home
from gridfence_simulators.devices.session import Framing, Session

T = TypeVar("T")


class _Connection(asyncio.Protocol):
    def __init__(self, home: Home, framing: Framing, clients: set[asyncio.Transport]) -> None:
        self._home, self._framing, self._clients = home, framing, clients

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._session = Session(self._home, self._framing, self._send, transport.close)
        if self._clients and any(device.faults.single_client for device in self._home.devices.values()):
            transport.close()
        else:
            self._clients.add(self._transport)

    def data_received(self, data: bytes) -> None:
        self._session.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.discard(self._transport)

    def _send(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)


class DeviceServer:
    """It only answers. Time passes when the owner of a home calls its `step`."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="modbus-server", daemon=True)
        self._ports: dict[int, tuple[asyncio.Server, set[asyncio.Transport]]] = {}
        self._lines = ExitStack()
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def serve_tcp(self, home: Home, host: str = "127.0.0.1", port: int = 0, framing: Framing = "tcp") -> int:
        """Listen on `port`, or with 0 on a free one. Gives the port."""
        clients: set[asyncio.Transport] = set()
        try:
            server = self._call(
                self._loop.create_server(lambda: _Connection(home, framing, clients), host, port)
            )
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"{host}:{port}", f"cannot listen here ({error})", "Choose another host or port."
            ) from None
        port = int(server.sockets[0].getsockname()[1])
        self._ports[port] = server, clients
        return port

    def stop_tcp(self, port: int) -> None:
        """Drop the port's clients and refuse new ones, as a device does when it loses power."""
        self._call(self._stop(*self._ports.pop(port)))

    def serve_serial(
        self, home: Home, path: str | None = None, baudrate: int = 9600, parity: str = "N", stopbits: int = 1
    ) -> str:
        """Answer on the serial port at `path`, or on a new pseudo-terminal. Gives the port's path."""
        if os.name != "posix":
            raise InputError(
                path or "serial", "serving a serial port needs Linux or macOS", "Use RTU over TCP."
            )
        descriptor, path = (
            self._open_pty() if path is None else (self._open_port(path, baudrate, parity, stopbits), path)
        )
        os.set_blocking(descriptor, False)

        def send(frame: bytes) -> None:
            with suppress(OSError):  # Nobody is reading, and on a wire the bytes would be lost as well.
                os.write(descriptor, frame)

        def receive() -> None:
            try:
                data = os.read(descriptor, 512)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if data:
                session.receive(data)
            else:  # The adapter has been unplugged.
                self._loop.remove_reader(descriptor)

        session = Session(home, "rtu", send, hang_up=lambda: None, is_bus=True)
        self._loop.call_soon_threadsafe(self._loop.add_reader, descriptor, receive)
        return path

    def close(self) -> None:
        if self._loop.is_closed():
            return
        for port in list(self._ports):
            self.stop_tcp(port)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._lines.close()

    def _open_pty(self) -> tuple[int, str]:
        import tty  # Not on Windows.

        ours, theirs = os.openpty()
        self._lines.callback(os.close, ours)
        self._lines.callback(os.close, theirs)  # Held open, so that clients can come and go.
        tty.setraw(theirs)
        return ours, os.ttyname(theirs)

    def _open_port(self, path: str, baudrate: int, parity: str, stopbits: int) -> int:
        import termios  # Not on Windows.

        import serial

        try:
            port = serial.Serial(path, baudrate=baudrate, parity=parity, stopbits=stopbits)
        except (OSError, ValueError, termios.error) as error:
            raise InputError(
                path, f"cannot open this serial port ({error})", "Check the path and its rights."
            ) from None
        return int(self._lines.enter_context(port).fileno())

    def _call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    @staticmethod
    async def _stop(server: asyncio.Server, clients: set[asyncio.Transport]) -> None:
        server.close()
        for client in list(clients):
            client.abort()
        await asyncio.sleep(0)  # Lets the sockets close.
