"""Results as tables in the terminal."""

from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Literal

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpec.audit.findings import counted
from mpec.equilibrium.names import index_text

if TYPE_CHECKING:
    from mpec.jobs.costs import CostResult
    from mpec.jobs.running import RunResult

MOST_ROWS, MOST_COLUMNS = 10, 8


def show_costs(console: Console, result: "CostResult") -> None:
    found, rows = result.distances, []
    header = ["mode", "engine", "median distance", "there-and-back gap", "groups"]
    for mode, pairs in found.table().groupby("mode", sort=False):
        median, gap = f"{pairs['distance'].median():,.0f}", f"{found.asymmetry[mode]:.2%}"
        rows.append([mode, found.engines[mode], median, gap, str(len(found.components(mode)))])
    console.print(table(header, rows, text_columns=2))
    if result.prices and result.shares is not None:
        rows = [
            [
                mode,
                number(price.variable),
                number(price.fixed),
                f"{result.shares[mode].mean():.1%}".replace("nan%", "none"),
            ]
            for mode, price in result.prices.items()
        ]
        console.print(table(["mode", "variable cost", "fixed cost", "share of trade"], rows))
    if fit := result.mode_fit:
        best, starts = fit.optima["starts"].iloc[0], fit.optima["starts"].sum() + fit.failed
        say(console, f"These costs are estimated: {best} of {starts} starts reached this fit.")
        if len(fit.moments) <= MOST_ROWS:
            show_moments(console, fit.moments)
        for sentence in fit.binding:
            say(console, sentence, "yellow")


def show_solution(console: Console, result: "RunResult") -> None:
    solution, places = result.solution, result.places
    if places.empty:
        variables = solution.variables.head(MOST_ROWS).itertuples(index=False)
        rows = [[name, index_text(index), number(value)] for name, index, value in variables]
        console.print(table(["variable", "index", "value"], rows, text_columns=2))
        if len(rows) < len(solution.variables):
            say(console, f"These are the first {len(rows)} of {len(solution.variables):,} values.")
    else:
        _show_places(console, places)
    if solution.objective is not None:
        say(console, f"The objective is {solution.objective:.6g}.")
    say(console, f"The largest residual is {solution.max_residual:.1g}.")
    if solution.stability:
        say(console, f"Stable: the largest eigenvalue is {solution.stability.eigenvalue:.3g}.")
    for note in result.notes:
        say(console, note)


def _show_places(console: Console, places: pd.DataFrame) -> None:
    by_size = "population" in places and places["population"].max() > 1000
    shown = places.nlargest(MOST_ROWS, "population") if by_size else places.head(MOST_ROWS)
    cells = shown.map(number)
    if by_size:
        cells["population"] = shown["population"].map("{:,.0f}".format)
    cells = cells.iloc[:, :MOST_COLUMNS]
    console.print(table(["id", *cells.columns], cells.itertuples()))
    if hidden := places.shape[1] - cells.shape[1]:
        say(console, f"places.csv has {counted(hidden, 'more column')}.")
    if len(shown) < len(places):
        which = "largest" if by_size else "first"
        say(console, f"These are the {which} {len(shown)} of {len(places)} places.")


def show_moments(console: Console, moments: pd.DataFrame, zeros: Collection[str] = ()) -> None:
    """`zeros` are the targets that are zero but for rounding."""
    is_zero, rows = (moments["data"] == 0) | moments.index.isin(zeros), []
    for name, data, model in moments[["data", "model"]].itertuples():
        gap = "" if is_zero[name] else f"{model / data - 1:+z.1%}"
        difference = [number(model - data)] if is_zero.any() else []
        rows.append([name, number(data), number(model), *difference, gap])
    header = ["moment", "data", "model", *(["difference"] if is_zero.any() else []), "gap"]
    console.print(table(header, rows))
    if is_zero.any():
        say(console, "A target of zero has no gap in percent.")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    """Its cells are `Text`, so that a name is never markup."""
    shown = Table(box=box.SIMPLE_HEAD)
    for place, name in enumerate(header):
        side: Literal["left", "right"] = "left" if place < text_columns else "right"
        shown.add_column(Text(str(name)), justify=side, overflow="fold")
    for row in rows:
        shown.add_row(*(Text(str(cell)) for cell in row))
    return shown


def say(console: Console, sentence: str, style: str = "") -> None:
    console.print(Text(sentence, style), soft_wrap=True)


def number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.5g}"
