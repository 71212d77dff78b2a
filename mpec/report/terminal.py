"""Results in the terminal: costs, a solution, an estimate, an experiment and an audit."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpec.audit.findings import Audit, Finding, plain_notes
from mpec.equilibrium.dimensions import tidy_tables, time_of
from mpec.equilibrium.names import index_text
from mpec.errors import counted, listing
from mpec.estimation.first_stage import FIRST_STAGE
from mpec.estimation.result import Estimate
from mpec.jobs.experiments import ExperimentResult
from mpec.jobs.inference import INTERVALS, TESTS, Inference
from mpec.jobs.result_folder import PARAMETERS
from mpec.jobs.solve import RunResult
from mpec.report.formatting import POPULATION, capitalised, extremes, without_rounding
from mpec.study.subject import PLACES

if TYPE_CHECKING:  # It loads the map libraries.
    from mpec.study.costs import CostResult


# What fits on a screen. The result folder has the rest.
MOST_ROWS, MOST_EXPERIMENT_ROWS, MOST_COLUMNS, MOST_DETAIL_LINES = 10, 30, 8, 40
# A longer table of parameters or moments shows only the first members of each indexed family.
LONGEST_TABLE, MEMBERS_SHOWN = 40, 3
# How many places are shown at the top of a ranking, and at its bottom.
EACH_END = 5
# A narrower column of such a ranking would break its numbers across lines.
COLUMN_WIDTH = 16
# An experiment's tables that are too long for a terminal, or told already by its totals.
LEFT_OUT = (
    "places",
    "place_",
    "swept_",
    "parts_by_",
    "changed",
    "totals-",
    "summary-",
    "relative-",
)
# The distances among so many places show whether a mode has direction.
MOST_COMPARED = 1000
STYLES = {True: "green", False: "bold red", None: "yellow"}


def show_costs(console: Console, result: "CostResult") -> None:
    """Print each mode's distances, and its costs if it has any."""
    found, rows = result.distances, []
    header = ["mode", "engine", "median distance", "there-and-back gap", "groups"]
    for mode, matrix in found.matrices.items():
        apart = matrix.columns.get_indexer(matrix.index)[:, None] != np.arange(matrix.shape[1])
        middle = np.median(matrix.to_numpy()[apart], overwrite_input=True)
        median, gap = f"{middle:,.0f}", f"{found.asymmetry[mode]:.2%}"
        # That gap is a grid's error, and would read as if one-way lines and slopes had no effect.
        ends = matrix.index.intersection(matrix.columns)[:MOST_COMPARED]
        if not np.allclose(both_ways := matrix.loc[ends, ends].to_numpy(), both_ways.T):
            gap = "directed"
        rows.append([mode, found.engines[mode], median, gap, str(len(found.components(mode)))])
    if result.year is not None:
        also = f" The files have {listing(result.years)}." if result.years else ""
        _say(console, f"These are the distances in {result.year}.{also}")
    console.print(_table(header, rows, text_columns=2))
    if found.bias:
        rows = [
            [mode, *map("{:+.1%}".format, (bias.median, bias.near, bias.worst)), str(bias.pairs)]
            for mode, bias in found.bias.items()
        ]
        header = ["mode", "median bias of the grid", "between neighbours", "worst", "pairs sampled"]
        console.print(_table(header, rows))
    if result.prices and result.shares is not None:
        rows = []
        for mode, price in result.prices.items():
            share = f"{result.shares[mode].mean():.1%}".replace("nan%", "none")
            rows.append([mode, _number(price.variable), _number(price.fixed), share])
        console.print(_table(["mode", "variable cost", "fixed cost", "share of trade"], rows))
    if fit := result.mode_fit:
        best, starts = fit.optima["starts"].iloc[0], fit.optima["starts"].sum() + fit.failed
        _say(console, f"These costs are estimated: {best} of {starts} starts reached this fit.")
        if len(fit.moments) <= MOST_ROWS:
            _show_moments(console, fit.moments)
        for sentence in fit.binding:
            _say(console, sentence, "yellow")


def show_crosswalk(console: Console, shares: pd.DataFrame, sums: pd.DataFrame) -> None:
    """Print how many units a crosswalk has, and the `sums` of what it moved."""
    split = ((shares > 0).sum() > 1).sum()
    units = f"{shares.shape[1]:,} old units go to {len(shares):,} new ones"
    _say(console, f"{units}. Of the old, {split:,} had to be split.")
    if len(sums):
        cells = sums.map("{:,.10g}".format).mask(sums.isna(), "unknown")
        console.print(_table(["sum of", *cells.columns], cells.itertuples()))


