"""`gridfence enrol`: certificates for the broker, central and sites."""

import os
import sys
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, print_json
from gridfence_shared.errors import InputError

if TYPE_CHECKING:
    from gridfence_central.trust import Authority, Holder, Standing

app = typer.Typer(no_args_is_help=True, help="Issue, renew and revoke certificates for mutual TLS.")

_FOLDER = Path("authority")
_DAYS = 730

Folder = Annotated[Path, typer.Option("--dir", envvar="GRIDFENCE_CA_DIR", help="The authority's folder.")]
Days = Annotated[int, typer.Option(min=1, max=7300, help="How long each certificate lasts.")]
Request = Annotated[
    Path | None, typer.Option("--csr", help="Certify the key of this signing request, and make none.")
]
Sites = Annotated[list[str] | None, typer.Argument(metavar="[SITE]...", show_default=False)]
Centrals = Annotated[
    list[str] | None, typer.Option("--central", metavar="NAME", help="A central process. Repeatable.")
]
Expiring = Annotated[
    int | None,
    typer.Option(min=0, max=7300, metavar="DAYS", help="Every certificate that ends within this many days."),
]
_HOST = typer.Option("--host", help="A name or address of the broker. Repeatable; bundles use the first.")
_PORT = typer.Option(min=1, max=65535, help="The broker's port.")
_BROKER_DIR = typer.Option(help="Where the broker's bundle will be installed.")


@app.command()
def init(
    hosts: Annotated[list[str], _HOST],
    port: Annotated[int, _PORT] = 8883,
    broker_dir: Annotated[str, _BROKER_DIR] = "/etc/mosquitto/gridfence",
    days: Days = _DAYS,
    folder: Folder = _FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Create an authority, with bundles for the broker and for central."""
    from gridfence_central.trust import BrokerSettings, create_authority

    settings = BrokerSettings(tuple(hosts), port, broker_dir)
    _show(create_authority(folder, settings, datetime.now(UTC), days, _passphrase()), folder, as_json)


@app.command()
def site(
    names: Annotated[list[str], typer.Argument(metavar="SITE...", help="As central lists them.")],
    request: Request = None,
    days: Days = _DAYS,
    folder: Folder = _FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Write a bundle for each site, to copy to its gateway."""
    _change(folder, as_json, lambda authority: authority.enrol(_holders(names, None), days, request))


@app.command()
def central(
    name: str,
    request: Request = None,
    days: Days = _DAYS,
    folder: Folder = _FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Write a bundle for a further central process. Each process needs its own."""
    _change(folder, as_json, lambda authority: authority.enrol(_holders(None, [name]), days, request))


@app.command()
def broker(
    hosts: Annotated[list[str] | None, _HOST] = None,
    port: Annotated[int | None, _PORT] = None,
    broker_dir: Annotated[str | None, _BROKER_DIR] = None,
    days: Days = _DAYS,
    folder: Folder = _FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Write the broker's bundle again, with a new key, and new addresses if they are given."""
    _change(folder, as_json, lambda authority: [authority.move_broker(days, hosts or (), port, broker_dir)])


@app.command()
def renew(
    sites: Sites = None,
    centrals: Centrals = None,
    expiring: Expiring = None,
    days: Days = _DAYS,
    folder: Folder = _FOLDER,
    as_json: JsonFlag = False,
) -> None:
    """Issue new certificates for the same keys. The old ones last until their own end."""
    if not sites and not centrals and expiring is None:
        raise InputError("enrol renew", "nothing is named", "Give sites, --central NAME or --expiring DAYS.")

    def renew_due(authority: "Authority") -> list["Standing"]:
        due = [] if expiring is None else [s.holder for s in _ending(authority.standings(), expiring)]
        return authority.renew(list(dict.fromkeys(_holders(sites, centrals) + due)), days)

    _change(folder, as_json, renew_due)


@app.command()
def revoke(
    sites: Sites = None, centrals: Centrals = None, folder: Folder = _FOLDER, as_json: JsonFlag = False
) -> None:
    """Revoke every certificate of these sites or central processes."""
    if not sites and not centrals:
        raise InputError("enrol revoke", "nothing is named", "Give sites, or --central NAME.")
    _change(folder, as_json, lambda authority: authority.revoke(_holders(sites, centrals)))


@app.command("list")
def list_holders(expiring: Expiring = None, folder: Folder = _FOLDER, as_json: JsonFlag = False) -> None:
    """Show who is enrolled. With --expiring, exit with status 1 if any certificate is due."""
    from gridfence_central.trust import read_standings

    standings = read_standings(folder)
    shown = standings if expiring is None else _ending(standings, expiring)
    _show(shown, folder, as_json)
    if shown and expiring is not None:
        raise typer.Exit(EXIT_CHECK_FAILED)


def _change(folder: Path, as_json: bool, action: Callable[["Authority"], Sequence["Standing"]]) -> None:
    from gridfence_central.trust import open_authority

    with open_authority(folder, datetime.now(UTC), _passphrase()) as authority:
        changed = action(authority)
    _show(changed, folder, as_json)
    if authority.broker_changed:
        advice = f"This takes effect once you install {folder / 'broker'} and restart mosquitto."
        print(advice, file=sys.stderr)


def _holders(sites: list[str] | None, centrals: list[str] | None) -> list["Holder"]:
    from gridfence_central.trust import Holder, Role

    named = ((Role.SITE, sites), (Role.CENTRAL, centrals))
    return [Holder(role, name) for role, names in named for name in names or ()]


def _ending(standings: Sequence["Standing"], days: int) -> list["Standing"]:
    horizon = datetime.now(UTC) + timedelta(days=days)
    return [standing for standing in standings if standing.state(horizon) == "expired"]


def _passphrase() -> str | None:
    """From the environment alone, since other users can read a command line."""
    from gridfence_central.trust.authority import PASSPHRASE_VARIABLE

    return os.environ.get(PASSPHRASE_VARIABLE)


def _show(standings: Sequence["Standing"], folder: Path, as_json: bool) -> None:
    now = datetime.now(UTC)
    items = [
        {
            "role": standing.holder.role.value,
            "name": standing.holder.name,
            "state": standing.state(now),
            "expires": f"{standing.expires:%Y-%m-%dT%H:%M:%SZ}",
            "bundle": str(folder / standing.holder.bundle),
        }
        for standing in standings
    ]
    if as_json:
        print_json({"items": items})
    elif not items:
        print("No certificate is due.")
    else:
        rows = [[key.upper() for key in items[0]], *(list(item.values()) for item in items)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
