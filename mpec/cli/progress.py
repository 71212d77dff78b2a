"""Show the library's log on standard error while a command works."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.status import Status
from rich.text import Text

PACKAGES = ("mpec", "geography", "workpool")
# In a log, a counter is shown at most this often.
REPEAT_SECONDS = 2.0


@contextmanager
def progress(quiet: bool) -> Iterator[None]:
    """On a terminal one line that changes; elsewhere a line for each event. Warnings stay."""
    console = Console(stderr=True)
    status = None if quiet or not sys.stderr.isatty() else console.status("")
    handler = _Handler(console, status)
    levels = {logger: logger.level for logger in map(logging.getLogger, PACKAGES)}
    for logger in levels:
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
        logger.addHandler(handler)
    try:
        if status:
            status.start()
        yield
    finally:
        if status:
            status.stop()
        for logger, level in levels.items():
            logger.removeHandler(handler)
            logger.setLevel(level)


class _Handler(logging.Handler):
    def __init__(self, console: Console, status: Status | None) -> None:
        super().__init__()
        self._console, self._status, self._began = console, status, time.monotonic()
        self._last_shown: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        line = Text(f"{time.monotonic() - self._began:4.0f} s  {record.getMessage()}")
        if record.levelno >= logging.WARNING:
            line = Text(f"Warning: {record.getMessage()}", "yellow")
        elif self._status:
            self._status.update(line)
            return
        elif (
            "%d" in record.msg
            and record.created - self._last_shown.get(record.msg, 0) < REPEAT_SECONDS
        ):
            return
        self._last_shown[record.msg] = record.created
        self._console.print(line, soft_wrap=True)
