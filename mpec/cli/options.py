"""The arguments and options of the commands."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, explanation: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=explanation, **limits)


RunName = Annotated[
    str,
    typer.Argument(metavar="RUN", help="A TOML run file, or a shipped run such as demo or bus."),
]
Audited = Annotated[
    str,
    typer.Argument(metavar="DIR|RUN", help="A result folder, or a run for its structure alone."),
]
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

Method = Annotated[str | None, _option("--method", "NAME", "mpec, or nested. [default: mpec]")]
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
