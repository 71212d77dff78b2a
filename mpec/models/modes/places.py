"""Fit the modes' costs to each place's shares, as Ma and Tang do."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from geography import ModeCost
from geography.costs import MODE_ELASTICITY
from mpec import InputError, Model
from mpec.arrays import Floats
from mpec.errors import listing
from mpec.models.modes import equations
from mpec.models.modes.multistart import STARTS, Costs, multistart
from mpec.models.modes.network import (
    Network,
    numbers,
    require_enough,
    require_known,
    require_shares,
)
from mpec.models.modes.result import ModeFit


def fit_place_shares(
    distances: Mapping[str, pd.DataFrame],
    shares: pd.DataFrame,
    *,
    elasticity: float = MODE_ELASTICITY,
    starts: int = STARTS,
    seed: int = 0,
    lowest_fixed: float | None = None,
) -> ModeFit:
    """Least squares on each mode's share of each place's trade with all the others.

    Args:
        distances: A matrix for each mode, with inf for no way.
        shares: Places by modes. A place that is absent, or a cell that is missing, is no target.
        elasticity: θ. Shares identify only θψ and the differences in θf.
        starts: How many random starts to search from.
        seed: Decides the starts.
        lowest_fixed: The lowest of the fixed costs, which sets the level of every T. By default
            it is −log Γ(1 + 1/θ), or as much more as it takes for no T to be below 1.

    Raises:
        SolveError: Every start failed, or Ctrl-C stopped the search.
    """
    network = Network.of(distances, elasticity)
    observed = _observed(network, shares)
    if lowest_fixed is not None and not math.isfinite(lowest_fixed):
        raise InputError(f"lowest_fixed is {lowest_fixed}. Give a finite number, or leave it out.")
    cells = {
        f"share.{network.places[i]},{network.modes[n]}": (i, n)
        for i, n in np.argwhere(~np.isnan(observed)).tolist()
    }

    def build(nodes: int) -> tuple[Model, dict[str, float]]:
        m = equations.declare(network)
        equations.add_shares(m, network, sorted({i for i, _ in cells.values()}), nodes)
        m.fixed_cost[network.modes[0]].fix(network.free_fixed_cost)
        moments = {name: m.share[i, network.modes[n]] for name, (i, n) in cells.items()}
        model = Model(m, parameters=[m.variable_cost, m.fixed_cost], moments=moments)
        return model, {name: observed[cell] for name, cell in cells.items()}

    def normalise(costs: Costs) -> Costs:
        if lowest_fixed is not None:
            return _with_lowest(costs, lowest_fixed)
        floor = network.free_fixed_cost
        shortfall = equations.MARGIN - math.log(network.least_cost(_with_lowest(costs, floor)))
        return _with_lowest(costs, floor + max(shortfall, 0))

    return multistart(network, build, starts, seed, normalise)


def value_shares(tonnes: pd.DataFrame, value_per_tonne: Mapping[str, float]) -> pd.DataFrame:
    """Each mode's share of the value that each place ships, from tonnes by place and mode.

    A place with a missing cell has no known total, so all its shares are missing. So are those of
    a place that ships nothing.
    """
    prices = dict(value_per_tonne)
    for mode in tonnes.columns:
        if not 0 < prices.get(mode, math.nan) < math.inf:
            raise InputError(f"A tonne by {mode} has no positive value. Give it one.")
    weights = numbers(tonnes, "tonnes")
    if (wrong := ((weights < 0) | np.isinf(weights)).any(axis=1)).any():
        raise InputError(
            f"The tonnes of {listing(tonnes.index[wrong])} are negative or infinite. Leave a cell "
            "empty if it is not known."
        )
    values = weights * np.array([prices[mode] for mode in tonnes.columns])
    with np.errstate(invalid="ignore"):
        shares = values / values.sum(axis=1, keepdims=True)
    return pd.DataFrame(shares, tonnes.index, tonnes.columns)


def _observed(network: Network, shares: pd.DataFrame) -> Floats:
    require_known(shares.index, network.places, "place", "shares")
    require_known(shares.columns, network.modes, "mode", "shares")
    observed = numbers(shares.reindex(index=network.places, columns=network.modes), "shares")
    for place, row in zip(network.places, observed, strict=True):
        require_shares(row, f"of {place}")
    given, reached = ~np.isnan(observed), network.reached.T
    if (cut_off := given.any(axis=1) & ~reached.any(axis=1)).any():
        raise InputError(
            f"No mode reaches {listing(network.places[cut_off])}, so the model has no shares "
            "there. Correct the distances, or leave those shares out."
        )
    independent = np.minimum((given & reached).sum(axis=1), reached.sum(axis=1) - 1).clip(min=0)
    require_enough(
        int(independent.sum()), 2 * len(network.modes) - 1, "Give the shares of more places."
    )
    return observed


def _with_lowest(costs: Costs, lowest: float) -> Costs:
    present = min(cost.fixed for cost in costs.values())
    return {mode: ModeCost(c.variable, c.fixed - present + lowest) for mode, c in costs.items()}
