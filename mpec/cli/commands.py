"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import json
from pathlib import Path
from typing import Annotated

import typer

import mpec
from mpec.cli import options, starting
from mpec.cli.endings import UNTRUSTED, auditing, console, keeping_iterate, working
from mpec.cli.experimenting import experiment
from mpec.cli.report import report

app = typer.Typer(
    help="Solve, estimate and audit equilibrium models.\n\nThe exit status is 0 for a result to "
    "trust, 1 for one that did not converge or failed its audit, and 2 for bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
    run: options.RunName,
    out: options.Out = None,
    data: options.Data = None,
    overrides: options.Overrides = None,
    cache: options.Cache = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
) -> None:
    """Compute least-cost distances and geographic costs from maps."""
    from mpec.report.terminal import show_costs

    with working(quiet), mpec.Pool(workers, scheduler) as pool:
        loaded = mpec.load_run(run, data=data, overrides=overrides or ())
        out = out or Path("results", loaded.name)
        result = mpec.compute_costs(loaded, out, cache=cache, pool=pool)
    show_costs(console(), result)
    typer.echo(f"Wrote {out}")


@app.command()
def solve(
    run: options.RunName,
    out: options.Out = None,
    data: options.Data = None,
    overrides: options.Overrides = None,
    cache: options.Cache = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Solve for the equilibrium at given parameters."""
    from mpec.report.terminal import show_solution

    with working(quiet), mpec.Pool(workers, scheduler) as pool:
        loaded = mpec.load_run(run, data=data, overrides=overrides or (), trust_code=trust_code)
        out = out or loaded.earlier or Path("results", f"{loaded.name}-solve")
        with keeping_iterate(out):
            result = mpec.solve_run(loaded, out, cache=cache, pool=pool)
    show_solution(console(), result)
    typer.echo(f"Wrote {out}")


@app.command()
def estimate(
    run: options.RunName = "demo",
    out: options.Out = None,
    data: options.Data = None,
    overrides: options.Overrides = None,
    method: options.Method = None,
    weights: options.Weights = None,
    starts: options.Starts = None,
    bootstrap: options.Draws = None,
    seed: options.Seed = None,
    profile: options.Profile = None,
    cross_check: options.CrossCheck = False,
    cache: options.Cache = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate the parameters, and audit the result.

    Repeat a command that was stopped, and it goes on from its checkpoint. Give a result folder as
    RUN to resume from its last iterate.
    """
    from mpec.report.audits import show_audit
    from mpec.report.estimates import show_estimate
    from mpec.report.terminal import show_solution

    flags = {"method": method, "starts": starts, "bootstrap": bootstrap, "seed": seed}
    changes = [
        *(overrides or ()),
        *_entries(
            **flags, weights=weights, profile=profile or None, cross_check=cross_check or None
        ),
    ]
    with working(quiet, resumable=True):
        loaded = mpec.load_run(run, data=data, overrides=changes, trust_code=trust_code)
        out = out or loaded.earlier or Path("results", loaded.name)
        with mpec.Pool(workers, scheduler) as pool, keeping_iterate(out):
            result = mpec.estimate_run(loaded, out, cache=cache, pool=pool)
        with auditing(out):  # Its code has just run, so it needs no further consent.
            verdict = mpec.audit_folder(out, cache=cache, trust_code=True)
    if not loaded.settings.estimation.require_stable:
        verdict = verdict.excusing("stability", "reach")
    typer.echo(loaded.settings.description)
    (show_estimate if result.inference else show_solution)(console(), result)
    show_audit(console(), verdict)
    typer.echo(f"Wrote {out}")
    raise typer.Exit(0 if verdict.passed else UNTRUSTED)


@app.command()
def audit(
    audited: options.Audited,
    as_json: options.Json = False,
    detail: options.Detail = False,
    quick: options.Quick = False,
    data: options.Data = None,
    overrides: options.Overrides = None,
    cache: options.Cache = None,
    trust_code: options.TrustCode = False,
) -> None:
    """Evaluate a stored result afresh, or check a run's structure before any solve."""
    from mpec.files.results import json_text
    from mpec.report.audits import show_audit

    with working(quiet=as_json):
        if not Path(audited).is_dir():
            run = mpec.load_run(
                audited, data=data, overrides=overrides or (), trust_code=trust_code
            )
            verdict = mpec.audit_run(run, cache=cache)
        elif overrides:
            raise mpec.InputError("A result folder is audited as it is stored. Leave out --set.")
        else:
            verdict = mpec.audit_folder(audited, deep=not quick, cache=cache, trust_code=trust_code)
    if as_json:
        typer.echo(json_text(verdict.record()), nl=False)
    else:
        show_audit(console(), verdict, detail)
    raise typer.Exit(0 if verdict.passed else UNTRUSTED)


app.command()(experiment)
app.command()(report)
app.command()(starting.init)
app.command()(starting.runs)
app.command()(starting.check)
data_commands = typer.Typer(
    help="Get the data of a shipped run.", no_args_is_help=True, rich_markup_mode=None
)
data_commands.command()(starting.fetch)
app.add_typer(data_commands, name="data")


def _entries(**flags: object) -> list[str]:
    """The flags that were given, as overrides of `[estimation]`."""
    given = {key: value for key, value in flags.items() if value is not None}
    return [f"estimation.{key}={json.dumps(given[key], ensure_ascii=False)}" for key in given]
