"""mpec's side of each comparison."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import mpec
from benchmarks.speed.problems import Problem, Values
from mpec.equilibrium.system import System
from mpec.models.cities import Economy, World, build
from tests.models.cities.reference import Data


def economy(data: Data) -> Economy:
    cities = [str(city) for city in range(len(data.population))]
    places = [*cities, "World"]
    costs, world = pd.DataFrame(data.costs, places, places), World("World", data.world_population)
    return Economy(pd.Series(data.population, cities), costs, world=world)


def solve(problem: Problem) -> np.ndarray:
    """From building the model to the populations at the truth, with stability checked."""
    return mpec.solve(build(economy(problem.data), problem.truth))["population"].to_numpy()


def estimate(problem: Problem, method: Any = "mpec") -> Values:
    """From building the model to Ipopt's optimum, with stability and reach checked."""
    model = build(economy(problem.data), problem.truth | problem.start)
    fixed = [name for name in problem.truth if name not in problem.start]
    found = mpec.estimate(model, problem.targets, weights="relative", fixed=fixed, method=method)
    return found.parameter_values


def derivatives(problem: Problem) -> Callable[[], None]:
    """Of the shipped model, which has fewer variables than the peers' and denser matrices."""
    mpec.solve(model := build(economy(problem.data), problem.truth | problem.start))
    system = System(model, list(problem.start))
    point, weights = system.present_point(), np.ones(len(system.rows.sources))

    def differentiate() -> None:
        at = system.at(point)
        _ = at.jacobian, at.hessian(weights)

    return differentiate