def show_solution(console: Console, result: RunResult) -> None:
    """Print the first places or variables of a solution, and how well it solves the model."""
    solution, places = result.solution, result.places
    if places.empty:
        variables = solution.variables.head(MOST_ROWS).itertuples(index=False)
        rows = [[name, index_text(index), _number(value)] for name, index, value in variables]
        console.print(_table(["variable", "index", "value"], rows, text_columns=2))
        if len(rows) < len(solution.variables):
            _say(console, f"These are the first {len(rows)} of {len(solution.variables):,} values.")
    elif tidy := tidy_tables(places):
        for stem, table in tidy.items():
            _show_table(console, f"{stem}.csv", table, MOST_ROWS)
    else:
        _show_places(console, places)
    if solution.objective is not None:
        _say(console, f"The objective is {solution.objective:.6g}.")
    _say(console, f"The largest residual is {solution.max_residual:.1g}.")
    if solution.stability:
        _say(console, f"Stable: the largest eigenvalue is {solution.stability.eigenvalue:.3g}.")
    _say_notes(console, result)


def _say_notes(console: Console, result: RunResult) -> None:
    for note in plain_notes(result.notes, result.audit):
        _say(console, note)


def _show_places(console: Console, places: pd.DataFrame) -> None:
    by_size = POPULATION in places and places[POPULATION].max() > 1000
    shown = places.nlargest(MOST_ROWS, POPULATION) if by_size else places.head(MOST_ROWS)
    cells = shown.map(_number)
    if by_size:
        cells[POPULATION] = shown[POPULATION].map("{:,.0f}".format)
    cells = cells.iloc[:, :MOST_COLUMNS]
    console.print(_table(["id", *cells.columns], cells.itertuples()))
    if hidden := places.shape[1] - cells.shape[1]:
        _say(console, f"places.csv has {counted(hidden, 'more column')}.")
    if len(shown) < len(places):
        which = "largest" if by_size else "first"
        _say(console, f"These are the {which} {len(shown)} of {len(places)} places.")


def show_estimate(console: Console, result: RunResult) -> None:
    """Print the estimates, their fit, and all the inference that was asked for."""
    estimate, inference = result.solution, result.inference
    assert isinstance(estimate, Estimate) and inference is not None
    values = inference.derived.tables[PARAMETERS].dropna(axis=1, how="all")
    if result.truth is not None:
        values = values.assign(truth=result.truth)
    _show_by_parameter(console, values)
    if (intervals := inference.derived.tables.get(INTERVALS)) is not None:
        _say(console, f"Intervals by the delta method, {100 * inference.level:g}%:")
        _show_by_parameter(console, intervals, "of")
    if len(estimate.moments):
        shown, rest = _abbreviated(estimate.moments)
        _show_moments(console, shown, estimate.zero_targets)
        _say_rest(console, rest)
    _show_fit(console, estimate)
    _show_tests(console, estimate, inference)
    _show_searches(console, inference)
    _say_notes(console, result)


def _abbreviated(rows: pd.DataFrame) -> tuple[pd.DataFrame, Counter[str]]:
    """The rows to show, and how many of each family are left out."""
    if len(rows) <= LONGEST_TABLE:
        return rows, Counter()
    families = pd.Series([name.partition(".")[0] for name in rows.index])
    kept = families.groupby(families).cumcount() < MEMBERS_SHOWN
    beyond = kept.cumsum() > LONGEST_TABLE
    rest = families.mask(beyond, "the others")[~kept | beyond]
    return rows[(kept & ~beyond).to_numpy()], Counter(rest)


def _show_by_parameter(console: Console, values: pd.DataFrame, key: str = "parameter") -> None:
    shown, rest = _abbreviated(values)
    rows = [[c if isinstance(c, str) else _number(c) for c in row] for row in shown.itertuples()]
    header = [name.replace("std_error_", "by ").replace("_product", " product") for name in shown]
    console.print(_table([key, *header], rows))
    _say_rest(console, rest)


def _say_rest(console: Console, rest: Counter[str]) -> None:
    if rest:
        counts = ", ".join(f"{count:,} more of {family}" for family, count in rest.items())
        _say(console, f"The result folder has {counts}.")


