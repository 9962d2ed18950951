"""Finding the chain of models on a device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

MARKER = (0x5375, 0x6E53)  # "SunS"
BASE_ADDRESSES = (40000, 0, 50000)
END_OF_MODELS = 0xFFFF
_MAX_MODELS = 100

# Takes an address and a count. Gives None where the device says that it has no such registers.
ReadWords = Callable[[int, int], Sequence[int] | None]


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    address: int  # Of the ID register.
    length: int  # As the device states it, which is not always as the definition does.


def discover(read: ReadWords, bases: Sequence[int] = BASE_ADDRESSES) -> list[Model] | None:
    """The device's models in order, or None if no base address holds the SunSpec marker."""
    for base in bases:
        if tuple(read(base, 2) or ()) == MARKER:
            return _walk(read, base + 2)
    return None


def _walk(read: ReadWords, address: int) -> list[Model]:
    models: list[Model] = []
    while len(models) < _MAX_MODELS and address < 0xFFFF:
        # Some devices end the chain with zeros or with an illegal address, in place of the end marker.
        model_id, length = read(address, 2) or (END_OF_MODELS, 0)
        if model_id in (0, END_OF_MODELS) or address + 2 + length > 0x10000:
            break
        models.append(Model(model_id, address, length))
        address += 2 + length
    return models
