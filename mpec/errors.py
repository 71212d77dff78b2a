"""The errors that mpec raises on purpose. Each message gives the cause and the remedy."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A file, setting or argument is wrong. The command line exits with status 2."""


class ModelError(InputError):
    """A Pyomo model cannot be solved or estimated as it is stated."""


class SolveError(RuntimeError):
    """A solve or an estimation ended with nothing to trust.

    Args:
        result: The `Solution` at the last iterate. It is kept as `result`.
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result.message)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return type(self), (self.result,)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 check" or "1,200 equations"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    by_folded = {choice.casefold(): choice for choice in known}
    if near := difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.7):
        return f"Did you mean '{by_folded[near[0]]}'?"
    return f"Choose from: {listing(by_folded.values(), 14)}." if by_folded else "There are none."
