"""The state folder. Everything in it is held in memory too, so control goes on when it cannot be written."""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from gridfence_shared.files import refuse_later_format, write_text

log = logging.getLogger(__name__)

FORMAT = 1
_RETRY_S = 10.0
_LEAST_WASTE = 500  # Lines that a journal may hold beyond twice what it needs.


class Disk:
    """The two ways in which files are written. Each raises `OSError` when the disk is full."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def replace(self, name: str, text: str) -> None:
        write_text(self.folder / name, text)

    def append(self, name: str, text: str, durable: bool) -> None:
        with (self.folder / name).open("a", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            if durable:
                os.fsync(file.fileno())

    def read(self, name: str) -> bytes | None:
        """The file, if there is one. Drafts of it that a power cut left behind are cleared away."""
        for draft in self.folder.glob(f".{name}.*.part"):
            with suppress(OSError):
                draft.unlink()
        try:
            return (self.folder / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def set_aside(self, name: str, why: str) -> None:
        log.warning("%s is set aside as %s.damaged: %s", self.folder / name, name, why)
        with suppress(OSError):
            (self.folder / name).replace(self.folder / f"{name}.damaged")

    def check_format(self, name: str, record: object) -> None:
        refuse_later_format(self.folder / name, record, known=FORMAT)


class Journal:
    """A file of JSON lines that mirrors something in memory: appended to, and now and then rewritten whole.

    A power cut can tear only the last line, and reading skips it.
    """

    def __init__(self, disk: Disk, name: str, lines: Callable[[], Iterable[str]]) -> None:
        self._disk, self._name, self._lines = disk, name, lines
        self._length = self._needed = 0
        self._in_step = False  # The first write is a whole one, which also mends a torn line.
        self._retry_at_s = 0.0
        self.problem: str | None = None

    def records(self) -> Iterator[dict[str, Any]]:
        for line in (self._disk.read(self._name) or b"").splitlines():
            try:
                record = json.loads(line)
            except ValueError:
                log.warning("%s: a damaged line is skipped", self._name)
                continue
            self._disk.check_format(self._name, record)
            if isinstance(record, dict) and "format" not in record:
                yield record

    def add(self, line: str, now_s: float, *, durable: bool = False) -> None:
        """Note a change that has already been made in memory."""
        if self._in_step and self._length < 2 * self._needed + _LEAST_WASTE:
            self._length += 1
            self._write(lambda: self._disk.append(self._name, f"{line}\n", durable), now_s)
        elif self.problem is None:
            self._write(self._rewrite, now_s)

    def mend(self, now_s: float) -> None:
        """Catch up once there is room again."""
        if self.problem and now_s >= self._retry_at_s:
            self._write(self._rewrite, now_s)

    def _rewrite(self) -> None:
        lines = [json.dumps({"format": FORMAT}), *self._lines()]
        self._disk.replace(self._name, "\n".join(lines) + "\n")
        self._length = self._needed = len(lines)

    def _write(self, write: Callable[[], None], now_s: float) -> None:
        try:
            write()
        except OSError as error:
            self.problem, self._in_step, self._retry_at_s = (
                describe(self._name, error),
                False,
                now_s + _RETRY_S,
            )
        else:
            self.problem, self._in_step = None, True


def describe(name: str, error: OSError) -> str:
    return f"cannot write {name}: {error.strerror or error}"
