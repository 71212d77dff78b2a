"""What the land model takes as given: constants, sectors and classes of city.

A firm chooses among sites: the run's cities, or else 200 with sizes evenly spaced from 1 to the
largest. Each is given the size of the nearest class, and classes are evenly spaced in logarithms.
"""

import math
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mpec.arrays import Floats, Indices
from mpec.study.inputs import Inputs
from mpec.study.parts.options import one_of, within

# Entry is paid in goods, so at σ ≤ 2 more variety would pay for itself without end.
LOWER_BOUNDS = {"elasticity": 2, "migration_elasticity": 1}
SITES = 200
# Of the wages of 2012 in the urban population of 2010, among 279 of China's prefectures.
WAGE_ELASTICITY = 0.10
# Whether the rent of industrial land follows housing's, and whether housing gives that land up.
LAND_MARKETS = {
    "fixed": {"rent_is_tied": 0.0, "land_is_shared": 0.0},
    "unlimited": {"rent_is_tied": 1.0, "land_is_shared": 0.0},
    "shared": {"rent_is_tied": 1.0, "land_is_shared": 1.0},
}


@dataclass(frozen=True)
class Constants:
    """The constants, by default those of Fei (2020). It does not print the last four.

    Attributes:
        elasticity: σ, of substitution between varieties.
        goods_share: η, of goods in a worker's spending. The rest is housing.
        housing_land_share: b, of land in the cost of housing.
        migration_elasticity: ε, of the workers' Fréchet tastes.
        migration_cost: μ, by which moving divides a worker's utility.
        trade_cost: d, the iceberg cost between any two cities.
        match_spread: The standard deviation of a firm's log productivity over sites.
        wage_elasticity: Of the observed wage in a city's size.
        amenities: Whether those of large cities make up for what their wages do not.
        land_market: One of `LAND_MARKETS`.
    """

    elasticity: float = 3.0
    goods_share: float = 0.6
    housing_land_share: float = 0.8
    migration_elasticity: float = 1.5
    migration_cost: float = 1.5
    trade_cost: float = 1.2
    match_spread: float = 0.5
    wage_elasticity: float = WAGE_ELASTICITY
    amenities: bool = True
    land_market: str = "fixed"

    @property
    def compensating_elasticity(self) -> float:
        """The elasticity of wages that would just make up for dearer housing."""
        return self.housing_land_share * (1 / self.goods_share - 1)


@dataclass(frozen=True)
class Economy:
    """The sectors, the cities and the constants.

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
        """Whether there are several classes, and so a choice of city to estimate from."""
        return len(self.classes) > 1


def read_constants(inputs: Inputs, wage_elasticity: float) -> Constants:
    """The constants that the run's options give, with this default for the `wage_elasticity`."""
    given: dict[str, Any] = {}
    for name, default in asdict(Constants()).items():
        if name not in ("wage_elasticity", "amenities", "land_market"):
            high = 1 if name.endswith("share") else math.inf
            given[name] = within(inputs, name, default, LOWER_BOUNDS.get(name, 0), high)
    compensating = Constants(**given).compensating_elasticity
    wage_elasticity = inputs.option("wage_elasticity", wage_elasticity, formerly=compensating)
    return Constants(
        **given,
        wage_elasticity=within(inputs, "wage_elasticity", wage_elasticity, -math.inf),
        amenities=inputs.option("amenities", True, formerly=False),
        land_market=one_of(inputs, "land_market", LAND_MARKETS),
    )


def size_classes(largest: float, count: int, sites: Floats | None = None) -> pd.DataFrame:
    """The `size` and the number of `sites` of each class, numbered from 1. None is left empty."""
    classes = pd.DataFrame({"size": np.geomspace(1, largest, count)}, range(1, count + 1))
    offered = np.linspace(1, largest, SITES if count > 1 else 1) if sites is None else sites
    found = np.bincount(nearest_class(offered, classes), minlength=count + 1)[1:]
    if sites is None:
        return classes.assign(sites=np.maximum(found, 1))
    # A site in a gap between listed cities would draw firms in the model, and none in the data.
    kept = classes.assign(sites=found)[found > 0]
    return kept.set_axis(range(1, len(kept) + 1))


def nearest_class(sizes: Floats, classes: pd.DataFrame) -> Indices:
    """The class of each of these sizes."""
    logs = np.log(classes["size"].to_numpy())
    return np.searchsorted((logs[1:] + logs[:-1]) / 2, np.log(sizes)) + 1


def quartiles_of_firms(sizes: Floats, classes: pd.DataFrame) -> pd.Series:
    """The group of each class, from 1 to 4, that splits firms with these `sizes` most evenly."""
    below = np.bincount(nearest_class(sizes, classes), minlength=len(classes) + 1).cumsum()
    options = np.array(list(combinations(classes.index[:-1], 3)), int).reshape(-1, 3)
    counts = np.diff(below[options], prepend=0, append=len(sizes)).astype(float)
    cuts = options[counts.prod(axis=1).argmax()] if len(options) else []
    return pd.Series(np.searchsorted(cuts, classes.index) + 1, classes.index)


def quartiles_of_sizes(sizes: Floats, classes: pd.DataFrame) -> pd.Series:
    """The quartile of each class, from 1 to 4, among these `sizes`. Each size counts once."""
    cuts = np.quantile(np.log(np.unique(sizes)), [0.25, 0.5, 0.75])
    return pd.Series(np.searchsorted(cuts, np.log(classes["size"])) + 1, classes.index)
