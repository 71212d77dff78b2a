"""How results are shown: numbers with few digits, the size of a figure, and HTML in a notebook."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

DIGITS = 4
NO_VALUE = "—"
# In inches: a column of a paper, half a desktop page, or all of a phone's.
WIDTH, HEIGHT = 4.8, 3.2


class Displayed:
    """A result that a notebook shows as HTML.

    The report draws it, and lies above the results, so `mpec/__init__.py` supplies the renderer.
    """

    _renderer: ClassVar[Callable[[object], str]]

    def _repr_html_(self) -> str:
        return Displayed._renderer(self)


def number(value: Any, digits: int = DIGITS) -> str:
    """A number as text, to about this many significant digits."""
    if value is None or math.isnan(value := float(value)):
        return NO_VALUE
    size = abs(value)
    if math.isinf(value):
        text = "-∞" if value < 0 else "∞"
    elif size >= 1e12 or 0 < size < 1e-4:
        mantissa, exponent = f"{value:.{min(digits, 2 if size < 1e-8 else 3) - 1}e}".split("e")
        text = f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    elif value.is_integer() or size >= 10 ** (digits - 1):
        text = f"{value:z,.0f}" if size >= 1e4 else f"{value:z.0f}"
    else:
        text = f"{value:#.{digits}g}".rstrip(".")
    return text.replace("-", "−")
