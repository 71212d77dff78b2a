"""The error that this package raises on purpose."""


class PoolError(RuntimeError):
    """The tasks cannot be run. The message gives the cause and the remedy."""
