"""`gridfence audit`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, print_json
from gridfence_shared.errors import InputError
from gridfence_shared.meters.flags import with_meter_flags

if TYPE_CHECKING:
    from gridfence_central.audit.records import Records
    from gridfence_central.settings import ComplianceSettings
    from gridfence_shared.meters import Meter, MeterOptions


@with_meter_flags
def audit(
    options: "MeterOptions",
    files: Annotated[list[Path], typer.Argument(metavar="METER_FILE...", help="Revenue meters' files.")],
    central: Annotated[
        Path | None,
        typer.Option(metavar="CONFIG", help="Use central's envelopes, and compare its gateways' reports."),
    ] = None,
    envelopes: Annotated[
        Path | None, typer.Option(metavar="FILE.jsonl", help="Use an envelope file.")
    ] = None,
    nmis: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="The columns site and nmi.")] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="The site of the files' one meter.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Such as 2026-01-15T00:00+10:00.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="The end of the period, likewise.")] = None,
    tolerance_kva: Annotated[float | None, typer.Option(help="The least excess that counts.")] = None,
    tolerance_share: Annotated[
        float | None, typer.Option(help="The same, as a share of the export limit.")
    ] = None,
    grace_s: Annotated[float | None, typer.Option(help="The time allowed to follow a change.")] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the findings there as CSV files.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Judge revenue meters against envelopes, and show where gateways' reports disagree with them."""
    from gridfence_central.audit import output, run_audit
    from gridfence_central.nmis import read_nmis
    from gridfence_shared.config import validate
    from gridfence_shared.files import refuse_overwriting
    from gridfence_shared.meters import read_meters

    if csv:
        refuse_overwriting(output.csv_files(csv), [*files, nmis], "Give --csv a folder of its own.")
    period = _instant("--start", start, options.timezone), _instant("--end", end, options.timezone)
    if period[0] and period[1] and period[0] >= period[1]:
        raise InputError("--end", "it is not later than --start", "Swap them.")
    given = {"tolerance_kva": tolerance_kva, "tolerance_share": tolerance_share, "grace_s": grace_s}
    changes = {name: value for name, value in given.items() if value is not None}
    with _records(central, envelopes) as (records, rules):
        rules = validate(rules.model_dump() | changes, type(rules), Path("gridfence audit"))
        meters = [each for file in files for each in read_meters(file, options)]
        found = run_audit(_named(meters, site), records, rules, read_nmis(nmis) if nmis else None, *period)
    summary = output.summarise(found, rules)
    if csv:
        output.write_csv(csv, summary)
    if as_json:
        print_json(summary)
    else:
        print(output.as_text(summary))
    if not found.passed:
        raise typer.Exit(EXIT_CHECK_FAILED)


@contextmanager
def _records(
    central: Path | None, envelopes: Path | None
) -> Iterator[tuple["Records", "ComplianceSettings"]]:
    from gridfence_central.audit import FileRecords, StoredRecords
    from gridfence_central.settings import ComplianceSettings, load_settings
    from gridfence_central.stored import snapshot
    from gridfence_shared.envelope_file import read_schedules

    if envelopes and not central:
        yield FileRecords(read_schedules(envelopes), envelopes.stem), ComplianceSettings()
    elif central and not envelopes:
        settings = load_settings(central)
        with snapshot(settings) as connection:
            yield StoredRecords(connection, datetime.now(UTC)), settings.compliance
    else:
        raise InputError(
            "gridfence audit", "it takes envelopes from one place", "Give --envelopes or --central."
        )


def _named(meters: list["Meter"], site: str | None) -> list["Meter"]:
    if site is None:
        return meters
    if len({meter.name for meter in meters}) > 1:
        raise InputError("--site", "the files hold several meters", "Pick one with --meter, or use --nmis.")
    return [replace(meter, name=site) for meter in meters]


def _instant(flag: str, text: str | None, zone: str | None) -> datetime | None:
    from gridfence_shared.meters.options import zone_named

    if text is None:
        return None
    try:
        instant = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(flag, f"{text!r} is not a time", "Write it like 2026-01-15T00:00+10:00.") from None
    if not 1970 < instant.year < 9000:
        raise InputError(flag, f"the year {instant.year} is out of range", "Correct it.")
    if instant.tzinfo is None and zone is None:
        raise InputError(
            flag, f"{text!r} has no offset from UTC", "Add one, as in +10:00, or give --timezone."
        )
    return (instant.replace(tzinfo=zone_named(zone)) if zone and not instant.tzinfo else instant).astimezone(
        UTC
    )
