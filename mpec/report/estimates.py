"""An estimate and its inference in the terminal."""

import math
from collections import Counter

import pandas as pd
from rich.console import Console

from mpec.estimation.result import Estimate
from mpec.jobs.derived import INTERVALS, REJECTED, TESTS
from mpec.jobs.inference import Inference
from mpec.jobs.running import RunResult
from mpec.jobs.stored import PARAMETERS
from mpec.report.terminal import MOST_ROWS, number, say, show_moments, table

# A longer table shows only the first members of each family, such as `barrier`.
LONGEST, MEMBERS_SHOWN = 40, 3


def show_estimate(console: Console, result: RunResult) -> None:
    estimate, inference = result.solution, result.inference
    assert isinstance(estimate, Estimate) and inference is not None
    values = inference.derived.tables[PARAMETERS].dropna(axis=1, how="all")
    if result.truth is not None:
        values = values.assign(truth=result.truth)
    _show_by_parameter(console, values)
    if INTERVALS in inference.derived.tables:
        intervals = inference.derived.tables[INTERVALS]
        say(console, f"Intervals by the delta method, {100 * inference.level:g}%:")
        _show_by_parameter(console, intervals, "of")
    if len(estimate.moments):
        shown, rest = abbreviated(estimate.moments)
        show_moments(console, shown, estimate.zero_targets)
        _say_rest(console, rest)
    _show_fit(console, estimate)
    _show_tests(console, estimate, inference)
    _show_searches(console, inference)
    for note in result.notes:
        say(console, note)
    for sentence in estimate.binding[:MOST_ROWS]:
        say(console, sentence, "yellow")
    if (more := len(estimate.binding) - MOST_ROWS) > 0:
        say(console, f"result.json lists {more:,} more that bind.", "yellow")


def abbreviated(rows: pd.DataFrame) -> tuple[pd.DataFrame, Counter[str]]:
    """The rows to show, and how many of each family are left out."""
    if len(rows) <= LONGEST:
        return rows, Counter()
    families = pd.Series([name.partition(".")[0] for name in rows.index])
    kept = families.groupby(families).cumcount() < MEMBERS_SHOWN
    beyond = kept.cumsum() > LONGEST
    rest = families.mask(beyond, "the others")[~kept | beyond]
    return rows[(kept & ~beyond).to_numpy()], Counter(rest)


def _show_by_parameter(console: Console, values: pd.DataFrame, key: str = "parameter") -> None:
    shown, rest = abbreviated(values)
    rows = [[c if isinstance(c, str) else number(c) for c in row] for row in shown.itertuples()]
    header = [name.replace("std_error_", "by ").replace("_product", " product") for name in shown]
    console.print(table([key, *header], rows))
    _say_rest(console, rest)


def _say_rest(console: Console, rest: Counter[str]) -> None:
    if rest:
        counts = ", ".join(f"{count:,} more of {family}" for family, count in rest.items())
        say(console, f"The result folder has {counts}.")


def _show_fit(console: Console, estimate: Estimate) -> None:
    gap = f", and the mean gap {estimate.mean_gap:.2%}" if math.isfinite(estimate.mean_gap) else ""
    say(console, f"The objective is {estimate.objective:.6g}{gap}.")
    if estimate.log_likelihood is not None:
        cells = ", ".join(f"{len(rows):,} of {name}" for name, rows in estimate.tables.items())
        say(console, f"The log-likelihood is {estimate.log_likelihood:.3f}. Its cells: {cells}.")
    if optimality := estimate.optimality:
        say(
            console,
            f"Ipopt's optimality conditions hold to {optimality.primal_infeasibility:.1g} "
            f"(primal), {optimality.dual_infeasibility:.1g} (dual) and "
            f"{optimality.complementarity:.1g} (complementarity).",
        )


def _show_tests(console: Console, estimate: Estimate, inference: Inference) -> None:
    found = estimate.identification()
    if found.identified:
        weakest = f"The weakest has a strength of {found.strengths[-1]:.2g}."
        say(console, f"The data identify every combination of the parameters. {weakest}")
    for sentence in (*found.combinations, *found.weak)[:MEMBERS_SHOWN]:
        say(console, f"{sentence[0].upper()}{sentence[1:]}.", "yellow")
    if TESTS in inference.derived.tables:
        rows = [
            [*key, f"{statistic:.4g}", f"{freedom:.3g}", f"{p_value:.3g}"]
            for key, statistic, freedom, p_value in inference.derived.tables[TESTS].itertuples()
        ]
        header = ["hypothesis", "test", "statistic", "degrees of freedom", "p"]
        console.print(table(header, rows, text_columns=2))
        if (inference.derived.tables[TESTS].query("test == 'J'")["p_value"] < REJECTED).any():
            caution = (
                "The J test rejects the model's moments. The audit checks only its arithmetic."
            )
            say(console, caution, "yellow")


def _show_searches(console: Console, inference: Inference) -> None:
    level = f"{100 * inference.level:g}%"
    if optima := inference.optima:
        reached, starts = optima.table.iloc[:, 1], len(optima.starts)
        say(console, f"\nOf {starts} starts, {reached.sum()} converged. They reached:")
        best = optima.table.iloc[:MOST_ROWS, :2].itertuples()
        rows = [[rank, f"{objective:.8g}", count] for rank, objective, count in best]
        console.print(table(["optimum", "objective", "starts"], rows))
        if reached.sum() < starts:
            say(console, "starts.csv says why each of the others failed.")
    if check := inference.cross_check:
        say(console, check.message, "" if check.agrees else "yellow")
    if inference.profile is not None:
        say(console, f"\nProfile intervals, {level}:")
        notes = inference.profile["note"]
        _show_by_parameter(console, inference.profile.drop(columns=[] if any(notes) else "note"))
    if drawn := inference.bootstrap:
        say(console, f"\nBootstrap errors and percentile intervals, {level}:")
        _show_by_parameter(console, drawn.table(inference.level), "of")
        if len(drawn.failures):
            rows = list(drawn.failures.head(MEMBERS_SHOWN).itertuples())
            console.print(table(["failed draw", "status", "cause"], rows, text_columns=3))
            say(console, f"bootstrap_failures.csv lists all {len(drawn.failures):,} that failed.")
