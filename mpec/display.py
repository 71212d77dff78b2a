"""How results show themselves in a notebook."""

from collections.abc import Callable
from typing import ClassVar


class Displayed:
    """A result that a notebook shows as HTML.

    The report draws it, and lies above the results, so `mpec/__init__.py` supplies the renderer.
    """

    _renderer: ClassVar[Callable[[object], str]]

    def _repr_html_(self) -> str:
        return Displayed._renderer(self)
