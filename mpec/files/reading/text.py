"""From a path to text: read a file, unpack it and decode it, or say why that cannot be done.

Each limit on size is checked before the memory that it guards is taken.

An encoding is taken unasked only if no likely rival reads as well. Statistical detectors need
running prose, and misname a table with a few place names in it. So charset-normalizer only
proposes encodings for the user to choose from.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpec.errors import InputError, listing, suggestion

# A table takes several times its size in memory. A result's costs among 5,700 places, the most
# that the cities model can have, take over 1 GB.
MOST_BYTES = 1_500_000_000
MOST_RUN_BYTES = 20_000_000
MOST_CELLS = 100_000_000
# A sheet's cells pass through Python one by one.
MOST_SHEET_CELLS = 10_000_000

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
STREAMS: dict[bytes, Any] = {GZIP: gzip, rb"BZh[1-9]1AY&SY": bz2, b"\xfd7zXZ\0": lzma}
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# zipfile raises RuntimeError for a password, and for a method that it lacks.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CHINESE, WESTERN = "gb18030", "cp1252"
WESTERN_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûüœß"
# An accent or two in a Latin word, a word such as à, or a sign that stands clear of letters.
WESTERN_TEXT = re.compile(
    f"(?i)(?<=[a-z])[{WESTERN_LETTERS}]{{1,2}}|[{WESTERN_LETTERS}]{{1,2}}(?=[a-z])|\\b[àèé]\\b"
    "|[’\xa0]|(?<![^\\0-\x7f])[–—°²ºª”»…®™](?![a-z\x80-\uffff])"
    "|(?<![a-z\x80-\uffff])[“‘«€£§©±×µ]"
)
# Other Latin code pages put these languages' letters where Windows-1252 has its own.
RIVALS = {
    "cp1250": ("áčďéěíňóřšťúůýžäĺľôŕ", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1257": ("āčēģīķļņšūž", "ąčęėįšųūž"),
}
# How much of a file its encoding is judged by.
SAMPLE_BYTES = 200_000


def require_few_bytes(path: Path, size: int, most: int | None = None, state: str = "") -> None:
    """Refuse a file of more than `most` bytes. `state` follows the limit in the message."""
    if size > (most := most or MOST_BYTES):
        raise InputError(f"{path} is over the limit of {most // 10**6} MB{state}. Cut it down.")


def require_few_cells(path: Path, rows: int, columns: int, most: int | None = None) -> None:
    """Refuse a table that spans more than `most` cells."""
    if rows * columns > (most := most or MOST_CELLS):
        raise InputError(
            f"{path} spans {rows:,} rows and {columns:,} columns, over the limit of {most:,} "
            "cells. Cut it down, and remove any stray cell far from the table."
        )


def require_file(path: Path) -> None:
    """Refuse a path that is no file, and suggest a near name."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not path.exists():
        others = sorted(other.name for other in path.parent.glob("*"))
        remedy = suggestion(path.name, others) if others else "Check the path."
        raise InputError(f"{path} does not exist. {remedy}")


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """The content of a file of at most `most` bytes."""
    try:
        require_file(path)
        require_few_bytes(path, path.stat().st_size, most)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_text(path: Path) -> str:
    """The text of a file, which may be compressed, in an encoding that can be told."""
    return decoded(path, unpacked(path, read_bytes(path)))


def unpacked(path: Path, content: bytes) -> bytes:
    """The one file that `content` holds. A workbook is an archive too, and stays whole."""
    try:
        for signature, library in STREAMS.items():
            if re.match(signature, content):
                with library.open(io.BytesIO(content)) as file:
                    content = file.read(MOST_BYTES + 1)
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
    require_few_bytes(path, size, state=" once unpacked")


class EncodingError(InputError):
    """The bytes could be text in more than one encoding."""


