"""`gridfence database`: looking after central's database."""

from pathlib import Path
from typing import Annotated

import typer

from gridfence_shared.cli import JsonFlag, print_json

app = typer.Typer(help="Back up, restore and upgrade central's database.", no_args_is_help=True)

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration of `gridfence central`.")]


@app.command()
def backup(
    config: Config,
    file: Annotated[Path, typer.Argument(help="The backup to write. It must not exist.")],
    as_json: JsonFlag = False,
) -> None:
    """Write a consistent copy of the database to one file. Central may keep running."""
    from gridfence_central.service import maintenance

    rows = maintenance.back_up(config, file)
    _report({"file": str(file), "rows": rows}, f"Wrote {_summary(rows)} to {file}.", as_json)


@app.command()
def restore(
    config: Config,
    file: Annotated[Path, typer.Argument(help="A file from `gridfence database backup`.")],
    as_json: JsonFlag = False,
) -> None:
    """Fill an empty database, of either kind, from a backup.

    Sites may hold schedules that are newer than the backup. Each feeder is therefore curtailed to its
    fallback export until those have run out, or until an operator lifts the curtailment.
    """
    from gridfence_central.service import maintenance

    rows, curtailed = maintenance.restore(config, file)
    text = f"Restored {_summary(rows)}."
    if curtailed:
        text += (
            f"\nCurtailed to fallback export: {', '.join(curtailed)}."
            " Start central, and lift each curtailment once its sites have acknowledged."
        )
    _report({"rows": rows, "curtailed": curtailed}, text, as_json)


@app.command()
def upgrade(config: Config, as_json: JsonFlag = False) -> None:
    """Bring the database to this release's schema. Stop central, and take a backup first."""
    from gridfence_central.service import maintenance

    before, after = maintenance.upgrade(config)
    text = (
        f"Schema {after} is current."
        if before == after
        else f"Upgraded from schema {before or 'none'} to {after}."
    )
    _report({"from": before, "to": after}, text, as_json)


@app.command()
def retire(
    config: Config,
    feeder: Annotated[str, typer.Argument(help="A feeder that is no longer in any configuration.")],
    as_json: JsonFlag = False,
) -> None:
    """Retire the sites of a feeder that has been removed or renamed. Their history is kept."""
    from gridfence_central.service import maintenance

    count = maintenance.retire(config, feeder)
    _report({"feeder": feeder, "sites": count}, f"Retired {count} sites.", as_json)


def _summary(rows: dict[str, int]) -> str:
    return f"{rows['sites']:,} sites and {rows['readings']:,} readings"


def _report(result: dict[str, object], text: str, as_json: bool) -> None:
    if as_json:
        print_json(result)
    else:
        print(text)
