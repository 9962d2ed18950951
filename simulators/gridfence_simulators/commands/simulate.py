"""`gridfence simulate`."""

import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridfence_shared.cli import JsonFlag, Overrides, print_json
from gridfence_shared.errors import InputError

if TYPE_CHECKING:
    from gridfence_simulators.devices import HomeSpec


def simulate(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="A home as TOML, or a register image as JSON. By default, one of each device.",
        ),
    ] = None,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Modbus has no passwords.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The TCP port, or 0 for a free one.")] = 5020,
    rtu: Annotated[bool, typer.Option("--rtu", help="Use RTU framing over TCP.")] = False,
    serial: Annotated[
        str | None,
        typer.Option(
            metavar="PORT", help="Serve this serial port in place of TCP. 'pty' makes a virtual one."
        ),
    ] = None,
    baudrate: Annotated[int, typer.Option(min=300, help="Of the serial port.")] = 9600,
    parity: Annotated[str, typer.Option(help="Of the serial port: N, E or O.")] = "N",
    stopbits: Annotated[int, typer.Option(min=1, max=2, help="Of the serial port.")] = 1,
    faults: Annotated[
        list[str] | None,
        typer.Option("--fault", metavar="DEVICE.FAULT[=VALUE]", help="Switch a fault on. Repeatable."),
    ] = None,
    speed: Annotated[
        float, typer.Option(min=0.01, max=3600, help="Simulated seconds in each real one.")
    ] = 1.0,
    duration_s: Annotated[
        float | None, typer.Option("--duration", min=0, help="Stop after this many simulated seconds.")
    ] = None,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Serve simulated meters, inverters and batteries on Modbus, for any controller.

    While it runs, type lines such as `sun=0.3`, `load_kw=2` or `inverter1.offline=true`.
    """
    from gridfence_simulators.devices import DeviceServer, Home, console

    home = Home(_spec(file, overrides or []))
    for fault in faults or ():
        console.apply_line(home, fault)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with DeviceServer() as server, suppress(KeyboardInterrupt):
        address: dict[str, object]
        if serial:
            where = server.serve_serial(
                home, None if serial == "pty" else serial, baudrate, parity.upper(), stopbits
            )
            address = {"serial": where}
        else:
            port = server.serve_tcp(home, host, port, "rtu" if rtu else "tcp")
            where, address = (
                f"{host}:{port}",
                {"host": host, "port": port, "framing": "rtu" if rtu else "tcp"},
            )
        units = {name: device.unit for name, device in home.devices.items()}
        if as_json:
            print_json(address | {"units": units})
        else:
            print(
                f"Serving on {where}: " + ", ".join(f"{name} is unit {unit}" for name, unit in units.items())
            )
        sys.stdout.flush()
        console.run(home, _typed_lines(), speed, math.inf if duration_s is None else duration_s)


def _spec(file: Path | None, overrides: list[str]) -> "HomeSpec":
    from gridfence_shared.config import load_toml
    from gridfence_simulators.devices import HomeSpec, ImageSpec

    if file is None:
        return load_toml(Path(__file__).parents[1] / "devices" / "default_home.toml", HomeSpec, overrides)
    if file.suffix.lower() == ".json":
        if overrides:
            raise InputError(
                file, "an image has no keys for --set", "List it as an [[image]] in a TOML file."
            )
        return HomeSpec(meter=None, image=(ImageSpec.model_construct(file=file),))
    return load_toml(file, HomeSpec, overrides)


def _typed_lines() -> Iterator[str]:
    """Standard input, unbuffered: a thread that blocks in `sys.stdin` can abort the program's exit."""
    if hasattr(signal, "SIGTTIN"):
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # In the background of a shell, go on without input.

    def lines() -> Iterator[str]:
        pending = b""
        with suppress(OSError):
            while chunk := os.read(0, 4096):
                *whole, pending = (pending + chunk).split(b"\n")
                yield from (line.decode(errors="replace") for line in whole)

    return lines()
