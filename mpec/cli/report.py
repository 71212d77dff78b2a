"""The command `mpec report`."""

from pathlib import Path
from typing import Annotated

import typer

import mpec
from mpec.cli import options
from mpec.cli.endings import UNTRUSTED, working


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a result or of an experiment.")
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="The page to write. [default: DIR/report.html]"),
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(
            "--export",
            metavar="FOLDER",
            help="Also write each table as CSV and LaTeX, and each figure as PDF and PNG.",
        ),
    ] = None,
    quick: options.Quick = False,
    cache: options.Cache = None,
    trust_code: options.TrustCode = False,
    quiet: options.Quiet = False,
) -> None:
    """Audit a result afresh, and write one HTML page about it that opens offline."""
    with working(quiet):
        written = mpec.write_report(
            folder, out, export=export, deep=not quick, cache=cache, trust_code=trust_code
        )
    typer.echo(written.verdict)
    if export is not None:
        typer.echo(f"Wrote {len(written.exported)} files in {export}")
    typer.echo(f"Wrote {written.path}")
    raise typer.Exit(0 if written.trusted else UNTRUSTED)
