"""How the search converged."""

import numpy as np
import pandas as pd

from mpec.report.page import plots
from mpec.report.page.blocks import Blocks, Chart, Facts, Note, Table
from mpec.report.page.canvas import BLUE, GREY, new_axes
from mpec.report.page.numbers import number
from mpec.report.page.view import ResultView

MOST_PARAMETERS = 6
CONDITIONS = {
    "iterations": "Ipopt's iterations after them",
    "primal_infeasibility": "Primal infeasibility",
    "dual_infeasibility": "Dual infeasibility",
    "complementarity": "Complementarity",
}


def convergence(result: ResultView) -> Blocks:
    record = result.record
    facts = {"Status": str(record.get("status")), "Reason": str(record.get("message", ""))}
    facts["Largest residual, as recorded"] = number(record.get("max_residual"), 2)
    if "steps" in record:
        facts["Steps along the equilibrium"] = number(record["steps"])
    if optimality := record.get("optimality"):
        facts |= {label: number(optimality.get(key), 2) for key, label in CONDITIONS.items()}
    if record.get("resumed"):
        facts["Start"] = "Resumed from an earlier result"
    if starts := record.get("multistart"):
        facts["Starts"] = f"{starts['starts']:,}, of which {starts['failed']:,} failed"
        facts["Distinct optima"] = number(starts["optima"])
    yield Facts(facts)

    if record.get("job") != "estimate":
        yield Note("A solve keeps no history of its steps.", "absent")
    elif starts:
        yield Note("With several starts, only where each one ended is kept.", "absent")
    elif result.has("history.csv"):
        yield from _history(result.table("history.csv"))
    else:
        yield Note("This folder holds no history of the search's steps.", "absent")

    if result.has("optima.csv"):
        rows = result.table("optima.csv")
        yield Table("Optima", rows.iloc[:, : 3 + MOST_PARAMETERS], "The best is first.")
        endings = result.table("starts.csv").iloc[:, :4]
        if len(failed := endings[endings["status"] != "converged"]):
            yield Table("Starts that failed", failed.drop(columns="optimum"))
    if check := record.get("cross_check"):
        yield Note(str(check.get("message")), "plain" if check.get("agrees") else "bad")
        yield Table("Cross-check by the nested method", result.table("cross_check.csv"))


def _history(rows: pd.DataFrame) -> Blocks:
    yield Table("History", rows, on_page=False)
    rows = rows[np.isfinite(rows["objective"])]
    if rows.empty:
        yield Note("The objective had no finite value at any step.", "absent")
        return
    axes, values = new_axes("step", "objective", 2.8), rows["objective"]
    for _, run in rows.groupby("round"):
        axes.plot(run["step"], run["objective"], "o-", color=BLUE, markersize=3)
    caption = "The last point is where the search ended."
    if 0 < 20 * values[values > 0].min() < values.max() and (values >= 0).all():
        axes.set_yscale("log", nonpositive="mask")
        caption += " An objective of zero is off this scale." * bool((values == 0).any())
    if len(changes := rows.drop_duplicates("round")["step"].iloc[1:]):
        axes.vlines(
            changes, 0, 1, GREY, "dashed", linewidth=0.8, transform=axes.get_xaxis_transform()
        )
        caption += " At a dashed line the weights changed, and the objective with them."
    axes.locator_params(axis="x", integer=True)
    yield Chart("Objective by step", plots.figure_of(axes), caption)
