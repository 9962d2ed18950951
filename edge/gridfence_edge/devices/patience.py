"""Waiting for a device, for the commands that a person runs. The control loop never waits."""

from collections.abc import Callable
from typing import TypeVar

from gridfence_edge.devices.interface import DeviceError

T = TypeVar("T")
Wait = Callable[[float], None]

_STARTING_PAUSE_S = 0.1


def patiently(use: Callable[[], T], wait: Wait, tries: int, pause_s: float) -> T:
    """The first result of `use`. A device that is still starting does not use up any tries."""
    while True:
        try:
            return use()
        except DeviceError as error:
            starting = error.condition == "starting"
            tries -= not starting
            if tries <= 0:
                raise
            wait(_STARTING_PAUSE_S if starting else pause_s)
