"""`mpec experiment`."""

from pathlib import Path
from typing import Annotated

import typer

import mpec
from mpec.cli import options
from mpec.cli.endings import UNTRUSTED, console, working

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The baseline: a result folder.")]
Name = Annotated[
    str | None, typer.Argument(metavar="NAME", help="The experiment. Leave it out for a list.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The folder to write. [default: in DIR/experiments]"),
]
File = Annotated[
    Path | None, typer.Option("--file", metavar="TOML", help="A file of further [experiments].")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Replace an entry of the experiment."),
]


def experiment(
    folder: Folder,
    name: Name = None,
    out: Out = None,
    file: File = None,
    overrides: Overrides = None,
    data: options.Data = None,
    cache: options.Cache = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a counterfactual from a stored result, and audit it."""
    from mpec.jobs.experiments.running import default_out
    from mpec.report.audits import show_audit
    from mpec.report.experiments import show_experiment

    if name is None:
        with working(quiet):
            found = mpec.list_experiments(folder, file=file, cache=cache, trust_code=trust_code)
        lines = [f"{each}: {text}".rstrip(": ") for each, text in found.items()]
        typer.echo("\n".join(lines) or "There are none. Write one under [experiments.NAME].")
        return
    out = out or default_out(folder, name)
    with working(quiet, resumable=True), mpec.Pool(workers, scheduler) as pool:
        result = mpec.run_experiment(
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
    show_audit(console(), result.audit)
    typer.echo(f"Wrote {out}")
    raise typer.Exit(0 if result.status == mpec.Status.CONVERGED else UNTRUSTED)
