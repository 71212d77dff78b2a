"""mpec's side of each comparison."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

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


def nafta(data: Path) -> Callable[[], Values]:
    """From the solved baseline to each country's real wage, over the baseline's."""
    with tempfile.TemporaryDirectory() as folder:
        model = mpec.solve_run(mpec.load_run("nafta", data=data), folder).model
    trade = pd.read_csv(data / "caliendo_parro_2015" / "trade.csv.gz")
    cuts = trade.query("tariff_nafta != tariff_1993 and value > 0")
    names = "tariff." + cuts["importer"] + "," + cuts["exporter"] + "," + cuts["sector"]
    change = mpec.Change(set=dict(zip(names, cuts["tariff_nafta"], strict=True)))

    def real_wages(m: pyo.ConcreteModel) -> dict[str, Any]:
        return {"real_wage": {k: m.wage[k] / m.price_index[k] for k in m.wage}}

    def experiment() -> Values:
        places = mpec.Baseline(model, real_wages).run(change).places
        return (1 + places["real_wage_pct"] / 100).to_dict()

    return experiment
