"""Ownership of jobs: one instance at a time holds each job's lease. Sites' leases are in `site_leases`.

Expiry only says when another instance may take over. Safety does not rest on clocks: an owner proves
its token inside the transaction that does the work.
"""

import secrets
from collections.abc import Collection
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, select

from gridfence_central.store.database import upsert
from gridfence_central.store.schema import leases


class Leaseholder:
    """One start of one instance."""

    def __init__(self, instance: str, duration_s: float) -> None:
        self._instance = instance
        self._duration = timedelta(seconds=duration_s)
        self._token = secrets.token_hex(16)
        self._has_claimed = False

    def claim(self, connection: Connection, names: Collection[str], now: datetime) -> frozenset[str]:
        """Renew or take what can be had of `names`, and return what is now held."""
        available = (leases.c.token == self._token) | (leases.c.expires_at <= now)
        if not self._has_claimed:  # A restart need not wait for its own dead predecessor.
            available |= leases.c.instance == self._instance
        mine = {"instance": self._instance, "token": self._token, "expires_at": now + self._duration}
        insert = upsert(connection, leases).values(mine)
        connection.execute(
            insert.on_conflict_do_update(index_elements=["name"], set_=mine, where=available),
            [{"name": name} for name in sorted(names)],
        )
        self._has_claimed = True
        return frozenset(connection.scalars(select(leases.c.name).where(leases.c.token == self._token)))

    def holds(self, connection: Connection, name: str) -> bool:
        """If true, it stays true until this write transaction ends."""
        query = select(leases.c.token).where(leases.c.name == name).with_for_update()
        return bool(connection.scalar(query) == self._token)

    def release(self, connection: Connection) -> None:
        connection.execute(delete(leases).where(leases.c.token == self._token))
