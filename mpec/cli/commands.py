"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import mpec
from mpec.errors import InputError, SolveError

if TYPE_CHECKING:
    from rich.console import Console

UNTRUSTED, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Solve, estimate and audit equilibrium models.\n\nThe exit status is 0 for a result to "
    "trust, 1 for one that did not converge or failed its audit, and 2 for bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

RunName = Annotated[
    str, typer.Argument(metavar="RUN", help="A TOML run file, or a shipped run: demo, china-2005.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder to write. [default: in results/]")
]
Data = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where runs find their data. [default: MPEC_DATA]"),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Replace an entry of the run file."),
]
Cache = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Where distances are kept. [default: MPEC_CACHE, or the user's]"
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mpec {mpec.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def costs(
    run: RunName,
    out: Out = None,
    data: Data = None,
    overrides: Overrides = None,
    cache: Cache = None,
    quiet: Quiet = False,
) -> None:
    """Compute least-cost distances and geographic costs from maps."""
    from mpec.report.terminal import show_costs

    with _working(quiet):
        loaded = mpec.load_run(run, data=data, overrides=overrides or ())
        out = out or Path("results", loaded.name)
        result = mpec.compute_costs(loaded, out, cache=cache)
    show_costs(_console(), result)
    typer.echo(f"Wrote {out}")


@app.command()
def solve(
    run: RunName,
    out: Out = None,
    data: Data = None,
    overrides: Overrides = None,
    cache: Cache = None,
    quiet: Quiet = False,
) -> None:
    """Solve for the equilibrium at given parameters."""
    from mpec.report.terminal import show_solution

    with _working(quiet):
        loaded = mpec.load_run(run, data=data, overrides=overrides or ())
        out = out or loaded.earlier or Path("results", f"{loaded.name}-solve")
        with _keeping_iterate(out):
            result = mpec.solve_run(loaded, out, cache=cache)
    show_solution(_console(), result.solution, result.places)
    typer.echo(f"Wrote {out}")


@app.command()
def estimate(
    run: RunName = "demo",
    out: Out = None,
    data: Data = None,
    overrides: Overrides = None,
    cache: Cache = None,
    quiet: Quiet = False,
) -> None:
    """Estimate the parameters, and audit the result.

    Give a result folder as RUN to resume from its last iterate.
    """
    from mpec.report.terminal import show_audit, show_estimate

    with _working(quiet):
        loaded = mpec.load_run(run, data=data, overrides=overrides or ())
        out = out or loaded.earlier or Path("results", loaded.name)
        with _keeping_iterate(out):
            result = mpec.estimate_run(loaded, out, cache=cache)
        verdict = mpec.audit_folder(out)
    if not loaded.settings.estimation.require_stable:
        verdict = verdict.excusing("stability", "reach")
    console = _console()
    typer.echo(loaded.settings.description)
    assert isinstance(result.solution, mpec.Estimate)
    show_estimate(console, result.solution, result.truth)
    show_audit(console, verdict)
    typer.echo(f"Wrote {out}")
    raise typer.Exit(0 if verdict.passed else UNTRUSTED)


@app.command()
def audit(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the audit as JSON.")] = False,
) -> None:
    """Evaluate a stored result afresh against the model's equations."""
    from mpec.files.results import json_text
    from mpec.report.terminal import show_audit

    with _working(quiet=as_json):
        verdict = mpec.audit_folder(folder)
    if as_json:
        typer.echo(json_text(verdict.record()), nl=False)
    else:
        show_audit(_console(), verdict)
    raise typer.Exit(0 if verdict.passed else UNTRUSTED)


@contextmanager
def _working(quiet: bool) -> Iterator[None]:
    from mpec.cli.progress import progress

    try:
        with progress(quiet):
            yield
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from None
    except OSError as error:
        typer.echo(f"Error: {error.filename or 'a file'}: {error.strerror or error}.", err=True)
        raise typer.Exit(BAD_INPUT) from None
    except SolveError as error:
        typer.echo("\n".join([str(error), *getattr(error, "__notes__", [])]), err=True)
        raise typer.Exit(UNTRUSTED) from None


@contextmanager
def _keeping_iterate(out: Path) -> Iterator[None]:
    try:
        yield
    except SolveError as error:
        error.add_note(f"The last iterate is in {out}. It is not a result to trust.")
        if isinstance(error.result, mpec.Estimate):
            error.add_note(f"To go on from it: mpec estimate {out}")
        raise


def _console() -> "Console":
    from rich.console import Console

    console = Console()
    # Piped output is for programs and logs, where a name must not be cut in two.
    return console if console.is_terminal else Console(width=160)
