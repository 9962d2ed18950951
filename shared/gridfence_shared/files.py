"""Writing files so that each is either complete or absent, even across a power cut."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from gridfence_shared.errors import InputError


@contextmanager
def atomic_write(path: Path, mode: int = 0o666) -> Iterator[TextIO]:
    """Open a UTF-8 file that replaces `path` only if the block ends without an error."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    with atomic_write(path, mode) as file:
        file.write(text)


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path | None], mend: str) -> None:
    """Refuse to write a result over a file that it was made from."""
    sources = [each for each in inputs if each is not None and each.exists()]
    for output in outputs:
        if output.exists() and any(map(output.samefile, sources)):
            raise InputError(output, "the output cannot replace this: the command reads it", mend)


def refuse_as_report(path: Path | None) -> None:
    """A report may replace an older page, but no other kind of file."""
    if path is not None and path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            path, "--report cannot replace this: it is not a page", "Name a file such as report.html."
        )


def refuse_later_format(path: Path, record: object, known: int) -> None:
    """Refuse a newer release's file, which this one would otherwise overwrite."""
    version = record.get("format") if isinstance(record, dict) else None
    if isinstance(version, int) and version > known:
        cause = f"it has format {version}, and this release reads format {known}"
        raise InputError(path, cause, "Upgrade Gridfence, or move the file away.")


def _sync_folder(folder: Path) -> None:
    """A rename is durable only once its folder is."""
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
