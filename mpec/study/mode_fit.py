"""Estimate each transport mode's variable and fixed cost from the modes' shares of trade.

The shares are each place's, as Ma and Tang have them, or national figures where those are not
public. `mode_choice` has the equations. The searches set out from starts that are drawn on the
scale of each mode's distances, and the best is fitted again until its quadrature is exact enough.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from geography import ModeCost
from geography.costs import MODE_ELASTICITY
from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, SolveError, listing
from mpec.estimation.estimator import Estimator, estimate
from mpec.estimation.result import Estimate
from mpec.study import mode_choice
from mpec.study.mode_choice import ModeDistances, numbers, require_known, square
from workpool import Pool

# Published shares are rounded, so they may miss 1 by this much.
SHARE_ROUNDING = 0.02
STARTS = 8
# Starts are drawn between these: θ ψ times the mode's median distance, and θ f above its floor.
DECAY, HANDICAP = (1.0, 12.0), (0.0, 3.0)
# The terms in a place's volume, and the error in a share that they may cause.
NODES, SHARE_ERROR = 10, 1e-6

Costs = dict[str, ModeCost]
# From the number of nodes to the model and its targets.
Build = Callable[[int], tuple[Model, Mapping[str, float]]]
# A pair counts as a given distance apart if it is within this share of it.
DISTANCE_BAND = 0.05
# The ends of a range of T, as percentiles, so that no single odd pair decides them.
RANGE_ENDS = {"low": 0.01, "high": 0.99}


@dataclass(frozen=True, kw_only=True)
class ModeFit:
    """The best fit that any start reached.

    Attributes:
        costs: ψ and f by mode, for `geography.mode_choice_costs` with the same elasticity.
        moments: `data` and `model` by name.
        objective: The sum of the squares of model − data.
        optima: The distinct optima, best first: `objective`, the `starts` that reached it, and
            each mode's `variable_cost` and `fixed_cost`.
        failed: How many starts reached no optimum.
        binding: A sentence for each limit that holds the estimate back from a better fit.
    """

    costs: dict[str, ModeCost]
    moments: pd.DataFrame = field(repr=False)
    objective: float
    optima: pd.DataFrame = field(repr=False)
    failed: int
    binding: tuple[str, ...]


def fit_place_shares(
    distances: Mapping[str, pd.DataFrame],
    shares: pd.DataFrame,
    *,
    elasticity: float = MODE_ELASTICITY,
    starts: int = STARTS,
    seed: int = 0,
    lowest_fixed: float | None = None,
) -> ModeFit:
    """The `ModeFit` to each mode's share of each place's trade, by least squares.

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
    network = ModeDistances.of(distances, elasticity)
    observed = _observed(network, shares)
    if lowest_fixed is not None and not math.isfinite(lowest_fixed):
        raise InputError(f"lowest_fixed is {lowest_fixed}. Give a finite number, or leave it out.")
    cells = {
        f"share.{network.places[i]},{network.modes[n]}": (i, n)
        for i, n in np.argwhere(~np.isnan(observed)).tolist()
    }

    def build(nodes: int) -> tuple[Model, dict[str, float]]:
        m = mode_choice.declare(network)
        mode_choice.add_shares(m, network, sorted({i for i, _ in cells.values()}), nodes)
        m.fixed_cost[network.modes[0]].fix(network.free_fixed_cost)
        moments = {name: m.share[i, network.modes[n]] for name, (i, n) in cells.items()}
        model = Model(m, parameters=[m.variable_cost, m.fixed_cost], moments=moments)
        return model, {name: observed[cell] for name, cell in cells.items()}

    def normalise(costs: Costs) -> Costs:
        if lowest_fixed is not None:
            return _with_lowest(costs, lowest_fixed)
        floor = network.free_fixed_cost
        shortfall = mode_choice.COST_MARGIN - math.log(
            network.least_cost(_with_lowest(costs, floor))
        )
        return _with_lowest(costs, floor + max(shortfall, 0))

    return _multistart(network, build, starts, seed, normalise)


