"""Solve a model at given parameters."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pyomo.environ as pyo

from mpec.algebra import Evaluation, evaluate
from mpec.algebra.evaluator import undefined_part
from mpec.arrays import Floats, Indices
from mpec.equilibrium import residuals
from mpec.equilibrium.diagnosis import explain_failure
from mpec.equilibrium.dynamics import reach
from mpec.equilibrium.model import Model
from mpec.equilibrium.optimisation import (
    Optimiser,
    lowered_objectives,
    objectives_of,
    shadow_prices,
)
from mpec.equilibrium.relaxation import LOOSE, TIGHT
from mpec.equilibrium.roots import distant_root, nearby_root
from mpec.equilibrium.solution import Solution, Status, conclude
from mpec.equilibrium.system import System, filled, too_large
from mpec.equilibrium.undeclared import require_free_state
from mpec.equilibrium.units import degenerate_rows
from mpec.errors import ModelError, SolveError, listing
from mpec.solvers.ipopt import Optimum
from mpec.solvers.linear import sharing_cores
from mpec.solvers.newton import Root
from mpec.solvers.progress import STALL_SECONDS

log = logging.getLogger(__name__)

# Of Ipopt, in search of a point within the bounds and inequalities.
SEARCH_LIMITS = {"max_iter": 300, "max_cpu_time": STALL_SECONDS}
# An inversion that needs more damping than this starts anew, from prices solved to this accuracy.
DIRECT_DAMPING, ROUGH_TOLERANCE = 0.02, 1e-2
MOST_PIECES = 50  # Each is better than the last, so an optimum needs few.


def solve(model: Model | Any, parameters: Mapping[str, Any] | None = None) -> Solution:
    """Find the equilibrium and load it into the Pyomo model.

    With a law of motion it is the equilibrium that the motion reaches from its start. Without, it
    is the one that Newton's method, or continuation, finds from the variables' present values.
    With inversions it is the observed one, and the fundamentals are solved for.
    Each `pyomo.mpec.Complementarity` counts as one equation.
    A model with an active objective is optimised by Ipopt instead.

    Args:
        model: A `Model`, or a bare Pyomo model.
        parameters: New values by name, set before solving.

    Returns:
        The `Solution`, whose status is converged.

    Raises:
        SolveError: There is no solution to trust, or Ctrl-C stopped the search. Its `result`
            holds the last iterate, and the Pyomo model keeps the values it had.
    """
    model = model if isinstance(model, Model) else Model(model)
    with sharing_cores(), model.restored(unless_finished=True):
        model.set_parameters({} if parameters is None else parameters)
        latest: list[Any] = []
        system = System(model).composed(partial(_remember, latest))
        try:
            solution = _solve(system)
        except KeyboardInterrupt:
            if not latest:
                raise
            # A variable that only the objective holds is none of the system's unknowns.
            system.load(latest[0], lowered_objectives(system).kernel.columns_read())
            last = conclude(system, latest[0], "The solve was interrupted.")
            solution = replace(last, status=Status.INTERRUPTED)
        if solution.status != Status.CONVERGED:
            raise SolveError(solution)
    return solution


def _remember(
    latest: list[Any], point: Floats, evaluate: Callable[[Floats], Evaluation]
) -> Evaluation:
    """Keeps the last point at which the rows were defined, whichever solver was at work.

    Its evaluation is kept too, so that the checks of a root share one Jacobian.
    """
    evaluation = evaluate(point)
    if np.isfinite(evaluation.values).all():
        latest[:] = point.copy(), evaluation
    return evaluation


def _solve(system: System) -> Solution:
    if objectives := objectives_of(system.model):
        return _optimise(system, objectives)
    start = starting_point(system)
    if redundant := residuals.redundant(system, start):
        surplus = len(system.equations) - len(system.unknowns)
        noun = "equations" if surplus > 1 else "equation"
        raise ModelError(
            f"The model has {surplus} more {noun} than unknowns, and "
            f"{listing(redundant)} depend on each other (by Walras's law, one market clears by "
            f"itself). Deactivate {surplus} of them, to be passed as checks."
        )
    system.require_square()
    root = find_equilibrium(system, start)
    failure = root.failure and f"No equilibrium was found: {root.failure}."
    return conclude(system, root.point, failure, near=root.solver)


def starting_point(system: System) -> Floats:
    """The values now in the Pyomo model, as a point within its bounds."""
    point = np.clip(system.present_point(), system.lower, system.upper)
    if not np.isfinite(point).all():
        leaf = system.leaves[np.isfinite(point).argmin()]
        raise ModelError(f"'{leaf.name}' starts at {leaf.value}. Start it inside its domain.")
    return point


def find_equilibrium(system: System, guess: Floats) -> Root:
    """The equilibrium at the parameters in `guess`, as a whole point."""
    if system.motion:
        require_free_state(system)
        log.info("Following the law of motion from its start")
        return reach(system, guess)
    if system.model.motion and not system.observes_state:
        # The observations leave the state open, so its history chooses among the roots.
        nothing = system.fundamentals[:0]
        if not (root := reach(system.held(nothing, nothing), guess)).failure:
            return root
    elif system.model.motion and not system.pairs:
        logged = system.in_log_form(system.equations, system.unknowns, guess)
        root = nearby_root(logged, guess, shortest_damping=DIRECT_DAMPING)
        if not root.failure and _is_feasible(system, root.point):
            return root
        # Far from any equilibrium, Newton's method has the fundamentals make up for the prices.
        prices = nearby_root(
            system.held(), guess, static=True, tolerance=ROUGH_TOLERANCE, most_jacobians=8
        )
        guess = guess if prices.failure else prices.point
    confined = system.confined()
    guess = filled(
        guess, system.unknowns, guess.clip(confined.lower, confined.upper)[system.unknowns]
    )
    root = distant_root(system, guess)
    if not root.failure and (not _is_restricted(system) or _is_feasible(system, root.point)):
        return root
    bounds = np.concatenate([system.lower[system.unknowns], system.upper[system.unknowns]])
    is_limited = np.isfinite(bounds).any() or _is_restricted(system) or system.pairs
    if is_limited and not (system.explain_undefined(guess, system.equations) or too_large(system)):
        # Newton's method is blind to inequalities, and a bound can block its path.
        log.info("Asking Ipopt for a solution within the bounds and inequalities")
        for found in _feasible_points(system, guess):
            if found.optimality.solved and not (other := distant_root(system, found.point)).failure:
                return other
    if root.failure:
        return Root(root.point, explain_failure(system, guess, root))
    return Root(root.point, "the root nearest the start breaks an inequality. Start nearer another")


def _feasible_points(system: System, guess: Floats) -> Iterable[Optimum]:
    optimiser = Optimiser(system, 0, 1)
    if system.pairs:
        return [optimiser.relaxed(guess, LOOSE, SEARCH_LIMITS)[0]]
    return optimiser.feasible(guess, SEARCH_LIMITS)


def _is_restricted(system: System) -> bool:
    return bool(system.rows.kernel.rows_reading(system.unknowns)[system.restrictions].any())


def _is_feasible(system: System, point: Floats) -> bool:
    return bool(residuals.imposed(system, point)["passed"].all())


class _Optimised(NamedTuple):
    piece: System
    optimiser: Optimiser
    optimum: Optimum
    warning: str


def _best_piece(system: System, expression: Any, sign: float) -> _Optimised:
    """The optimum on a piece, such that no piece that meets it there has a better one."""

    def optimised(piece: System, point: Floats) -> _Optimised:
        optimiser = Optimiser(piece, expression, sign)
        return _Optimised(piece, optimiser, *optimiser.optimum(filled(point, *piece.pinned)))

    start = starting_point(system.confined())
    if not system.pairs:
        return optimised(system, start)
    whole = Optimiser(system, expression, sign)
    ends = (whole.relaxed(start, first, {}) for first in (TIGHT, LOOSE))
    best, other = (optimised(system.on(active), end.point) for end, active in ends)
    best = other if whole.improves(other.optimum, best.optimum) else best
    for _ in range(MOST_PIECES):
        point, active = best.optimum.point, cast(Indices, best.piece.active)
        others = system.pairs.neighbours(active, degenerate_rows(best.piece, point))
        tried = (optimised(system.on(each), point) for each in others)
        better = next((x for x in tried if whole.improves(x.optimum, best.optimum)), None)
        if better is None:
            break
        best = better
    return best


def _optimise(system: System, objectives: list[Any]) -> Solution:
    objective, *others = objectives
    if others or system.model.motion:
        raise ModelError(
            f"The model has the objective '{objective.name}' and also "
            f"{'another' if others else 'a law of motion'}. Deactivate one of them."
        )
    if system.model.inversions:
        raise ModelError(
            f"The objective '{objective.name}' would choose the fundamentals that are backed out. "
            "State its first-order conditions as constraints, and deactivate it."
        )
    sign = float(objective.sense)
    system, optimiser, optimum, warning = _best_piece(system, objective.expr, sign)
    program = optimiser.program
    system.load(optimum.point, optimiser.moving)
    failure = ""
    if not optimum.optimality.solved:
        cause = system.explain_undefined(optimum.point, program.rows)
        if part := undefined_part(objective.expr):
            cause = f"the objective '{objective.name}' is not defined at {part}."
        failure = f"Ipopt found no optimum: {cause or optimum.optimality.message}"
    solution = conclude(system, optimum.point, failure)
    prices = shadow_prices(system, program.rows, -sign * optimum.multipliers)
    # A Suffix `dual` receives the prices too, as it does from Pyomo's solvers.
    dual = system.model.pyomo.component("dual")
    if isinstance(dual, pyo.Suffix) and dual.active and dual.import_enabled():
        dual.clear()
        dual.update(prices)
    return replace(
        solution,
        message=f"{solution.message} {warning}".strip(),
        objective=float(evaluate([objective.expr])[0]),
        optimality=optimum.optimality,
        shadow_prices={constraint.name: price for constraint, price in prices.items()},
    )
