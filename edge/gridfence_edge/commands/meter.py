"""`gridfence meter`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import JsonFlag, print_json
from gridfence_shared.meters.flags import with_meter_flags

if TYPE_CHECKING:
    from gridfence_shared.meters import MeterOptions


@with_meter_flags
def meter(
    options: "MeterOptions",
    file: Annotated[Path, typer.Argument(metavar="FILE", help="NEM12 or CSV, plain, zipped or gzipped.")],
    as_table: Annotated[
        bool,
        typer.Option("--table", help="Read it as a study does: a table of profiles, prices or voltages."),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Say how a meter file is read: its period, energy, channels and gaps."""
    from gridfence_shared.meters import read_meters, read_table, summary

    if as_table:
        result, as_text = summary.summarise_table(read_table(file, options)), summary.table_text
    else:
        result, as_text = summary.summarise_meters(read_meters(file, options)), summary.meters_text
    if as_json:
        print_json(result)
    else:
        print(as_text(result))
