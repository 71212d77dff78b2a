"""The arguments and options of the commands."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, explanation: str) -> Any:
    return typer.Option(name, metavar=metavar, help=explanation)


RunName = Annotated[
    str,
    typer.Argument(metavar="RUN", help="A TOML run file, or a shipped run such as demo or bus."),
]
Audited = Annotated[
    str,
    typer.Argument(metavar="DIR|RUN", help="A result folder, or a run for its structure alone."),
]
Folder = Annotated[
    Path, typer.Argument(metavar="DIR", help="The folder of a result or of an experiment.")
]
Baseline = Annotated[Path, typer.Argument(metavar="DIR", help="The baseline: a result folder.")]
Experiment = Annotated[
    str | None, typer.Argument(metavar="NAME", help="The experiment. Leave it out for a list.")
]
Starter = Annotated[
    str | None,
    typer.Argument(metavar="MODEL", help="A shipped model, or own. Leave it out for a list."),
]
Download = Annotated[str, typer.Argument(metavar="NAME", help="Which data, such as china.")]

Out = Annotated[Path | None, _option("--out", "DIR", "The folder to write. [default: in results/]")]
Data = Annotated[
    Path | None, _option("--data", "DIR", "Where runs find their data. [default: MPEC_DATA]")
]
Overrides = Annotated[
    list[str] | None, _option("--set", "KEY.PATH=VALUE", "Replace an entry of the run file.")
]
Cache = Annotated[
    Path | None,
    _option(
        "--cache",
        "DIR",
        "Where distances and checkpoints are kept. [default: MPEC_CACHE, or the user's]",
    ),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]
TrustCode = Annotated[
    bool, typer.Option("--trust-code", help="Run the model file in someone else's result folder.")
]
Workers = Annotated[
    int | None, _option("--workers", "N", "Processes to use. [default: one for each core]")
]
Scheduler = Annotated[
    str | None, _option("--scheduler", "ADDRESS", "A Dask scheduler, in place of local processes.")
]

Method = Annotated[
    str | None, _option("--method", "NAME", "mpec, ipopt or nested. [default: mpec]")
]
Weights = Annotated[
    str | None, _option("--weights", "NAME", "identity, relative, diagonal, optimal or two-step.")
]
Starts = Annotated[
    int | None, _option("--starts", "N", "Search from N starts, and list the optima.")
]
Draws = Annotated[
    int | None, _option("--bootstrap", "N", "Estimate again on N redraws of the data.")
]
Seed = Annotated[int | None, _option("--seed", "N", "Of the starts and the draws. [default: 0]")]
Profile = Annotated[
    list[str] | None, _option("--profile", "NAME", "Find this parameter's profile interval.")
]
CrossCheck = Annotated[
    bool, typer.Option("--cross-check", help="Compare the estimate with the nested method's.")
]

Json = Annotated[bool, typer.Option("--json", help="Print the audit as JSON.")]
Detail = Annotated[bool, typer.Option("--detail", help="Show every finding in full.")]
Quick = Annotated[
    bool, typer.Option("--quick", help="Leave out the deep checks, as `mpec estimate` does.")
]

ExperimentOut = Annotated[
    Path | None, _option("--out", "DIR", "The folder to write. [default: in DIR/experiments]")
]
ExperimentFile = Annotated[
    Path | None, _option("--file", "TOML", "A file of further [experiments].")
]
ExperimentOverrides = Annotated[
    list[str] | None, _option("--set", "KEY.PATH=VALUE", "Replace an entry of the experiment.")
]
Page = Annotated[
    Path | None, _option("--out", "FILE", "The page to write. [default: DIR/report.html]")
]
Export = Annotated[
    Path | None,
    _option(
        "--export",
        "FOLDER",
        "Also write each table as CSV and LaTeX, and each figure as PDF and PNG.",
    ),
]
StarterOut = Annotated[
    Path | None, _option("--out", "DIR", "The folder to write. [default: MODEL]")
]

OldUnits = Annotated[
    Path, typer.Argument(metavar="OLD", help="A map of the old units, or a table of old and new.")
]
NewUnits = Annotated[Path | None, typer.Argument(metavar="NEW", help="A map of the new units.")]
Totals = Annotated[Path | None, _option("--totals", "FILE", "A table of id and counts to move.")]
Flows = Annotated[
    Path | None, _option("--flows", "FILE", "A table of origin, destination and a count to move.")
]
OldId = Annotated[
    str | None, _option("--old-id", "NAME", "The column of old ids. [default: id, or old]")
]
NewId = Annotated[
    str | None, _option("--new-id", "NAME", "The column of new ids. [default: id, or new]")
]
Weight = Annotated[
    str | None, _option("--weight", "NAME", "The column by which to split a unit, such as people.")
]
Population = Annotated[
    Path | None, _option("--population", "FILE", "Points with people, in place of areas.")
]
Sliver = Annotated[
    float | None, _option("--sliver", "SHARE", "Ignore smaller overlaps. [default: 0.01]")
]
Outside = Annotated[
    str | None, _option("--outside", "ID", "A unit to receive what no new unit covers.")
]
TableKeys = Annotated[
    list[str] | None,
    _option("--set", "FILE.KEY=VALUE", "How to read a file, such as totals.encoding=gbk."),
]

Mirror = Annotated[str | None, _option("--mirror", "URL", "A server to use in place of GitHub.")]