def _show_fit(console: Console, estimate: Estimate) -> None:
    gap = f", and the mean gap {estimate.mean_gap:.2%}" if math.isfinite(estimate.mean_gap) else ""
    _say(console, f"The objective is {estimate.objective:.6g}{gap}.")
    if estimate.log_likelihood is not None:
        cells = ", ".join(f"{len(rows):,} of {name}" for name, rows in estimate.tables.items())
        _say(console, f"The log-likelihood is {estimate.log_likelihood:.3f}. Its cells: {cells}.")
    if optimality := estimate.optimality:
        _say(
            console,
            f"Ipopt's optimality conditions hold to {optimality.primal_infeasibility:.1g} "
            f"(primal), {optimality.dual_infeasibility:.1g} (dual) and "
            f"{optimality.complementarity:.1g} (complementarity).",
        )


def _show_tests(console: Console, estimate: Estimate, inference: Inference) -> None:
    found = estimate.identification()
    if found.identified:
        weakest = f"The weakest has a strength of {found.strengths[-1]:.2g}."
        if FIRST_STAGE in estimate.parameters:
            weakest = f"The least first-stage F is {estimate.parameters[FIRST_STAGE].min():.3g}."
        _say(console, f"The data identify every combination of the parameters. {weakest}")
    for sentence in found.combinations[:MEMBERS_SHOWN]:
        _say(console, capitalised(sentence), "yellow")
    if (tests := inference.derived.tables.get(TESTS)) is not None:
        rows = [
            [*key, f"{statistic:.4g}", f"{freedom:.3g}", f"{p_value:.3g}"]
            for key, statistic, freedom, p_value in tests.itertuples()
        ]
        header = ["hypothesis", "test", "statistic", "degrees of freedom", "p"]
        console.print(_table(header, rows, text_columns=2))


def _show_searches(console: Console, inference: Inference) -> None:
    level = f"{100 * inference.level:g}%"
    if optima := inference.optima:
        reached, starts = optima.table.iloc[:, 1], len(optima.starts)
        _say(console, f"\nOf {starts} starts, {reached.sum()} converged. They reached:")
        best = optima.table.iloc[:MOST_ROWS, :2].itertuples()
        rows = [[rank, f"{objective:.8g}", count] for rank, objective, count in best]
        console.print(_table(["optimum", "objective", "starts"], rows))
        if reached.sum() < starts:
            _say(console, "starts.csv says why each of the others failed.")
    if check := inference.cross_check:
        _say(console, check.message, "" if check.agrees else "yellow")
    if inference.profile is not None:
        _say(console, f"\nProfile intervals, {level}:")
        notes = inference.profile["note"]
        _show_by_parameter(console, inference.profile.drop(columns=[] if any(notes) else "note"))
    if (sets := inference.anderson_rubin) is not None:
        _say(console, f"\nAnderson-Rubin sets, {level}, with a row for each piece:")
        pieces = sets.droplevel("piece")
        _show_by_parameter(console, pieces.drop(columns=[] if any(pieces["note"]) else "note"))
    if drawn := inference.bootstrap:
        _say(console, f"\nBootstrap errors and percentile intervals, {level}:")
        _show_by_parameter(console, drawn.table(inference.level), "of")
        if len(drawn.failures):
            rows = list(drawn.failures.head(MEMBERS_SHOWN).itertuples())
            console.print(_table(["failed draw", "status", "cause"], rows, text_columns=3))
            _say(console, f"bootstrap_failures.csv lists all {len(drawn.failures):,} that failed.")


def _show_moments(console: Console, moments: pd.DataFrame, zeros: Collection[str] = ()) -> None:
    """`zeros` are the targets that are zero but for rounding."""
    is_zero, rows = (moments["data"] == 0) | moments.index.isin(zeros), []
    for name, data, model in moments[["data", "model"]].itertuples():
        gap = "" if is_zero[name] else f"{model / data - 1:+z.1%}"
        difference = [_number(model - data)] if is_zero.any() else []
        rows.append([name, _number(data), _number(model), *difference, gap])
    header = ["moment", "data", "model", *(["difference"] if is_zero.any() else []), "gap"]
    console.print(_table(header, rows))
    if is_zero.any():
        _say(console, "A target of zero has no gap in percent.")


def show_experiment(console: Console, result: ExperimentResult) -> None:
    """Print an experiment's short tables, and the places that change most."""
    _say(console, result.description)
    by_index = tidy_tables(result.places)
    for file, found in result.tables.items():
        if not file.startswith((*LEFT_OUT, *by_index)):
            _show_table(console, file, without_rounding(found))
    for stem, found in (by_index or {"places": result.places}).items():
        changes = without_rounding(found).filter(regex="_pct$")
        if changes.notna().any(axis=None):
            _show_extremes(console, f"{stem}.csv", changes)
    _say(console, result.message)
    for note in plain_notes(result.notes, result.audit):
        _say(console, note, "yellow" if "jump" in note else "")


