"""A register image, captured from a real device and served as it was."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from gridfence_edge.devices.interface import Table
from gridfence_edge.devices.settings import Lower
from gridfence_shared.config import validate
from gridfence_shared.errors import InputError
from gridfence_shared.text import read_text
from gridfence_simulators.devices.face import ILLEGAL_ADDRESS, Face, Refusal
from gridfence_simulators.devices.faults import Faults

_MAX_BYTES = 5_000_000
_MEND = 'An image is {"table": "holding", "base": 40000, "registers": [21365, 28243, ...]}.'


class Image(BaseModel):
    """Other keys, such as a list of models or of expected values, are passed over."""

    table: Annotated[Table, Lower] = "holding"
    base: int = Field(ge=0, le=65535)
    registers: list[Annotated[int, Field(ge=0, le=65535)]] = Field(min_length=1)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.base + len(self.registers) > 65536:
            raise ValueError("the registers run past address 65535")
        return self


class ImageFace(Face):
    """Writes are kept and read back, and change nothing else."""

    def __init__(self, path: Path) -> None:
        try:
            content = json.loads(read_text(path, _MAX_BYTES))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(path, f"not valid JSON: {error}", _MEND) from None
        if not isinstance(content, dict):
            raise InputError(path, "not a register image", _MEND)
        self._image = validate(content, Image, path)

    def read(self, table: Table, address: int, count: int, faults: Faults) -> list[int]:
        return self._image.registers[self._span(table, address, count)]

    def write(self, address: int, words: Sequence[int], faults: Faults) -> None:
        self._image.registers[self._span("holding", address, len(words))] = words

    def _span(self, table: Table, address: int, count: int) -> slice:
        start = address - self._image.base
        if table != self._image.table or start < 0 or start + count > len(self._image.registers):
            raise Refusal(ILLEGAL_ADDRESS)
        return slice(start, start + count)
