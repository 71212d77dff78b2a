"""The page's sections on the parameters, on their errors and tests, and on the search for them."""

import numpy as np
import pandas as pd

from mpec.display import number
from mpec.estimation.first_stage import FIRST_STAGE, WEAK_F
from mpec.jobs.inference import ANDERSON_RUBIN
from mpec.report import plots
from mpec.report.blocks import Blocks, Facts, Note, PageTable
from mpec.study.drawing import BLUE, GREY, figure_of, new_axes
from mpec.study.figures import Chart, ResultView

# A family of parameters with more members, such as a value for each place, gets its own table.
LARGE_FAMILY = 12
# Only the first parameters get a histogram of their draws, and a column in the table of optima.
MOST_PARAMETERS = 6
HEADERS = {
    "name": "parameter",
    "std_error": "std. error",
    "p_value": "p",
    FIRST_STAGE: "first-stage F",
}
CONDITIONS = {
    "iterations": "Ipopt's iterations",
    "primal_infeasibility": "Primal infeasibility",
    "dual_infeasibility": "Dual infeasibility",
    "complementarity": "Complementarity",
}


def parameters(result: ResultView) -> Blocks:
    """The estimates, with a table and a chart for each large family."""
    rows, caption = result.parameters, ""
    if "lower" in rows:
        caption = f"Sandwich standard errors, and {_level(result)} intervals by the delta method."
        if FIRST_STAGE in rows:
            caption += (
                " The first-stage F is the instruments' strength for a parameter, given the "
                f"others. Below {WEAK_F:g} they are weak."
            )
    elif rows["std_error"].isna().all():
        caption = "There are no standard errors."
    if truth := result.record.get("truth"):
        rows = rows.assign(truth=pd.Series(truth, dtype=float))
        caption += " The truth is what the data were simulated from."
    title = "Estimates" if result.converged else "Last iterate"
    if not result.converged:
        caption = "These are where the search stopped. They are not estimates."
    families = pd.Series([name.partition(".")[0] for name in rows.index], rows.index)
    is_apart = families.map(families.value_counts()) > LARGE_FAMILY
    if not is_apart.all():
        yield PageTable(title, _headed(rows[~is_apart]), caption)
    for family, members in rows[is_apart].groupby(families, sort=False):
        members = members.rename(lambda name: name.partition(".")[2] or name)
        labelled = members.rename(result.label)
        has_intervals = "lower" in rows and labelled.index.is_unique
        yield PageTable(
            f"{title}: {family}", _headed(labelled).rename(columns={"parameter": family}), caption
        )
        yield Chart(
            f"{family}, from least to most",
            plots.ranked(labelled["estimate"], family, labelled if has_intervals else None),
            f"Lines are {_level(result)} intervals." if has_intervals else "",
        )


def given(result: ResultView) -> Blocks:
    """The parameters that were not estimated."""
    if result.model is None:
        return
    values = pd.Series(result.model.parameter_values(), name="value", dtype=float)
    values = values.drop(result.parameters.index, errors="ignore")
    rows = []
    for family, members in values.groupby(lambda name: name.partition(".")[0], sort=False):
        if len(members) > LARGE_FAMILY and members.nunique() == 1:
            rows.append((f"{family} ({len(members):,} alike)", members.iloc[0]))
        else:
            rows += members.items()
    if rows:
        yield PageTable(
            "Parameters that were given", pd.DataFrame(rows, columns=["parameter", "value"])
        )


def inference(result: ResultView) -> Blocks:
    """The intervals of functions, the tests, other intervals and sets, and the bootstrap."""

    def by_name(file: str) -> pd.DataFrame:
        return result.table(file).set_index("name")

    if result.has("intervals.csv"):
        functions = by_name("intervals.csv").drop(result.parameters.index, errors="ignore")
        if len(functions):
            shown = _headed(functions).rename(columns={"parameter": "function"})
            yield PageTable("Functions of the estimate", shown, f"{_level(result)} intervals.")
    if result.has("tests.csv"):
        rows = result.table("tests.csv", ["hypothesis"]).rename(columns=HEADERS)
        yield PageTable("Tests", rows.rename(columns={"degrees_of_freedom": "degrees of freedom"}))
    if result.has("profile.csv"):
        caption = f"The values that a likelihood-ratio test keeps, at {_level(result)}."
        yield PageTable("Profile intervals", _headed(by_name("profile.csv")), caption)
    if result.has(ANDERSON_RUBIN):
        caption = (
            f"{_level(result)} confidence sets that hold if a parameter's instruments are weak. A "
            "set may be unbounded, or in several pieces."
        )
        rows = by_name(ANDERSON_RUBIN).drop(columns="piece")
        yield PageTable("Anderson-Rubin sets", _headed(rows), caption)
    if result.has("bootstrap_intervals.csv"):
        rows, draws = by_name("bootstrap_intervals.csv"), result.table("bootstrap.csv")
        caption = (
            f"{_level(result)} percentile intervals, from {len(draws):,} draws that converged."
        )
        yield PageTable("Bootstrap", _headed(rows), caption)
        if len(draws) > 1:
            first = draws.iloc[:, 1 : 1 + MOST_PARAMETERS]
            some = f" These are the first {first.shape[1]}." if len(rows) > first.shape[1] else ""
            figure = plots.histograms(first, rows["estimate"])
            yield Chart("Bootstrap draws", figure, f"The line is the estimate.{some}")
    if result.has("bootstrap_failures.csv"):
        yield PageTable("Draws that failed", result.table("bootstrap_failures.csv"))
    if result.has("covariance.csv"):
        yield PageTable("Covariance", result.table("covariance.csv"), on_page=False)


def convergence(result: ResultView) -> Blocks:
    """How the search ended, its steps, and what other starts and methods found."""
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
        yield PageTable("Optima", rows.iloc[:, : 3 + MOST_PARAMETERS], "The best is first.")
        endings = result.table("starts.csv").iloc[:, :4]
        if len(failed := endings[endings["status"] != "converged"]):
            yield PageTable("Starts that failed", failed.drop(columns="optimum"))
    if check := record.get("cross_check"):
        yield Note(str(check.get("message")), "plain" if check.get("agrees") else "bad")
        yield PageTable("Cross-check by the nested method", result.table("cross_check.csv"))


def _history(rows: pd.DataFrame) -> Blocks:
    yield PageTable("History", rows, on_page=False)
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
        caption += " An objective of zero is off this scale." if (values == 0).any() else ""
    if len(changes := rows.drop_duplicates("round")["step"].iloc[1:]):
        axes.vlines(
            changes, 0, 1, GREY, "dashed", linewidth=0.8, transform=axes.get_xaxis_transform()
        )
        caption += " At a dashed line the weights changed, and the objective with them."
    axes.locator_params(axis="x", integer=True)
    yield Chart("Objective by step", figure_of(axes), caption)


def _level(result: ResultView) -> str:
    return f"{100 * result.settings.get('estimation', {}).get('level', 0.95):g}%"


def _headed(rows: pd.DataFrame) -> pd.DataFrame:
    """A table by name as one to show, without its empty columns."""
    kept = [name for name in rows if name == "estimate" or rows[name].notna().any()]
    shown = rows[kept].rename_axis("name").reset_index()
    return shown.rename(columns=lambda name: HEADERS.get(name, name.replace("std_error_", "by ")))
