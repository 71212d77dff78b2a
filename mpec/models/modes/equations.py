"""Ma and Tang's equations 3 to 5: traders choose a mode by its cost and a Gumbel draw of shape θ.

A mode's appeal over the distance d is exp(−θ (ψ d + f)), for its `variable_cost` ψ and its
`fixed_cost` f. Its volume at a place is the sum of its appeal to and from every other place. The
mean cost between two places is T = Γ(1 + 1/θ) · (the sum of the modes' appeal)^(−1/θ).
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec import templates
from mpec.arrays import Floats
from mpec.models.modes.network import Network
from mpec.models.modes.quadrature import condense

# The width over which a pair passes from below a percentile to above it, in standard deviations.
SMOOTHING = 0.05
# Keeps T above 1 although Ipopt meets a constraint only to its tolerance.
MARGIN = 1e-7


def declare(network: Network) -> Any:
    m = pyo.ConcreteModel(name="modes")
    m.modes = pyo.Set(initialize=network.modes)
    m.elasticity = pyo.Param(initialize=network.elasticity)
    m.variable_cost = pyo.Var(m.modes, within=pyo.PositiveReals, initialize=1.0)
    m.fixed_cost = pyo.Var(m.modes, initialize=0.0)
    return m


def appeal(m: Any, mode: str, distance: Any) -> Any:
    theta = m.elasticity.value
    return pyo.exp(-theta * (m.variable_cost[mode] * distance + m.fixed_cost[mode]))


def log_cost(m: Any, appeals: Iterable[Any]) -> Any:
    theta = m.elasticity.value
    return math.lgamma(1 + 1 / theta) - pyo.log(sum(list(appeals))) / theta


def add_shares(m: Any, network: Network, places: Iterable[int], nodes: int) -> None:
    """`share` by a place's position and mode. Each volume is a sum of at most `nodes` terms."""
    m.places = pyo.Set(initialize=list(places))

    @m.Expression(m.places, m.modes)
    def volume(m: Any, i: int, mode: str) -> Any:
        matrix = network.distance[network.modes.index(mode)]
        ways = np.append(matrix[i], matrix[:, i])
        terms = np.transpose(condense(ways[np.isfinite(ways)], nodes)).tolist()
        return sum(weight * appeal(m, mode, distance) for distance, weight in terms)

    m.total = pyo.Expression(m.places, rule=lambda m, i: sum(m.volume[i, n] for n in m.modes))
    m.share = pyo.Expression(
        m.places, m.modes, rule=lambda m, i, mode: m.volume[i, mode] / m.total[i]
    )


def add_least_cost(m: Any, network: Network) -> None:
    """No T is below 1. A bound on each f is not enough, since a choice of modes lowers T."""
    pairs = network.nearest_pairs()

    @m.Constraint(list(pairs))
    def cost_at_least_one(m: Any, pair: str) -> Any:
        ways = zip(m.modes, pairs[pair].tolist(), strict=True)
        return log_cost(m, [appeal(m, mode, d) for mode, d in ways if d < math.inf]) >= MARGIN


def add_percentiles(band: Any, distances: Floats, levels: Iterable[float]) -> list[Any]:
    """T at each of the `levels`, from 0 to 1, among pairs with these distances by mode and pair.

    Ipopt needs smooth moments, so a percentile is the root of a smoothed count of the pairs below
    it. Measured in standard deviations of log T, it hardly moves with the parameters.
    """
    m, size = band.model(), distances.shape[1]
    distinct, counts = np.unique(distances, axis=1, return_counts=True)
    band.pairs = pyo.Set(initialize=range(len(counts)))
    band.levels = pyo.Set(initialize=list(levels))

    def by_mode(values: Floats) -> Any:
        rows = zip(m.modes, values.astype(float).tolist(), strict=True)
        entries = {(mode, p): value for mode, row in rows for p, value in enumerate(row)}
        return pyo.Param(m.modes, band.pairs, initialize=entries)

    band.way = by_mode(np.where(np.isfinite(distinct), 1, 0))
    band.distance = by_mode(np.where(np.isfinite(distinct), distinct, 0))
    band.weight = pyo.Param(band.pairs, initialize=dict(enumerate((counts / size).tolist())))
    band.mean = pyo.Var(initialize=0.0)
    band.spread = pyo.Var(within=pyo.PositiveReals, initialize=1.0)
    band.score = pyo.Var(band.levels, initialize=0.0)
    modes = list(m.modes)

    def deviation(p: Any) -> Any:
        appeals = [band.way[n, p] * appeal(m, n, band.distance[n, p]) for n in modes]
        return log_cost(m, appeals) - band.mean

    def counted(level: Any, p: Any) -> Any:
        # Unlike the logistic, this step has tails that neither overflow nor go flat.
        above = band.score[level] - deviation(p) / band.spread
        return (1 + pyo.sin(pyo.atan(above / SMOOTHING))) / 2

    with templates():

        @band.Constraint()
        def centred(band: Any) -> Any:
            return sum(band.weight[p] * deviation(p) for p in band.pairs) == 0

        @band.Constraint()
        def scaled(band: Any) -> Any:
            variance = sum(band.weight[p] * deviation(p) ** 2 for p in band.pairs)
            return 2 * pyo.log(band.spread) == pyo.log(variance)

        @band.Constraint(band.levels)
        def ranked(band: Any, level: Any) -> Any:
            below = sum(band.weight[p] * counted(level, p) for p in band.pairs)
            # A pair at the percentile counts as half below it.
            wanted = (level * (size - 1) + 0.5) / size
            return pyo.log(1 / below - 1) == pyo.log(1 / wanted - 1)

    return [pyo.exp(band.mean + band.spread * band.score[level]) for level in band.levels]
