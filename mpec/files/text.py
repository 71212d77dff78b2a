"""Read a text file, or say why it cannot be read."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from mpec.errors import InputError, suggestion

MOST_BYTES = 500_000_000
GZIP = b"\x1f\x8b"
PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", GZIP, b"PAR1", b"<stata_dta>")


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not path.exists():
        others = [other.name for other in path.parent.glob("*")]
        remedy = suggestion(path.name, others) if others else "Check the path."
        raise InputError(f"{path} does not exist. {remedy}")


def read_bytes(path: Path) -> bytes:
    require_file(path)
    try:
        _require_small(path, path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path) -> str:
    return decoded(path, read_bytes(path))


def decoded(path: Path, content: bytes) -> str:
    """UTF-8, or UTF-16 with its mark. Other encodings cannot be told apart with certainty."""
    if content.startswith(GZIP):
        content = _unzipped(path, content)
    if content.startswith(PACKED):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV UTF-8.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
        bad = text.find("\0")
    except UnicodeDecodeError as error:
        text, bad = content.decode("latin-1"), error.start
    if bad >= 0:
        line = text.count("\n", 0, bad) + 1
        raise InputError(
            f"{path}, line {line}: the text is not UTF-8, and which encoding it is (GBK, "
            "Windows-1252 or another) cannot be told for certain. Save it as UTF-8."
        )
    return text


def _unzipped(path: Path, content: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            whole = file.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Fetch it again.") from None
    _require_small(path, len(whole))
    return whole


def _require_small(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB. Cut it down.")