def value_shares(tonnes: pd.DataFrame, value_per_tonne: Mapping[str, float]) -> pd.DataFrame:
    """The modes' shares of the value that each place ships, from `tonnes` by place and mode.

    `value_per_tonne` is by mode. A place with a missing cell has no known total, so all its shares
    are missing. So are those of a place that ships nothing.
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


def _observed(network: ModeDistances, shares: pd.DataFrame) -> Floats:
    require_known(shares.index, network.places, "place", "shares")
    require_known(shares.columns, network.modes, "mode", "shares")
    observed = numbers(shares.reindex(index=network.places, columns=network.modes), "shares")
    for place, row in zip(network.places, observed, strict=True):
        _require_shares(row, f"of {place}")
    given, reached = ~np.isnan(observed), network.reached.T
    if (cut_off := given.any(axis=1) & ~reached.any(axis=1)).any():
        raise InputError(
            f"No mode reaches {listing(network.places[cut_off])}, so the model has no shares "
            "there. Correct the distances, or leave those shares out."
        )
    independent = np.minimum((given & reached).sum(axis=1), reached.sum(axis=1) - 1).clip(min=0)
    _require_enough(
        int(independent.sum()), 2 * len(network.modes) - 1, "Give the shares of more places."
    )
    return observed


def _with_lowest(costs: Costs, lowest: float) -> Costs:
    present = min(cost.fixed for cost in costs.values())
    return {mode: ModeCost(c.variable, c.fixed - present + lowest) for mode, c in costs.items()}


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
    """The `ModeFit` to the modes' mean shares and to ranges of T, by least squares.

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
    network = ModeDistances.of(distances, elasticity)
    targets = _share_targets(network, dict(shares))
    straight = square(km, network.places, "straight-line distances")
    bands = {apart: _band(network, straight, apart) for apart in cost_ranges}
    for apart, ends in cost_ranges.items():
        targets |= dict(zip(_names(apart), _range(apart, ends), strict=True))
    _require_enough(len(targets) - 1, 2 * len(network.modes), "Give T's range at more distances.")

    def build(nodes: int) -> tuple[Model, dict[str, float]]:
        m = mode_choice.declare(network)
        m.fixed_cost.setlb(network.free_fixed_cost)
        for mode in m.modes:
            m.fixed_cost[mode] = network.free_fixed_cost
        places = np.flatnonzero(network.reached.any(axis=0)).tolist()
        mode_choice.add_shares(m, network, places, nodes)
        mode_choice.add_least_cost(m, network)
        moments = {
            f"share.{mode}": sum(m.share[i, mode] for i in places) / len(places) for mode in m.modes
        }
        m.band = pyo.Block(list(bands))
        for apart, pairs in bands.items():
            ends = mode_choice.add_percentiles(m.band[apart], pairs, RANGE_ENDS.values())
            moments |= dict(zip(_names(apart), ends, strict=True))
        return Model(m, parameters=[m.variable_cost, m.fixed_cost], moments=moments), targets

    return _multistart(network, build, starts, seed)


def _names(apart: float) -> list[str]:
    return [f"cost_{end}.{apart:.15g}" for end in RANGE_ENDS]


def _require_shares(shares: Floats, where: str) -> None:
    """Missing shares may make up whatever the others leave."""
    if (shares < 0).any():
        raise InputError(f"A share {where} is negative. Leave out a share that is not known.")
    total = np.nansum(shares)
    if total > 1 + SHARE_ROUNDING or (total < 1 - SHARE_ROUNDING and not np.isnan(shares).any()):
        raise InputError(
            f"The shares {where} sum to {total:g}, not 1. Give fractions of the trade by these "
            "modes, not percentages or tonnes."
        )


def _require_enough(targets: int, parameters: int, remedy: str) -> None:
    if targets < parameters:
        raise InputError(
            f"{parameters} costs are not identified by {targets} independent "
            f"target{'' if targets == 1 else 's'}, since shares sum to 1. {remedy}"
        )


def _share_targets(network: ModeDistances, shares: dict[str, float]) -> dict[str, float]:
    require_known(shares, network.modes, "mode", "shares")
    values = numbers(pd.DataFrame([shares]).reindex(columns=network.modes), "shares")[0]
    if missing := [m for m, value in zip(network.modes, values, strict=True) if np.isnan(value)]:
        raise InputError(f"There is no share for {listing(missing)}. Give every mode one.")
    _require_shares(values, "of the modes")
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


