"""One reader for meter files and for tables of profiles, prices and voltages.

Names load on first use, so that settings and commands do not pay for numpy until they read a file.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridfence_shared.meters.meter import ChannelUse, Meter
    from gridfence_shared.meters.options import MeterOptions
    from gridfence_shared.meters.reader import read_meter, read_meters, read_table
    from gridfence_shared.meters.table import Gap, Table

__all__ = ["ChannelUse", "Gap", "Meter", "MeterOptions", "Table", "read_meter", "read_meters", "read_table"]

_HOMES = {
    "MeterOptions": "options",
    "ChannelUse": "meter",
    "Meter": "meter",
    "Gap": "table",
    "Table": "table",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'reader')}"), name)
