"""The error that this package raises on purpose, and how messages name their culprits."""

from collections.abc import Iterable

MOST_NAMED = 8


class MapError(ValueError):
    """A map, a place or a setting is wrong. The message gives the cause and the remedy."""


def listed(names: Iterable[object]) -> str:
    """The first few of `names` for a message, each once, and a count of the rest."""
    unique = list(dict.fromkeys(map(str, names)))
    rest = len(unique) - MOST_NAMED
    return ", ".join(unique[:MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
