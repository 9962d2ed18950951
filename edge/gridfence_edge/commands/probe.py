"""`gridfence probe`."""

import logging
import re
import time
from pathlib import Path
from typing import Annotated

import typer

from gridfence_shared.cli import JsonFlag, print_json


def probe(
    host: Annotated[
        str, typer.Argument(metavar="HOST", help="A host, HOST:PORT, or a serial port such as /dev/ttyUSB0.")
    ],
    port: Annotated[int, typer.Option(help="The TCP port.")] = 502,
    unit: Annotated[int, typer.Option(help="The Modbus unit.")] = 1,
    profile: Annotated[str, typer.Option(help="sunspec, a shipped profile, or a .toml file.")] = "sunspec",
    framing: Annotated[str, typer.Option(help="tcp, or rtu for a transparent serial gateway.")] = "tcp",
    baudrate: Annotated[int, typer.Option(help="Of a serial port.")] = 9600,
    parity: Annotated[str, typer.Option(help="Of a serial port: N, E or O.")] = "N",
    stopbits: Annotated[int, typer.Option(help="Of a serial port.")] = 1,
    base_address: Annotated[
        int | None, typer.Option(help="Where the SunSpec marker is, if not at 40000, 0 or 50000.")
    ] = None,
    timeout_s: Annotated[float, typer.Option("--timeout", help="Seconds to wait for each reply.")] = 1.0,
    gap_s: Annotated[float | None, typer.Option("--gap", help="Seconds between requests.")] = None,
    connect_wait_s: Annotated[
        float, typer.Option("--connect-wait", help="Seconds to wait after connecting.")
    ] = 0.0,
    max_words: Annotated[int | None, typer.Option(help="The longest read that the device takes.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Say what a device is and can do, and print a site file to start from. Never writes to the device."""
    from gridfence_edge.devices import DeviceSettings, probe_report
    from gridfence_edge.devices.probe import probe as probe_device
    from gridfence_edge.devices.profile import load_profile
    from gridfence_edge.devices.site import link_settings
    from gridfence_edge.devices.transport import ModbusLink
    from gridfence_shared.clock import SystemClock
    from gridfence_shared.config import validate

    if re.match(r"[/.]|COM\d+$", host, re.IGNORECASE):
        address: dict[str, object] = {
            "serial": host,
            "baudrate": baudrate,
            "parity": parity,
            "stopbits": stopbits,
        }
    else:
        with_port = re.fullmatch(r"([^:]+):(\d+)", host)
        address = {
            "host": with_port[1] if with_port else host,
            "port": with_port[2] if with_port else port,
            "framing": framing,
        }
    manner = {
        "timeout_s": timeout_s,
        "gap_s": gap_s,
        "connect_wait_s": connect_wait_s,
        "max_words": max_words,
    }
    table = address | manner | {"unit": unit, "profile": profile, "base_address": base_address}
    settings = validate(table, DeviceSettings, Path("options"))

    logging.getLogger("gridfence_edge.devices").setLevel(logging.ERROR)  # The report says it all.
    clock = SystemClock()
    link = ModbusLink(link_settings([settings], [load_profile(settings.profile)]), clock)
    findings = probe_device(settings, link, clock, time.sleep)
    if as_json:
        print_json(probe_report.as_json(findings))
    else:
        print(probe_report.as_text(findings), end="")
