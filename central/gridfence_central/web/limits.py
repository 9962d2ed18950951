"""Limits on how much, and how often, one client may ask."""

import math
import threading
from collections import OrderedDict
from http import HTTPStatus

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridfence_shared.clock import Clock

_MAX_CLIENTS = 10_000


class RateLimit:
    """A token bucket for each client, which holds a minute's allowance."""

    def __init__(self, per_minute: int, clock: Clock) -> None:
        self._per_minute = per_minute
        self._clock = clock
        self._buckets: OrderedDict[str, tuple[float, float]] = OrderedDict()
        self._lock = threading.Lock()

    def charge(self, client: str) -> None:
        """Count one request, or refuse it and say when to come back."""
        per_second = self._per_minute / 60
        with self._lock:
            now_s = self._clock.monotonic_s()
            left, then_s = self._buckets.pop(client, (self._per_minute, now_s))
            left = min(self._per_minute, left + (now_s - then_s) * per_second)
            self._buckets[client] = (left - 1 if left >= 1 else left, now_s)
            if len(self._buckets) > _MAX_CLIENTS:
                self._buckets.popitem(last=False)
        if left < 1:
            wait_s = math.ceil((1 - left) / per_second)
            raise HTTPException(
                HTTPStatus.TOO_MANY_REQUESTS,
                f"More than {self._per_minute} requests a minute. Try again in {wait_s} s.",
                {"Retry-After": str(wait_s)},
            )


class BodyLimit:
    """Refuses a body as soon as its declared or received length passes the limit."""

    def __init__(self, app: ASGIApp, max_bytes: int) -> None:
        self._app = app
        self._max_bytes = max_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            self._check(int(Headers(scope=scope).get("content-length", 0)))
            message = await receive()
            received += len(message.get("body", b""))
            self._check(received)
            return message

        await self._app(scope, receive_within_limit, send)

    def _check(self, length: int) -> None:
        if length > self._max_bytes:
            raise HTTPException(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
                f"The body is over the limit of {self._max_bytes} bytes. "
                "Send less, or raise http.max_body_bytes.",
            )