def _show_extremes(console: Console, file: str, changes: pd.DataFrame) -> None:
    """In the first outcome that changes in most places, among the places where it does."""
    counts = (changes.abs() > 0).sum()
    widespread = (name for name in changes if 2 * counts[name] > counts.max())
    name = next(widespread, None)
    if name is None:
        _say(console, "Nothing changes in " + ("any place." if file == PLACES else f"{file}."))
        return
    title = f"{file}, the highest and lowest in {name}"
    if changes.index.nlevels > 1 and (time := time_of(changes.index)):
        changes = changes.sort_values(name, key=abs, ascending=False, kind="stable")
        changes = changes[~changes.index.droplevel(time).duplicated()]
        title += ", each at its peak"
    ranked = changes[changes[name].abs() > 0].sort_values(name, ascending=False)
    fitting = max(console.width // COLUMN_WIDTH, list(ranked).index(name) + 1)
    _show_table(console, title, extremes(ranked, EACH_END).iloc[:, :fitting])
    if same := (changes[name] == 0).sum():
        _say(console, f"It does not change in the other {same:,}.")


def _show_table(
    console: Console, title: str, found: pd.DataFrame, most: int = MOST_EXPERIMENT_ROWS
) -> None:
    if len(found.columns) > MOST_COLUMNS:
        # Only the leading column keeps its interval.
        ends = {f"{found.columns[0]}_{end}": end for end in ("lower", "upper")}
        found = found.rename(columns=ends)
        found = found[[name for name in found if not str(name).endswith(("_lower", "_upper"))]]
    shown = found.iloc[:most, :MOST_COLUMNS].reset_index()
    cells = shown.map(lambda cell: _number(cell) if isinstance(cell, float) else str(cell))
    _say(console, f"{title}, in part" if shown.size < found.reset_index().size else title, "bold")
    console.print(_table(list(shown), cells.itertuples(index=False), found.index.nlevels))


def show_verdict(console: Console, audit: Audit, detail: bool = False) -> None:
    """Print the audit of a result, which ends with its cautions and its rating."""
    show_audit(console, audit, detail, f"{audit.verdict} The result is {audit.rating}.")


def show_audit(console: Console, audit: Audit, detail: bool = False, verdict: str = "") -> None:
    """Print the worst residuals and a short verdict; with `detail`, every finding in full."""
    worst = audit.worst if detail else audit.worst.head(MOST_ROWS)
    if len(worst):
        rows = [[name, index, f"{size:.1e}"] for name, index, size in worst.itertuples(index=False)]
        console.print(_table(["equation", "worst at", "residual"], rows, text_columns=2))

    shown = audit.shown(detail)
    _show_findings(console, [each for each in shown if not each.is_caution])
    console.print()
    for each in (each for each in shown if each.is_caution):
        _say(console, f"Caution, {each.name}: {each.detail}", "yellow")
        for line in each.more[:MOST_DETAIL_LINES]:
            _say(console, f"  {line}", "dim")
    style = "yellow" if audit.passed and audit.cautions else STYLES[audit.passed]
    _say(console, verdict or audit.verdict, style)


def _show_findings(console: Console, shown: Iterable[Finding]) -> None:
    findings = Table.grid(padding=(0, 2))
    for _ in range(3):
        findings.add_column(overflow="fold")
    for finding in shown:
        label = Text(finding.label, STYLES[finding.passed])
        findings.add_row(label, Text(finding.name), Text(finding.detail))
        for line in finding.more[:MOST_DETAIL_LINES]:
            findings.add_row("", "", Text(line, "dim"))
        if (rest := len(finding.more) - MOST_DETAIL_LINES) > 0:
            findings.add_row("", "", Text(f"The JSON has {rest:,} more.", "dim"))
    console.print(findings)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    """Its cells are `Text`, so that a name is never markup."""
    shown = Table(box=box.SIMPLE_HEAD)
    for place, name in enumerate(header):
        side: Literal["left", "right"] = "left" if place < text_columns else "right"
        shown.add_column(Text(str(name)), justify=side, overflow="fold")
    for row in rows:
        shown.add_row(*(Text(str(cell)) for cell in row))
    return shown


def _say(console: Console, sentence: str, style: str = "") -> None:
    console.print(Text(sentence, style), soft_wrap=True)


def _number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.5g}"
