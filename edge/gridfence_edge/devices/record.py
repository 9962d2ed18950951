"""What the gateway remembers of a device across restarts."""

import json
import logging
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridfence_edge.devices.interface import InverterAbilities
from gridfence_shared.files import refuse_later_format, write_text

log = logging.getLogger(__name__)

_Range = tuple[Annotated[float, Field(ge=-1e6, le=0)], Annotated[float, Field(ge=0, le=1e6)]]


class Memory(BaseModel):
    """Limits are shares of the rating."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    format: Literal[1] = 1
    serial_number: str = ""
    installer_limit: float | None = Field(None, ge=0, le=1)  # None until the device has been looked at.
    installer_fallback: float = Field(1.0, ge=0, le=1)
    parked_at: float | None = None  # The limit that a clean stop left behind.
    writes_left: float | None = None
    abilities: InverterAbilities | None = None
    follows_reactive: bool | None = None  # None until a command has been seen to be followed, or not to be.
    reactive_kvar: _Range = (0.0, 0.0)  # What it can be set to, by its own account.
    own_kvar: _Range = (0.0, 0.0)  # What it has been seen to take by itself.


class Record:
    def __init__(self, path: Path | None, read_only: bool = False) -> None:
        self.memory = _load(path) if path else Memory()
        self._path = None if read_only else path
        self._save_failed = False

    def update(self, **changes: object) -> None:
        """Note the changes, on disk if it can be done. Control must go on when it cannot."""
        memory = self.memory.model_copy(update=changes)
        if memory == self.memory and not self._save_failed:
            return
        self.memory = memory
        if self._path is None:
            return
        try:
            write_text(self._path, memory.model_dump_json(indent=2))
        except OSError as error:
            if not self._save_failed:
                log.warning("Cannot save %s: %s", self._path, error.strerror)
            self._save_failed = True
        else:
            self._save_failed = False


def _load(path: Path) -> Memory:
    try:
        stored = json.loads(path.read_bytes())
        refuse_later_format(path, stored, known=1)
        return Memory.model_validate(stored)
    except FileNotFoundError:
        pass
    except (OSError, UnicodeError, json.JSONDecodeError, ValidationError):
        log.warning("%s cannot be read, so the device is treated as new", path)
    return Memory()
