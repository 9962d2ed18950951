"""One client's conversation with a home: frames in, frames out, and the faults of the wire.

pymodbus does the framing. Its server cannot split a reply or drop one client, so this stands in for it.
"""

import asyncio
import math
import struct
import time
from collections.abc import Callable
from typing import Literal

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from gridfence_simulators.devices.device import Device, HangUp, Silence
from gridfence_simulators.devices.face import ILLEGAL_FUNCTION, ILLEGAL_VALUE, Refusal
from gridfence_simulators.devices.home import Home

Framing = Literal["tcp", "rtu"]

_REQUEST = struct.Struct(">BHH")
_MAX_FRAME_BYTES = 300
_RTU_FRAME_GAP_S = 0.25  # After this much silence, half a frame is rubbish.
_SPLIT_PAUSE_S = 0.02


class Session:
    def __init__(
        self,
        home: Home,
        framing: Framing,
        send: Callable[[bytes], object],
        hang_up: Callable[[], object],
        is_bus: bool = False,
    ) -> None:
        self._home, self._send, self._hang_up = home, send, hang_up
        self._is_rtu = framing == "rtu"
        self._is_bus = is_bus  # Where there is no gateway to answer for a unit that is not there.
        self._framer = (FramerRTU if self._is_rtu else FramerSocket)(DecodePDU(is_server=True))
        self._buffer = b""
        self._opened_s = -math.inf if is_bus else home.time_s
        self._received_s = -math.inf
        self._requested_s: dict[int, float] = {}

    def receive(self, data: bytes) -> None:
        now_s = time.monotonic()
        if len(self._buffer) > _MAX_FRAME_BYTES or (
            self._is_rtu and now_s - self._received_s > _RTU_FRAME_GAP_S
        ):
            self._buffer = b""
        self._buffer += data
        self._received_s = now_s
        while self._buffer:
            used, unit, transaction, request = self._framer.decode(self._buffer)
            if not used:
                return
            self._buffer = self._buffer[used:]
            if request:
                self._answer(unit, transaction, request)

    def _answer(self, unit: int, transaction: int, request: bytes) -> None:
        device = None
        try:
            device = self._home.route(unit, int.from_bytes(request[1:3]))
            self._check_timing(device)
            reply = _execute(device, request)
        except Refusal as refusal:
            if device is None and self._is_bus:
                return
            reply = bytes((request[0] | 0x80, refusal.code))
        except Silence:
            return
        except HangUp:
            self._hang_up()
            return
        if device is None:
            self._send(self._framer.encode(reply, unit, transaction))
        else:
            self._deliver(device, unit, transaction, reply)

    def _check_timing(self, device: Device) -> None:
        faults = device.faults
        previous_s = self._requested_s.get(device.unit, -math.inf)
        self._requested_s[device.unit] = self._received_s
        if self._home.time_s - self._opened_s < faults.deaf_after_connect_s:
            raise Silence
        if self._received_s - previous_s < faults.min_gap_s:
            if faults.reboots_when_hurried:
                device.reboot()
            raise Silence

    def _deliver(self, device: Device, unit: int, transaction: int, reply: bytes) -> None:
        faults = device.faults
        garbled = device.happens(faults.garbled)
        if garbled and not self._is_rtu:  # TCP has no checksum to spoil, so the reply loses its last word.
            is_read = reply[0] in (3, 4)
            reply = bytes((reply[0], reply[1] - 2)) + reply[2:-2] if is_read else reply[:-2] or reply[:1]
        frame = self._framer.encode(reply, unit, transaction)
        if garbled and self._is_rtu:
            frame = frame[:-1] + bytes((frame[-1] ^ 0xFF,))
        if not (faults.delay_s or faults.split_frames):
            self._send(frame)
            return
        cut = len(frame) // 2 if faults.split_frames else len(frame)
        loop = asyncio.get_running_loop()
        loop.call_later(faults.delay_s, self._send, frame[:cut])
        if faults.split_frames:
            loop.call_later(faults.delay_s + _SPLIT_PAUSE_S, self._send, frame[cut:])


def _execute(device: Device, request: bytes) -> bytes:
    if request[0] not in (3, 4, 6, 16):
        raise Refusal(ILLEGAL_FUNCTION)
    if len(request) < _REQUEST.size:
        raise Refusal(ILLEGAL_VALUE)
    function, address, number = _REQUEST.unpack_from(request)
    if function in (3, 4):
        words = device.read("holding" if function == 3 else "input", address, number)
        return struct.pack(f">BB{number}H", function, 2 * number, *words)
    if function == 6:
        device.write(address, [number], function)
    elif number and len(request) == 6 + 2 * number:
        device.write(address, struct.unpack_from(f">{number}H", request, 6), function)
    else:
        raise Refusal(ILLEGAL_VALUE)
    return request[: _REQUEST.size]
