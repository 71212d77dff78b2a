"""Combine the modes' distances into one geographic cost, as in Ma and Tang's equations 2 to 5.

A trader pays exp(ψₘ dₘ + fₘ + ν) by mode m, where ν is a Gumbel draw of shape θ, and takes the
cheapest mode. The mean cost over traders is

    T = Γ(1 + 1/θ) · (Σₘ exp(−θ (ψₘ dₘ + fₘ)))^(−1/θ).
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from geography.errors import MapError
from geography.maps.grid import Floats

log = logging.getLogger(__name__)

# θ, as the paper takes it from Allen and Arkolakis (2014).
MODE_ELASTICITY = 17.65


@dataclass(frozen=True)
class ModeCost:
    """What a mode of transport charges, in logarithms.

    Attributes:
        variable: ψ, the log cost of each unit of distance.
        fixed: f, the log cost of using the mode at all.
    """

    variable: float
    fixed: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.variable < math.inf and math.isfinite(self.fixed)):
            raise MapError(f"A mode needs a positive variable cost and a finite fixed one: {self}.")

    def logarithm(self, distance: Floats) -> Floats:
        """The log cost of going `distance` by this mode."""
        return self.variable * distance + self.fixed


def mode_choice_costs(
    distances: Mapping[str, pd.DataFrame],
    modes: Mapping[str, ModeCost],
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """The geographic cost T between every two places, as [destination, origin].

    It is 1 within a place, and infinite where no mode has a way. Each direction has its own.

    Args:
        distances: A [destination, origin] matrix for each mode, by name. The origins need not be
            the destinations.
        modes: What each mode charges, by the same names.
        elasticity: θ, the elasticity of substitution between modes.
    """
    destinations, origins, utility = _utility(distances, modes, elasticity)
    costs = np.where(_is_within(destinations, origins), 1, mean_cost(utility, elasticity))
    if costs.min() < 1 - 1e-6:
        log.warning(
            "Some costs between places are below 1, the cost within a place: the least is %.3f. "
            "Raise the modes' fixed costs.",
            costs.min(),
        )
    return pd.DataFrame(costs, destinations, origins)


def mode_shares(
    distances: Mapping[str, pd.DataFrame],
    modes: Mapping[str, ModeCost],
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """The share of each mode (columns) in each place's trade with the others, by equation 4.

    What a place sends and what it receives both count. `distances`, `modes` and `elasticity` are
    as for `mode_choice_costs`.
    """
    destinations, origins, utility = _utility(distances, modes, elasticity)
    utility[:, _is_within(destinations, origins)] = -np.inf
    places = destinations.union(origins, sort=False)
    volumes = np.full((len(utility), len(places)), -np.inf)
    for ends, others in ((origins, 1), (destinations, 2)):
        at = places.get_indexer(ends)
        volumes[:, at] = np.logaddexp(volumes[:, at], logsumexp(utility, axis=others))
    with np.errstate(invalid="ignore"):  # A place that no mode reaches has no shares.
        return pd.DataFrame(softmax(volumes, axis=0).T, places, list(distances))


def market_access(costs: pd.DataFrame, sizes: pd.Series, elasticity: float) -> pd.Series:
    """The market access of each origin: Σ size · T^−`elasticity` over the other destinations.

    T is the cost from that origin, so this is its access to buyers. `costs` are [destination,
    origin], and their transpose gives each place's access to sellers. `sizes`, such as
    populations, must cover every row of `costs`. Distances may stand for the costs.
    """
    weights = sizes.reindex(costs.index)
    if not (known := weights.between(0, math.inf, inclusive="left")).all():
        place = known.idxmin()
        raise MapError(f"{place} has no size for market access. Give it a number, zero or more.")
    apart = costs.mask(_is_within(costs.index, costs.columns), math.inf)
    if not (0 < elasticity < math.inf and (apart >= 0).all(axis=None)):
        raise MapError("Market access needs a positive elasticity, and no missing cost.")
    if len(free := np.argwhere(apart.to_numpy() == 0)):
        raise MapError(
            f"It costs nothing to go from {costs.columns[free[0, 1]]} to {costs.index[free[0, 0]]}"
            ", so market access would be infinite. Merge the two places, or move one."
        )
    return (weights @ apart ** -float(elasticity)).rename("market_access")


def mean_cost(utility: Floats, elasticity: float) -> Floats:
    """T, from −θ times the log cost by each mode along the first axis."""
    with np.errstate(over="ignore"):
        return math.gamma(1 + 1 / elasticity) * np.exp(-logsumexp(utility, axis=0) / elasticity)


def _is_within(destinations: pd.Index, origins: pd.Index) -> np.typing.NDArray[np.bool_]:
    return np.equal.outer(origins.get_indexer(destinations), np.arange(len(origins)))


def _utility(
    distances: Mapping[str, pd.DataFrame], modes: Mapping[str, ModeCost], elasticity: float
) -> tuple[pd.Index, pd.Index, Floats]:
    if set(distances) != set(modes):
        raise MapError(
            f"There are distances for {', '.join(distances)} but costs for {', '.join(modes)}. "
            "Give every mode both."
        )
    if not 0 < elasticity < math.inf:
        raise MapError(f"The elasticity between modes is {elasticity}, but must be positive.")
    destinations, origins = next(iter(distances.values())).axes
    if set(origins) == set(destinations):
        origins = destinations
    utility = []
    for mode, matrix in distances.items():
        values = matrix.reindex(index=destinations, columns=origins).to_numpy(float)
        if not (values >= 0).all():
            raise MapError(f"A distance by {mode} is missing or negative. Use inf for no way.")
        utility.append(-elasticity * modes[mode].logarithm(values))
    return destinations, origins, np.array(utility)
