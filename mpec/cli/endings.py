"""How a command ends: its messages and its exit status."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

import mpec
from mpec.errors import InputError, SolveError

if TYPE_CHECKING:
    from rich.console import Console

UNTRUSTED, BAD_INPUT, INTERRUPTED = 1, 2, 130
REPEAT = "Repeat the command to go on from its checkpoint."


@contextmanager
def working(quiet: bool, resumable: bool = False) -> Iterator[None]:
    from mpec.cli.progress import progress

    try:
        with progress(quiet):
            yield
    except (InputError, mpec.PoolError) as error:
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
    try:
        yield
    except SolveError as error:
        error.add_note(f"The last iterate is in {out}. It is not a result to trust.")
        if isinstance(error.result, mpec.Estimate):
            error.add_note(f"To go on from it: mpec estimate {out}")
            if error.result.status == mpec.Status.INTERRUPTED:
                error.add_note(REPEAT.replace("Repeat", "Or repeat"))
        raise


@contextmanager
def auditing(out: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.add_note(
            f"The estimate is in {out}, but its model could not be built again from that folder "
            "alone. A model file must read its data through `inputs`."
        )
        raise
    except KeyboardInterrupt:
        _stop(f"Interrupted. The result is written; check it with: mpec audit {out}", UNTRUSTED)


def console() -> "Console":
    from rich.console import Console

    plain = Console()
    # Piped output is for programs and logs, where a name must not be cut in two.
    return plain if plain.is_terminal else Console(width=160)


def _stop(message: str, status: int, error: BaseException | None = None) -> NoReturn:
    typer.echo("\n".join([message, *getattr(error, "__notes__", [])]), err=True)
    raise typer.Exit(status) from None
