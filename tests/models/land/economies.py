"""Two sectors in which land matters much, so that an error in its terms would show."""

import numpy as np
import pandas as pd

import mpec
from mpec.models.land.economy import Constants, Economy
from mpec.models.land.equations import equilibrium, inversions
from mpec.models.land.outcomes import national_outcomes, place_outcomes
from mpec.models.land.simulation import simulate_firms

SECTORS = pd.DataFrame(
    {
        "capital_share": [0.4, 0.25],
        "labour_share": [0.4, 0.45],
        "land_share": [0.2, 0.3],
        "spending_share": [0.35, 0.65],
    },
    ["steel", "=wool, 毛"],
)
TRUTH = pd.DataFrame(
    {
        "agglomeration": [0.45, 0.65],
        "complementarity": [0.3, 0.1],
        "efficiency_spread": [0.3, 0.4],
        "capital_mean": [0.2, -0.1],
        "capital_spread": [0.4, 0.3],
        "output_mean": [-0.1, 0.05],
        "output_spread": [0.15, 0.2],
        "wedge_correlation": [0.4, -0.2],
        "land_mean": [0.5, 0.1],
        "land_spread": [0.8, 0.6],
        "land_on_capital": [0.5, -0.3],
        "land_on_output": [0.4, 0.6],
        "land_on_size": [0.2, -0.1],
        "productivity_on_capital": [0.3, 0.1],
        "productivity_on_output": [-0.6, -0.3],
        "productivity_on_land": [-0.1, 0.05],
    },
    SECTORS.index,
)
CONSTANTS = Constants(elasticity=3.5, match_spread=0.25, wage_elasticity=0.6, amenities=False)
FOUR_CLASSES = pd.DataFrame({"size": [1.0, 2, 4, 8], "sites": [1, 3, 2, 1]}, range(1, 5))
ONE_CLASS = pd.DataFrame({"size": [1.0], "sites": [1]}, [1])


def solved(classes, truth=TRUTH):
    economy = Economy(SECTORS, classes, CONSTANTS)
    m = equilibrium(economy, 12)
    m.goods_market.deactivate()
    model = mpec.Model(
        m, parameters=map(m.component, truth), checks=[m.goods_market], inversions=inversions(m)
    )
    mpec.solve(model, truth.to_dict())
    return model, economy


def baseline(model, economy):
    measured = place_outcomes(model.pyomo) | national_outcomes(model.pyomo, economy)
    return mpec.Baseline(model, measured)


def drawn_firms(classes, count):
    economy, random = Economy(SECTORS, classes, CONSTANTS), np.random.default_rng(0)
    tables = [simulate_firms(own, economy, count, random) for _, own in TRUTH.iterrows()]
    return pd.concat(tables, ignore_index=True)
