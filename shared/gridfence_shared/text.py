"""Users' text: decoding their files, and keeping what they wrote inert in spreadsheets."""

import codecs
from pathlib import Path

from gridfence_shared.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark is a prefix of this one.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_bytes: int | None = None) -> bytes:
    """The file's content, or an `InputError` that says why it cannot be had."""
    try:
        with path.open("rb") as file:
            if limit_bytes is not None and path.stat().st_size > limit_bytes:
                raise InputError(path, f"the file is over the limit of {limit_bytes / 1e6:g} MB", "Split it.")
            return file.read(-1 if limit_bytes is None else limit_bytes)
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
    try:
        text = data.decode(_wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit_bytes: int | None = None) -> str:
    return decode_text(read_bytes(path, limit_bytes))


def spreadsheet_cell(text: str) -> str:
    """`text` as a CSV cell that no spreadsheet will run as a formula."""
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text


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
