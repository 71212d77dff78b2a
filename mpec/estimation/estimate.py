"""Estimate a model's parameters by the method of moments, with the equilibrium as constraints."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.binding import binding_limits
from mpec.equilibrium.model import Model
from mpec.equilibrium.solution import Status, conclude
from mpec.equilibrium.solve import starting_point
from mpec.errors import InputError, ModelError, SolveError
from mpec.estimation import choices
from mpec.estimation.fit import Fit
from mpec.estimation.identification import require_enough_targets
from mpec.estimation.position import TIGHT, Problem
from mpec.estimation.result import Estimate
from mpec.estimation.search import Search, Stopped
from mpec.estimation.weights import Weights
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.threads import sharing_cores

STABILITY_MARGIN = 0.05
MAX_STEPS = 300


def estimate(
    model: Model,
    targets: Mapping[str, Any] | pd.Series,
    *,
    weights: Weights = "identity",
    start: Mapping[str, Any] | None = None,
    free: choices.Names = (),
    fixed: choices.Names | Mapping[str, Any] = (),
    bounds: Mapping[str, Any] | None = None,
    require_stable: bool = True,
    stability_margin: float = STABILITY_MARGIN,
    max_steps: int = MAX_STEPS,
) -> Estimate:
    """Minimise (model − data)ᵀ W (model − data), and load the result into the Pyomo model.

    The search is local: it finds the best fit that can be walked to from the start.

    Args:
        model: Its parameters are estimated, except those that are fixed Vars.
        targets: The data's value of each moment to match, by name.
        weights: W. "identity"; "relative", which is 1/data²; a weight for each moment, by name
            or in the order of `targets`; or a whole matrix.
        start: Starting values for estimated parameters, in place of their present ones.
        free: Fixed Vars among the parameters to estimate as well.
        fixed: Parameters to leave out, by name or as a mapping to their values.
        bounds: `(lower, upper)` by name, with None for no bound.
        require_stable: With a law of motion, accept only a stable equilibrium that it reaches.
        stability_margin: How far below 1 the eigenvalues must stay.
        max_steps: The most steps to take along the equilibrium.

    Raises:
        SolveError: There is no estimate to trust, or Ctrl-C stopped the search. Its `result` is
            an `Estimate` at the last iterate, and the Pyomo model keeps the values it had.
    """
    _check(model, stability_margin, max_steps)
    with sharing_cores(), model.restored(unless_finished=True):
        held = choices.fix_values(model, fixed) if isinstance(fixed, Mapping) else fixed
        names = choices.estimated(model, free, held)
        choices.start_at(model, names, {} if start is None else start)
        system = choices.bounded_system(model, names, bounds or {})
        system.require_square()
        fit = Fit(system, targets, weights)
        require_enough_targets(fit)
        ceiling = 1 - stability_margin if require_stable and model.motion else None
        search = Search(Problem(fit, ceiling), starting_point(system), max_steps)
        result = _result(search, _run(search))
        if result.status != Status.CONVERGED:
            raise SolveError(result)
    return result


def _check(model: Model, stability_margin: float, max_steps: int) -> None:
    if not isinstance(model, Model):
        raise ModelError("Say what to estimate: mpec.Model(pyomo, parameters=..., moments=...).")
    for objective in model.pyomo.component_data_objects(pyo.Objective, active=True):
        raise ModelError(
            f"The model has the objective '{objective.name}', but estimation brings its own. "
            "State its first-order conditions as constraints, and deactivate it."
        )
    if not (isinstance(stability_margin, float) and 0 < stability_margin < 1):
        raise InputError(f"stability_margin is {stability_margin}, but must lie between 0 and 1.")
    if max_steps < 0:
        raise InputError(f"max_steps is {max_steps}, but cannot be negative.")


def _run(search: Search) -> Stopped | None:
    try:
        search.run()
    except Stopped as stopped:
        return stopped
    except SingularMatrix:
        return Stopped(
            "The equations' Jacobian is singular, so they do not pin the equilibrium down. "
            "Look for a redundant equation or a missing normalisation."
        )
    except KeyboardInterrupt:
        return Stopped("The estimation was interrupted.", Status.INTERRUPTED)
    return None


def _result(search: Search, stopped: Stopped | None) -> Estimate:
    fit, point, ceiling = search.problem.fit, search.point, search.problem.ceiling
    system = fit.system
    solution = conclude(system, point, str(stopped or ""), must_be_stable=ceiling is not None)
    dynamic = []
    if ceiling is not None and solution.stability and not stopped:
        if solution.stability.eigenvalue > ceiling - TIGHT:
            dynamic.append(
                f"Stability binds: the eigenvalue centred on {solution.stability.centre} is held "
                f"at {ceiling:g}. A closer fit would be nearer to instability, or beyond it."
            )
        if search.problem.fence and search.problem.fence.excess(point) > -TIGHT:
            dynamic.append(
                "Reach binds: a closer fit lies at equilibria that the law of motion stalls "
                "short of, or never reaches from its start."
            )
    values = {name: solution.parameter_values[name] for name in system.free}
    parameters = pd.DataFrame({"estimate": pd.Series(values), "std_error": np.nan})
    details: dict[str, Any] = {
        "status": stopped.status if stopped else solution.status,
        "objective": fit.objective(fit.at(point)),
        "optimality": search.finished and search.finished.optimality,
    }
    if details["status"] == Status.CONVERGED:
        details["message"] = "Ipopt found a local optimum, and the equations hold."
    return Estimate(
        **vars(solution) | details,
        parameters=parameters.rename_axis("name"),
        moments=fit.table(point),
        binding=(*dynamic, *binding_limits(system, point)),
        stability_binds=bool(dynamic),
        steps=search.steps,
    )
