"""Turn bytes into text. An encoding is taken unasked only if no likely rival reads as well.

Statistical detectors need running prose, and misname a table with a few place names in it. So
charset-normalizer only proposes encodings for the user to choose from.
"""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from mpec.errors import InputError

MARKS = {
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
SAMPLE = 200_000


class EncodingError(InputError):
    """The bytes could be text in more than one encoding."""


def decoded(path: Path, content: bytes, encoding: str | None = None) -> str:
    """A byte-order mark outranks `encoding`."""
    marked = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content) or _told(path, content)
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
    even, odd = (content[start:SAMPLE:2].count(0) for start in (0, 1))
    if max(even, odd) > 3 * min(even, odd) + min(len(content), SAMPLE) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _told(path: Path, content: bytes) -> str:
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
            if (size := size + len(line)) > 10 * SAMPLE:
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
    proposed = [match.encoding for match in from_bytes(sample[:SAMPLE], cp_isolation=usual)]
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
