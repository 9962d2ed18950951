"""Users' text: decoding their files, and keeping what they wrote inert in terminals and spreadsheets."""

import codecs
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from gridfence_shared.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark is a prefix of this one.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_AS_WINDOWS = "gridfence.cp1252"


def read_bytes(path: Path, limit_bytes: int | None = None) -> bytes:
    """The file's content, or an `InputError` that says why it cannot be had."""
    try:
        with path.open("rb") as file:
            if limit_bytes is not None and path.stat().st_size > limit_bytes:
                raise InputError(path, f"the file is over the limit of {limit_bytes / 1e6:g} MB", "Split it.")
            return file.read(-1 if limit_bytes is None else path.stat().st_size or limit_bytes)
    except FileNotFoundError:
        raise InputError(path, "no such file", "Check the path.") from None
    except IsADirectoryError:
        raise InputError(path, "this is a folder", "Name a file.") from None
    except OSError as error:
        raise InputError(
            path, f"cannot be read ({error.strerror})", "Check the path and its rights."
        ) from None


def decode_text(data: bytes) -> str:
    """Text as Unix, Windows and spreadsheets save it, with plain newlines and no byte-order mark."""
    encoding = _wide_encoding(data)
    text = data.decode(encoding, "replace") if encoding else data.decode("utf-8", _AS_WINDOWS)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit_bytes: int | None = None) -> str:
    return decode_text(read_bytes(path, limit_bytes))


def spreadsheet_cell(text: str) -> str:
    """`text` as a CSV cell that no spreadsheet will run as a formula."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that it cannot drive a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """A table for a terminal, or nothing if it has no rows. Columns after the first few are figures."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{'<' if index < text_columns else '>'}{width}" for index, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in cells) if rows else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def iso_utc(instant: datetime) -> str:
    return f"{instant.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in every other byte of mostly Latin text.
    head = data[:512]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return None


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows wrote them, so a mixed file keeps every letter."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WINDOWS, _as_windows)
