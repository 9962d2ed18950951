"""Modbus TCP, RTU and RTU over TCP, through pymodbus. No other driver module touches a socket."""

import logging
import math
import struct
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from gridfence_edge.devices.interface import DeviceError, Table, refusal
from gridfence_edge.devices.settings import DeviceSettings
from gridfence_shared.clock import Clock

_RECONNECT_AFTER_S = 0.5
_SILENCES_BEFORE_RECONNECTING = 3


class ModbusLink:
    """One socket or serial port. All of its units share it, since some devices take only one client."""

    def __init__(self, settings: DeviceSettings, clock: Clock) -> None:
        logging.getLogger("pymodbus").setLevel(
            logging.CRITICAL
        )  # It would repeat each failure that we report.
        self._settings = settings
        self._clock = clock
        self._client = _client(settings)
        self._is_rtu = settings.serial is not None or settings.framing == "rtu"
        self._connect_at_s = -math.inf
        self._ready_at_s = -math.inf
        self._quiet_until_s: dict[int, float] = {}
        self._silences = 0
        self._lock = threading.Lock()
        self._last_reply_s = -math.inf  # In real time, as the gap between requests is.

    def read(self, unit: int, table: Table, address: int, count: int) -> Sequence[int]:
        read = self._client.read_input_registers if table == "input" else self._client.read_holding_registers
        words = self._exchange(unit, partial(read, address, count=count, device_id=unit)).registers
        if len(words) != count:
            self._distrust(unit)
            raise DeviceError("garbled", f"asked for {count} words at {address} and got {len(words)}")
        return words

    def write(self, unit: int, address: int, words: Sequence[int], function: int) -> None:
        if function == 6:
            self._exchange(unit, partial(self._client.write_register, address, words[0], device_id=unit))
        else:
            self._exchange(unit, partial(self._client.write_registers, address, list(words), device_id=unit))

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _exchange(self, unit: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        with self._lock:
            return self._exchange_alone(unit, request)

    def _exchange_alone(self, unit: int, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if self._clock.monotonic_s() < self._quiet_until_s.get(unit, -math.inf):
            raise DeviceError("unreachable", "waiting for a late reply to pass")
        was_open = self._client.connected
        self._connect()
        if (wait_s := self._last_reply_s + (self._settings.gap_s or 0) - time.monotonic()) > 0:
            time.sleep(wait_s)
        try:
            reply = request()
        except (ConnectionException, OSError):
            self.close()
            if was_open:  # Devices close idle sockets, which shows only at the next request.
                return self._exchange_alone(unit, request)
            raise DeviceError(
                "unreachable", "the device closed the connection. It may have another client"
            ) from None
        except (ModbusException, struct.error, IndexError, ValueError):
            self._distrust(unit)
            raise DeviceError(
                "unreachable", f"no valid reply within {self._settings.timeout_s:g} s"
            ) from None
        finally:
            self._last_reply_s = time.monotonic()
        self._silences = 0
        if reply.isError():
            raise refusal(reply.exception_code)
        return reply

    def _connect(self) -> None:
        if not self._client.connected:
            # The pause spares the link's other units from each waiting for the same dead host.
            paused = self._clock.monotonic_s() < self._connect_at_s
            if paused or not self._open():
                if not paused:
                    self._connect_at_s = self._clock.monotonic_s() + _RECONNECT_AFTER_S
                raise DeviceError(
                    "unreachable",
                    f"cannot {'open' if self._settings.serial else 'connect to'} {self._settings.link}",
                )
            self._ready_at_s = self._clock.monotonic_s() + self._settings.connect_wait_s
        if self._clock.monotonic_s() < self._ready_at_s:
            raise DeviceError("starting", "waiting after connecting")

    def _open(self) -> bool:
        try:
            return bool(self._client.connect())
        except UnicodeError:  # A host name that cannot be encoded, such as one with an empty label.
            return False

    def _distrust(self, unit: int) -> None:
        """After a timeout, keep the late reply from passing as the answer to the next request.

        TCP framing numbers its replies, so the socket can stay: some dongles are deaf after each connect.
        RTU framing does not, so the unit is left alone for another timeout, and the input is thrown away.
        """
        self._silences += 1
        if self._is_rtu:
            self._quiet_until_s[unit] = self._clock.monotonic_s() + self._settings.timeout_s
        if self._settings.serial is None and (
            self._is_rtu or self._silences >= _SILENCES_BEFORE_RECONNECTING
        ):
            self._silences = 0
            self.close()


def _client(settings: DeviceSettings) -> ModbusTcpClient | ModbusSerialClient:
    if settings.serial:
        return ModbusSerialClient(
            settings.serial,
            baudrate=settings.baudrate,
            parity=settings.parity,
            stopbits=settings.stopbits,
            timeout=settings.timeout_s,
            retries=0,
        )
    framer = FramerType.RTU if settings.framing == "rtu" else FramerType.SOCKET
    return ModbusTcpClient(
        settings.host or "", port=settings.port, framer=framer, timeout=settings.timeout_s, retries=0
    )
