"""`gridfence demo`"""

from pathlib import Path
from typing import Annotated

import typer

from gridfence_shared.cli import EXIT_CHECK_FAILED, JsonFlag, Overrides, print_json

_EXIT_INTERRUPTED = 130
_WATCHABLE_SPEED = 300.0


def demo(
    study: Annotated[Path | None, typer.Option(help="A study file. By default, a synthetic street.")] = None,
    once: Annotated[bool, typer.Option("--once", help="End after the study's period.")] = False,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Use this MQTT broker, not the embedded one.")
    ] = None,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Let --broker name another machine.")
    ] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The dashboard's port. 0 takes a free one.")
    ] = 0,
    speed: Annotated[
        float | None,
        typer.Option(min=1, help="Simulated seconds a second in daylight: 300, or unlimited with --once."),
    ] = None,
    pv_kw: Annotated[float, typer.Option(min=0.1, max=1e4, help="PV at each site.")] = 13.0,
    battery_kw: Annotated[float, typer.Option(min=0, max=1e4, help="Battery power at each site.")] = 5.0,
    battery_kwh: Annotated[float, typer.Option(min=0, max=1e4, help="Battery capacity at each site.")] = 10.0,
    disobey: Annotated[
        list[str] | None, typer.Option(metavar="SITE", help="This site's PV inverter ignores its commands.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Chooses how sun and demand differ from forecast.")] = 0,
    cycle_s: Annotated[
        float | None,
        typer.Option(min=1, help="The gateways' longest control cycle. A shorter one takes longer to run."),
    ] = None,
    overrides: Overrides = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the whole system on loopback: broker, central, an edge in each home, devices and feeder."""
    import rich

    from gridfence_simulators.demo.broker import outside_broker
    from gridfence_simulators.demo.errors import StalledError
    from gridfence_simulators.demo.loop import Options
    from gridfence_simulators.demo.street import Equipment
    from gridfence_simulators.demo.terminal import run_demo

    mqtt = outside_broker(broker, allow_plaintext) if broker else None
    disobedient = [site.lower() for site in disobey or ()]
    equipment = Equipment(pv_kw, battery_kw, battery_kwh)
    options = Options(equipment, once, overrides or (), disobedient, port, seed, cycle_s)
    speed = speed or (None if once else _WATCHABLE_SPEED)
    try:
        summary, interrupted = run_demo(study, options, mqtt, speed)
    except StalledError as error:
        typer.echo(f"error: {error}.", err=True)
        raise typer.Exit(EXIT_CHECK_FAILED) from None
    if summary and as_json:
        print_json(summary.as_json())
    elif summary:
        rich.print(summary)
    if once and interrupted:
        raise typer.Exit(_EXIT_INTERRUPTED)
