"""What the model predicts for tables of flows and of outcomes, in the form that likelihoods take.

`groups` is always a label for each city that the data cover: its own id, or such as its province.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from mpec.models.cities.economy import Economy
from mpec.models.cities.equations import migrants
from mpec.study.likelihoods import arrival_aggregate, flow_aggregate

OUTCOMES = (
    *("population", "population_share", "income", "wage", "real_wage"),
    *("price_n", "price_t", "stay_rate", "inflow_rate"),
)
# The outcomes that add up over cities.
TOTALS = ("population", "population_share", "arrivals", "income")


class Prediction(NamedTuple):
    """A likelihood's `predicted` and `aggregate`."""

    rule: Callable[..., Any]
    aggregate: pd.Series


def flows(economy: Economy, groups: pd.Series, stayers: bool = True, unit: float = 1) -> Prediction:
    """The persons of `economy` ÷ `unit` who move between `groups`, and with `stayers` within."""
    return Prediction(_movers(economy, unit), flow_aggregate(groups, stayers))


def arrivals(
    economy: Economy, groups: pd.Series, regions: pd.Series, unit: float = 1
) -> Prediction:
    """The persons of `economy` ÷ `unit` who come to `groups` from another of the `regions`.

    `regions` has a label for every city.
    """
    return Prediction(_movers(economy, unit), arrival_aggregate(groups, regions))


def outcome(economy: Economy, groups: pd.Series, name: str, unit: float = 1) -> Prediction:
    """The quantity `name` of `economy` ÷ `unit`, by `groups`. Sizes count persons."""
    return Prediction(_by_city(economy, name, unit), groups)


def rules(economy: Economy) -> dict[str, Callable[..., Any]]:
    """What a run file's likelihood tables may name, for `economy`."""
    return {"flows": _movers(economy)} | {name: _by_city(economy, name) for name in OUTCOMES}


def _by_city(economy: Economy, name: str, unit: float = 1) -> Callable[..., Any]:
    persons = economy.national_population if name in ("population", "income") else 1
    component, scale = name.removesuffix("_share"), persons / unit
    return lambda m, city: scale * m.component(component)[city]


def _movers(economy: Economy, unit: float = 1) -> Callable[..., Any]:
    scale = economy.national_population / unit
    return lambda m, origin, destination: scale * migrants(m, destination, origin)
