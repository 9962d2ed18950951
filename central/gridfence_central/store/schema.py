"""Every table. A change here needs a migration, and a test holds the two together."""

from datetime import UTC, datetime, timedelta

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
)

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
FOREVER = datetime(9001, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)


class Instant(TypeDecorator[datetime]):
    """An aware datetime, stored as microseconds since 1970 so that every database treats it alike."""

    impl = BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> int | None:
        return None if value is None else (value - EPOCH) // MICROSECOND

    def process_result_value(self, value: int | None, dialect: Dialect) -> datetime | None:
        return None if value is None else EPOCH + value * MICROSECOND


metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)
_Json = JSON(none_as_null=True)

feeders = Table(
    "feeders",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("timezone", Text, nullable=False, server_default="UTC"),  # For display only.
    Column("v_min_pu", Double),
    Column("v_max_pu", Double),
    Column("wanted_runs", Integer, nullable=False, server_default="0"),  # Raised to ask for a new run.
    Column("state_at", Instant),
    Column("state", _Json),  # The latest power flow: voltages and loadings, in the order of `geometry`.
    Column("customers", _Json),  # The names that a forecast may use.
    Column("geometry", _Json),
    Column("cycle_s", Double),  # Null unless its study turns leases on.
)

# One line for each power flow of a feeder.
trends = Table(
    "trends",
    metadata,
    Column("feeder_id", ForeignKey("feeders.id"), primary_key=True),
    Column("at", Instant, primary_key=True),
    Column("reporting", Integer, nullable=False),
    Column("p_kw", Double, nullable=False),  # Of the sites that were reporting.
    Column("measured_v_min_pu", Double),
    Column("measured_v_max_pu", Double),
    Column("v_min_pu", Double, nullable=False),
    Column("v_max_pu", Double, nullable=False),
    Column("loading", Double, nullable=False),
    Column("lent_kw", Double, nullable=False, server_default="0"),  # What leases added to firm export limits.
    sqlite_with_rowid=False,
)

# What is known of each site now, so that no view of the fleet has to touch `readings`.
sites = Table(
    "sites",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("feeder_id", ForeignKey("feeders.id"), nullable=False, index=True),
    Column("bus", Text),
    Column("nominal_volts", Double),
    Column("added_at", Instant, nullable=False),  # Or the start of its first reading, if that is earlier.
    Column("retired_at", Instant),  # Set once its feeder's study no longer lists it.
    # The reading with the latest start.
    Column("last_start", Instant),
    Column("last_end", Instant),
    Column("p_kw", Double),
    Column("q_kvar", Double),
    Column("v_volts", Double),
    Column("verdict", Text),
    Column("excess_kw", Double),
    Column("excess_kva", Double),
    Column("available_kw", Double),
    Column("reported_until", Instant),  # The latest end of any reading.
    Column("heard_at", Instant),  # The same, but never later than the reading's arrival.
    Column("in_control_at", Instant),  # As `heard_at`, of readings that show devices under control.
    Column("pruned_until", Instant),  # Before this hour only roll-ups remain.
    # The gateway's own account.
    Column("status", Text),
    Column("status_reason", Text),
    Column("status_faults", _Json),
    Column("status_at", Instant),
    Column("reactive", _Json),  # The last `ReactiveRange` that it reported.
    Column("reactive_changes", Integer, nullable=False, server_default="0"),  # Raised to ask for a new run.
    # The latest schedule, and what became of it.
    Column("issued_at", Instant),
    Column("published_issued_at", Instant),
    Column("acked_issued_at", Instant),
    Column("unacked_since", Instant),
    Column("refusal", Text),
    # The key of its latest row in `site_leases`.
    Column("lease_issued_at", Instant),
    Column("lease_expires_at", Instant),
    Column("leases_pruned_until", Instant),  # The latest expiry of any lease that retention has removed.
    # Measured minus modelled voltage, as a running mean.
    Column("v_model_volts", Double),
    Column("v_error_pu", Double),
    Column("v_compared_start", Instant),
    Column("v_samples", Integer, nullable=False, server_default="0"),
)

runs = Table(
    "runs",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("feeder_id", ForeignKey("feeders.id"), nullable=False),
    Column("at", Instant, nullable=False),
    Column("start", Instant, nullable=False),
    Column("end", Instant, nullable=False),
    Column("cause", Text, nullable=False),
    Column("error", Text),
    Column("certificate", _Json),
    Column("inputs", LargeBinary),  # Gzipped JSON.
    Index(None, "feeder_id", "at"),
    sqlite_autoincrement=True,
)

# Each site's latest schedule as it is published, and the room that lies behind it.
schedules = Table(
    "schedules",
    metadata,
    Column("site_id", ForeignKey("sites.id"), primary_key=True),
    Column("payload", Text, nullable=False),
    Column("holding", Text, nullable=False),
)

