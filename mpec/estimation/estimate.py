"""Estimate a model's parameters, with the equilibrium as constraints."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from mpec.equilibrium.model import Model
from mpec.estimation.choices import Names
from mpec.estimation.estimator import MAX_STEPS, STABILITY_MARGIN, Estimator, Method
from mpec.estimation.likelihood import Likelihood
from mpec.estimation.result import Estimate
from mpec.estimation.targets import Covariance, Given
from mpec.estimation.weights import Weights


def estimate(
    model: Model,
    targets: Given = None,
    *,
    likelihood: Likelihood | Iterable[Likelihood] = (),
    covariance: Covariance | Callable[[Estimate], Covariance] | None = None,
    weights: Weights = "identity",
    start: Mapping[str, Any] | None = None,
    free: Names = (),
    fixed: Names | Mapping[str, Any] = (),
    bounds: Mapping[str, Any] | None = None,
    require_stable: bool = True,
    stability_margin: float = STABILITY_MARGIN,
    max_steps: int = MAX_STEPS,
    method: Method = "mpec",
    checkpoint: Path | str | None = None,
) -> Estimate:
    """Minimise (model − data)ᵀ W (model − data) plus the deviance of each likelihood.

    The result is loaded into the Pyomo model. The search is local: it finds the best fit that can
    be walked to from the start. `Estimator.multistart` tries many.

    Args:
        model: Its parameters are estimated, except those that are fixed Vars.
        targets: The data's value of each moment to match, by name; or a `Sample` of micro data;
            or a list of those, independent of each other.
        likelihood: A `Poisson`, `Multinomial` or `Gaussian` table, or a list of them.
        covariance: Of the targets that are plain numbers: a matrix, variances by name, or a
            function that computes either from an `Estimate`. Without it they give no errors.
        weights: W. "identity"; "relative", which is 1/data²; "diagonal", "optimal" or "two-step",
            from the covariance; a weight for each moment, by name or in the order of `targets`;
            or a whole matrix.
        start: Starting values for estimated parameters, in place of their present ones.
        free: Fixed Vars among the parameters to estimate as well.
        fixed: Parameters to leave out, by name or as a mapping to their values.
        bounds: `(lower, upper)` by name, with None for no bound.
        require_stable: With a law of motion, accept only a stable equilibrium that it reaches.
        stability_margin: How far below 1 the eigenvalues must stay.
        max_steps: The most steps to take along the equilibrium.
        method: "nested" solves the equilibrium inside SciPy's search, as a check.
        checkpoint: A folder that keeps every step. The same call then goes on from the last.

    Raises:
        SolveError: There is no estimate to trust, or Ctrl-C stopped the search. Its `result` is
            an `Estimate` at the last iterate, and the Pyomo model keeps the values it had.
    """
    return Estimator(
        model,
        targets,
        likelihood=likelihood,
        covariance=covariance,
        weights=weights,
        start=start,
        free=free,
        fixed=fixed,
        bounds=bounds,
        require_stable=require_stable,
        stability_margin=stability_margin,
        max_steps=max_steps,
    ).estimate(method=method, checkpoint=checkpoint)
