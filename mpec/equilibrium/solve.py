"""Solve a model at given parameters."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec.algebra.diagnosis import undefined_part
from mpec.arrays import Floats
from mpec.equilibrium import residuals
from mpec.equilibrium.model import Model
from mpec.equilibrium.motion import reach
from mpec.equilibrium.program import EquilibriumProgram, ExpressionObjective
from mpec.equilibrium.solution import Solution, Status, conclude
from mpec.equilibrium.system import System, filled
from mpec.errors import ModelError, SolveError
from mpec.solvers.continuation import find_root
from mpec.solvers.ipopt import Optimum, minimise
from mpec.solvers.newton import Root

log = logging.getLogger(__name__)


def solve(model: Model | Any, parameters: Mapping[str, Any] | None = None) -> Solution:
    """Find the equilibrium and load it into the Pyomo model.

    With a law of motion it is the equilibrium that the motion reaches from its start. Without, it
    is the one that Newton's method, or continuation, finds from the variables' present values.
    A model with an active objective is optimised by Ipopt instead.

    Args:
        model: A `Model`, or a bare Pyomo model.
        parameters: New values by name, set before solving.

    Raises:
        SolveError: There is no solution to trust. Its `result` holds the last iterate, and the
            Pyomo model keeps the values it had.
    """
    model = model if isinstance(model, Model) else Model(model)
    with model.restored_on_failure():
        model.set_parameters(parameters or {})
        system = System(model)
        if objectives := list(model.pyomo.component_data_objects(pyo.Objective, active=True)):
            solution = _optimise(system, objectives)
        else:
            system.require_square()
            root = find_equilibrium(system, starting_point(system))
            failure = root.failure and f"No equilibrium was found: {root.failure}."
            solution = conclude(system, root.point, failure)
        if solution.status != Status.CONVERGED:
            raise SolveError(solution)
    return solution


def starting_point(system: System) -> Floats:
    point = np.clip(system.present_point(), system.lower, system.upper)
    for column in np.flatnonzero(~np.isfinite(point))[:1]:
        leaf = system.leaves[column]
        raise ModelError(f"'{leaf.name}' starts at {leaf.value}. Start it inside its domain.")
    return point


def find_equilibrium(system: System, guess: Floats) -> Root:
    """The equilibrium at the parameters in `guess`, as a whole point."""
    if system.model.motion:
        log.info("Following the law of motion from its start")
        return reach(system, guess)
    if cause := system.explain_undefined(guess, system.equations):
        return Root(guess, f"{cause}; start the variables where it is defined")
    root = _find_root(system, guess)
    if not _is_limited(system) or (not root.failure and _is_feasible(system, root.point)):
        return root
    # Newton's method is blind to inequalities, and a bound can block its path.
    log.info("Asking Ipopt for a solution within the bounds and inequalities")
    feasible = _run_ipopt(system, guess, 0, 1)[1]
    return _find_root(system, feasible.point) if feasible.optimality.solved else root


def _find_root(system: System, guess: Floats) -> Root:
    root = find_root(system.part(system.equations, system.unknowns, guess), guess[system.unknowns])
    return Root(filled(guess, system.unknowns, root.point), root.failure)


def _is_limited(system: System) -> bool:
    bounds = np.concatenate([system.lower[system.unknowns], system.upper[system.unknowns]])
    restricted = system.rows.kernel.jacobian_pattern[system.restrictions][:, system.unknowns]
    return bool(np.isfinite(bounds).any() or restricted.nnz)


def _is_feasible(system: System, point: Floats) -> bool:
    return bool(residuals.imposed(system, point)["passed"].all())


def _run_ipopt(
    system: System, start: Floats, expression: Any, sign: float
) -> tuple[EquilibriumProgram, Optimum]:
    kernel = system.lower_expressions({"objective": expression}).kernel
    program = EquilibriumProgram(system, ExpressionObjective(kernel, sign))
    moving = np.union1d(system.unknowns, kernel.jacobian_pattern.indices)
    moving = np.setdiff1d(moving, system.parameters)
    bounds = (
        filled(start, moving, system.lower[moving]),
        filled(start, moving, system.upper[moving]),
    )
    optimum = minimise(program, start, bounds)
    system.load(optimum.point, moving)
    return program, optimum


def _optimise(system: System, objectives: list[Any]) -> Solution:
    objective, *others = objectives
    if others or system.model.motion:
        raise ModelError(
            f"The model has the objective '{objective.name}' and also "
            f"{'another' if others else 'a law of motion'}. Deactivate one of them."
        )
    start, sign = starting_point(system), float(objective.sense)
    program, optimum = _run_ipopt(system, start, objective.expr, sign)
    failure = ""
    if not optimum.optimality.solved:
        cause = system.explain_undefined(optimum.point, program.rows)
        if part := undefined_part(objective.expr):
            cause = f"the objective '{objective.name}' is not defined at {part}."
        failure = f"Ipopt found no optimum: {cause or optimum.optimality.message}"

    prices: dict[str, float] = {}
    for row, multiplier in zip(program.rows, optimum.multipliers, strict=True):
        name = system.rows.sources[row].name
        prices[name] = prices.get(name, 0.0) - sign * float(multiplier)
    return replace(
        conclude(system, optimum.point, failure),
        objective=sign * program.objective(optimum.point),
        optimality=optimum.optimality,
        shadow_prices=prices,
    )
