"""Cautions that need no search: what makes a result that solves its model hard to believe."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import evaluate
from mpec.arrays import Floats
from mpec.audit.findings import Finding, caution
from mpec.display import number
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import label
from mpec.errors import InputError, listing
from mpec.estimation.first_stage import FIRST_STAGE, WEAK_F, weak_among
from mpec.estimation.iterate import Iterate
from mpec.estimation.likelihoods import Counts, Gaussian, Likelihood
from mpec.estimation.result import Estimate

GROWTH = "growth"
# A boom town may double. A state that ends this many times its start, or so far below, is suspect.
MOST_GROWTH = 2.5
# A fitted total is far from the data's beyond this share, and beyond so many standard errors.
MOST_TOTAL_GAP, TOTAL_ERRORS = 0.1, 2.0
FREE_RESTRICTION = 1e-6  # A restriction costs nothing if dropping it saves this share of the fit.
REJECTION_LEVEL = 0.05  # The usual size of a test.
MOST_INFLATION = 100  # Of a variance by collinearity: the error is then ten times what it would be.
MOST_NAMED = 4  # In a caution's own sentence. Its further lines have all.


def growth_cautions(
    model: Model, places: Mapping[str, Any] | None = None, end: Floats | None = None
) -> Iterator[Finding]:
    """The states whose `end`, by default their value now in the model, is far from their start.

    A start that is a guess says nothing. A state that an inversion observes starts where it ends.
    The figures are in the units of a study's `places`, if those show the state.
    """
    motion = model.motion
    if not motion or not motion.start_is_data or min(motion.start) <= 0:
        return
    start = np.array(motion.start)
    end = np.array([value_of(each) for each in motion.states]) if end is None else end
    is_far = (end > MOST_GROWTH * start) | (end < start / MOST_GROWTH)
    unit = _unit(motion.states, end, places or {}) if is_far.any() else 1.0
    lines = [
        f"{motion.states[k].name} ends at {end[k] / start[k]:.3g} times its start "
        f"({number(unit * end[k], 3)} from {number(unit * start[k], 3)})"
        for k in np.argsort(-np.abs(end - start), kind="stable")
        if is_far[k]
    ]
    if lines:
        detail = "Check that against data before you trust a result for such a place."
        yield caution(GROWTH, f"{listing(lines, MOST_NAMED)}. {detail}", _in_full(lines))


def _unit(states: list[Any], values: Floats, places: Mapping[str, Any]) -> float:
    """What the column of `places` with the state's name multiplies it by, as shares to persons."""
    column = places.get(states[0].parent_component().local_name, {})
    if not all(each.index() in column for each in states):
        return 1.0
    shown = evaluate([column[each.index()] for each in states])
    unit = shown.sum() / (values.sum() or 1)
    return float(unit) if np.allclose(shown, unit * values, atol=0) else 1.0


def estimate_cautions(estimate: Estimate) -> Iterator[Finding]:
    """On a converged estimate's limits, identification, instruments, J test and tables."""
    if limits := _limits(estimate):
        rest = f" So do {len(limits) - MOST_NAMED:,} more." if len(limits) > MOST_NAMED else ""
        detail = (
            f"{' '.join(limits[:MOST_NAMED])}{rest} The estimate is set in part by a limit, and "
            "not by the data alone."
        )
        yield caution("binding limit", detail, _in_full(limits))
    if weak := estimate.identification().weak:
        detail = (
            f"The data say little about some parameters: {'; '.join(weak[:MOST_NAMED])}. Hold one "
            "at a known value, or add data that depend on it."
        )
        yield caution("weak identification", detail, _in_full(weak))
    elif len(collinear := _collinear(estimate)) > 1:
        detail = (
            f"The data hardly tell {listing(collinear, MOST_NAMED)} apart, so that their standard "
            "errors exceed their estimates. Hold one at a known value, or add data on it."
        )
        yield caution("weak identification", detail)
    if FIRST_STAGE in estimate.parameters:
        if weak := weak_among(estimate.parameters[FIRST_STAGE]):
            yield caution("instruments", weak[0])
        else:
            yield Finding("instruments", True, f"No first-stage F is below {WEAK_F:g}.")
    yield from _rejection(estimate)
    for likelihood in estimate.local.problem.objective.likelihoods:
        yield from _total(likelihood, estimate.tables[likelihood.name])


