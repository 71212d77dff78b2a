"""The parameters, their errors, and tests of them."""

import pandas as pd

from mpec.report.page import plots
from mpec.report.page.blocks import Blocks, Chart, Table
from mpec.report.page.view import ResultView

# A family with more members, such as a value for each place, gets a table of its own.
LARGE_FAMILY = 12
MOST_HISTOGRAMS = 6
HEADERS = {"name": "parameter", "std_error": "std. error", "p_value": "p"}


def level(result: ResultView) -> str:
    return f"{100 * result.settings.get('estimation', {}).get('level', 0.95):g}%"


def headed(rows: pd.DataFrame) -> pd.DataFrame:
    """A table by name as one to show, without its empty columns."""
    kept = [name for name in rows if name == "estimate" or rows[name].notna().any()]
    shown = rows[kept].rename_axis("name").reset_index()
    return shown.rename(columns=lambda name: HEADERS.get(name, name.replace("std_error_", "by ")))


def parameters(result: ResultView) -> Blocks:
    rows, caption = result.parameters, ""
    if "lower" in rows:
        caption = f"Sandwich standard errors, and {level(result)} intervals by the delta method."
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
        yield Table(title, headed(rows[~is_apart]), caption)
    for family, members in rows[is_apart].groupby(families, sort=False):
        members = members.rename(lambda name: name.partition(".")[2] or name)
        labelled = members.rename(result.label)
        has_intervals = "lower" in rows and labelled.index.is_unique
        yield Table(
            f"{title}: {family}", headed(labelled).rename(columns={"parameter": family}), caption
        )
        yield Chart(
            f"{family}, from least to most",
            plots.ranked(labelled["estimate"], family, labelled if has_intervals else None),
            f"Lines are {level(result)} intervals." if has_intervals else "",
        )


def given(result: ResultView) -> Blocks:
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
        yield Table(
            "Parameters that were given", pd.DataFrame(rows, columns=["parameter", "value"])
        )


def inference(result: ResultView) -> Blocks:
    def by_name(file: str) -> pd.DataFrame:
        return result.table(file).set_index("name")

    if result.has("intervals.csv"):
        functions = by_name("intervals.csv").drop(result.parameters.index, errors="ignore")
        if len(functions):
            shown = headed(functions).rename(columns={"parameter": "function"})
            yield Table("Functions of the estimate", shown, f"{level(result)} intervals.")
    if result.has("tests.csv"):
        rows = result.table("tests.csv", ["hypothesis"]).rename(columns=HEADERS)
        yield Table("Tests", rows.rename(columns={"degrees_of_freedom": "degrees of freedom"}))
    if result.has("profile.csv"):
        caption = f"The values that a likelihood-ratio test keeps, at {level(result)}."
        yield Table("Profile intervals", headed(by_name("profile.csv")), caption)
    if result.has("bootstrap_intervals.csv"):
        rows, draws = by_name("bootstrap_intervals.csv"), result.table("bootstrap.csv")
        caption = f"{level(result)} percentile intervals, from {len(draws):,} draws that converged."
        yield Table("Bootstrap", headed(rows), caption)
        if len(draws) > 1:
            first = draws.iloc[:, 1 : 1 + MOST_HISTOGRAMS]
            some = f" These are the first {first.shape[1]}." * (len(rows) > first.shape[1])
            figure = plots.histograms(first, rows["estimate"])
            yield Chart("Bootstrap draws", figure, f"The line is the estimate.{some}")
    if result.has("bootstrap_failures.csv"):
        yield Table("Draws that failed", result.table("bootstrap_failures.csv"))
    if result.has("covariance.csv"):
        yield Table("Covariance", result.table("covariance.csv"), on_page=False)