def _band(network: ModeDistances, straight: Floats, apart: float) -> Floats:
    """By mode and pair, the distances of the pairs about `apart` km from each other."""
    if not (isinstance(apart, int | float | np.number) and 0 < apart < math.inf):
        raise InputError(f"A range of T is given at {apart!r} km. Give a positive number.")
    joined = np.isfinite(network.distance).any(axis=0)
    pairs = network.distance[:, joined & (np.abs(straight - apart) <= DISTANCE_BAND * apart)]
    if pairs.size == 0 or np.allclose(pairs, pairs[:, :1]):
        raise InputError(
            f"There are {'too few' if pairs.size else 'no'} pairs within {DISTANCE_BAND:.0%} of "
            f"{apart:g} km apart for T to have a range. Choose another distance, from "
            f"{straight[joined].min():.0f} to {straight[joined].max():.0f} km."
        )
    return pairs


def _multistart(
    network: ModeDistances,
    build: Build,
    starts: int,
    seed: int,
    normalise: Callable[[Costs], Costs] = dict,
) -> ModeFit:
    if not (isinstance(starts, Integral) and starts >= 1):
        raise InputError(f"starts is {starts!r}. Give a whole number of 1 or more.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed is {seed!r}. Give a whole number of 0 or more.")
    model, targets = build(NODES)
    estimator = Estimator(model, targets)
    try:
        optima = estimator.multistart(list(_starts(network, model, starts, seed)), pool=Pool(1))
    except KeyboardInterrupt:
        stopped = replace(estimator.evaluate(), message="The fit of the modes was interrupted.")
        raise SolveError(replace(stopped, status=Status.INTERRUPTED)) from None
    best = _refined(network, build, model, optima.best)
    assert best.objective is not None
    found = optima.table.to_dict("records")
    found[0] |= best.parameter_values | {"objective": best.objective}
    rows = [
        {"objective": row["objective"], "starts": row["starts"]}
        | _parameters(normalise(_costs(network, best.parameter_values | row)))
        for row in found
    ]
    return ModeFit(
        costs=normalise(_costs(network, best.parameter_values)),
        moments=best.moments,
        objective=best.objective,
        optima=pd.DataFrame(rows),
        failed=int(optima.starts["optimum"].isna().sum()),
        binding=(*best.binding, *optima.warnings),
    )


def _starts(
    network: ModeDistances, model: Model, count: int, seed: int
) -> Iterator[dict[str, float]]:
    random, theta = np.random.default_rng(seed), network.elasticity
    typical, size = network.typical_distances(), len(network.modes)
    for _ in range(count):
        variable = np.exp(random.uniform(np.log(DECAY[0]), np.log(DECAY[1]), size)) / (
            theta * typical
        )
        fixed = network.free_fixed_cost + random.uniform(*HANDICAP, size) / theta
        drawn = _parameters(dict(zip(network.modes, map(ModeCost, variable, fixed), strict=True)))
        yield {name: value for name, value in drawn.items() if not model.parameters[name].fixed}


def _refined(network: ModeDistances, build: Build, model: Model, best: Estimate) -> Estimate:
    """Fit again with more nodes, until the shares are those of the sums over all pairs."""
    nodes = NODES
    while nodes < 2 * len(network.places):
        exact = network.shares(_costs(network, best.parameter_values))
        errors = [
            abs(pyo.value(share) - exact[mode].iloc[place])
            for (place, mode), share in model.pyomo.share.items()
        ]
        if max(errors) < SHARE_ERROR:
            break
        nodes *= 2
        model, targets = build(nodes)
        best = estimate(model, targets, start=best.parameter_values)
    return best


def _costs(network: ModeDistances, values: Mapping[str, float]) -> Costs:
    return {
        mode: ModeCost(values[f"variable_cost.{mode}"], values[f"fixed_cost.{mode}"])
        for mode in network.modes
    }


def _parameters(costs: Costs) -> dict[str, float]:
    variable = {f"variable_cost.{mode}": cost.variable for mode, cost in costs.items()}
    return variable | {f"fixed_cost.{mode}": cost.fixed for mode, cost in costs.items()}
