"""What the model predicts for tables of flows and of outcomes, in the form that likelihoods take.

`groups` is always a label for each city that the data cover: its own id, or such as its province.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from mpec.models.cities.economy import Economy
from mpec.models.cities.equations import migrants

ENDS = ["origin", "destination"]


class Prediction(NamedTuple):
    """A likelihood's `predicted` and `aggregate`."""

    rule: Callable[..., Any]
    aggregate: pd.Series


def flows(economy: Economy, groups: pd.Series, stayers: bool = True, unit: float = 1) -> Prediction:
    """Persons ÷ `unit` by (origin, destination). `stayers` are all who stay within their group."""
    origins, destinations, pairs = _pairs(groups, groups)
    totals = pd.Series(list(zip(origins, destinations, strict=True)), pairs)
    return Prediction(
        _movers(economy, unit), totals if stayers else totals[origins != destinations]
    )


def arrivals(
    economy: Economy, groups: pd.Series, regions: pd.Series, unit: float = 1
) -> Prediction:
    """Persons ÷ `unit` who came from another region. `regions` has a label for every city."""
    origins, destinations, pairs = _pairs(regions, regions[groups.index])
    totals = groups[pairs.get_level_values("destination")].set_axis(pairs)
    return Prediction(_movers(economy, unit), totals[origins != destinations])


def outcome(economy: Economy, groups: pd.Series, name: str, unit: float = 1) -> Prediction:
    """One of the model's quantities by city, ÷ `unit`. Population and income count persons."""
    persons = economy.national_population if name in ("population", "income") else 1
    component, scale = name.removesuffix("_share"), persons / unit
    return Prediction(lambda m, city: scale * m.component(component)[city], groups)


def _movers(economy: Economy, unit: float) -> Callable[..., Any]:
    scale = economy.national_population / unit
    return lambda m, origin, destination: scale * migrants(m, destination, origin)


def _pairs(origins: pd.Series, destinations: pd.Series) -> tuple[Any, Any, pd.MultiIndex]:
    """Every pair of cities, after the labels of its two ends."""
    pairs = pd.MultiIndex.from_product([origins.index, destinations.index], names=ENDS)
    first, second = map(pairs.get_level_values, ENDS)
    return origins[first].to_numpy(), destinations[second].to_numpy(), pairs
