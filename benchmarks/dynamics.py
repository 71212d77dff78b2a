"""How often the dynamic model's 95% intervals cover the truth, with a carried parameter too.

    python -m benchmarks.dynamics [--samples 300]

Each sample is a new survey of movers in the economy of the starter `dynamics`, and a new outside
estimate of the trade elasticity.
"""

import argparse

import numpy as np
import pandas as pd

import mpec
from mpec.algebra import evaluate
from mpec.files.shipped import starters
from mpec.models.dynamics import economy, moving

TRUTH = pd.Series({"migration_elasticity": 0.6, "moving_cost": 5.0, "distance_cost": 2.5})
TRADE, TRADE_TRUTH, TRADE_ERROR = "trade_elasticity", 4.0, 0.5
HORIZON, PERIODS, PERSONS = 20, 3, 200_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=300)
    samples = parser.parse_args().samples

    inputs = mpec.Inputs(mpec.load_run(starters()["dynamics"] / "run.toml"))
    model = economy(inputs.places(), inputs.costs(), HORIZON, 0.9)
    mpec.solve(model, TRUTH.to_dict())
    regions = list(model.pyomo.region)
    cells = pd.MultiIndex.from_product([range(PERIODS), regions, regions])
    shares = evaluate([moving(model.pyomo, *cell) for cell in cells]).reshape(-1, len(regions))
    shares /= shares.sum(axis=1, keepdims=True)

    random, rows = np.random.default_rng(0), []
    for _ in range(samples):
        counts = pd.Series(random.multinomial(PERSONS, shares).ravel(), cells)
        survey = mpec.Multinomial(moving, counts, within=[0, 1])
        variance = pd.DataFrame(TRADE_ERROR**2, [TRADE], [TRADE])
        outside = mpec.Carried({TRADE: random.normal(TRADE_TRUTH, TRADE_ERROR)}, variance)
        known = mpec.estimate(model, likelihood=survey, fixed={TRADE: TRADE_TRUTH})
        plain = mpec.estimate(model, likelihood=survey, fixed=outside.values)
        cases = {"known": known, "taken as known": plain, "carried": outside.correct(plain)}
        rows.append(pd.concat({name: covers(each) for name, each in cases.items()}))
    print(f"Coverage in {samples} samples, %, by what is done with the trade elasticity:")
    print((100 * pd.DataFrame(rows).mean()).unstack().round(1))


def covers(estimate: mpec.Estimate) -> pd.Series:
    ends = estimate.interval().loc[TRUTH.index]
    return TRUTH.between(ends["lower"], ends["upper"])


if __name__ == "__main__":
    main()
