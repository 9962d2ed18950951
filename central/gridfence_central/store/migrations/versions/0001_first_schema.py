"""The first schema. Instants are microseconds since 1970."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "audit",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("at", sa.BigInteger(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("detail", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_audit"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_audit_at", "audit", ["at"])
    op.create_table(
        "feeders",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("timezone", sa.Text(), server_default="UTC", nullable=False),
        sa.Column("v_min_pu", sa.Double()),
        sa.Column("v_max_pu", sa.Double()),
        sa.Column("wanted_runs", sa.Integer(), server_default="0", nullable=False),
        sa.Column("state_at", sa.BigInteger()),
        sa.Column("state", sa.JSON()),
        sa.Column("customers", sa.JSON()),
        sa.Column("geometry", sa.JSON()),
        sa.PrimaryKeyConstraint("id", name="pk_feeders"),
        sa.UniqueConstraint("name", name="uq_feeders_name"),
    )
    op.create_table(
        "leases",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("instance", sa.Text(), nullable=False),
        sa.Column("token", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_leases"),
    )
    op.create_table(
        "tokens",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("hash", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("expires_at", sa.BigInteger()),
        sa.Column("revoked_at", sa.BigInteger()),
        sa.PrimaryKeyConstraint("id", name="pk_tokens"),
        sa.UniqueConstraint("hash", name="uq_tokens_hash"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "forecasts",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("feeder_id", sa.Integer(), nullable=False),
        sa.Column("end", sa.BigInteger(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["feeder_id"], ["feeders.id"], name="fk_forecasts_feeder_id"),
        sa.PrimaryKeyConstraint("id", name="pk_forecasts"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_forecasts_feeder_id", "forecasts", ["feeder_id"])
    op.create_table(
        "runs",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("feeder_id", sa.Integer(), nullable=False),
        sa.Column("at", sa.BigInteger(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("end", sa.BigInteger(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("error", sa.Text()),
        sa.Column("certificate", sa.JSON()),
        sa.Column("inputs", sa.LargeBinary()),
        sa.ForeignKeyConstraint(["feeder_id"], ["feeders.id"], name="fk_runs_feeder_id"),
        sa.PrimaryKeyConstraint("id", name="pk_runs"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_runs_feeder_id_at", "runs", ["feeder_id", "at"])
    op.create_table(
        "sites",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("feeder_id", sa.Integer(), nullable=False),
        sa.Column("bus", sa.Text()),
        sa.Column("nominal_volts", sa.Double()),
        sa.Column("added_at", sa.BigInteger(), nullable=False),
        sa.Column("retired_at", sa.BigInteger()),
        sa.Column("last_start", sa.BigInteger()),
        sa.Column("last_end", sa.BigInteger()),
        sa.Column("p_kw", sa.Double()),
        sa.Column("q_kvar", sa.Double()),
        sa.Column("v_volts", sa.Double()),
        sa.Column("verdict", sa.Text()),
        sa.Column("excess_kw", sa.Double()),
        sa.Column("excess_kva", sa.Double()),
        sa.Column("reported_until", sa.BigInteger()),
        sa.Column("pruned_until", sa.BigInteger()),
        sa.Column("status", sa.Text()),
        sa.Column("status_reason", sa.Text()),
        sa.Column("status_faults", sa.JSON()),
        sa.Column("status_at", sa.BigInteger()),
        sa.Column("issued_at", sa.BigInteger()),
        sa.Column("published_issued_at", sa.BigInteger()),
        sa.Column("acked_issued_at", sa.BigInteger()),
        sa.Column("unacked_since", sa.BigInteger()),
        sa.Column("refusal", sa.Text()),
        sa.Column("v_model_volts", sa.Double()),
        sa.Column("v_error_pu", sa.Double()),
        sa.Column("v_compared_start", sa.BigInteger()),
        sa.Column("v_samples", sa.Integer(), server_default="0", nullable=False),
        sa.ForeignKeyConstraint(["feeder_id"], ["feeders.id"], name="fk_sites_feeder_id"),
        sa.PrimaryKeyConstraint("id", name="pk_sites"),
        sa.UniqueConstraint("name", name="uq_sites_name"),
    )
    op.create_index("ix_sites_feeder_id", "sites", ["feeder_id"])
    op.create_table(
        "trends",
        sa.Column("feeder_id", sa.Integer(), nullable=False),
        sa.Column("at", sa.BigInteger(), nullable=False),
        sa.Column("reporting", sa.Integer(), nullable=False),
        sa.Column("p_kw", sa.Double(), nullable=False),
        sa.Column("measured_v_min_pu", sa.Double()),
        sa.Column("measured_v_max_pu", sa.Double()),
        sa.Column("v_min_pu", sa.Double(), nullable=False),
        sa.Column("v_max_pu", sa.Double(), nullable=False),
        sa.Column("loading", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["feeder_id"], ["feeders.id"], name="fk_trends_feeder_id"),
        sa.PrimaryKeyConstraint("feeder_id", "at", name="pk_trends"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "alerts",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("feeder_id", sa.Integer(), nullable=False),
        sa.Column("site_id", sa.Integer()),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("raised_at", sa.BigInteger(), nullable=False),
        sa.Column("cleared_at", sa.BigInteger()),
        sa.Column("delivered_at", sa.BigInteger()),
        sa.ForeignKeyConstraint(["feeder_id"], ["feeders.id"], name="fk_alerts_feeder_id"),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_alerts_site_id"),
        sa.PrimaryKeyConstraint("id", name="pk_alerts"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_alerts_cleared_at_feeder_id_kind", "alerts", ["cleared_at", "feeder_id", "kind"])
    op.create_index("ix_alerts_raised_at", "alerts", ["raised_at"])
    op.create_table(
        "curtailments",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("feeder_id", sa.Integer(), nullable=False),
        sa.Column("site_id", sa.Integer()),
        sa.Column("export_kw", sa.Double(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.Column("lifted_at", sa.BigInteger()),
        sa.ForeignKeyConstraint(["feeder_id"], ["feeders.id"], name="fk_curtailments_feeder_id"),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_curtailments_site_id"),
        sa.PrimaryKeyConstraint("id", name="pk_curtailments"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_curtailments_feeder_id_expires_at", "curtailments", ["feeder_id", "expires_at"])
    op.create_table(
        "envelopes",
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("end", sa.BigInteger(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("issued_at", sa.BigInteger(), nullable=False),
        sa.Column("export_kw", sa.Double(), nullable=False),
        sa.Column("import_kw", sa.Double()),
        sa.Column("vertices", sa.JSON()),
        sa.Column("binding", sa.Text()),
        sa.Column("flags", sa.JSON()),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_envelopes_site_id"),
        sa.PrimaryKeyConstraint("site_id", "end", "start", name="pk_envelopes"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "events",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("verdict", sa.Text(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("end", sa.BigInteger(), nullable=False),
        sa.Column("peak_excess_kw", sa.Double(), nullable=False),
        sa.Column("peak_excess_kva", sa.Double(), nullable=False),
        sa.Column("excess_kwh", sa.Double(), nullable=False),
        sa.Column("readings", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_events_site_id"),
        sa.PrimaryKeyConstraint("id", name="pk_events"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_events_end", "events", ["end"])
    op.create_index("ix_events_site_id_end", "events", ["site_id", "end"])
    op.create_index(
        "ix_events_start_site_id_verdict_end_peak_excess_kw",
        "events",
        ["start", "site_id", "verdict", "end", "peak_excess_kw"],
    )
    op.create_table(
        "hours",
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("compliant_s", sa.Double(), nullable=False),
        sa.Column("breach_s", sa.Double(), nullable=False),
        sa.Column("unavoidable_s", sa.Double(), nullable=False),
        sa.Column("fallback_s", sa.Double(), nullable=False),
        sa.Column("export_kwh", sa.Double(), nullable=False),
        sa.Column("import_kwh", sa.Double(), nullable=False),
        sa.Column("excess_kwh", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_hours_site_id"),
        sa.PrimaryKeyConstraint("site_id", "start", name="pk_hours"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "readings",
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("end", sa.BigInteger(), nullable=False),
        sa.Column("cut_at", sa.BigInteger()),
        sa.Column("p_kw", sa.Double(), nullable=False),
        sa.Column("q_kvar", sa.Double(), nullable=False),
        sa.Column("v_volts", sa.Double()),
        sa.Column("state", sa.Text()),
        sa.Column("verdict", sa.Text(), nullable=False),
        sa.Column("excess_kw", sa.Double(), nullable=False),
        sa.Column("excess_kva", sa.Double(), nullable=False),
        sa.Column("v_model_volts", sa.Double()),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_readings_site_id"),
        sa.PrimaryKeyConstraint("site_id", "start", name="pk_readings"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "requests",
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("issued_at", sa.BigInteger(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_requests_site_id"),
        sa.PrimaryKeyConstraint("site_id", name="pk_requests"),
    )
    op.create_table(
        "schedules",
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=False),
        sa.Column("holding", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["site_id"], ["sites.id"], name="fk_schedules_site_id"),
        sa.PrimaryKeyConstraint("site_id", name="pk_schedules"),
    )


def downgrade() -> None:
    for table in (
        "schedules",
        "requests",
        "readings",
        "hours",
        "events",
        "envelopes",
        "curtailments",
        "alerts",
        "trends",
        "sites",
        "runs",
        "forecasts",
        "tokens",
        "leases",
        "feeders",
        "audit",
    ):
        op.drop_table(table)