def decoded(path: Path, content: bytes, encoding: str | None = None) -> str:
    """The text of these bytes. A byte-order mark outranks `encoding`."""
    marked = next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    encoding = marked or encoding or _unmarked_utf16(content) or _detected(path, content)
    if codecs.lookup(encoding).name in ("gbk", "gb2312"):
        encoding = CHINESE  # It extends both, and files go by the older names.
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        before = content[: getattr(error, "start", 0)].decode(encoding, "replace")
        remedy = "Save it again as UTF-8" if marked else "Correct encoding, or save it as UTF-8"
        raise InputError(
            f"{path}, line {_line(before)}: the text is not {encoding}. {remedy}."
        ) from None
    if (at := text.find("\0")) >= 0:
        raise _not_text(path, text[:at])
    return text.removesuffix("\x1a")  # DOS programs end a file with it.


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = (content[start:SAMPLE_BYTES:2].count(0) for start in (0, 1))
    if max(even, odd) > 3 * min(even, odd) + min(len(content), SAMPLE_BYTES) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _detected(path: Path, content: bytes) -> str:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return "utf-8"
    if (at := content.find(0)) >= 0:
        raise _not_text(path, content[:at].decode("latin-1"))
    sample = _foreign_cells(content)
    likely = [name for name, fits in ((CHINESE, _chinese), (WESTERN, _western)) if fits(sample)]
    rivals = list(_rivals(sample, likely))
    if len(likely) == 1 and not rivals:
        return likely[0]
    raise EncodingError(
        f"{path}, line {_line(content[:start].decode('latin-1'))}: the text is not UTF-8, and its "
        f"encoding cannot be told for certain.{_readings(sample, likely + rivals)} Save it as "
        'UTF-8; or, for a table, put encoding = "..." beside its file in the run file.'
    )


def _foreign_cells(content: bytes) -> bytes:
    """The distinct cells that are not ASCII, a line each. No code page reuses these separators."""
    cells, size = dict[bytes, None](), 0
    for line in content.splitlines():
        if not line.isascii():
            cells |= {cell: None for cell in re.split(rb'[,;\t"]', line) if not cell.isascii()}
            if (size := size + len(line)) > 10 * SAMPLE_BYTES:
                break
    return b"\n".join(cells)


def _beyond_ascii(sample: bytes, encoding: str) -> list[str]:
    """Empty if the bytes are not in that encoding."""
    try:
        return re.findall(r"[^\0-\x7f]", sample.decode(encoding))
    except UnicodeDecodeError:
        return []


def _chinese(sample: bytes) -> bool:
    """Whether it is mostly punctuation and the 3,755 common characters of GB2312's first level."""
    codes = [letter.encode(CHINESE) for letter in _beyond_ascii(sample, CHINESE)]
    common = [code for code in codes if re.fullmatch(rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]", code)]
    return len(common) > 0.75 * len(codes)


def _western(sample: bytes) -> bool:
    return WESTERN_TEXT.sub("", sample.decode(WESTERN, "replace")).isascii()


def _rivals(sample: bytes, likely: list[str]) -> Iterator[str]:
    if CHINESE in likely:
        korean = _beyond_ascii(sample, "euc_kr")
        if korean and all("가" <= letter <= "힣" for letter in korean if letter.isalpha()):
            yield "euc_kr"
        if not re.search(rb"[\x80-\xbf]", sample):
            yield "cp1251"
    if WESTERN in likely:
        for encoding, alphabets in RIVALS.items():
            theirs = _beyond_ascii(sample, encoding)
            letters = {letter.lower() for letter in theirs if letter.isalpha()}
            differs = theirs and theirs != _beyond_ascii(sample, WESTERN)
            if differs and any(letters <= set(alphabet) for alphabet in alphabets):
                yield encoding


def _readings(sample: bytes, likely: list[str]) -> str:
    """A few cells as each candidate reads them, so that the user can see which is right."""
    from charset_normalizer import from_bytes

    usual = [CHINESE, WESTERN, *RIVALS, "cp1251", "cp1254", "cp932", "cp949", "cp950", "mac_roman"]
    proposed = [match.encoding for match in from_bytes(sample[:SAMPLE_BYTES], cp_isolation=usual)]
    readings: dict[str, str] = {}
    for encoding in (*likely, *proposed[:3], CHINESE, WESTERN):
        if _beyond_ascii(sample, encoding):
            readings.setdefault(", ".join(sample.decode(encoding).split("\n")[:3])[:30], encoding)
    shown = [f'{text!r} in "{encoding}"' for text, encoding in readings.items()]
    return f" It reads as {'; '.join(shown)}." if shown else ""


def _line(before: str) -> int:
    return len(re.findall(r"\r\n?|\n", before)) + 1


def _not_text(path: Path, before: str) -> InputError:
    return InputError(
        f"{path}, line {_line(before)}: there is a zero byte, so the file is damaged or is not "
        "text. Save it again as UTF-8 text; for a table, as CSV, Excel, Stata or Parquet."
    )
