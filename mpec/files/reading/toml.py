"""Read TOML as people save it: from Notepad, from a word processor, with Windows paths."""

import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpec.errors import InputError
from mpec.files.reading.text import (
    MOST_RUN_BYTES,
    ZIP,
    EncodingError,
    decoded,
    read_bytes,
    require_few_bytes,
    unpacked,
)

PIECES = re.compile(
    r"""(?P<kept>\#[^\n]*|"{3}[\s\S]*?"{3,5}|'{3}[\s\S]*?'{3,5}|'[^'\n]*')
    |"(?P<straight>(?:[^"\\\n]|\\.)*)"
    |[“”„＂"](?P<double>[^“”＂"\n]*)[“”＂"]
    |[‘’‚'](?P<single>[^‘’'\n]*)[‘’']
    |(?P<fence>^```\w*$)
    |[^\0-\x7f]""",
    re.VERBOSE | re.MULTILINE,
)
# What a Chinese keyboard, a word processor or a web page puts for TOML's own signs.
SIGNS = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)} | {
    ord(typed): meant
    for typed, meant in zip("【】−–\xa0\u3000\u202f\u200b\ufeff", "[]--     ", strict=True)
}
# In "data\new\towns.csv", TOML sees a line break and a tab.
ESCAPED = str.maketrans({"\b": "/b", "\t": "/t", "\n": "/n", "\f": "/f", "\r": "/r", "\\": "/"})


def read_toml(path: Path) -> dict[str, Any]:
    """The contents of a TOML file, or an error that gives the line and a remedy."""
    content = unpacked(path, read_bytes(path, MOST_RUN_BYTES))
    require_few_bytes(path, len(content), MOST_RUN_BYTES)
    if content.startswith((ZIP, rb"{\rtf")):
        raise InputError(f"{path} is a document, not plain text. Save it as plain text, in UTF-8.")
    try:
        text = decoded(path, content)
    except EncodingError:
        # The encoding does not matter if only the comments depend on it.
        text = content.decode("latin-1")
        if not PIECES.sub(lambda piece: "" if piece[0][0] == "#" else piece[0], text).isascii():
            raise
    text = re.sub(r"\r+\n|\r", "\n", text)
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip()[:80] if at else ""
        raise InputError(
            f"{path} is not valid TOML: {error}. {_remedy(line)}{f': {line}' if line else '.'}"
        ) from None


def parse_toml(text: str) -> dict[str, Any]:
    """The contents of TOML text, with its quotes and signs repaired if it is not valid."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    return tomllib.loads(PIECES.sub(_repaired, text))


def as_typed(file: str) -> str:
    """A path with forward slashes, whatever TOML made of its backslashes."""
    return file.translate(ESCAPED)


def _repaired(piece: re.Match[str]) -> str:
    match piece.lastgroup:
        case "kept":
            return piece[0]
        case "fence":
            return ""
        case None:
            return piece[0].translate(SIGNS)
    inner = piece[piece.lastgroup]
    if piece.lastgroup != "single":
        with suppress(tomllib.TOMLDecodeError):
            tomllib.loads(f'text = "{inner}"')
            return f'"{inner}"'
    return json.dumps(inner, ensure_ascii=False)


def _remedy(line: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("="))
    if re.fullmatch(r"[+-]?\d+(,\d+)+(\.\d+)?", value):
        return "Write a number with a decimal point, and no commas"
    keys = [key, *re.findall(r"[{,]([^=,{]*)=", value)]
    if any(not each.isascii() and not set(each) & set("\"'") for each in keys):
        return "Put double quotes around a name that is not in plain English letters"
    if equals and re.match(r"(?!true|false|inf)[^\W\d]|\.+[/\\]", value):
        return "Put text in double quotes, and write true and false in lower case"
    return "Correct that line"
