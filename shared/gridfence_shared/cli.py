"""The `gridfence` command. Packages add subcommands through the `gridfence.commands` entry points."""

import json
import logging
import os
import sys
from collections.abc import Sequence
from importlib.metadata import distribution
from typing import Annotated, NoReturn

import typer

from gridfence_shared.errors import InputError

EXIT_CHECK_FAILED = 1
EXIT_BAD_INPUT = 2

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON value.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key of the file. Repeatable."),
]


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    _configure_logging()
    try:
        _application(arguments[0] if arguments else "")(arguments, prog_name="gridfence")
    except InputError as error:
        _refuse(str(error))
    except ModuleNotFoundError as error:
        _refuse(f"this command needs {error.name}, which is not installed. Use a full install of Gridfence.")
    except OSError as error:
        if error.filename is None:
            raise
        _refuse(f"{error.filename}: {error.strerror}. Check the path and its rights.")


def _application(wanted: str) -> typer.Typer:
    """The command tree, holding only the `wanted` subcommand if there is one of that name."""
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )
    application.callback()(_root)
    entries = distribution("gridfence").entry_points.select(group="gridfence.commands")
    for entry in entries.select(name=wanted) or entries:
        command = entry.load()
        if isinstance(command, typer.Typer):
            application.add_typer(command, name=entry.name)
        else:
            application.command(entry.name)(command)
    return application


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gridfence {distribution('gridfence').version}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Dynamic operating envelopes, from the feeder model to the inverter."""


def _configure_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z")
    level = logging.getLevelNamesMapping().get(os.environ.get("GRIDFENCE_LOG", "").upper(), logging.INFO)
    for package in ("shared", "central", "edge", "simulators"):
        logging.getLogger(f"gridfence_{package}").setLevel(level)


def _refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(EXIT_BAD_INPUT)
