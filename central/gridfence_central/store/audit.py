"""The record of who did what. Retention never removes it."""

from collections.abc import Mapping
from datetime import datetime

from sqlalchemy import Connection, insert

from gridfence_central.store.schema import audit


def record(
    connection: Connection,
    at: datetime,
    actor: str,
    action: str,
    subject: str,
    detail: Mapping[str, object] | None = None,
) -> None:
    """Written in the action's own transaction, so that neither exists without the other."""
    row = {"at": at, "actor": actor, "action": action, "subject": subject, "detail": dict(detail or {})}
    connection.execute(insert(audit), row)
