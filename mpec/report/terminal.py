"""Results as tables in the terminal."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from mpec.audit.findings import Audit
    from mpec.equilibrium.solution import Solution
    from mpec.estimation.result import Estimate
    from mpec.jobs.costs import CostResult

MOST_ROWS = 10
VERDICTS = {True: ("pass", "green"), False: ("FAIL", "bold red"), None: ("note", "yellow")}


def show_costs(console: Console, result: "CostResult") -> None:
    found, rows = result.distances, []
    header = ["mode", "engine", "median distance", "there-and-back gap", "groups"]
    for mode, pairs in found.table().groupby("mode", sort=False):
        median, gap = f"{pairs['distance'].median():,.0f}", f"{found.asymmetry[mode]:.2%}"
        rows.append([mode, found.engines[mode], median, gap, str(len(found.components(mode)))])
    console.print(_table(header, rows, text_columns=2))
    if result.prices and result.shares is not None:
        rows = [
            [
                mode,
                _number(price.variable),
                _number(price.fixed),
                f"{result.shares[mode].mean():.1%}".replace("nan%", "none"),
            ]
            for mode, price in result.prices.items()
        ]
        console.print(_table(["mode", "variable cost", "fixed cost", "share of trade"], rows))
    if fit := result.mode_fit:
        best, starts = fit.optima["starts"].iloc[0], fit.optima["starts"].sum() + fit.failed
        _say(console, f"These costs are estimated: {best} of {starts} starts reached this fit.")
        if len(fit.moments) <= MOST_ROWS:
            _show_moments(console, fit.moments)
        for sentence in fit.binding:
            _say(console, sentence, "yellow")


def show_solution(console: Console, solution: "Solution", places: pd.DataFrame) -> None:
    largest = places.nlargest(MOST_ROWS, "population")
    rows = [
        [place, f"{row.iloc[0]:,.0f}", *map(_number, row[1:])] for place, row in largest.iterrows()
    ]
    console.print(_table(["id", *places.columns], rows))
    if len(largest) < len(places):
        _say(console, f"These are the largest {len(largest)} of {len(places)} places.")
    _say(console, f"The largest residual is {solution.max_residual:.1g}.")
    if solution.stability:
        _say(console, f"Stable: the largest eigenvalue is {solution.stability.eigenvalue:.3g}.")


def show_estimate(console: Console, result: "Estimate", truth: pd.Series | None) -> None:
    values = result.parameters[["estimate"]]
    if truth is not None:
        values = values.assign(truth=truth)
    rows = [[name, *map(_number, row)] for name, row in values.iterrows()]
    console.print(_table(["parameter", *values.columns], rows))
    _show_moments(console, result.moments)
    gap = f", and the mean gap {result.mean_gap:.2%}" if math.isfinite(result.mean_gap) else ""
    _say(console, f"The objective is {result.objective:.6g}{gap}.")
    if optimality := result.optimality:
        _say(
            console,
            f"Ipopt's optimality conditions hold to {optimality.primal_infeasibility:.1g} "
            f"(primal), {optimality.dual_infeasibility:.1g} (dual) and "
            f"{optimality.complementarity:.1g} (complementarity).",
        )
    _say(console, "There are no standard errors, as the targets come with no sampling variance.")
    for sentence in result.binding:
        _say(console, sentence, "yellow")


def show_audit(console: Console, audit: "Audit") -> None:
    rows = [
        [name, index, f"{size:.1e}"] for name, index, size in audit.worst.itertuples(index=False)
    ]
    console.print(_table(["equation", "worst at", "residual"], rows, text_columns=2))
    findings = Table.grid(padding=(0, 2))
    for finding in audit.findings:
        findings.add_row(Text(*VERDICTS[finding.passed]), Text(finding.name), Text(finding.detail))
    console.print(findings)
    _say(
        console, f"\nThe audit {'passed' if audit.passed else 'FAILED'}.", VERDICTS[audit.passed][1]
    )


def _show_moments(console: Console, moments: pd.DataFrame) -> None:
    rows = [
        [name, _number(data), _number(model), f"{model / data - 1:+z.1%}" if data else ""]
        for name, data, model in moments[["data", "model"]].itertuples()
    ]
    console.print(_table(["moment", "data", "model", "gap"], rows))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for number, name in enumerate(header):
        table.add_column(
            name, justify="left" if number < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(str(cell)) for cell in row))  # As Text, a name is never markup.
    return table


def _say(console: Console, sentence: str, style: str = "") -> None:
    console.print(Text(sentence, style), soft_wrap=True)


def _number(value: float) -> str:
    return f"{value:.5g}"
