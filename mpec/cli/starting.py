"""`mpec init`, `mpec runs`, `mpec check` and `mpec data fetch`."""

from pathlib import Path
from typing import Annotated

import typer

import mpec
from mpec.cli import options
from mpec.cli.endings import BAD_INPUT, console, working

Model = Annotated[
    str | None,
    typer.Argument(metavar="MODEL", help="A shipped model, or own. Leave it out for a list."),
]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The folder to write. [default: MODEL]")
]
Name = Annotated[str, typer.Argument(metavar="NAME", help="Which data, such as china.")]
Mirror = Annotated[
    str | None, typer.Option("--mirror", metavar="URL", help="A server to use in place of GitHub.")
]


def init(model: Model = None, out: Out = None) -> None:
    """Write a commented run file with sample tables, to edit into your own."""
    if model is None:
        typer.echo("\n".join(f"{name}: {text}" for name, text in mpec.list_starters().items()))
        return
    with working(quiet=True):
        written = mpec.init_run(model, out)
    typer.echo(f"Wrote {', '.join(path.name for path in written.files)} in {written.run.parent}")
    typer.echo(f"The data are made up. Try them with: mpec estimate {written.run}")


def runs(data: options.Data = None) -> None:
    """List the shipped runs, and whether their data are here."""
    from mpec.report.runs import show_runs

    show_runs(console(), mpec.list_runs(data))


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
    from mpec.report.audits import show_audit

    with working(quiet):
        loaded = mpec.load_run(run, data=data, overrides=overrides or (), trust_code=trust_code)
        verdict = mpec.check_run(loaded, cache=cache)
    ending = "is ready to run" if verdict.passed else "needs mending"
    show_audit(console(), verdict, detail, f"{run} {ending}.")
    raise typer.Exit(0 if verdict.passed else BAD_INPUT)


def fetch(
    name: Name, data: options.Data = None, mirror: Mirror = None, quiet: options.Quiet = False
) -> None:
    """Download a shipped run's data from their public sources, and check each file's hash."""
    with working(quiet=True):
        sources = mpec.data_sources(name)
    typer.echo("These data are not mpec's. Credit them, and keep to their terms:")
    typer.echo("\n".join(f"- {source}" for source in sources))
    with working(quiet):
        fetched = mpec.fetch_data(name, data, mirror=mirror)
    counts = f"{len(fetched.files)} files, {len(fetched.downloaded)} of them new"
    typer.echo(f"Checked {counts}, in {fetched.folder}")
    typer.echo(f"To see what they let you run: mpec runs{f' --data {data}' if data else ''}")
