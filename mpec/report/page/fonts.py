"""Fonts for names in any script. Chinese is drawn in Noto Sans SC, which is installed with mpec."""

import base64
import io
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from pylopdf_fonts_zh_cn import sans_path

LATIN, CHINESE = "DejaVu Sans", "Noto Sans SC"
# Where the CJK blocks of Unicode begin. Any browser has fonts for what comes before.
FIRST_CJK = 0x2E80


@cache
def families() -> list[str]:
    """In the order in which Matplotlib tries them for each letter."""
    font_manager.fontManager.addfont(sans_path())
    return [LATIN, CHINESE]


def beyond_latin(text: str) -> set[str]:
    known = _letters(font_manager.findfont(LATIN))
    return {letter for letter in text if ord(letter) not in known and not letter.isspace()}


def covering(text: str) -> tuple[list[str], set[str]]:
    """The families that draw `text`, with the system's if need be, and the letters left over."""
    chosen = list(families())
    lacking = _without(beyond_latin(text), str(sans_path()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # Matplotlib's last resort claims every letter, and draws a box for each.
        if lacking and font.style == "normal" and "lastresort" not in font.fname.casefold():
            if (left := _without(lacking, font.fname)) != lacking:
                chosen.append(font.name)
            lacking = left
    return chosen, lacking


def embedded(text: str) -> str:
    """A font of just the Chinese letters in `text`, as base64 WOFF; empty if there are none."""
    if not (wanted := {code for code in map(ord, set(text)) if code >= FIRST_CJK}):
        return ""
    from fontTools import subset

    options = subset.Options(flavor="woff", layout_features=[], hinting=False, name_IDs=["*"])
    cutter, font, buffer = (
        subset.Subsetter(options),
        subset.load_font(sans_path(), options),
        io.BytesIO(),
    )
    with font:
        cutter.populate(unicodes=wanted)
        cutter.subset(font)
        subset.save_font(font, buffer, options)
    return base64.b64encode(buffer.getvalue()).decode()


def _without(letters: Iterable[str], path: str) -> set[str]:
    return {letter for letter in letters if ord(letter) not in _letters(path)}


@cache
def _letters(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):  # A font that is gone, or that FreeType cannot scale.
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()
