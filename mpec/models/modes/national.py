"""Fit the modes' costs to national figures, for where each place's shares are not public."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from geography.costs import MODE_ELASTICITY
from mpec import InputError, Model
from mpec.arrays import Floats
from mpec.errors import listing
from mpec.models.modes import equations
from mpec.models.modes.multistart import STARTS, multistart
from mpec.models.modes.network import (
    Network,
    numbers,
    require_enough,
    require_known,
    require_shares,
    square,
)
from mpec.models.modes.result import ModeFit

# A pair counts as a given distance apart if it is within this share of it.
BAND = 0.05
# The ends of a range of T, as percentiles, so that no single odd pair decides them.
ENDS = {"low": 0.01, "high": 0.99}


def fit_national(
    distances: Mapping[str, pd.DataFrame],
    km: pd.DataFrame,
    shares: Mapping[str, float],
    cost_ranges: Mapping[float, tuple[float, float]],
    *,
    elasticity: float = MODE_ELASTICITY,
    starts: int = STARTS,
    seed: int = 0,
) -> ModeFit:
    """Least squares on the modes' mean shares, and on the range of T at given distances.

    No fixed cost may be below −log Γ(1 + 1/θ), and no T below 1.

    Args:
        distances: A matrix for each mode, with inf for no way.
        km: The straight-line distances between the places.
        shares: Each mode's share, as a plain mean over the places that some mode reaches.
        cost_ranges: By distance in km, the lowest and highest T. They are matched to the smoothed
            1st and 99th percentiles among the joined pairs within 5% of that distance.
        elasticity: θ.
        starts: How many random starts to search from.
        seed: Decides the starts.

    Raises:
        SolveError: Every start failed, or Ctrl-C stopped the search.
    """
    network = Network.of(distances, elasticity)
    targets = _share_targets(network, dict(shares))
    straight = square(km, network.places, "straight-line distances")
    bands = {apart: _band(network, straight, apart) for apart in cost_ranges}
    for apart, ends in cost_ranges.items():
        targets |= dict(zip(_names(apart), _range(apart, ends), strict=True))
    require_enough(len(targets) - 1, 2 * len(network.modes), "Give T's range at more distances.")

    def build(nodes: int) -> tuple[Model, dict[str, float]]:
        m = equations.declare(network)
        m.fixed_cost.setlb(network.free_fixed_cost)
        for mode in m.modes:
            m.fixed_cost[mode] = network.free_fixed_cost
        places = np.flatnonzero(network.reached.any(axis=0)).tolist()
        equations.add_shares(m, network, places, nodes)
        equations.add_least_cost(m, network)
        moments = {
            f"share.{mode}": sum(m.share[i, mode] for i in places) / len(places) for mode in m.modes
        }
        m.band = pyo.Block(list(bands))
        for apart, pairs in bands.items():
            ends = equations.add_percentiles(m.band[apart], pairs, ENDS.values())
            moments |= dict(zip(_names(apart), ends, strict=True))
        return Model(m, parameters=[m.variable_cost, m.fixed_cost], moments=moments), targets

    return multistart(network, build, starts, seed)


def _names(apart: float) -> list[str]:
    return [f"cost_{end}.{apart:.15g}" for end in ENDS]


def _share_targets(network: Network, shares: dict[str, float]) -> dict[str, float]:
    require_known(shares, network.modes, "mode", "shares")
    values = numbers(pd.DataFrame([shares]).reindex(columns=network.modes), "shares")[0]
    if missing := [m for m, value in zip(network.modes, values, strict=True) if np.isnan(value)]:
        raise InputError(f"There is no share for {listing(missing)}. Give every mode one.")
    require_shares(values, "of the modes")
    return {f"share.{mode}": value for mode, value in zip(network.modes, values, strict=True)}


def _range(apart: float, ends: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 1 <= low < high < math.inf:
        raise InputError(
            f"The range of T at {apart:g} km is {ends!r}. Give (low, high), with 1 <= low < high."
        )
    return low, high


def _band(network: Network, straight: Floats, apart: float) -> Floats:
    """By mode and pair, the distances of the pairs about `apart` km from each other."""
    if not (isinstance(apart, int | float | np.number) and 0 < apart < math.inf):
        raise InputError(f"A range of T is given at {apart!r} km. Give a positive number.")
    joined = np.isfinite(network.distance).any(axis=0)
    pairs = network.distance[:, joined & (np.abs(straight - apart) <= BAND * apart)]
    if pairs.size == 0 or np.allclose(pairs, pairs[:, :1]):
        raise InputError(
            f"There are {'too few' if pairs.size else 'no'} pairs within {BAND:.0%} of {apart:g} "
            f"km apart for T to have a range. Choose another distance, from "
            f"{straight[joined].min():.0f} to {straight[joined].max():.0f} km."
        )
    return pairs
