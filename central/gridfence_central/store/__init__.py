"""Central's database: SQLite by default, PostgreSQL for a fleet."""

from gridfence_central.store.database import Store, open_store

__all__ = ["Store", "open_store"]
