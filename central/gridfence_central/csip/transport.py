"""JSON over HTTP with Basic authentication. It follows no redirect and uses no proxy."""

import base64
import json
import logging
import ssl
from collections.abc import Callable
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Any
from urllib.parse import urlsplit

from gridfence_central.csip.settings import ServerSettings
from gridfence_shared.errors import InputError
from gridfence_shared.text import printable

logger = logging.getLogger(__name__)

_MAX_REPLY_BYTES = 50_000_000
_MAX_WAIT_S = 300
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_MENDS: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "Check server.user and the password.",
    HTTPStatus.FORBIDDEN: "Check server.user and the password, and that this user may write.",
    HTTPStatus.UNPROCESSABLE_ENTITY: 'Check that server.addressing ("site" or "site-group") suits it.',
}
NOT_THE_API = "Check that server.url is envoy's admin API, and that server.addressing suits its version."


class PassingFault(Exception):
    """A request that may work next time. If it was a write, the server may or may not have made it."""

    def __init__(self, cause: str, wait_s: float = 0.0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class Transport:
    def __init__(self, settings: ServerSettings, sleep: Callable[[float], None]) -> None:
        self._settings, self._sleep = settings, sleep
        self._url = urlsplit(settings.url)
        password = settings.password().get_secret_value()
        self._credentials = base64.b64encode(f"{settings.user}:{password}".encode()).decode()
        self._secrets = (self._credentials, password, json.dumps(password)[1:-1])
        try:
            self._tls = (
                ssl.create_default_context(cafile=settings.ca) if self._url.scheme == "https" else None
            )
        except ssl.SSLError:
            raise InputError(str(settings.ca), "not a certificate", "Give one in PEM form.") from None

    def get(self, path: str, optional: bool = False) -> Any:
        """The reply as JSON, or None if what is `optional` is not there."""
        failures = 0
        while True:
            try:
                return json.loads(self._exchange("GET", path, None, optional))
            except PassingFault as fault:
                failures += 1
                self.recover(fault, failures)
            except json.JSONDecodeError:
                raise self.refusal(f"the reply to GET {path} is not JSON", NOT_THE_API) from None

    def post(self, path: str, body: object) -> None:
        """Send once. Only the caller can find out whether sending again would make a duplicate."""
        self._exchange("POST", path, json.dumps(body))

    def recover(self, fault: PassingFault, failures: int) -> None:
        """Wait before another attempt, or give up."""
        if failures >= self._settings.attempts:
            mend = "Check the server, and run the command again: it sends only what is still missing."
            raise self.refusal(f"{fault}, in the last of {failures} attempts", mend) from None
        wait_s = min(max(self._settings.retry_s * 2 ** (failures - 1), fault.wait_s), _MAX_WAIT_S)
        logger.warning("%s. Trying again in %g s", fault, wait_s)
        self._sleep(wait_s)

    def refusal(self, cause: str, mend: str) -> InputError:
        return InputError(self._settings.url, cause, mend)

    def _exchange(self, method: str, path: str, body: str | None, optional: bool = False) -> str:
        request = f"{method} {path.partition('?')[0]}"
        headers = {"Authorization": f"Basic {self._credentials}", "Content-Type": "application/json"}
        try:
            with closing(self._connection()) as connection:
                connection.request(method, self._url.path + path, body, headers)
                reply = connection.getresponse()
                text = reply.read(_MAX_REPLY_BYTES).decode(errors="replace")
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is not trusted ({error.verify_message})"
            raise self.refusal(cause, "Name its authority's certificate in server.ca.") from None
        except TimeoutError:
            # The server may still be at work on a write, and must finish before it is asked what it holds.
            raise PassingFault(f"{request} timed out", self._settings.timeout_s if body else 0) from None
        except (OSError, HTTPException) as error:
            raise PassingFault(f"{request} failed ({self._quoted(str(error))})") from None
        if reply.length:
            raise PassingFault(f"the reply to {request} was cut short")
        if reply.status >= HTTPStatus.INTERNAL_SERVER_ERROR or reply.status in _PASSING:
            raise PassingFault(f"{request} gave {reply.status}", self._asked_wait_s(reply, body))
        if optional and reply.status == HTTPStatus.NOT_FOUND:
            return "null"
        if reply.status >= HTTPStatus.MULTIPLE_CHOICES:
            mend = _MENDS.get(reply.status, NOT_THE_API)
            raise self.refusal(f"{request} gave {reply.status} {self._quoted(text)}".strip(), mend)
        return text

    def _asked_wait_s(self, reply: HTTPResponse, body: str | None) -> float:
        if body and reply.status == HTTPStatus.GATEWAY_TIMEOUT:
            return self._settings.timeout_s
        asked = reply.getheader("Retry-After", "")
        return float(asked) if asked.isdecimal() else 0.0

    def _connection(self) -> HTTPConnection:
        host, port, timeout_s = self._url.hostname or "", self._url.port, self._settings.timeout_s
        if self._tls:
            return HTTPSConnection(host, port or 443, timeout=timeout_s, context=self._tls)
        return HTTPConnection(host, port or 80, timeout=timeout_s)

    def _quoted(self, text: str) -> str:
        """The start of what the server said. Some echo a request's headers."""
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return printable(text.strip()[:300])
