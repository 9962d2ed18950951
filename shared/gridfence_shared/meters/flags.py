"""`MeterOptions` as the flags of a command. Name each parameter as its option is named."""

from functools import partial
from typing import Annotated

import typer

_flag = partial(typer.Option, rich_help_panel="Where the meter file does not say", show_default=False)

Timezone = Annotated[str | None, _flag(metavar="ZONE", help="Such as Australia/Sydney, or +10:00.")]
Unit = Annotated[str | None, _flag(metavar="UNIT", help="W, kW, MW, Wh, kWh or MWh.")]
DateOrder = Annotated[str | None, _flag(metavar="ORDER", help="day-first, month-first or year-first.")]
Decimal = Annotated[str | None, _flag(metavar="MARK", help="point or comma.")]
Stamps = Annotated[
    str | None, _flag(metavar="EDGE", help="start or end: where a stamp lies in its interval.")
]
Cumulative = Annotated[bool | None, _flag(help="Whether values are running totals.")]
Positive = Annotated[str | None, _flag(metavar="WAY", help="import or export: the sign of a net column.")]
MeterName = Annotated[str | None, _flag(metavar="NAME", help="Read only this NMI or meter.")]
Column = Annotated[str | None, _flag(metavar="NAME", help="Read only this column or channel.")]
IntervalMinutes = Annotated[float | None, _flag(metavar="MINUTES", help="The interval to read onto.")]
