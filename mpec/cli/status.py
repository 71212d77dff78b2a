"""What a command says of its own course: its progress, how it ended, and its exit status.

Progress is the library's log, shown on standard error.
"""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from mpec.errors import InputError, SolveError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.status import Status


UNTRUSTED, BAD_INPUT, INTERRUPTED = 1, 2, 130
REPEAT = "Repeat the command to go on from its checkpoint."
LOGGED_PACKAGES = ("mpec", "geography", "workpool")
# In a log, a counter is shown at most this often.
REPEAT_SECONDS = 2.0


@contextmanager
def working(quiet: bool, resumable: bool = False) -> Iterator[None]:
    """Show a command's progress, and end it with a message and a status if it fails."""
    from workpool import PoolError

    try:
        with _progress(quiet):
            yield
    except (InputError, PoolError) as error:
        _stop(f"Error: {error}", BAD_INPUT, error)
    except OSError as error:
        _stop(f"Error: {error.filename or 'a file'}: {error.strerror or error}.", BAD_INPUT, error)
    except SolveError as error:
        _stop(str(error), UNTRUSTED, error)
    except KeyboardInterrupt as error:
        # A note says where the work that was finished is kept.
        status = UNTRUSTED if hasattr(error, "__notes__") else INTERRUPTED
        if resumable:
            error.add_note(REPEAT)
        _stop("Interrupted.", status, error)


@contextmanager
def keeping_iterate(out: Path) -> Iterator[None]:
    """Say, of a search that fails, where its last iterate is and how to go on."""
    from mpec.equilibrium.solution import Status
    from mpec.estimation.result import Estimate

    try:
        yield
    except SolveError as error:
        error.add_note(f"The last iterate is in {out}. It is not a result to trust.")
        if isinstance(error.result, Estimate):
            error.add_note(f"To go on from it: mpec estimate {out}")
            if error.result.status == Status.INTERRUPTED:
                error.add_note(REPEAT.replace("Repeat", "Or repeat"))
        raise


@contextmanager
def auditing(out: Path) -> Iterator[None]:
    """Say, of a folder that cannot be audited, that the estimate is written all the same."""
    try:
        yield
    except InputError as error:
        error.add_note(
            f"The estimate is in {out}, but its model could not be built again from that folder "
            "alone. A model file must read its data through `inputs`."
        )
        raise


@contextmanager
def without_run_file() -> Iterator[None]:
    """Say how to follow a reader's advice on a run file, in a command that has none."""
    try:
        yield
    except InputError as error:
        if "run file" in str(error):
            error.add_note(
                "This command has no run file. Name the columns of the old and the new units' ids "
                "with --old-id and --new-id. Give any other key with --set, after old, new, "
                "population, totals or flows: --set totals.columns.id=code."
            )
        raise


def console() -> "Console":
    """Standard output, for tables."""
    from rich.console import Console

    plain = Console()
    # Piped output is for programs and logs, where a name must not be cut in two.
    return plain if plain.is_terminal else Console(width=160)


def _stop(message: str, status: int, error: BaseException | None = None) -> NoReturn:
    typer.echo("\n".join([message, *getattr(error, "__notes__", [])]), err=True)
    raise typer.Exit(status) from None


@contextmanager
def _progress(quiet: bool) -> Iterator[None]:
    """On a terminal one line that changes; elsewhere a line for each event. Warnings stay."""
    from rich.console import Console

    console = Console(stderr=True)
    status = None if quiet or not sys.stderr.isatty() else console.status("")
    handler = _Handler(console, status)
    levels = {logger: logger.level for logger in map(logging.getLogger, LOGGED_PACKAGES)}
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
    def __init__(self, console: "Console", status: "Status | None") -> None:
        super().__init__()
        self._console, self._status, self._began = console, status, time.monotonic()
        self._last_shown: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        from rich.text import Text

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
