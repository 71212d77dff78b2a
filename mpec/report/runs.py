"""The shipped runs in the terminal."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from mpec.jobs.starting import ShippedRun


def show_runs(console: Console, runs: Iterable[ShippedRun]) -> None:
    short = (Column(name, no_wrap=True) for name in ("run", "model", "data"))
    table = Table(*short, "description", box=box.SIMPLE_HEAD)
    for run in runs:
        data = Text("absent", "yellow") if run.absent else "found" if run.needs else "included"
        table.add_row(run.name, run.model, data, Text(run.description))
    console.print(table)
    console.print("Try one with `mpec estimate RUN` or `mpec solve RUN`.")
    console.print("`mpec check RUN` says how to get data that are absent.")
