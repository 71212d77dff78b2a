"""The land model in a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpec.study.figures import Chart, ResultView


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of the recovered parameters, of land prices, of wedges and of city sizes."""
    if result.has("recovery.csv") and result.has("moments.csv"):
        yield from (_recovery(result, name) for name in ("agglomeration", "complementarity"))
    if result.has("land_prices.csv"):
        yield from _ownership(result)
    yield _wedges(result)
    if result.has("city_sizes.csv"):
        yield _rank_and_size(result)


def _intervals(result: ResultView, rows: pd.DataFrame, label: str, known: str) -> Any:
    """Estimates and 95% intervals by row, with the column `known` as crosses if there is one."""
    axes = result.axes(label, "", height=1.2 + 0.22 * len(rows))
    at = np.arange(len(rows))[::-1]
    axes.errorbar(rows["estimate"], at, xerr=1.96 * rows["std_error"], fmt="o")
    if known in rows:
        axes.plot(rows[known], at, "x", color="C1", zorder=3)
    axes.set_yticks(at, list(rows.index))
    return axes


def _recovery(result: ResultView, name: str) -> Chart:
    rows = result.table("recovery.csv").set_index("name").join(result.parameters)
    rows = rows[rows.index.str.startswith(name)].rename(lambda key: key.partition(".")[2])
    caption = (
        "Estimates from simulated firms, with 95% intervals. Crosses are the paper's values, from "
        "which the firms were drawn."
    )
    axes = _intervals(result, rows, name, "truth")
    return Chart(f"Recovery of {name}", axes, caption, "estimates")


def _ownership(result: ResultView) -> Iterator[Chart]:
    rows = result.table("land_prices.csv", ["year", "term"]).dropna(subset="estimate")
    rows = rows[(rows["column"] == 3) & ~rows["term"].str.startswith("log_")]
    if len(rows):
        rows = rows.set_index(rows["term"] + ", " + rows["year"])
        axes = _intervals(result, rows, "log price of land", "paper_estimate")
        caption = "With all four fixed effects, and 95% intervals."
        if "paper_estimate" in rows:
            caption += " The sales are simulated from the paper's values, which are the crosses."
        yield Chart("What ownership adds to the price of land", axes, caption, "estimates")


def _wedges(result: ResultView) -> Chart:
    table = result.table("wedges.csv", ["sector"])
    axes = result.axes("standard deviation of the wedge", "", height=1.4 + 0.22 * len(table))
    at = np.arange(len(table))[::-1]
    for name, marker in (("land", "o"), ("capital", "s"), ("output", "^")):
        if f"{name}_tax_deviation" in table:
            axes.plot(table[f"{name}_tax_deviation"], at, marker, label=name)
    axes.set_yticks(at, list(table["sector"]))
    axes.legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return Chart("Wedges by sector", axes, "Of τ, as measured firm by firm.")


def _rank_and_size(result: ResultView) -> Chart:
    size, cities = result.places["size"], result.places["cities"]
    at_least = cities[::-1].cumsum()[::-1] / cities.sum()
    axes = result.axes("city size, over the smallest", "share of cities at least as large")
    axes.plot(size, at_least, "o-", label="model")
    axes.plot(size, size.min() / size, "--", label="Zipf's law")
    axes.set(xscale="log", yscale="log")
    axes.legend()
    caption = "The number of cities of each size is what houses the workers that its firms hire."
    return Chart("The distribution of city sizes", axes, caption)
