"""The drivers' transport with no socket, for runs in simulated time."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from gridfence_edge.devices.interface import DeviceError, Table, refusal
from gridfence_simulators.devices.device import Device, HangUp, Silence
from gridfence_simulators.devices.face import Refusal

T = TypeVar("T")


class MemoryLink:
    """It never waits: a delay beyond the timeout is a timeout. Faults of sockets and framing do not arise."""

    def __init__(self, route: Callable[[int, int], Device], timeout_s: float) -> None:
        self._route = route
        self._timeout_s = timeout_s

    def read(self, unit: int, table: Table, address: int, count: int) -> Sequence[int]:
        return self._exchange(unit, address, lambda device: device.read(table, address, count))

    def write(self, unit: int, address: int, words: Sequence[int], function: int) -> None:
        self._exchange(unit, address, lambda device: device.write(address, words, function))

    def close(self) -> None:
        """There is nothing to close."""

    def _exchange(self, unit: int, address: int, request: Callable[[Device], T]) -> T:
        try:
            device = self._route(unit, address)
            reply = request(device)
            if device.faults.delay_s > self._timeout_s:
                raise Silence
        except Refusal as refused:
            raise refusal(refused.code) from None
        except Silence:
            raise DeviceError("unreachable", f"no valid reply within {self._timeout_s:g} s") from None
        except HangUp:
            raise DeviceError("unreachable", "the device closed the connection") from None
        if device.happens(device.faults.garbled):
            raise DeviceError("garbled", "the reply makes no sense")
        return reply
