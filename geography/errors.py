"""The error that this package raises on purpose."""


class MapError(ValueError):
    """A map, a place or a setting is wrong. The message gives the cause and the remedy."""
