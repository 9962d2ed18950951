"""`MeterOptions` as the flags of a command."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

_FLAGS: dict[str, tuple[type, str | None, str]] = {
    "timezone": (str, "ZONE", "Such as Australia/Sydney, or +10:00."),
    "unit": (str, "UNIT", "W, kW, MW, Wh, kWh or MWh."),
    "date_order": (str, "ORDER", "day-first, month-first or year-first."),
    "decimal": (str, "MARK", "point or comma."),
    "stamps": (str, "EDGE", "start or end: where a stamp lies in its interval."),
    "cumulative": (bool, None, "Whether values are running totals."),
    "positive": (str, "WAY", "import or export: the sign of a net column."),
    "meter": (str, "NAME", "Read only this NMI or meter."),
    "column": (str, "NAME", "Read only this column or channel."),
    "interval_minutes": (float, "MINUTES", "The interval to read onto."),
}
_PANEL = "Where the meter file does not say"


def with_meter_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each option, which it receives together as its parameter `options`."""

    @wraps(command)
    def with_options(**arguments: Any) -> None:
        from gridfence_shared.meters.options import options_from_flags

        options = options_from_flags({name: arguments.pop(name) for name in _FLAGS})
        command(options=options, **arguments)

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "options"]
    parameters = [*own, *(_parameter(name, *details) for name, details in _FLAGS.items())]
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options


def _parameter(name: str, kind: type, metavar: str | None, text: str) -> inspect.Parameter:
    flag = typer.Option(metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False)
    annotation: Any = Annotated[kind | None, flag]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