def costly_restrictions(iterate: Iterate) -> list[int]:
    """The rows of the restrictions without which the fit would be better."""
    # A normalisation costs nothing, but its multiplier is zero only to the search's tolerance.
    sizes = abs(iterate.linear.at.blocked_jacobian) @ iterate.fine_scale
    least = FREE_RESTRICTION * iterate.objective + FREE_RESTRICTION**2 * iterate.size
    is_costly = np.abs(iterate.multipliers[0]) * sizes > least
    return [int(row) for row in iterate.system.restrictions if is_costly[row]]


def _collinear(estimate: Estimate) -> list[str]:
    """The parameters that are swamped by their errors only because the others are not known."""
    if (covariance := estimate.covariance) is None:
        return []
    known = covariance.index[np.diag(covariance) > 0].intersection(estimate.parameters.index)
    errors = np.sqrt(np.diag(matrix := covariance.loc[known, known].to_numpy()))
    inflation = np.diag(np.linalg.pinv(matrix / np.outer(errors, errors), 1e-10, hermitian=True))
    sizes = estimate.parameters["estimate"][known].abs().to_numpy()
    return list(known[(inflation > MOST_INFLATION) & (errors > sizes)])


def _limits(estimate: Estimate) -> list[str]:
    """Those that bind, but for a variable's corner or an inequality that costs the fit nothing."""
    local, system = estimate.local, estimate.local.system
    openings = ["Stability binds", "Reach binds", *(f"{name} is at " for name in system.free)]
    if not all(line.startswith(tuple(openings)) for line in estimate.binding):
        with local.working():
            held, rows = np.flatnonzero(local.multipliers[2]), costly_restrictions(local)
        openings += [f"{label(system.leaves[column])} is at " for column in held]
        openings += [f"The constraint '{system.rows.sources[row].name}' " for row in rows]
    return [line for line in estimate.binding if line.startswith(tuple(openings))]


def _rejection(estimate: Estimate) -> Iterator[Finding]:
    try:
        test = estimate.j_test()
    except InputError:  # There is no sampling variance, or no moment to spare.
        return
    if test.p_value < REJECTION_LEVEL:
        detail = (
            f"The J test rejects the model's moments, with p = {number(test.p_value, 2)}: they "
            "miss by more than sampling explains. The estimates then depend on the weights."
        )
        yield caution("misfit", detail)


def _total(likelihood: Likelihood, table: pd.DataFrame) -> Iterator[Finding]:
    """A multinomial takes its totals as given, and outcomes of both signs have none to speak of."""
    data, model = table["data"].sum(), table["model"].sum()
    if likelihood.groups is not None or (table["data"] < 0).any() or not data > 0:
        return
    variance, why = 0.0, ""
    if isinstance(likelihood, Gaussian):
        variance = np.sum((likelihood.std * (table["model"] if likelihood.in_logs else 1)) ** 2)
        why = " A fit in logs weighs small cells as much as large." if likelihood.in_logs else ""
    elif isinstance(likelihood, Counts) and likelihood.are_whole:
        variance = likelihood.dispersion * data
    if abs(model - data) > max(MOST_TOTAL_GAP * data, TOTAL_ERRORS * math.sqrt(variance)):
        side = "high" if model > data else "low"
        detail = (
            f"The table '{likelihood.name}' adds up to {number(model, 3)} in the model, and to "
            f"{number(data, 3)} in the data.{why} The model's total and its mean are "
            f"{abs(model / data - 1):.0%} too {side}."
        )
        yield caution(f"total of {likelihood.name}", detail)


def _in_full(lines: list[str] | tuple[str, ...]) -> tuple[str, ...]:
    return tuple(lines) if len(lines) > MOST_NAMED else ()
