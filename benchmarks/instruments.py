"""How often GMM's 95% intervals cover the truth, in simulated countries.

    python -m benchmarks.instruments [SAMPLES [DESIGN ...]]

In each town, the wage falls with employment and employment rises with the wage:

    w = A exp(a) / (1 + L^crowding),      L = B exp(b) w^mobility.

The shifters a and b are observed. Productivity A and amenity B are backed out of wages and
employment, and are correlated with each other. Each is instrumented by the other side's shifters.
The countries are solved by NumPy, and only the estimates are by mpec.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.optimize import newton

import mpec

TRUTH = pd.Series({"crowding": 1.2, "mobility": 1.5})
TOWNS, CLUSTER_SIZE, LEVEL = 300, 4, 0.95
# Towns lie in a square of this many degrees at the equator, and share shocks within a radius.
SIDE, RADIUS, CUTOFF_KM = 20.0, 0.6, 250.0


class Design(NamedTuple):
    """How the shocks are `shared` among towns, the `errors` to ask for, and the rest."""

    shared: str
    errors: str
    weights: str = "identity"
    strength: float = 1.0


DESIGNS = {
    "robust": Design("none", "robust"),
    "two-step": Design("none", "robust", "two-step"),
    "clustered": Design("clusters", "clustered"),
    "clusters-ignored": Design("clusters", "robust"),
    "conley": Design("space", "conley"),
    "space-ignored": Design("space", "robust"),
    "weak": Design("none", "robust", strength=0.04),
}


def country(design, seed):
    """The towns of one country, in equilibrium at the truth."""
    random = np.random.default_rng(seed)
    towns = pd.DataFrame(random.uniform(-SIDE / 2, SIDE / 2, (TOWNS, 2)), columns=["lon", "lat"])
    towns["cluster"] = np.arange(TOWNS) // CLUSTER_SIZE
    if design.shared == "space":
        points = towns[["lon", "lat"]].to_numpy()
        reach = np.linalg.norm(points[:, None] - points, axis=2) < RADIUS
    else:
        labels = towns["cluster"].to_numpy() if design.shared == "clusters" else np.arange(TOWNS)
        reach = (labels[:, None] == labels) + np.eye(TOWNS) * 2
    shocks = reach / np.sqrt((reach**2).sum(axis=1, keepdims=True)) @ random.normal(size=(TOWNS, 6))
    towns[["a1", "a2", "b1", "b2"]] = shocks[:, :4]
    # Only the instruments of mobility are weakened, as the test takes the other to be identified.
    towns["a"] = design.strength * 0.3 * (towns["a1"] + towns["a2"])
    towns["b"] = 0.5 * (towns["b1"] + towns["b2"])
    spread = 0.2 + 0.1 * np.abs(towns["a1"])
    productivity = np.log(2) + towns["a"] + spread * shocks[:, 4]
    amenity = towns["b"] + spread * (0.8 * shocks[:, 5] + 0.6 * shocks[:, 4])

    def log_wage(log_labour):
        return productivity.to_numpy() - np.logaddexp(0, TRUTH["crowding"] * log_labour)

    log_labour = newton(
        lambda x: x - amenity.to_numpy() - TRUTH["mobility"] * log_wage(x),
        np.zeros(TOWNS),
        tol=1e-12,
    )
    return towns.assign(wage=np.exp(log_wage(log_labour)), labour=np.exp(log_labour))


def estimated(design, towns):
    m = pyo.ConcreteModel()
    m.towns = pyo.RangeSet(0, TOWNS - 1)
    m.a, m.b = (mpec.Array(m.towns, values=towns[name]) for name in "ab")
    m.crowding, m.mobility = pyo.Var(within=pyo.PositiveReals, initialize=1), pyo.Var(initialize=1)
    m.wage, m.labour = (pyo.Var(m.towns, within=pyo.PositiveReals) for _ in range(2))
    m.log_productivity, m.log_amenity = (pyo.Var(m.towns, initialize=0) for _ in range(2))

    with mpec.templates():

        @m.Constraint(m.towns)
        def demand(m, i):
            crowded = pyo.log(1 + m.labour[i] ** m.crowding)
            return pyo.log(m.wage[i]) == m.log_productivity[i] + m.a[i] - crowded

        @m.Constraint(m.towns)
        def supply(m, i):
            return pyo.log(m.labour[i]) == m.log_amenity[i] + m.b[i] + m.mobility * pyo.log(
                m.wage[i]
            )

    inversions = [
        mpec.Inversion(m.log_productivity, m.wage, towns["wage"]),
        mpec.Inversion(m.log_amenity, m.labour, towns["labour"]),
    ]
    errors = {
        "robust": {},
        "clustered": {"clusters": towns["cluster"]},
        "conley": {"coordinates": towns[["lon", "lat"]], "cutoff_km": CUTOFF_KM},
    }[design.errors]
    targets = [
        mpec.Instruments(m.log_productivity, towns[["b1", "b2"]], absorb="constant", **errors),
        mpec.Instruments(m.log_amenity, towns[["a1", "a2"]], absorb="constant", **errors),
    ]
    model = mpec.Model(m, parameters=[m.crowding, m.mobility], inversions=inversions)
    return mpec.estimate(model, targets, weights=design.weights)


def trial(design, seed):
    """What one sample shows. One that gives no estimate is left empty, and counted."""
    try:
        result = estimated(design, country(design, seed))
    except mpec.SolveError:
        return {}
    intervals = result.interval(level=LEVEL)
    test = result.anderson_rubin_test({"mobility": TRUTH["mobility"]})
    return {
        **TRUTH.between(intervals["lower"], intervals["upper"]),
        "Anderson-Rubin": test.p_value > 1 - LEVEL,
        "J accepts": result.j_test().p_value > 1 - LEVEL,
        "F": result.first_stage()["mobility"],
    }


def coverage(design, samples):
    """The % of samples that are covered, and the median first-stage F of mobility."""
    rows = pd.DataFrame([trial(design, seed) for seed in range(samples)], dtype=float)
    found = 100 * rows.drop(columns="F").mean()
    return {**found, "median F": rows["F"].median(), "failed": rows["F"].isna().sum()}


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 1000
    for name in sys.argv[2:] or DESIGNS:
        figures = coverage(DESIGNS[name], samples)
        print(f"{name}:", ", ".join(f"{k} {value:.4g}" for k, value in figures.items()), flush=True)
