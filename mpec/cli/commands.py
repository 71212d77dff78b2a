"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from mpec.cli import options
from mpec.cli.status import (
    BAD_INPUT,
    UNTRUSTED,
    auditing,
    console,
    keeping_iterate,
    without_run_file,
    working,
)
from mpec.errors import InputError
from mpec.version import __version__

app = typer.Typer(
    help="Solve, estimate and audit equilibrium models.\n\nThe exit status is 0 for a sound "
    "result, with or without cautions, 1 for one that did not converge or failed its audit, and 2 "
    "for bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
data_commands = typer.Typer(
    help="Get the data of a shipped run.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(data_commands, name="data")


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mpec {__version__}")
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
    from mpec.files.run_file import load_run
    from mpec.jobs.costs import compute_costs
    from mpec.report.terminal import show_costs
    from workpool import Pool

    with working(quiet), Pool(workers, scheduler) as pool:
        loaded = load_run(run, data=data, overrides=overrides or ())
        out = out or Path("results", loaded.name)
        result = compute_costs(loaded, out, cache=cache, pool=pool)
    show_costs(console(), result)
    typer.echo(f"Wrote {out}")


@app.command()
def crosswalk(
    old: options.OldUnits,
    new: options.NewUnits = None,
    totals: options.Totals = None,
    flows: options.Flows = None,
    old_id: options.OldId = None,
    new_id: options.NewId = None,
    weight: options.Weight = None,
    population: options.Population = None,
    sliver: options.Sliver = None,
    outside: options.Outside = None,
    out: options.Out = None,
    overrides: options.TableKeys = None,
    quiet: options.Quiet = False,
) -> None:
    """Move totals or flows onto other boundaries, by two maps or a table of old and new units."""
    from mpec.jobs.crosswalk import run_crosswalk
    from mpec.report.terminal import show_crosswalk

    files = {"old": old, "new": new, "totals": totals, "flows": flows, "population": population}
    entries: dict[str, Any] = {key: {"file": str(file)} for key, file in files.items() if file}
    flags = {"weight": weight, "sliver": sliver, "outside": outside}
    entries |= {key: value for key, value in flags.items() if value is not None}
    for key, column in {"old": old_id, "new": new_id}.items():
        if column:
            columns = entries[key if new else "old"].setdefault("columns", {})
            columns["id" if new else key] = column
    out = out or Path("results", "crosswalk")
    with working(quiet), without_run_file():
        moved = run_crosswalk(entries, overrides or (), out)
    show_crosswalk(console(), moved.crosswalk.shares, moved.sums)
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
    """Solve for the equilibrium at given parameters, and audit it."""
    from mpec.files.run_file import load_run
    from mpec.jobs.solve import solve_run
    from mpec.report.terminal import show_solution, show_verdict
    from workpool import Pool

    with working(quiet), Pool(workers, scheduler) as pool:
        loaded = load_run(run, data=data, overrides=overrides or (), trust_code=trust_code)
        out = out or loaded.earlier or Path("results", f"{loaded.name}-solve")
        with keeping_iterate(out):
            result = solve_run(loaded, out, cache=cache, pool=pool)
    assert result.audit
    show_solution(console(), result)
    show_verdict(console(), result.audit)
    typer.echo(f"Wrote {out}")
    raise typer.Exit(0 if result.audit.passed else UNTRUSTED)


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
    from mpec.files.run_file import load_run
    from mpec.jobs.audit import audit_folder
    from mpec.jobs.estimate import estimate_run
    from mpec.report.terminal import show_estimate, show_solution, show_verdict
    from workpool import Pool

    flags = {"method": method, "starts": starts, "bootstrap": bootstrap, "seed": seed}
    wanted = {"weights": weights, "profile": profile or None, "cross_check": cross_check or None}
    changes = [*(overrides or ()), *_entries(**flags, **wanted)]
    with working(quiet, resumable=True):
        loaded = load_run(run, data=data, overrides=changes, trust_code=trust_code)
        out = out or loaded.earlier or Path("results", loaded.name)
        with Pool(workers, scheduler) as pool, keeping_iterate(out):
            result = estimate_run(loaded, out, cache=cache, pool=pool)
        with auditing(out):  # With no verdict, the command ends on the audit's own error.
            verdict = result.audit or audit_folder(out, cache=cache, trust_code=True)
    typer.echo(loaded.settings.description)
    (show_estimate if result.inference else show_solution)(console(), result)
    show_verdict(console(), verdict)
    typer.echo(f"Wrote {out}")
    raise typer.Exit(0 if verdict.passed else UNTRUSTED)


def _entries(**flags: object) -> list[str]:
    """The flags that were given, as overrides of `[estimation]`."""
    given = {key: value for key, value in flags.items() if value is not None}
    return [f"estimation.{key}={json.dumps(given[key], ensure_ascii=False)}" for key in given]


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
    from mpec.files.run_file import load_run
    from mpec.jobs.audit import audit_folder, audit_run
    from mpec.report.terminal import show_audit, show_verdict

    with working(quiet=as_json):
        if not (is_result := Path(audited).is_dir()):
            run = load_run(audited, data=data, overrides=overrides or (), trust_code=trust_code)
            verdict = audit_run(run, cache=cache)
        elif overrides:
            raise InputError("A result folder is audited as it is stored. Leave out --set.")
        else:
            verdict = audit_folder(audited, deep=not quick, cache=cache, trust_code=trust_code)
    if as_json:
        typer.echo(json_text(verdict.record()), nl=False)
    else:
        (show_verdict if is_result else show_audit)(console(), verdict, detail)
    raise typer.Exit(0 if verdict.passed else UNTRUSTED)


@app.command()
def experiment(
    folder: options.Baseline,
    name: options.Experiment = None,
    out: options.ExperimentOut = None,
    file: options.ExperimentFile = None,
    overrides: options.ExperimentOverrides = None,
    data: options.Data = None,
    cache: options.Cache = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a counterfactual from a stored result, and audit it."""
    from mpec.equilibrium.solution import Status
    from mpec.jobs.experiments import default_out, list_experiments, run_experiment
    from mpec.report.terminal import show_experiment, show_verdict
    from workpool import Pool

    if name is None:
        with working(quiet):
            found = list_experiments(folder, file=file, cache=cache, trust_code=trust_code)
        lines = [f"{each}: {text}".rstrip(": ") for each, text in found.items()]
        typer.echo("\n".join(lines) or "There are none. Write one under [experiments.NAME].")
        return
    out = out or default_out(folder, name)
    with working(quiet, resumable=True), Pool(workers, scheduler) as pool:
        result = run_experiment(
            folder,
            name,
            out,
            file=file,
            overrides=overrides or (),
            data=data,
            cache=cache,
            pool=pool,
            trust_code=trust_code,
        )
    show_experiment(console(), result)
    show_verdict(console(), result.audit)
    typer.echo(f"Wrote {out}")
    raise typer.Exit(0 if result.status == Status.CONVERGED else UNTRUSTED)


@app.command()
def report(
    folder: options.Folder,
    out: options.Page = None,
    export: options.Export = None,
    quick: options.Quick = False,
    cache: options.Cache = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Audit a result afresh, and write one HTML page about it that opens offline."""
    from mpec.report.page import write_report

    with working(quiet):
        written = write_report(
            folder, out, export=export, deep=not quick, cache=cache, trust_code=trust_code
        )
    typer.echo(written.verdict)
    if export is not None:
        typer.echo(f"Wrote {len(written.exported)} files in {export}")
    typer.echo(f"Wrote {written.path}")
    raise typer.Exit(0 if written.trusted else UNTRUSTED)


@app.command()
def init(model: options.Starter = None, out: options.StarterOut = None) -> None:
    """Write a commented run file with sample tables, to edit into your own."""
    from mpec.jobs.init import init_run, list_starters

    if model is None:
        typer.echo("\n".join(f"{name}: {text}" for name, text in list_starters().items()))
        return
    with working(quiet=True):
        written = init_run(model, out)
    typer.echo(f"Wrote {', '.join(path.name for path in written.files)} in {written.run.parent}")
    typer.echo(f"The data are made up. Try them with: mpec estimate {written.run}")


@app.command()
def runs(data: options.Data = None) -> None:
    """List the shipped runs, and whether their data are here."""
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from mpec.jobs.init import list_runs

    short = (Column(name, no_wrap=True) for name in ("run", "model", "data"))
    table = Table(*short, "description", box=box.SIMPLE_HEAD)
    for run in list_runs(data):
        state = Text("absent", "yellow") if run.absent else "found" if run.needs else "included"
        table.add_row(run.name, run.model, state, Text(run.description))
    console().print(table)
    typer.echo("Try one with `mpec estimate RUN` or `mpec solve RUN`.")
    typer.echo("`mpec check RUN` says how to get data that are absent.")


@app.command()
def check(
    run: options.RunName,
    data: options.Data = None,
    overrides: options.Overrides = None,
    detail: options.Detail = False,
    cache: options.Cache = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Check a run's file, tables, maps and model, without solving."""
    from mpec.files.run_file import load_run
    from mpec.jobs.check import check_run
    from mpec.report.terminal import show_audit

    with working(quiet):
        loaded = load_run(run, data=data, overrides=overrides or (), trust_code=trust_code)
        verdict = check_run(loaded, cache=cache)
    ending = "is ready to run" if verdict.passed else "needs mending"
    show_audit(console(), verdict, detail, f"{run} {ending}.")
    raise typer.Exit(0 if verdict.passed else BAD_INPUT)


@data_commands.command()
def fetch(
    name: options.Download,
    data: options.Data = None,
    mirror: options.Mirror = None,
    quiet: options.Quiet = False,
) -> None:
    """Download a shipped run's data from their public sources, and check each file's hash."""
    from mpec.jobs.fetch import data_sources, fetch_data

    with working(quiet=True):
        sources = data_sources(name)
    typer.echo("These data are not mpec's. Credit them, and keep to their terms:")
    typer.echo("\n".join(f"- {source}" for source in sources))
    with working(quiet):
        fetched = fetch_data(name, data, mirror=mirror)
    counts = f"{len(fetched.files)} files, {len(fetched.downloaded)} of them new"
    typer.echo(f"Checked {counts}, in {fetched.folder}")
    typer.echo(f"To see what they let you run: mpec runs{f' --data {data}' if data else ''}")
