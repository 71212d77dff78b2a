"""The choice among modes of transport, as a Pyomo model: Ma and Tang's equations 3 to 5.

Traders choose a mode by its cost and a Gumbel draw of shape θ. A mode's appeal over the distance d
is exp(−θ (ψ d + f)), for its `variable_cost` ψ and its `fixed_cost` f. Its volume at a place is the
sum of its appeal to and from every other place, in which a quadrature replaces the many distances
by a few weighted nodes. The mean cost between two places is
T = Γ(1 + 1/θ) · (the sum of the modes' appeal)^(−1/θ).
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from geography import ModeCost, mode_choice_costs, mode_shares
from mpec.algebra.templates import templates
from mpec.arrays import Flags, Floats
from mpec.errors import InputError, listing, suggestion

# Nodes are spaced evenly up to this share of the range, and geometrically beyond it, because a
# steep decay leaves only the nearest places in the sum.
EVEN_SPAN = 0.01
# The width over which a pair passes from below a percentile to above it, in standard deviations.
PERCENTILE_SMOOTHING = 0.05
# Keeps T above 1 although Ipopt meets a constraint only to its tolerance.
COST_MARGIN = 1e-7


@dataclass(frozen=True)
class ModeDistances:
    """Checked distances, by mode, destination and origin. They are infinite on the diagonal."""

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
    """A checked matrix in the order of `places`, and infinite on the diagonal."""
    for labels in (matrix.index, matrix.columns):
        require_known(labels, places, "place", what)
        if absent := [place for place in places if place not in labels]:
            raise InputError(f"The {what} lack {listing(absent)}. Give each a row and a column.")
    values = numbers(matrix.loc[places, places], what)
    np.fill_diagonal(values, np.inf)
    if len(wrong := np.argwhere(~(values >= 0))):
        row, column = wrong[0]
        raise InputError(
            f"The {what} have {values[row, column]:g} from {places[column]} to {places[row]}. "
            "Give zero or more, or inf for no way."
        )
    return values


def numbers(table: pd.DataFrame, what: str) -> Floats:
    """A table as floats, with NaN for what is missing."""
    try:
        return table.astype("Float64").to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} are not all numbers ({error}). Correct them.") from None


def require_known(names: Iterable[Any], known: Iterable[Any], kind: str, what: str) -> None:
    """Refuse `names` that repeat or are not `known`."""
    given, choices = pd.Index(list(names)), pd.Index(list(known))
    if given.has_duplicates:
        twice = listing(given[given.duplicated()])
        raise InputError(f"The {what} have the {kind} {twice} twice. Keep one.")
    if unknown := given[~given.isin(choices)].tolist():
        hint = suggestion(str(unknown[0]), map(str, choices))
        raise InputError(f"The {what} have the unknown {kind} {unknown[0]!r}. {hint}")


def condense(distances: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Gauss's rule for the distances' own distribution: at most `nodes` distances, and weights."""
    values, counts = np.unique(distances, return_counts=True)
    if len(values) <= nodes:
        return values, counts.astype(float)
    unit = EVEN_SPAN * (values[-1] - values[0])
    points = np.log1p((values - values[0]) / unit)
    basis = np.sqrt(counts / counts.sum())[None, :]
    while len(basis) < nodes:  # Lanczos's iteration.
        vector = points * basis[-1]
        for _ in range(2):  # One pass leaves too much rounding.
            vector -= basis @ vector @ basis
        if (length := np.linalg.norm(vector)) < 1e-9:
            break  # The distances differ only by rounding from those that the nodes now match.
        basis = np.vstack([basis, vector / length])
    roots, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return values[0] + unit * np.expm1(roots), counts.sum() * vectors[0] ** 2


def declare(network: ModeDistances) -> Any:
    """A Pyomo model with the modes and their costs."""
    m = pyo.ConcreteModel(name="modes")
    m.modes = pyo.Set(initialize=network.modes)
    m.elasticity = pyo.Param(initialize=network.elasticity)
    m.variable_cost = pyo.Var(m.modes, within=pyo.PositiveReals, initialize=1.0)
    m.fixed_cost = pyo.Var(m.modes, initialize=0.0)
    return m


def appeal(m: Any, mode: str, distance: Any) -> Any:
    """The appeal of a mode over a distance."""
    theta = m.elasticity.value
    return pyo.exp(-theta * (m.variable_cost[mode] * distance + m.fixed_cost[mode]))


def log_cost(m: Any, appeals: Iterable[Any]) -> Any:
    """The logarithm of T, from the modes' appeal."""
    theta = m.elasticity.value
    return math.lgamma(1 + 1 / theta) - pyo.log(sum(list(appeals))) / theta


def add_shares(m: Any, network: ModeDistances, places: Iterable[int], nodes: int) -> None:
    """Add `share`, by a place's position and mode. Each volume has at most `nodes` terms."""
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


def add_least_cost(m: Any, network: ModeDistances) -> None:
    """Keep every T from 1 up. A bound on each f is not enough, as a choice of modes lowers T."""
    pairs = network.nearest_pairs()

    @m.Constraint(list(pairs))
    def cost_at_least_one(m: Any, pair: str) -> Any:
        ways = zip(m.modes, pairs[pair].tolist(), strict=True)
        return log_cost(m, [appeal(m, mode, d) for mode, d in ways if d < math.inf]) >= COST_MARGIN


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
        return (1 + pyo.sin(pyo.atan(above / PERCENTILE_SMOOTHING))) / 2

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
