"""`gridfence token`: who may use central's API and dashboard."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridfence_shared.cli import JsonFlag, print_json

if TYPE_CHECKING:
    from gridfence_central.store import Store

app = typer.Typer(help="Create, list and revoke tokens for the API and the dashboard.", no_args_is_help=True)

Config = Annotated[Path, typer.Argument(help="Central's configuration file.")]
Name = Annotated[str, typer.Argument(help="Who holds the token, as the audit record will name them.")]


@app.command()
def create(
    config: Config,
    name: Name,
    role: Annotated[
        Literal["viewer", "operator"], typer.Option(help="An operator can also curtail.")
    ] = "viewer",
    days: Annotated[int | None, typer.Option(min=1, max=36_500, help="Expire after this many days.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Create a token and print it. Only its hash is kept."""
    from gridfence_central.web.tokens import TokenRole, create_token

    now = datetime.now(UTC)
    expires_at = now + timedelta(days=days) if days else None
    with _store(config) as store:
        token = create_token(store, name, TokenRole(role), now, expires_at)
    if as_json:
        print_json({"name": name, "role": role, "expires_at": _stamp(expires_at), "token": token})
    else:
        print(f"The {role} token of {name}. Keep it now, since it cannot be shown again:", file=sys.stderr)
        print(token)


@app.command("list")
def list_tokens(config: Config, as_json: JsonFlag = False) -> None:
    """List the tokens that are in force."""
    from gridfence_central.web.tokens import holders

    with _store(config) as store, store.read() as connection:
        found = holders(connection, datetime.now(UTC))
    rows = [
        {
            "name": h.name,
            "role": h.role,
            "created_at": _stamp(h.created_at),
            "expires_at": _stamp(h.expires_at),
        }
        for h in found
    ]
    if as_json:
        print_json({"items": rows})
    elif not rows:
        print("No tokens are in force. Make one with `gridfence token create`.")
    else:
        print(f"{'ROLE':10}{'CREATED':22}{'EXPIRES':22}NAME")
        for row in rows:
            print(f"{row['role']:10}{row['created_at']:22}{row['expires_at'] or 'never':22}{row['name']}")


@app.command()
def revoke(config: Config, name: Name) -> None:
    """Revoke a token. A running central refuses it from the next request."""
    from gridfence_central.web.tokens import revoke_token

    with _store(config) as store:
        revoke_token(store, name, datetime.now(UTC))
    print(f"Revoked the token of {name}.")


@contextmanager
def _store(config: Path) -> Iterator["Store"]:
    from gridfence_central.settings import load_settings
    from gridfence_central.store import open_store

    with open_store(load_settings(config).database) as store, store.explaining_faults():
        yield store


def _stamp(instant: datetime | None) -> str | None:
    return None if instant is None else f"{instant:%Y-%m-%dT%H:%M:%SZ}"
