"""Leases to sites, what gateways report for them, and the energy that they gain."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def _added_columns() -> list[tuple[str, sa.Column[Any]]]:
    """Each is null or has a constant default, so neither database rewrites a table to add it."""
    return [
        ("feeders", sa.Column("cycle_s", sa.Double())),
        ("sites", sa.Column("available_kw", sa.Double())),
        ("sites", sa.Column("heard_at", sa.BigInteger())),
        ("sites", sa.Column("in_control_at", sa.BigInteger())),
        ("sites", sa.Column("reactive", sa.JSON())),
        ("sites", sa.Column("reactive_changes", sa.Integer(), server_default="0", nullable=False)),
        ("sites", sa.Column("lease_issued_at", sa.BigInteger())),
        ("sites", sa.Column("lease_expires_at", sa.BigInteger())),
        ("sites", sa.Column("leases_pruned_until", sa.BigInteger())),
        ("readings", sa.Column("available_kw", sa.Double())),
        ("readings", sa.Column("leased_kw", sa.Double(), server_default="0", nullable=False)),
        ("trends", sa.Column("lent_kw", sa.Double(), server_default="0", nullable=False)),
        ("hours", sa.Column("leased_kwh", sa.Double(), server_default="0", nullable=False)),
    ]


def upgrade() -> None:
    for table, column in _added_columns():
        op.add_column(table, column)
    op.create_table(
        "site_leases",
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.Column("issued_at", sa.BigInteger(), nullable=False),
        sa.Column("export_kw", sa.Double(), nullable=False),
        sa.Column("vertices", sa.JSON(), nullable=False),
        sa.Column("v_max_volts", sa.Double()),
        sa.Column("v_min_volts", sa.Double()),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_site_leases_site_id"),
        sa.PrimaryKeyConstraint("site_id", "expires_at", "issued_at", name="pk_site_leases"),
        sqlite_with_rowid=False,
    )


def downgrade() -> None:
    op.drop_table("site_leases")
    for table, column in _added_columns():
        op.drop_column(table, column.name)
