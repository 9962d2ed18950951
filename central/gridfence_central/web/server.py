"""An HTTP server on a thread of its own."""

import socket
import threading

import uvicorn
from starlette.types import ASGIApp

from gridfence_shared.errors import InputError

_DRAIN_S = 3


class HttpServer:
    """Serves `app` from `start` until `stop`. Port 0 takes any free port."""

    def __init__(self, app: ASGIApp, host: str, port: int) -> None:
        self._host = host
        self.port = port
        self._server = uvicorn.Server(
            uvicorn.Config(
                app,
                log_config=None,
                log_level="error",
                access_log=False,
                lifespan="off",
                ws="none",
                server_header=False,
                timeout_graceful_shutdown=_DRAIN_S,
            )
        )
        self._listener: socket.socket | None = None
        self._thread: threading.Thread | None = None

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"

    def bind(self) -> None:
        """Take the port without answering on it yet, so that a taken one is found early."""
        self._listener = self._listener or self._listen()
        self.port = self._listener.getsockname()[1]

    def start(self) -> None:
        """Answer requests, binding first if that has not been done."""
        self.bind()
        self._server.should_exit = False
        self._thread = threading.Thread(
            target=self._server.run, args=([self._listener],), name="http", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        if self._thread is not None:
            self._server.should_exit = True
            self._thread.join()
        if self._listener is not None:
            self._listener.close()
        self._thread = self._listener = None

    def _listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        try:
            listener = socket.create_server((self._host, self.port), family=family)
        except OSError as error:
            raise InputError(
                "[http]",
                f"cannot listen on {self._host}, port {self.port}: {error.strerror}",
                "Stop whatever is using that port, or change http.host or http.port.",
            ) from None
        # Connections inherit this. Without it each small answer waits 40 ms for a delayed acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
