"""Searches from many starts, and the distinct optima that they reach."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mpec.arrays import Floats
from mpec.equilibrium.residuals import equations_hold
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import filled
from mpec.errors import InputError, SolveError
from mpec.estimation.checkpoints import Checkpoint, Outcome, gather
from mpec.estimation.iterate import ACTIVE_MARGIN, Iterate, Problem
from mpec.estimation.result import Estimate, estimate_of
from mpec.estimation.search import Search, Stopped
from mpec.solvers.linear import SingularMatrix
from workpool import Pool

# Optima are distinct if some parameter or unknown differs by this share, far beyond their error.
DISTINCT_SHARE = 1e-3
TIE_SHARE = 1e-8  # Objectives this close are the same to Ipopt's tolerance.


@dataclass(frozen=True)
class Optima:
    """The optima that searches from many starts reached.

    Attributes:
        best: The estimate at the lowest optimum.
        table: A row for each distinct optimum, the best first: its `objective`, how many `starts`
            reached it, and its parameters.
        starts: A row for each start: its `status`, the `optimum` that it reached or else a
            `message`, and its starting values. The first is the start that was given.
        warnings: A sentence for each reason to doubt that `best` is the one best fit. They are
            among its notes too.
    """

    best: Estimate
    table: pd.DataFrame
    starts: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...] = ()


def scatter(problem: Problem, origin: Floats, count: Any, spread: float, seed: int) -> list[Floats]:
    """The starts: `origin`, and a Latin hypercube around it within the bounds.

    A positive parameter is drawn within a factor `spread`. Any other is drawn within `spread` − 1
    times its scale: as the fit shows it, if there is a fit at the origin.
    """
    if not (isinstance(count, int | np.integer) and count >= 1 and 1 < spread < np.inf):
        raise InputError(
            f"There cannot be {count} starts with a spread of {spread}. Ask for at least 1, with "
            "a spread above 1."
        )
    system = problem.system
    columns, scale = system.parameters, system.scale(origin)
    if not system.in_logs[columns].all():
        root = find_equilibrium(system, origin)
        if not (root.failure or problem.objective.explain_undefined(root.point)):
            with suppress(SingularMatrix):
                scale = Iterate(problem, root.point).scale
    width = np.where(system.in_logs, np.log(spread), (spread - 1) * scale)
    low = np.maximum(origin - width, system.lower)[columns]
    high = np.minimum(origin + width, system.upper)[columns]
    shares = qmc.LatinHypercube(len(columns), seed=seed).random(count - 1) if count > 1 else []
    return [origin, *(filled(origin, columns, low + share * (high - low)) for share in shares)]


def search_all(
    problem: Problem, starts: list[Floats], pool: Pool | None, checkpoint: Path | str | None
) -> tuple[Search, list[Outcome]]:
    """A search that stands at the lowest optimum found, and the outcome of each start."""
    marks = *problem.marks(starts[0]), "starts", np.array(starts), problem.max_steps
    outcomes = gather(_search_from, problem, starts, pool, Checkpoint(checkpoint, *marks), "starts")
    if ranked := _converged(outcomes):
        return Search(problem, outcomes[ranked[0]].point), outcomes
    search, first = Search(problem, outcomes[0].point), outcomes[0]
    cause = f"None of the {len(starts)} starts converged. The first: {first.message}"
    search.stopped = Stopped(cause, first.status)
    raise SolveError(estimate_of(search))


def optima_of(
    best: Estimate, problem: Problem, starts: list[Floats], outcomes: list[Outcome]
) -> Optima:
    """Tell the optima among the outcomes apart, and note on `best` if it is not unique."""
    leaders: list[tuple[Outcome, Floats]] = []
    reached: list[int | None] = [None] * len(outcomes)
    for number in _converged(outcomes):
        outcome = outcomes[number]
        is_same = [(np.abs(outcome.point - each.point) <= near).all() for each, near in leaders]
        reached[number] = [*is_same, True].index(True) + 1
        if not any(is_same):
            leaders.append((outcome, DISTINCT_SHARE * Iterate(problem, outcome.point).fine_scale))
    values = np.array([each.objective for each, _ in leaders])
    points = [each.point for each, _ in leaders]
    margin = TIE_SHARE * (abs(values[0]) + TIE_SHARE * Iterate(problem, points[0]).size)
    warnings = _closer_failure(problem, outcomes, values[0], margin)
    if (ties := int(np.sum(values - values[0] <= margin))) > 1:
        warnings += [
            f"{ties} distinct optima fit equally well, so the data cannot tell them apart."
        ]
    best = replace(best, notes=(*best.notes, *warnings))

    def table(columns: dict[str, object], points: list[Floats], index: str) -> pd.DataFrame:
        levels = [problem.system.levels(point)[problem.system.parameters] for point in points]
        parts = pd.DataFrame(columns), pd.DataFrame(levels, columns=problem.system.free)
        return pd.concat(parts, axis=1).set_axis(pd.RangeIndex(1, len(points) + 1, name=index))

    counts = [reached.count(rank + 1) for rank in range(len(leaders))]
    endings = {
        "status": [str(each.status) for each in outcomes],
        "optimum": pd.array(reached, dtype="Int64"),
        "message": [each.message for each in outcomes],
    }
    optima = table({"objective": values, "starts": counts}, points, "optimum")
    return Optima(best, optima, table(endings, starts, "start"), tuple(warnings))


def _closer_failure(
    problem: Problem, outcomes: list[Outcome], lowest: float, margin: float
) -> list[str]:
    """A parameter that runs off to zero or infinity has no optimum, yet may fit better than any."""
    closer = []
    for each in outcomes:
        # An equilibrium that is unstable or fails a check was never a candidate.
        is_candidate = each.status in (Status.FAILED, Status.NOT_IDENTIFIED)
        if is_candidate and equations_hold(problem.system, each.point):
            end = Iterate(problem, each.point)
            with suppress(SingularMatrix):
                is_closer = end.objective < lowest - DISTINCT_SHARE * abs(lowest) - margin
                if is_closer and (end.constraints < ACTIVE_MARGIN).all():
                    closer.append((end.objective, each.message))
    if not closer:
        return []
    objective, message = min(closer)
    return [
        f"A start that failed had reached a closer fit, of {objective:.4g} against {lowest:.4g}, "
        f"so this optimum is only local. {message}"
    ]


def _search_from(problem: Problem, start: Floats) -> Outcome:
    search = Search(problem, start)
    search.run()
    return search.outcome()


def _converged(outcomes: list[Outcome]) -> list[int]:
    """The numbers of the starts that reached an optimum, the lowest first."""
    numbers = [n for n, outcome in enumerate(outcomes) if outcome.status == Status.CONVERGED]
    return sorted(numbers, key=lambda n: outcomes[n].objective)
