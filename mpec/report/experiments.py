"""An experiment in the terminal."""

from typing import TYPE_CHECKING

import pandas as pd
from rich.console import Console

from mpec.report.rounding import without_rounding
from mpec.report.terminal import number, say, table

if TYPE_CHECKING:
    from mpec.jobs.experiments import ExperimentResult

MOST_ROWS, MOST_COLUMNS, EXTREMES = 30, 8, 5
# Too long for a terminal, or told already by the totals.
LEFT_OUT = ("places", "place_", "swept_places", "changed", "totals-", "summary-")


def show_experiment(console: Console, result: "ExperimentResult") -> None:
    say(console, result.description)
    for file, found in result.tables.items():
        if not file.startswith(LEFT_OUT):
            _show(console, file, without_rounding(found))
    changes = without_rounding(result.places).filter(regex="_pct$")
    if changes.notna().any(axis=None):
        _show_extremes(console, changes)
    say(console, result.message)
    for note in result.notes:
        say(console, note, "yellow" if "jump" in note else "")


def _show_extremes(console: Console, changes: pd.DataFrame) -> None:
    """In the first outcome that changes, among the places where it does."""
    name = next((name for name in changes if changes[name].any()), None)
    if name is None:
        say(console, "Nothing changes in any place.")
        return
    ranked = changes[changes[name].abs() > 0].sort_values(name, ascending=False)
    if len(ranked) > 2 * EXTREMES:
        ranked = pd.concat([ranked.head(EXTREMES), ranked.tail(EXTREMES)])
    _show(console, f"places.csv, the highest and lowest in {name}", ranked)
    if same := (changes[name] == 0).sum():
        say(console, f"It does not change in the other {same:,}.")


def _show(console: Console, title: str, found: pd.DataFrame) -> None:
    if len(found.columns) > MOST_COLUMNS:
        found = found[[name for name in found if not str(name).endswith(("_lower", "_upper"))]]
    shown = found.iloc[:MOST_ROWS, :MOST_COLUMNS].reset_index()
    cells = shown.map(lambda cell: number(cell) if isinstance(cell, float) else str(cell))
    say(console, title + ", in part" * (shown.size < found.reset_index().size), "bold")
    console.print(table(list(shown), cells.itertuples(index=False), found.index.nlevels))
