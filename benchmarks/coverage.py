"""A Monte Carlo of how often 95% intervals hold the truth, and 5% tests reject it.

    python -m benchmarks.coverage [--samples 1000] [--workers 2]

Households in eight towns choose where to live by amenity, distance and rent, and rents rise with
the population that results. The truth and all data come from NumPy code that does not use mpec.

- moments: six means for three parameters, with optimal weights. The survey is stratified by home
  town, with weights, and clustered in villages whose tastes differ. A tenth of rents are missing.
- likelihood: the multinomial table of moves, from 500 households in each town.

The Wald test is of all three parameters, and the likelihood-ratio test is of two.
"""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mpec

TRUTH = {"amenity_value": 0.8, "distance_cost": 3.0, "rent_elasticity": 0.6}
START = {"amenity_value": 0.4, "distance_cost": 2.0, "rent_elasticity": 1.0}
RESTRICTED = ("amenity_value", "rent_elasticity")
TOWNS = range(8)
HOME = np.array([0.25, 0.2, 0.15, 0.12, 0.1, 0.08, 0.06, 0.04])
LAND = np.array([0.06, 0.25, 0.08, 0.2, 0.04, 0.17, 0.05, 0.15])
AMENITY = np.array([1.0, 0.6, -0.4, -0.8, 0.9, 0.0, -0.6, 0.3])
SITES = np.array([0, 0.4 + 0.1j, 0.2 + 0.5j, 0.8 + 0.3j, 1 + 0.9j, 0.5 + 0.8j, 0.1 + 1j, 1.1])
DISTANCE = np.abs(SITES[:, None] - SITES)
# What is known of a move, by [origin, destination].
TRAITS = {
    "stayed": np.eye(8),
    "distance": DISTANCE,
    "amenity": np.tile(AMENITY, (8, 1)),
    "log_land": np.tile(np.log(LAND), (8, 1)),
    "in_capital": np.tile(np.arange(8) == 0, (8, 1)).astype(float),
}
VILLAGES, HOUSEHOLDS, MOVERS = 50, 10, 500
# Of the villages' Dirichlet tastes. Choices in a village have a correlation of 1/(1 + this).
CONCENTRATION = 9.0
Outcome = dict[str, bool] | str


def true_equilibrium() -> tuple[np.ndarray, np.ndarray]:
    """The chances by [origin, destination], and log rents."""
    log_rent = np.zeros(8)
    for _ in range(200):
        appeal = TRUTH["amenity_value"] * AMENITY - TRUTH["distance_cost"] * DISTANCE - log_rent
        chances = np.exp(appeal) / np.exp(appeal).sum(axis=1, keepdims=True)
        log_rent = (log_rent + TRUTH["rent_elasticity"] * np.log(HOME @ chances / LAND)) / 2
    return chances, log_rent


CHANCES, LOG_RENT = true_equilibrium()


def draw_survey(random: np.random.Generator) -> pd.DataFrame:
    tastes = np.vstack([random.dirichlet(CONCENTRATION * row, VILLAGES) for row in CHANCES])
    choices = random.multinomial(HOUSEHOLDS, tastes)
    village, town = np.divmod(np.arange(choices.size).repeat(choices.ravel()), 8)
    home = village // VILLAGES
    errors = random.normal(0, 0.15, len(tastes))[village] + random.normal(0, 0.3, len(town))
    rent = np.where(random.random(len(town)) < 0.1, np.nan, LOG_RENT[town] + errors)
    table = pd.DataFrame({name: trait[home, town] for name, trait in TRAITS.items()})
    return table.assign(log_rent=rent, home=home, village=village, weight=HOME[home])


def draw_moves(random: np.random.Generator) -> pd.Series:
    pairs = pd.MultiIndex.from_product([TOWNS, TOWNS], names=["origin", "destination"])
    return pd.Series(random.multinomial(MOVERS, CHANCES).ravel(), pairs)


