"""The authority's record of every certificate that it has issued. It holds no private key."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path

from cryptography import x509

from gridfence_central.trust.certificates import pem
from gridfence_central.trust.holders import Holder, Role
from gridfence_central.trust.mosquitto import BrokerSettings
from gridfence_shared.errors import InputError

_FORMAT = 1
_SCHEMA = (
    "CREATE TABLE broker (id INTEGER PRIMARY KEY, settings TEXT NOT NULL)",
    """CREATE TABLE certificates (
        id INTEGER PRIMARY KEY, role TEXT NOT NULL, name TEXT NOT NULL, folded_name TEXT NOT NULL,
        serial TEXT NOT NULL, expires TEXT NOT NULL, revoked TEXT, pem TEXT NOT NULL)""",
    "CREATE INDEX by_holder ON certificates (role, folded_name)",
    f"PRAGMA user_version = {_FORMAT}",
)
# Beside max(), SQLite takes the other columns from the row that holds the maximum.
_LATEST = "SELECT role, name, expires, revoked, max(id) FROM certificates {} GROUP BY role, name"


@dataclass(frozen=True)
class Standing:
    """A holder's latest certificate."""

    holder: Holder
    expires: datetime
    revoked: bool = False

    def state(self, now: datetime) -> str:
        return "revoked" if self.revoked else "expired" if self.expires < now else "valid"


class Register:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def broker(self) -> BrokerSettings:
        settings = json.loads(self._database.execute("SELECT settings FROM broker").fetchone()[0])
        return BrokerSettings(**settings | {"hosts": tuple(settings["hosts"])})

    def set_broker(self, broker: BrokerSettings) -> None:
        self._database.execute("REPLACE INTO broker VALUES (1, ?)", [json.dumps(asdict(broker))])

    def add(self, holder: Holder, certificate: x509.Certificate) -> None:
        serial, expires = f"{certificate.serial_number:x}", certificate.not_valid_after_utc.isoformat()
        self._database.execute(
            "INSERT INTO certificates VALUES (NULL, ?, ?, ?, ?, ?, NULL, ?)",
            [*_key(holder), serial, expires, pem(certificate)],
        )

    def revoke(self, holder: Holder, now: datetime) -> None:
        """Every certificate of the holder, since a renewal leaves the earlier one valid."""
        self._database.execute(
            "UPDATE certificates SET revoked = ? "
            "WHERE role = ? AND name = ? AND folded_name = ? AND revoked IS NULL",
            [now.isoformat(), *_key(holder)],
        )

    def revoked_serials(self) -> list[tuple[int, datetime]]:
        rows = self._database.execute("SELECT serial, revoked FROM certificates WHERE revoked IS NOT NULL")
        return [(int(serial, 16), datetime.fromisoformat(at)) for serial, at in rows]

    def certificate(self, holder: Holder) -> x509.Certificate:
        query = (
            "SELECT pem FROM certificates WHERE role = ? AND name = ? AND folded_name = ? ORDER BY id DESC"
        )
        return x509.load_pem_x509_certificate(
            self._database.execute(query, _key(holder)).fetchone()[0].encode()
        )

    def standings(self) -> list[Standing]:
        return self._latest("")

    def namesakes(self, holder: Holder) -> list[Standing]:
        """The holders of this role and name, in any letter case."""
        return self._latest("WHERE role = ? AND folded_name = ?", holder.role, holder.name.casefold())

    def _latest(self, condition: str, *values: str) -> list[Standing]:
        return [
            Standing(Holder(Role(role), name), datetime.fromisoformat(expires), revoked is not None)
            for role, name, expires, revoked, _ in self._database.execute(_LATEST.format(condition), values)
        ]


@contextmanager
def open_register(path: Path, *, create: bool = False) -> Iterator[Register]:
    """One transaction, which keeps other commands waiting, and is kept only if the block ends well."""
    if create:
        path.touch(0o600)
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as database:
            database.execute("BEGIN IMMEDIATE")
            for statement in _SCHEMA if create else ():
                database.execute(statement)
            if (found := database.execute("PRAGMA user_version").fetchone()[0]) != _FORMAT:
                mend = "Use the version of Gridfence that wrote it, or restore it from a backup."
                raise InputError(path, f"the register has format {found}, not {_FORMAT}", mend)
            yield Register(database)
            database.execute("COMMIT")
    except sqlite3.DatabaseError as error:
        mend = "Check its rights and the disk, or restore it from a backup."
        raise InputError(path, f"the register cannot be used: {error}", mend) from None


def _key(holder: Holder) -> tuple[str, str, str]:
    return holder.role, holder.name, holder.name.casefold()