# What was, is and will be in force. A site's rows tile all time from its first schedule to FOREVER.
envelopes = Table(
    "envelopes",
    metadata,
    Column("site_id", ForeignKey("sites.id"), primary_key=True),
    Column("end", Instant, primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("issued_at", Instant, nullable=False),
    Column("export_kw", Double, nullable=False),
    Column("import_kw", Double),
    Column("vertices", _Json),  # Null where no envelope is in force: `export_kw` is then the fallback.
    Column("binding", Text),
    Column("flags", _Json),
    sqlite_with_rowid=False,
)

# Every lease that was issued to a site. One is in force until it expires, or a later one replaces it.
site_leases = Table(
    "site_leases",
    metadata,
    Column("site_id", ForeignKey("sites.id"), primary_key=True),
    Column("expires_at", Instant, primary_key=True),
    Column("issued_at", Instant, primary_key=True),
    Column("export_kw", Double, nullable=False),
    Column("vertices", _Json, nullable=False),
    Column("v_max_volts", Double),
    Column("v_min_volts", Double),
    sqlite_with_rowid=False,
)

readings = Table(
    "readings",
    metadata,
    Column("site_id", ForeignKey("sites.id"), primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("end", Instant, nullable=False),
    Column("cut_at", Instant),  # The start of the next reading, if that overlaps this one.
    Column("p_kw", Double, nullable=False),
    Column("q_kvar", Double, nullable=False),
    Column("v_volts", Double),
    Column("state", Text),
    Column("verdict", Text, nullable=False),
    Column("excess_kw", Double, nullable=False),
    Column("excess_kva", Double, nullable=False),
    Column("v_model_volts", Double),  # Only on readings that were compared with the model.
    Column("available_kw", Double),
    Column("leased_kw", Double, nullable=False, server_default="0"),  # Export beyond the firm envelope.
    sqlite_with_rowid=False,
)

# Hourly roll-ups, kept in step with `readings` by the transaction that changes them.
hours = Table(
    "hours",
    metadata,
    Column("site_id", ForeignKey("sites.id"), primary_key=True),
    Column("start", Instant, primary_key=True),
    Column("compliant_s", Double, nullable=False),
    Column("breach_s", Double, nullable=False),
    Column("unavoidable_s", Double, nullable=False),
    Column("fallback_s", Double, nullable=False),
    Column("export_kwh", Double, nullable=False),
    Column("import_kwh", Double, nullable=False),
    Column("excess_kwh", Double, nullable=False),
    Column("leased_kwh", Double, nullable=False, server_default="0"),
    sqlite_with_rowid=False,
)

events = Table(
    "events",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("site_id", ForeignKey("sites.id"), nullable=False),
    Column("verdict", Text, nullable=False),  # "breach" or "unavoidable".
    Column("start", Instant, nullable=False),
    Column("end", Instant, nullable=False),
    Column("peak_excess_kw", Double, nullable=False),
    Column("peak_excess_kva", Double, nullable=False),
    Column("excess_kwh", Double, nullable=False),
    Column("readings", Integer, nullable=False),
    Index(None, "site_id", "end"),
    Index(None, "end"),
    # Lists are filtered and counted in this alone. If `verdict` led, SQLite would use it for one site too.
    Index(None, "start", "site_id", "verdict", "end", "peak_excess_kw"),
    sqlite_autoincrement=True,
)

requests = Table(
    "requests",
    metadata,
    Column("site_id", ForeignKey("sites.id"), primary_key=True),
    Column("issued_at", Instant, nullable=False),
    Column("payload", Text, nullable=False),
)

forecasts = Table(
    "forecasts",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("feeder_id", ForeignKey("feeders.id"), nullable=False, index=True),
    Column("end", Instant, nullable=False),
    Column("payload", Text, nullable=False),
    sqlite_autoincrement=True,
)

curtailments = Table(
    "curtailments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("feeder_id", ForeignKey("feeders.id"), nullable=False),
    Column("site_id", ForeignKey("sites.id")),  # Null for the whole feeder.
    Column("export_kw", Double, nullable=False),
    Column("reason", Text, nullable=False),
    Column("actor", Text, nullable=False),
    Column("created_at", Instant, nullable=False),
    Column("expires_at", Instant, nullable=False),
    Column("lifted_at", Instant),
    Index(None, "feeder_id", "expires_at"),
    sqlite_autoincrement=True,
)

audit = Table(
    "audit",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("at", Instant, nullable=False, index=True),
    Column("actor", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("detail", _Json, nullable=False),
    sqlite_autoincrement=True,
)

# Also the webhook's outbox.
alerts = Table(
    "alerts",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("feeder_id", ForeignKey("feeders.id"), nullable=False),
    Column("site_id", ForeignKey("sites.id")),
    Column("message", Text, nullable=False),
    Column("raised_at", Instant, nullable=False, index=True),
    Column("cleared_at", Instant),
    Column("delivered_at", Instant),
    Index(None, "cleared_at", "feeder_id", "kind"),
    sqlite_autoincrement=True,
)

# Which instance owns each job. It has nothing to do with `site_leases`.
leases = Table(
    "leases",
    metadata,
    Column("name", Text, primary_key=True),
    Column("instance", Text, nullable=False),
    Column("token", Text, nullable=False),  # Tells one start of an instance from the next.
    Column("expires_at", Instant, nullable=False),
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False),
    Column("hash", Text, nullable=False, unique=True),
    Column("role", Text, nullable=False),
    Column("created_at", Instant, nullable=False),
    Column("expires_at", Instant),
    Column("revoked_at", Instant),
    sqlite_autoincrement=True,
)
