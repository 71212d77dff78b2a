"""The data of the cities model: who lives where, and how far apart the places are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.study.parts.connection import require_connected


@dataclass(frozen=True)
class World:
    """The rest of the world: one more place that trades, but that nobody leaves or moves to."""

    id: str
    population: float


@dataclass(frozen=True)
class Economy:
    """
    Args:
        population: Each city's initial population in persons, indexed by its id.
        costs: The geographic cost T, with destinations as rows and origins as columns. It covers
            the world too, if there is one. Its diagonal is not used, and `inf` closes a route.
        numeraire: The place whose wage is 1; by default the largest city.
        world: The rest of the world, if the country trades with it.
        entrepreneur_share: By city. Fixed costs are in proportion to its inverse.
    """

    population: pd.Series
    costs: pd.DataFrame
    numeraire: str | None = None
    world: World | None = None
    entrepreneur_share: pd.Series | None = None

    def __post_init__(self) -> None:
        places = pd.Index(self.places)
        if len(self.cities) < 2:
            raise InputError("The cities model needs at least two cities. Add another.")
        if places.has_duplicates:
            twice = listing(places[places.duplicated()])
            raise InputError(f"The place {twice} is listed twice. Give each its own id.")
        if self.numeraire is not None and self.numeraire not in places:
            raise InputError(
                f"The numeraire '{self.numeraire}' is not a place. "
                f"{suggestion(self.numeraire, places)}"
            )
        _require_positive("population", self.population)
        if self.world:
            _require_positive("population", pd.Series({self.world.id: self.world.population}))
        if self.entrepreneur_share is not None:
            _require_positive("entrepreneur share", self.entrepreneur_share.reindex(self.cities))
        costs = self.cost_between()
        if not (costs > 0).all():
            row, column = np.argwhere(~(costs > 0))[0]
            raise InputError(
                f"The cost from {places[column]} to {places[row]} is {costs[row, column]:g}. The "
                "cities model needs a positive cost between every two places, or inf for a route "
                "that is closed."
            )
        require_connected(pd.DataFrame(costs, places, places))

    @property
    def cities(self) -> list[str]:
        return list(self.population.index)

    @property
    def places(self) -> list[str]:
        return self.cities + ([self.world.id] if self.world else [])

    @property
    def national_population(self) -> float:
        return float(self.population.sum())

    @property
    def unit_wage_place(self) -> str:
        return self.population.idxmax() if self.numeraire is None else self.numeraire

    def cost_between(self) -> np.typing.NDArray[np.float64]:
        """T[destination, origin] in the order of `places`, with ones on the diagonal."""
        costs = self.costs.reindex(index=self.places, columns=self.places).to_numpy(
            float, copy=True
        )
        np.fill_diagonal(costs, 1)
        return costs

    def scarcity(self) -> dict[str, float]:
        """g: the inverse of the share of entrepreneurs, scaled to a mean of 1 over the cities."""
        scarcity = dict.fromkeys(self.places, 1.0)
        if self.entrepreneur_share is not None:
            inverse = 1 / self.entrepreneur_share[self.cities]
            scarcity |= (inverse / inverse.mean()).to_dict()
        return scarcity


def _require_positive(what: str, values: pd.Series) -> None:
    for place, value in values[~(np.isfinite(values) & (values > 0))].head(1).items():
        raise InputError(f"The {what} of {place} is {value:g}. It must be a positive number.")
