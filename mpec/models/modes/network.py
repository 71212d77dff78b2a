"""The distances by each mode, checked once, and the checks that both fits share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geography import ModeCost, mode_choice_costs, mode_shares
from mpec.arrays import Flags, Floats
from mpec.errors import InputError, listing, suggestion

# Published shares are rounded, so they may miss 1 by this much.
ROUNDING = 0.02


@dataclass(frozen=True)
class Network:
    """`distance` is by mode, destination and origin, and infinite from a place to itself."""

    modes: list[str]
    places: pd.Index
    distance: Floats
    elasticity: float

    @classmethod
    def of(cls, distances: Mapping[str, pd.DataFrame], elasticity: float) -> Self:
        if len(distances) < 2:
            raise InputError(
                "Shares say nothing about costs unless there are two modes or more. Add a mode, "
                "or set its costs yourself."
            )
        if not 0 < elasticity < math.inf:
            raise InputError(f"The elasticity is {elasticity}. Give a positive number.")
        places = next(iter(distances.values())).index
        distance = np.array(
            [square(matrix, places, f"distances by {mode}") for mode, matrix in distances.items()]
        )
        for mode, matrix in zip(distances, distance, strict=True):
            if not ((matrix > 0) & np.isfinite(matrix)).any():
                raise InputError(f"No two places are joined by {mode}. Leave that mode out.")
        return cls(list(distances), places, distance, elasticity)

    @property
    def reached(self) -> Flags:
        """By mode and place, whether there is a way to or from any other place."""
        ways = np.isfinite(self.distance)
        return np.asarray(ways.any(axis=1) | ways.any(axis=2))

    @property
    def free_fixed_cost(self) -> float:
        """−log Γ(1 + 1/θ): the f at which one mode alone has T = 1 over no distance."""
        return -math.lgamma(1 + 1 / self.elasticity)

    def typical_distances(self) -> Floats:
        return np.array([np.median(d[np.isfinite(d) & (d > 0)]) for d in self.distance])

    def shares(self, costs: Mapping[str, ModeCost]) -> pd.DataFrame:
        return mode_shares(self._frames(), costs, self.elasticity)

    def least_cost(self, costs: Mapping[str, ModeCost]) -> float:
        """The lowest T between two different places."""
        matrix = mode_choice_costs(self._frames(), costs, self.elasticity).to_numpy()
        return float(matrix[~np.eye(len(matrix), dtype=bool)].min())

    def nearest_pairs(self) -> dict[str, Floats]:
        """The distances of the pairs that no other beats by every mode. One has the lowest T."""
        flat = self.distance.reshape(len(self.modes), -1)
        left, pairs = np.lexsort(flat), {}
        while len(left):
            first = left[0]
            ends = self.places[list(divmod(first, len(self.places)))]
            pairs[" and ".join(map(str, ends))] = flat[:, first]
            left = left[(flat[:, left] < flat[:, [first]]).any(axis=0)]
        return pairs

    def _frames(self) -> dict[str, pd.DataFrame]:
        return {
            mode: pd.DataFrame(matrix, self.places, self.places)
            for mode, matrix in zip(self.modes, self.distance, strict=True)
        }


def square(matrix: pd.DataFrame, places: pd.Index, what: str) -> Floats:
    """In the order of `places`, and infinite on the diagonal."""
    for labels in (matrix.index, matrix.columns):
        require_known(labels, places, "place", what)
        if absent := [place for place in places if place not in labels]:
            raise InputError(f"The {what} lack {listing(absent)}. Give each a row and a column.")
    values = numbers(matrix.loc[places, places], what)
    np.fill_diagonal(values, np.inf)
    for row, column in np.argwhere(~(values >= 0))[:1]:
        raise InputError(
            f"The {what} have {values[row, column]:g} from {places[column]} to {places[row]}. "
            "Give zero or more, or inf for no way."
        )
    return values


def numbers(table: pd.DataFrame, what: str) -> Floats:
    try:
        return table.astype("Float64").to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} are not all numbers ({error}). Correct them.") from None


def require_known(names: Iterable[Any], known: Iterable[Any], kind: str, what: str) -> None:
    given, choices = pd.Index(list(names)), pd.Index(list(known))
    if given.has_duplicates:
        twice = listing(given[given.duplicated()])
        raise InputError(f"The {what} have the {kind} {twice} twice. Keep one.")
    for name in given[~given.isin(choices)].tolist()[:1]:
        hint = suggestion(str(name), map(str, choices))
        raise InputError(f"The {what} have the unknown {kind} {name!r}. {hint}")


def require_shares(shares: Floats, where: str) -> None:
    """Missing shares may make up whatever the others leave."""
    if (shares < 0).any():
        raise InputError(f"A share {where} is negative. Leave out a share that is not known.")
    total = np.nansum(shares)
    if total > 1 + ROUNDING or (total < 1 - ROUNDING and not np.isnan(shares).any()):
        raise InputError(
            f"The shares {where} sum to {total:g}, not 1. Give fractions of the trade by these "
            "modes, not percentages or tonnes."
        )


def require_enough(targets: int, parameters: int, remedy: str) -> None:
    if targets < parameters:
        raise InputError(
            f"{parameters} costs are not identified by {targets} independent "
            f"target{'s' * (targets != 1)}, since shares sum to 1. {remedy}"
        )
