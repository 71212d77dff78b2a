"""What the land model takes as given."""

import math
from dataclasses import dataclass, fields

import pandas as pd

import mpec
from mpec.study.parts.options import within


@dataclass(frozen=True)
class Constants:
    """The defaults are those of Fei (2020), except the last two, which it does not print.

    Attributes:
        elasticity: σ, of substitution between varieties.
        goods_share: η, of goods in a worker's spending. The rest is housing.
        housing_land_share: b, of land in the cost of housing.
        migration_elasticity: ε, of the workers' Fréchet tastes.
        migration_cost: μ, by which moving divides a worker's utility.
        trade_cost: d, the iceberg cost between any two cities.
        match_spread: The standard deviation of a firm's log productivity over sites.
        wage_elasticity: Of the observed wage in a city's size.
    """

    elasticity: float = 3.0
    goods_share: float = 0.6
    housing_land_share: float = 0.8
    migration_elasticity: float = 1.5
    migration_cost: float = 1.5
    trade_cost: float = 1.2
    match_spread: float = 0.5
    wage_elasticity: float = housing_land_share * (1 - goods_share) / goods_share


# Entry is paid in goods, so at σ ≤ 2 more variety would pay for itself without end.
RANGES = {
    "elasticity": (2, math.inf),
    "goods_share": (0, 1),
    "housing_land_share": (0, 1),
    "migration_elasticity": (1, math.inf),
    "migration_cost": (0, math.inf),
    "trade_cost": (0, math.inf),
    "match_spread": (0, math.inf),
    "wage_elasticity": (-math.inf, math.inf),
}


@dataclass(frozen=True)
class Economy:
    """
    Attributes:
        sectors: By sector, the exponents `capital_share`, `labour_share` and `land_share`, which
            sum to 1, and its `spending_share` among goods.
        classes: By class of city, from the smallest: its `size`, and how many `sites` it offers.
    """

    sectors: pd.DataFrame
    classes: pd.DataFrame
    constants: Constants

    @property
    def has_cities(self) -> bool:
        """With one class, there is no choice of city to estimate from."""
        return len(self.classes) > 1


def read_constants(inputs: mpec.Inputs) -> Constants:
    given: dict[str, float] = {}
    for name, default in ((field.name, field.default) for field in fields(Constants)):
        if name == "wage_elasticity":  # By default, the wage just makes up for dearer housing.
            default = given["housing_land_share"] * (1 / given["goods_share"] - 1)
        given[name] = within(inputs, name, default, *RANGES[name])
    return Constants(**given)