def towns() -> mpec.Model:
    m = pyo.ConcreteModel()
    for name, value in START.items():
        m.add_component(name, pyo.Var(initialize=value))
    m.rent = pyo.Var(TOWNS, within=pyo.PositiveReals, initialize=1.0)
    m.options = pyo.Var(TOWNS, within=pyo.PositiveReals, initialize=1.0)

    def appeal(j: int, i: int) -> Any:
        return pyo.exp(m.amenity_value * AMENITY[i] - m.distance_cost * DISTANCE[j, i]) / m.rent[i]

    m.moves = pyo.Expression(
        TOWNS, TOWNS, rule=lambda m, j, i: HOME[j] * appeal(j, i) / m.options[j]
    )

    @m.Constraint(TOWNS)
    def choosing(m: Any, j: int) -> Any:
        return pyo.log(m.options[j]) == pyo.log(sum(appeal(j, i) for i in TOWNS))

    @m.Constraint(TOWNS)
    def housing(m: Any, i: int) -> Any:
        density = sum(m.moves[j, i] for j in TOWNS) / LAND[i]
        return pyo.log(m.rent[i]) == m.rent_elasticity * pyo.log(density)

    moments = {
        name: sum(flow * trait[pair] for pair, flow in m.moves.items())
        for name, trait in TRAITS.items()
    }
    moments["log_rent"] = sum(flow * pyo.log(m.rent[i]) for (_, i), flow in m.moves.items())
    return mpec.Model(m, parameters=[m.component(name) for name in START], moments=moments)


def by_moments(model: mpec.Model, random: np.random.Generator) -> mpec.Estimate:
    design = {"strata": "home", "clusters": "village", "weights": "weight"}
    sample = mpec.Sample(draw_survey(random), [*TRAITS, "log_rent"], **design)
    return mpec.estimate(model, sample, weights="optimal")


def by_likelihood(model: mpec.Model, random: np.random.Generator) -> mpec.Estimate:
    moves = mpec.Multinomial(model.pyomo.moves, draw_moves(random), within="origin")
    return mpec.estimate(model, likelihood=[moves])


def trial(estimator: Callable[..., mpec.Estimate], seed: int) -> Outcome:
    """Whether each interval holds the truth and each test accepts it; or why the sample failed."""
    # Every survey has missing rents, by design.
    logging.getLogger("mpec.estimation.samples").setLevel(logging.ERROR)
    model = towns()
    try:
        result = estimator(model, np.random.default_rng(seed))
        rent = result.interval({"rent in the capital": model.pyomo.rent[0]})
        intervals = pd.concat([result.interval(), rent])
        tests = {"J": result.j_test()} if len(result.moments) else {}
        tests["Wald"] = result.wald_test(TRUTH)
        tests["likelihood-ratio"] = result.likelihood_ratio_test({n: TRUTH[n] for n in RESTRICTED})
    except (mpec.SolveError, mpec.InputError) as error:
        return str(error)
    truth = pd.Series(TRUTH | {"rent in the capital": np.exp(LOG_RENT[0])})[intervals.index]
    covered = truth.between(intervals["lower"], intervals["upper"])
    return {f"{name} covered": holds for name, holds in covered.items()} | {
        f"{name} test rejects": not test.p_value >= 0.05 for name, test in tests.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    samples = arguments.samples
    with mpec.Pool(arguments.workers) as pool:
        for name, estimator in {"moments": by_moments, "likelihood": by_likelihood}.items():
            began = time.perf_counter()
            outcomes = [outcome for _, outcome in pool.map(trial, estimator, range(samples))]
            failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
            shares = pd.DataFrame([o for o in outcomes if not isinstance(o, str)]).mean()
            seconds = time.perf_counter() - began
            print(f"{name}: {samples:,} samples, {len(failures)} failed, {seconds:.0f} s")
            print(shares.map("{:.1%}".format).to_string(), *sorted(set(failures))[:5], sep="\n")
    chance = 1.96 * np.sqrt(0.95 * 0.05 / samples)
    print(f"The target for coverage is 92-98%. Chance alone moves each share by ±{chance:.1%}.")


if __name__ == "__main__":
    main()
