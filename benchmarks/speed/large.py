"""An inversion, an estimate and a counterfactual in a simulated country of any size.

Each function prepares its data by the NumPy reference, and returns the work to be timed. That gives
the largest relative error against the reference.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

import mpec
from benchmarks.speed import problems
from benchmarks.speed.ours import economy
from mpec.models.cities import build
from tests.models.cities import reference

Work = Callable[[], float]

ESTIMATED = (*problems.OF_TRADE, "migration_cost")
SAMPLING_ERROR = 0.01  # Of each target, as a share of it.


def inversion(cities: int) -> Work:
    """From building the model to each city's productivity and amenity, with stability checked."""
    data, random = problems.country(cities), np.random.default_rng(3)
    logs, amenity = (x - x.mean() for x in random.normal(0, [[0.05], [0.01]], (2, cities)))
    truth = problems.parameters(problems.SCALARS, cities)
    truth = replace(truth, productivity=np.exp(np.append(logs, 0)), amenity=amenity)
    state, plain = reference.solve(data, truth), economy(data)
    seen = replace(
        plain,
        observed_population=pd.Series(state.population * data.population.sum(), plain.cities),
        observed_wage=pd.Series(state.wage[:-1], plain.cities),
    )

    def work() -> float:
        found = mpec.solve(build(seen, problems.SCALARS))
        errors = np.log(found["productivity"][plain.cities]) - logs, found["amenity"] - amenity
        return float(np.abs(errors).max())

    return work


def estimate(cities: int) -> Work:
    """From building the model to five parameters, started 20% high, and their standard errors."""
    problem = problems.few_parameters(cities)
    problem = replace(problem, start={name: 1.2 * problem.truth[name] for name in ESTIMATED})
    fixed = [name for name in problem.truth if name not in problem.start]
    variances = {name: (SAMPLING_ERROR * x) ** 2 for name, x in problem.targets.items()}
    expected = _standard_errors(problem)

    def work() -> float:
        model = build(economy(problem.data), problem.truth | problem.start)
        found = mpec.estimate(
            model, problem.targets, covariance=variances, weights="relative", fixed=fixed
        )
        errors = found.parameters["std_error"][list(ESTIMATED)] / expected - 1
        return max(problem.error(found.parameter_values), np.abs(errors.to_numpy()).max())

    return work


def _standard_errors(problem: problems.Problem, step: float = 1e-4) -> np.ndarray:
    """From central differences of the reference's moments."""

    def moments(name: str, share: float) -> np.ndarray:
        values = problem.truth | {name: (1 + share) * problem.truth[name]}
        found = problems.moments(problem.data, values, len(problems.FOUR_BARRIERS))
        return np.array([found[moment] / target for moment, target in problem.targets.items()])

    slopes = np.array([moments(name, step) - moments(name, -step) for name in ESTIMATED]) / step / 2
    levels = np.array([problem.truth[name] for name in ESTIMATED])
    return SAMPLING_ERROR * levels * np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T)))


def counterfactual(cities: int) -> Work:
    """From the solved model to the populations after trade and migration cost a tenth less."""
    data, cuts = problems.country(cities), {"trade_cost": 0.9, "migration_cost": 0.9}
    changed = {name: cuts.get(name, 1) * value for name, value in problems.SCALARS.items()}
    before, after = (
        reference.solve(data, problems.parameters(values, cities)).population
        for values in (problems.SCALARS, changed)
    )
    mpec.solve(model := build(economy(data), problems.SCALARS))

    def work() -> float:
        baseline = mpec.Baseline(model, lambda m: {"population": m.population})
        found = baseline.run(mpec.Change(scale=cuts)).places["population_pct"].to_numpy()
        return float(np.abs((1 + found / 100) * before / after - 1).max())

    return work
