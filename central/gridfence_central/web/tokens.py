"""API tokens. Only their hashes are stored."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from sqlalchemy import ColumnElement, Connection, and_, insert, or_, select, update

from gridfence_central.store import Store, audit
from gridfence_central.store.schema import tokens
from gridfence_shared.config import did_you_mean
from gridfence_shared.errors import InputError

ADMIN_NAME = "admin"
_ACTOR = "command line"
_MAX_NAME_LENGTH = 64


class TokenRole(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"


@dataclass(frozen=True)
class Holder:
    """Whoever has a token. The audit record knows them by `name`."""

    name: str
    role: TokenRole
    created_at: datetime | None = None
    expires_at: datetime | None = None


def hash_token(token: str) -> str:
    """A token is 256 random bits, so neither a salt nor a slow hash would add anything."""
    return hashlib.sha256(token.encode(errors="surrogateescape")).hexdigest()


def create_token(
    store: Store, name: str, role: TokenRole, now: datetime, expires_at: datetime | None = None
) -> str:
    """A new token, which cannot be had again."""
    _check_name(name)
    token = f"gf_{secrets.token_urlsafe(32)}"
    row = {"name": name, "hash": hash_token(token), "role": role.value, "expires_at": expires_at}
    with store.write() as connection:
        if holders(connection, now, tokens.c.name == name):
            raise InputError(f"token {name!r}", "it exists already", "Revoke it, or choose another name.")
        connection.execute(insert(tokens).values(**row, created_at=now))
        audit.record(connection, now, _ACTOR, "create token", name, {"role": role.value})
    return token


def revoke_token(store: Store, name: str, now: datetime) -> None:
    with store.write() as connection:
        names = [holder.name for holder in holders(connection, now)]
        if name not in names:
            mend = did_you_mean(name, names) if names else "There are none to revoke."
            raise InputError(f"token {name!r}", "no token of that name is in force", mend)
        connection.execute(update(tokens).where(tokens.c.name == name, _in_force(now)).values(revoked_at=now))
        audit.record(connection, now, _ACTOR, "revoke token", name)


def holders(connection: Connection, now: datetime, *conditions: ColumnElement[bool]) -> list[Holder]:
    """The holders of the tokens that are in force, by name."""
    rows = connection.execute(select(tokens).where(_in_force(now), *conditions).order_by(tokens.c.name))
    return [Holder(row.name, TokenRole(row.role), row.created_at, row.expires_at) for row in rows]


def find_holder(connection: Connection, token: str, now: datetime) -> Holder | None:
    return next(iter(holders(connection, now, tokens.c.hash == hash_token(token))), None)


def _in_force(now: datetime) -> ColumnElement[bool]:
    return and_(tokens.c.revoked_at.is_(None), or_(tokens.c.expires_at.is_(None), tokens.c.expires_at > now))


def _check_name(name: str) -> None:
    if not (0 < len(name) <= _MAX_NAME_LENGTH and name.isprintable() and name == name.strip()):
        mend = f"Use 1 to {_MAX_NAME_LENGTH} printable characters, with no space at either end."
        raise InputError(f"token {name!r}", "that is not a usable name", mend)
    if name.lower() in (ADMIN_NAME, _ACTOR):
        raise InputError(f"token {name!r}", "the audit record reserves that name", "Choose another.")
