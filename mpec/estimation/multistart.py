"""Search from many starts, and tell the optima apart."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mpec.arrays import Floats
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import find_equilibrium
from mpec.equilibrium.system import System, filled
from mpec.errors import InputError
from mpec.estimation.checkpoints import Checkpoint, Outcome, gather, problem_marks
from mpec.estimation.iterate import Iterate, Problem
from mpec.estimation.search import Search, Stopped, outcome_of
from mpec.solvers.linear import SingularMatrix
from workpool import Pool

if TYPE_CHECKING:
    from mpec.estimation.result import Estimate

# Optima are distinct if some parameter or unknown differs by this much, relative to its size.
DISTINCT = 1e-3
# Objectives this close, relative to their size, are a tie.
TIE = 1e-8


@dataclass(frozen=True)
class Optima:
    """
    Attributes:
        best: The estimate at the lowest optimum.
        table: A row for each distinct optimum, the best first: its `objective`, how many `starts`
            reached it, and its parameters.
        starts: A row for each start: its `status`, the `optimum` that it reached or else a
            `message`, and its starting values. The first is the start that was given.
    """

    best: "Estimate"
    table: pd.DataFrame
    starts: pd.DataFrame = field(repr=False)


def starting_scale(problem: Problem, origin: Floats) -> Floats:
    """The parameters' sizes as the fit shows them, if there is a fit at the start."""
    system = problem.fit.system
    if not system.in_logs[system.parameters].all():
        root = find_equilibrium(system, origin)
        if not (root.failure or problem.fit.explain_undefined(root.point)):
            with suppress(SingularMatrix):
                return Iterate(problem, root.point).scale
    return system.scale(origin)


def scatter(
    system: System,
    origin: Floats,
    count: int,
    spread: float,
    seed: int,
    scale: Floats | None = None,
) -> list[Floats]:
    """`origin`, and a Latin hypercube around it within the bounds.

    A positive parameter is drawn within a factor `spread`. Any other is drawn within `spread` − 1
    times its `scale`, by default its size or 1.
    """
    if not (isinstance(count, int | np.integer) and count >= 1 and 1 < spread < np.inf):
        raise InputError(
            f"There cannot be {count} starts with a spread of {spread}. Ask for at least 1, with "
            "a spread above 1."
        )
    columns = system.parameters
    scale = system.scale(origin) if scale is None else scale
    width = np.where(system.in_logs, np.log(spread), (spread - 1) * scale)
    low = np.maximum(origin - width, system.lower)[columns]
    high = np.minimum(origin + width, system.upper)[columns]
    shares = qmc.LatinHypercube(len(columns), seed=seed).random(count - 1) if count > 1 else []
    return [origin, *(filled(origin, columns, low + share * (high - low)) for share in shares)]


class Ends:
    """Where the search from each start ended. Making one runs them all."""

    def __init__(
        self,
        problem: Problem,
        starts: list[Floats],
        most_steps: int,
        pool: Pool | None,
        checkpoint: Path | str | None,
    ) -> None:
        self._problem, self._starts, self._most_steps = problem, starts, most_steps
        marks = problem_marks(problem, starts[0])
        kept = Checkpoint(checkpoint, *marks, "starts", np.array(starts), most_steps)
        self._outcomes = gather(_search_from, (problem, most_steps), starts, pool, kept, "starts")
        self._groups = _distinct(problem, self._outcomes)

    def best(self) -> Search:
        """A search that stands at the lowest optimum, or else is stopped."""
        end = self._outcomes[self._groups[0][0] if self._groups else 0]
        search = Search(self._problem, end.point, self._most_steps)
        if not self._groups:
            cause = f"None of the {len(self._starts)} starts converged. The first: {end.message}"
            search.stopped = Stopped(cause, end.status)
        return search

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The optima and the starts, as in `Optima`."""
        outcomes, groups = self._outcomes, self._groups
        leaders = [outcomes[group[0]] for group in groups]
        reached = {number: rank for rank, group in enumerate(groups, 1) for number in group}
        optima = {"objective": [x.objective for x in leaders], "starts": list(map(len, groups))}
        endings = {
            "status": [str(each.status) for each in outcomes],
            "optimum": pd.array([reached.get(n) for n in range(len(outcomes))], dtype="Int64"),
            "message": [each.message for each in outcomes],
        }
        return (
            self._beside(pd.DataFrame(optima), [each.point for each in leaders], "optimum"),
            self._beside(pd.DataFrame(endings), self._starts, "start"),
        )

    def ties(self) -> tuple[str, ...]:
        """A warning if the best fit is not unique."""
        values = np.array([self._outcomes[group[0]].objective for group in self._groups])
        best = Iterate(self._problem, self._outcomes[self._groups[0][0]].point)
        margin = TIE * (abs(values[0]) + TIE * best.size)
        count = int(np.sum(values - values[0] <= margin))
        note = f"{count} distinct optima fit equally well, so the data cannot tell them apart."
        return (note,) if count > 1 else ()

    def _beside(self, table: pd.DataFrame, points: list[Floats], index: str) -> pd.DataFrame:
        system = self._problem.fit.system
        values = [system.levels(point)[system.parameters] for point in points]
        table = pd.concat([table, pd.DataFrame(values, columns=system.free)], axis=1)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=index))


def _search_from(shared: tuple[Problem, int], start: Floats) -> Outcome:
    problem, most_steps = shared
    search = Search(problem, start, most_steps)
    search.run()
    return outcome_of(search)


def _distinct(problem: Problem, outcomes: list[Outcome]) -> list[list[int]]:
    """The numbers of the starts that reached each optimum, the best optimum first."""
    groups: list[list[int]] = []
    leaders: list[tuple[Floats, Floats]] = []
    converged = [n for n, outcome in enumerate(outcomes) if outcome.status == Status.CONVERGED]
    for number in sorted(converged, key=lambda n: outcomes[n].objective):
        point = outcomes[number].point
        for group, (leader, scale) in zip(groups, leaders, strict=True):
            if (np.abs(point - leader) <= DISTINCT * scale).all():
                group.append(number)
                break
        else:
            groups.append([number])
            leaders.append((point, Iterate(problem, point).fine_scale))
    return groups
