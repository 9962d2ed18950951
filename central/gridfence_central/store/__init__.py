"""Central's database: SQLite by default, PostgreSQL for a fleet."""

from gridfence_central.store.database import Store, open_store
from gridfence_central.store.fleet import NotFoundError

__all__ = ["NotFoundError", "Store", "open_store"]
