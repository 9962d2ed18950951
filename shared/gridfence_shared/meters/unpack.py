"""From a file, plain or compressed, to its text, within a limit on size."""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath

from gridfence_shared.errors import InputError
from gridfence_shared.meters.source import Source
from gridfence_shared.text import decode_text, read_bytes

LIMIT_BYTES = 500_000_000

_MAX_DEPTH = 3
_MAX_MEMBERS = 20_000
_SMALL_BYTES = 10_000_000
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]+")
_MAX_STRAY_CODES = 3
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_SAVE_AS_CSV = "Save or download it as CSV."


def read_texts(source: Source) -> Iterator[tuple[Source, str]]:
    """The text of the file, or of each file within it."""
    data = read_bytes(source.path, LIMIT_BYTES)
    for member, content in _Unpacker(LIMIT_BYTES).files(source, data, depth=0):
        text = decode_text(content)
        if content.startswith(_OLD_WORKBOOK):
            raise member.fault("this is a spreadsheet workbook", _SAVE_AS_CSV)
        if len(_BINARY.findall(text, 0, 1000)) < _MAX_STRAY_CODES:
            yield member, text.replace("\0", " ")  # A power cut leaves these in a logger's file.
        elif member.member:
            source.note(f"{member.member!r} is not text, and was left out.")
        else:
            raise source.fault("this is not a text file", _SAVE_AS_CSV)


class _Unpacker:
    """Counts what every level of an archive expands to against one allowance."""

    def __init__(self, allowance_bytes: int) -> None:
        self._allowance_bytes = allowance_bytes

    def files(self, source: Source, data: bytes, depth: int) -> Iterator[tuple[Source, bytes]]:
        if not data.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")):
            yield source, data
            return
        if depth == _MAX_DEPTH:
            raise source.fault("archives are nested too deeply", "Unpack it first.")
        try:
            inner = self._unzip(source, data) if data.startswith(b"PK") else self._gunzip(source, data)
            for member, content in inner:
                yield from self.files(member, content, depth + 1)
        except InputError:
            raise
        except RuntimeError:
            raise source.fault("the archive is encrypted, or oddly compressed", "Unpack it first.") from None
        except _DAMAGE as error:
            raise source.fault(f"the archive is damaged ({error})", "Download it again.") from None

    def _gunzip(self, source: Source, data: bytes) -> Iterator[tuple[Source, bytes]]:
        # The size that gzip declares wraps at 4 GB and can lie, so measure without keeping anything.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            content = file.read(_SMALL_BYTES)
            self._spend(source, len(content))
            while chunk := file.read(1 << 20):
                self._spend(source, len(chunk))
        yield source, content if len(content) < _SMALL_BYTES else gzip.decompress(data)

    def _unzip(self, source: Source, data: bytes) -> Iterator[tuple[Source, bytes]]:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if _WORKBOOK_PARTS & set(archive.namelist()):
                raise source.fault("this is a spreadsheet workbook", _SAVE_AS_CSV)
            entries = sorted(filter(_is_content, archive.infolist()), key=lambda entry: entry.filename)
            if len(entries) > _MAX_MEMBERS:
                raise source.fault(f"the archive is over the limit of {_MAX_MEMBERS:,} files", "Split it.")
            self._spend(source, sum(entry.file_size for entry in entries))
            for entry in entries:
                with archive.open(entry) as file:
                    yield replace(source, member=entry.filename), file.read(entry.file_size + 1)

    def _spend(self, source: Source, size_bytes: int) -> None:
        self._allowance_bytes -= size_bytes
        if self._allowance_bytes < 0:
            raise source.fault(f"it expands to over the limit of {LIMIT_BYTES / 1e6:g} MB", "Split it.")


def _is_content(entry: zipfile.ZipInfo) -> bool:
    parts = PurePosixPath(entry.filename).parts
    return not entry.is_dir() and not any(part.startswith((".", "__MACOSX")) for part in parts)
