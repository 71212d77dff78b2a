"""Search from many starts, and tell the optima apart."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mpec.arrays import Floats
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System, filled
from mpec.errors import InputError
from mpec.estimation.outcomes import Outcome, outcome_of
from mpec.estimation.position import Problem
from mpec.estimation.search import Search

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


def scatter(system: System, origin: Floats, count: int, spread: float, seed: int) -> list[Floats]:
    """`origin`, and a Latin hypercube around it within the bounds.

    A positive parameter is drawn within a factor `spread`. Any other is drawn within `spread` − 1
    times its size, which is at least 1.
    """
    if not (isinstance(count, int | np.integer) and count >= 1 and 1 < spread < np.inf):
        raise InputError(
            f"There cannot be {count} starts with a spread of {spread}. Ask for at least 1, with "
            "a spread above 1."
        )
    columns = system.parameters
    width = np.where(system.in_logs, np.log(spread), (spread - 1) * system.scale(origin))
    low = np.maximum(origin - width, system.lower)[columns]
    high = np.minimum(origin + width, system.upper)[columns]
    shares = qmc.LatinHypercube(len(columns), seed=seed).random(count - 1) if count > 1 else []
    return [origin, *(filled(origin, columns, low + share * (high - low)) for share in shares)]


def search_from(shared: tuple[Problem, int], start: Floats) -> Outcome:
    problem, most_steps = shared
    search = Search(problem, start, most_steps)
    search.run()
    return outcome_of(search)


def distinct(system: System, outcomes: list[Outcome]) -> list[list[int]]:
    """The numbers of the starts that reached each optimum, the best optimum first."""
    groups: list[list[int]] = []
    converged = [n for n, outcome in enumerate(outcomes) if outcome.status == Status.CONVERGED]
    for number in sorted(converged, key=lambda n: outcomes[n].objective):
        point = outcomes[number].point
        for group in groups:
            if (np.abs(point - outcomes[group[0]].point) <= DISTINCT * system.scale(point)).all():
                group.append(number)
                break
        else:
            groups.append([number])
    return groups


def tables(
    system: System, starts: list[Floats], outcomes: list[Outcome], groups: list[list[int]]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The optima and the starts, as in `Optima`."""

    def beside(columns: dict[str, object], points: list[Floats], index: str) -> pd.DataFrame:
        values = [system.levels(point)[system.parameters] for point in points]
        table = pd.concat(
            [pd.DataFrame(columns), pd.DataFrame(values, columns=system.free)], axis=1
        )
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=index))

    leaders = [outcomes[group[0]] for group in groups]
    reached = {number: rank for rank, group in enumerate(groups, 1) for number in group}
    optima = {"objective": [each.objective for each in leaders], "starts": list(map(len, groups))}
    endings = {
        "status": [str(each.status) for each in outcomes],
        "optimum": pd.array([reached.get(n) for n in range(len(outcomes))], dtype="Int64"),
        "message": [each.message for each in outcomes],
    }
    return (
        beside(dict(optima), [each.point for each in leaders], "optimum"),
        beside(endings, starts, "start"),
    )


def ties(outcomes: list[Outcome], groups: list[list[int]], size: float) -> tuple[str, ...]:
    """A warning if the best fit is not unique."""
    values = np.array([outcomes[group[0]].objective for group in groups])
    count = int(np.sum(values - values[0] <= TIE * (abs(values[0]) + TIE * size)))
    note = f"{count} distinct optima fit equally well, so the data cannot tell them apart."
    return (note,) if count > 1 else ()
