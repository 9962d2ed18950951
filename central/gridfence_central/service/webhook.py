"""Posting alerts to the operator's webhook, at least once each."""

import base64
import hashlib
import hmac
import json
import logging
import os
import string
from collections.abc import Sequence
from datetime import timedelta
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from sqlalchemy import select, update

from gridfence_central.service.counters import Counters
from gridfence_central.store import Store
from gridfence_central.store.database import AnyRow
from gridfence_central.store.schema import alerts, feeders, sites
from gridfence_shared.clock import Clock

log = logging.getLogger(__name__)

_PER_POST = 100
_GIVE_UP = timedelta(days=1)
_LONGEST_PAUSE_S = 300.0


class _NoRedirects(HTTPRedirectHandler):
    """urllib would follow one with a GET, and report success for an alert that it had dropped."""

    def redirect_request(self, *_: Any) -> None:
        return None


class Webhook:
    def __init__(self, url: str, timeout_s: float, store: Store, clock: Clock, counters: Counters) -> None:
        self._url, self._login = _split_login(url)
        self._timeout_s = timeout_s
        self._store, self._clock, self._counters = store, clock, counters
        self._secret = os.environ.get("GRIDFENCE_WEBHOOK_SECRET", "").encode()
        self._pause_s = 0.0
        self._failed_s = clock.monotonic_s()

    def deliver(self) -> None:
        """Post what is waiting, oldest first. After a failure the pause doubles."""
        if self._clock.monotonic_s() < self._failed_s + self._pause_s or not (waiting := self._waiting()):
            return
        try:
            self._post(waiting)
        except (OSError, HTTPException) as error:
            self._failed_s = self._clock.monotonic_s()
            self._pause_s = min(max(2 * self._pause_s, 1.0), _LONGEST_PAUSE_S)
            self._counters.add({"webhook_failures": 1})
            log.warning("the webhook failed, and will be tried again in %g s: %s", self._pause_s, error)
            return
        self._pause_s = 0.0
        posted = alerts.c.id.in_([alert.id for alert in waiting])
        with self._store.write() as connection:
            connection.execute(update(alerts).where(posted).values(delivered_at=self._clock.now()))
        self._counters.add({"alerts_delivered": len(waiting)})

    def _waiting(self) -> Sequence[AnyRow]:
        c = alerts.c
        query = select(
            c.id, c.kind, feeders.c.name.label("feeder"), sites.c.name.label("site"), c.message, c.raised_at
        )
        query = query.select_from(alerts.join(feeders).outerjoin(sites, sites.c.id == c.site_id))
        query = query.where(c.delivered_at.is_(None), c.raised_at > self._clock.now() - _GIVE_UP)
        with self._store.read() as connection:
            return connection.execute(query.order_by(c.raised_at, c.id).limit(_PER_POST)).all()

    def _post(self, waiting: Sequence[AnyRow]) -> None:
        items = [alert._asdict() | {"raised_at": alert.raised_at.isoformat()} for alert in waiting]
        body = json.dumps({"format": 1, "alerts": items}).encode()
        headers = {"Content-Type": "application/json", **self._login}
        if self._secret:
            headers["X-Gridfence-Signature"] = (
                "sha256=" + hmac.new(self._secret, body, hashlib.sha256).hexdigest()
            )
        build_opener(_NoRedirects).open(Request(self._url, body, headers), timeout=self._timeout_s).close()


def _split_login(url: str) -> tuple[str, dict[str, str]]:
    """The address, and a header for any USER:PASSWORD@ in it.

    urllib takes neither a login nor a space, and its refusal would quote the secret in the log.
    """
    parts = urlsplit(url.strip())
    login, _, host = parts.netloc.rpartition("@")
    path, query = (quote(text, safe=string.punctuation) for text in (parts.path, parts.query))
    basic = base64.b64encode(unquote_to_bytes(login if ":" in login else f"{login}:")).decode()
    address = parts._replace(netloc=host, path=path, query=query).geturl()
    return address, {"Authorization": f"Basic {basic}"} if login else {}
