"""Unpack a compressed file, without ever holding more than the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from mpec.errors import InputError, listing
from mpec.files.reading import limits

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
STREAMS: dict[bytes, Any] = {GZIP: gzip, rb"BZh[1-9]1AY&SY": bz2, b"\xfd7zXZ\0": lzma}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# zipfile raises RuntimeError for a password, and for a method that it lacks.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpacked(path: Path, content: bytes) -> bytes:
    """The one file that `content` holds. A workbook is an archive too, and stays whole."""
    try:
        for signature, library in STREAMS.items():
            if re.match(signature, content):
                with library.open(io.BytesIO(content)) as file:
                    content = file.read(limits.MOST_BYTES + 1)
                _require_small(path, len(content))
        return _only_member(path, content) if content.startswith(ZIP) else content
    except DAMAGE as error:
        raise InputError(
            f"{path} is compressed, and is damaged or locked ({error}). Fetch or save it again."
        ) from None


def _only_member(path: Path, content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_small(path, sum(member.file_size for member in archive.infolist()))
        if WORKBOOK_PARTS & set(archive.namelist()):
            return content
        names = [
            name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)
        ]
        if len(names) != 1:
            raise InputError(
                f"{path} is an archive of {len(names)} files ({listing(names, 4)}). Unpack it, "
                "and name the one that holds the table."
            )
        inner = archive.read(names[0])
    if inner.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(inner)) as workbook:
            _require_small(path, sum(member.file_size for member in workbook.infolist()))
    return inner


def _require_small(path: Path, size: int) -> None:
    limits.require_few_bytes(path, size, state=" once unpacked")
