"""Estimate from seeded starts, and tell the optima apart."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from geography import ModeCost
from mpec import Estimate, InputError, Model, Solution, SolveError, Status, estimate
from mpec.models.modes.network import Network
from mpec.models.modes.result import ModeFit

log = logging.getLogger(__name__)

STARTS = 8
# Starts are drawn between these: θ ψ times the mode's median distance, and θ f above its floor.
DECAY, HANDICAP = (1.0, 12.0), (0.0, 3.0)
# Optima are the same if log ψ and θ f agree this closely.
SAME = 1e-3
# The terms in a place's volume, and the error in a share that they may cause.
NODES, SHARE_ERROR = 10, 1e-6

Costs = dict[str, ModeCost]
# From the number of nodes to the model and its targets.
Build = Callable[[int], tuple[Model, Mapping[str, float]]]


def multistart(
    network: Network,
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
    found, failures = [], []
    for number, start in enumerate(_starts(network, model, starts, seed), 1):
        log.info("Fitting the modes' costs from start %d of %d", number, starts)
        try:
            with model.restored():
                found.append(estimate(model, targets, start=start))
        except SolveError as error:
            if error.result.status == Status.INTERRUPTED:
                raise
            failures.append(error.result)
    if not found:
        raise SolveError(_commonest(failures))

    optima = _distinct(network, found)
    best = _sharpened(network, build, model, optima[0][0])
    optima[0][0] = best
    assert best.objective is not None
    rows = [
        {"objective": group[0].objective, "starts": len(group)}
        | _parameters(normalise(_costs(network, group[0])))
        for group in optima
    ]
    return ModeFit(
        costs=normalise(_costs(network, best)),
        moments=best.moments,
        objective=best.objective,
        optima=pd.DataFrame(rows),
        failed=len(failures),
        binding=(*best.binding, *_beaten(best.objective, failures)),
    )


def _starts(network: Network, model: Model, count: int, seed: int) -> Iterator[dict[str, float]]:
    random, theta = np.random.default_rng(seed), network.elasticity
    typical, size = network.typical_distances(), len(network.modes)
    for _ in range(count):
        variable = np.exp(random.uniform(np.log(DECAY[0]), np.log(DECAY[1]), size)) / (
            theta * typical
        )
        fixed = network.free_fixed_cost + random.uniform(*HANDICAP, size) / theta
        drawn = _parameters(dict(zip(network.modes, map(ModeCost, variable, fixed), strict=True)))
        yield {name: value for name, value in drawn.items() if not model.parameters[name].fixed}


def _sharpened(network: Network, build: Build, model: Model, best: Estimate) -> Estimate:
    """Fit again with more nodes, until the shares are those of the sums over all pairs."""
    nodes = NODES
    while nodes < 2 * len(network.places):
        start = _parameters(_costs(network, best))
        model.set_parameters(start)
        exact = network.shares(_costs(network, best))
        errors = [
            abs(pyo.value(share) - exact[mode].iloc[place])
            for (place, mode), share in model.pyomo.share.items()
        ]
        if max(errors) < SHARE_ERROR:
            break
        nodes *= 2
        model, targets = build(nodes)
        best = estimate(model, targets, start=start)
    return best


def _distinct(network: Network, found: list[Estimate]) -> list[list[Estimate]]:
    def position(result: Estimate) -> Any:
        costs = _costs(network, result).values()
        return np.array([(np.log(c.variable), network.elasticity * c.fixed) for c in costs])

    groups: list[list[Estimate]] = []
    for result in sorted(found, key=lambda result: result.objective or 0):
        for group in groups:
            if np.abs(position(group[0]) - position(result)).max() < SAME:
                group.append(result)
                break
        else:
            groups.append([result])
    return groups


def _commonest(failures: list[Solution]) -> Solution:
    status = Counter(failure.status for failure in failures).most_common(1)[0][0]
    typical = next(failure for failure in failures if failure.status == status)
    return replace(typical, message=f"All {len(failures)} starts failed. {typical.message}")


def _beaten(objective: float, failures: list[Solution]) -> list[str]:
    """A cost that runs off to zero or infinity has no optimum, yet may fit better than any."""
    closer = [
        failure
        for failure in failures
        if failure.max_residual < 1e-6
        and failure.objective is not None
        and failure.objective < (1 - SAME) * objective - 1e-12
    ]
    return [
        f"A start that failed had reached a closer fit, of {failure.objective:.4g} against "
        f"{objective:.4g}, so this optimum is only local. {failure.message}"
        for failure in sorted(closer, key=lambda failure: failure.objective or 0)[:1]
    ]


def _costs(network: Network, result: Solution) -> Costs:
    return {
        mode: ModeCost(result[f"variable_cost.{mode}"], result[f"fixed_cost.{mode}"])
        for mode in network.modes
    }


def _parameters(costs: Costs) -> dict[str, float]:
    variable = {f"variable_cost.{mode}": cost.variable for mode, cost in costs.items()}
    return variable | {f"fixed_cost.{mode}": cost.fixed for mode, cost in costs.items()}
