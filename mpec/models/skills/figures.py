"""The skill-mix model in a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mpec.models.skills.equations import name_of
from mpec.study.figures import Chart, ResultView

# More regions than this do not fit across a grid, and more names not down a figure.
MOST_NAMED = 40
ERRORS = "Lines are two standard errors on each side."


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of the two estimators, of unit costs, and of firms' location and productivity."""
    assert result.model is not None
    m = result.model.pyomo
    costs, density = (_by_industry(result, m, name) for name in ("relative_cost", "firm_density"))
    if result.has("two_stage.csv") and result.has("intervals.csv"):
        yield _estimators(result)
    yield _cost_grid(result, costs) if len(costs) <= MOST_NAMED else _cost_spread(result, costs)

    largest = max(m.industries, key=lambda t: m.spending[t])
    which = f", in {largest}" if len(m.industries) > 1 else ""
    axes = result.axes("unit labour cost, over its mean", "firms a head, over the nation's")
    yield Chart(
        f"Firms go where labour is cheap{which}",
        result.scatter(costs[largest], density[largest], axes),
        "The model's prediction. The elasticity is that of output to labour.",
    )
    if result.atlas:
        cost_map = result.map(costs[largest], "over the mean", centre=1)
        yield Chart(f"Unit labour costs{which}", cost_map)
    if result.has("performance.csv"):
        yield _performance(result)
    if result.has("productivity.csv"):
        yield from _productivity(result)


def _by_industry(result: ResultView, m: Any, name: str) -> pd.DataFrame:
    return pd.DataFrame({t: result.places[name_of(m, t, (name,))] for t in m.industries})


def _estimators(result: ResultView) -> Chart:
    two_stage = result.table("two_stage.csv").set_index("name")
    joint = result.table("intervals.csv").set_index("name")
    names = two_stage.index[two_stage.index.str.match("technology|match_tail|.*_elasticity")]
    names = names[:MOST_NAMED]
    has_truth = "truth" in two_stage
    centre = two_stage["truth"] if has_truth else joint["estimate"]
    label = f"gap from {'the truth' if has_truth else 'the joint estimate'}"
    gaps = {
        name: table.assign(estimate=table["estimate"] - centre).reindex(names)
        for name, table in (("two-stage", two_stage), ("joint", joint))
    }
    return Chart("The two estimators", _compared(result, gaps, label), ERRORS, "estimates")


def _performance(result: ResultView) -> Chart:
    rows = result.table("performance.csv", ["outcome", "measure"]).set_index("outcome")
    measures = {name.replace("_", " "): own for name, own in rows.groupby("measure", sort=False)}
    axes = _compared(result, measures, "slope on log productivity, by how labour is measured")
    caption = f"Within regions and industries. {ERRORS}"
    return Chart("Productivity and how firms fare", axes, caption)


def _compared(result: ResultView, tables: dict[str, pd.DataFrame], label: str) -> Any:
    """Tables of `estimate` and `std_error`, all with the same rows."""
    names = next(iter(tables.values())).index
    axes, rows = result.axes(label, height=1.2 + 0.35 * len(names)), np.arange(len(names))
    offsets = np.linspace(-0.4, 0.4, len(tables) + 2)[1:-1]
    for (name, table), offset in zip(tables.items(), offsets, strict=True):
        errors = 2 * table["std_error"]
        axes.errorbar(table["estimate"], rows + offset, xerr=errors, fmt="o", lw=1, label=name)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.set_yticks(rows, names)
    axes.invert_yaxis()
    axes.figure.legend(loc="outside upper right", ncols=len(tables))
    return axes


def _cost_grid(result: ResultView, costs: pd.DataFrame) -> Chart:
    logs = np.log2(costs.loc[costs.mean(axis=1).sort_values().index])
    axes = result.axes(height=2 + 0.14 * len(logs))
    reach = np.abs(logs.to_numpy()).max()
    cells = axes.pcolormesh(logs, cmap="RdBu_r", vmin=-reach, vmax=reach)
    axes.set_xticks(np.arange(logs.shape[1]) + 0.5, logs.columns, rotation=90, fontsize=7)
    axes.set_yticks(np.arange(len(logs)) + 0.5, logs.index, fontsize=7)
    axes.grid(False)
    axes.figure.colorbar(cells, label="doublings of the cost")
    caption = "Each is measured from its industry's geometric mean over the regions."
    return Chart("Unit labour costs by region and industry", axes, caption)


def _cost_spread(result: ResultView, costs: pd.DataFrame) -> Chart:
    axes = result.axes("unit labour cost, over its mean", height=1.2 + 0.2 * costs.shape[1])
    for row, (_, column) in enumerate(costs.items()):
        low, first, median, third, high = column.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
        axes.hlines([row, row], [low, first], [high, third], linewidths=[1, 6])
        axes.plot(median, row, "o", color="C1")
    axes.set_yticks(range(costs.shape[1]), costs.columns)
    caption = "The median, the middle half and the middle 90% of the regions."
    return Chart("Unit labour costs across regions", axes, caption)


def _productivity(result: ResultView) -> Iterator[Chart]:
    firms = result.table("productivity.csv", ["firm", "industry", "region"])
    if "productivity_employment" in firms:
        axes = result.axes("with labour as employment", "net of local labour costs")
        pair = firms["productivity_employment"], firms["productivity_unit_cost"]
        axes.scatter(*pair, 3, alpha=0.25, linewidths=0, rasterized=True)
        axes.axline((0, 0), slope=1, color="black", linewidth=0.6)
        yield Chart("Two measures of log productivity", axes, "Each dot is a firm.")
