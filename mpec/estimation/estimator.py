"""Which parameters are estimated, from where, and within what bounds.

An estimation problem, lowered once, and the ways to solve it.

Estimate a model's parameters, with the equilibrium as constraints.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Floats
from mpec.equilibrium.model import Model, limits_of, value_of
from mpec.equilibrium.names import flatten, spread
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import starting_point
from mpec.equilibrium.system import System, require_room
from mpec.errors import InputError, ModelError, SolveError, listing
from mpec.estimation import multistart
from mpec.estimation.checkpoints import Checkpoint, problem_marks
from mpec.estimation.gmm import (
    FROM_COVARIANCE,
    Covariance,
    Given,
    Targets,
    Weights,
    from_covariance,
    no_target,
)
from mpec.estimation.identification import require_enough_targets
from mpec.estimation.iterate import Problem
from mpec.estimation.likelihoods import Likelihood
from mpec.estimation.local_optimum import LocalOptimum, Names, Setting
from mpec.estimation.nested import NestedSearch
from mpec.estimation.objective import Fit
from mpec.estimation.result import Estimate, estimate_of
from mpec.estimation.search import Search, Stopped, settle_scales, with_likeliest_scales
from mpec.estimation.snapshot import Snapshot
from mpec.solvers.linear import sharing_cores
from workpool import Pool

log = logging.getLogger(__name__)


def estimated(model: Model, free: Names = (), fixed: Names = ()) -> list[str]:
    """All but fixed Vars, with `free` added and `fixed` taken away. A member beats its family."""
    freed, held = ([names] if isinstance(names, str) else list(names) for names in (free, fixed))
    for name in sorted(set(freed) & set(held))[:1]:
        raise InputError(f"The parameter '{name}' is both free and fixed. Keep one of the two.")
    wishes = dict.fromkeys(freed, True) | dict.fromkeys(held, False)
    chosen = spread(wishes, model.parameters, "parameter")
    names = [
        name
        for name, leaf in model.parameters.items()
        if chosen.get(name, not (leaf.is_variable_type() and leaf.fixed))
    ]
    if not names:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free one.")
    return names


def fixed_names(model: Model, fixed: Names | Mapping[str, Any]) -> Names:
    return (
        list(spread(fixed, model.parameters, "parameter")) if isinstance(fixed, Mapping) else fixed
    )


def start_at(model: Model, free: list[str], start: Mapping[str, Any]) -> None:
    """Set the starting values of the `free` parameters. The others keep the values they have."""
    values = spread(start, model.parameters, "parameter")
    model.set_parameters({name: value for name, value in values.items() if name in free})
    present = model.parameter_values()
    if unused := [
        name for name in flatten(start) if name in values and values[name] != present[name]
    ]:
        log.warning("The start of %s is not used, as it is not estimated", listing(unused))


def bounded_system(model: Model, free: list[str], bounds: Mapping[str, Any]) -> System:
    """The system in which `free` may move, within `bounds` and within the model's own."""
    limits = {
        name: _limits(name, pair, model.parameters[name])
        for name, pair in spread(bounds, model.parameters, "parameter").items()
    }
    for name, (low, high) in limits.items():
        value = value_of(model.parameters[name])
        if name not in free and not low <= value <= high:
            raise InputError(
                f"The parameter '{name}' is fixed at {value:g}, outside its bounds of {low:g} to "
                f"{high:g}. Change the value or the bounds."
            )
    system = System(model, free)
    levels = np.array([system.levels(system.lower), system.levels(system.upper)])
    for column, name in zip(system.parameters, free, strict=True):
        levels[:, column] = limits.get(name, levels[:, column])
    columns = system.parameters
    system.lower[columns], system.upper[columns] = (system.coordinates(s)[columns] for s in levels)
    return system


def _limits(name: str, pair: Any, leaf: Any) -> tuple[float, float]:
    own_low, own_high = limits_of(leaf)
    try:
        low, high = pair
        low = max(-math.inf if low is None else float(low), own_low)
        high = min(math.inf if high is None else float(high), own_high)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of '{name}' are {pair!r}. Give [lower, upper].") from None
    if not low < high:
        raise InputError(
            f"The bounds of '{name}', with the model's own, are {low:g} to {high:g} and leave it "
            "no room. Widen them, or fix the parameter."
        )
    return low, high


STABILITY_MARGIN = 0.05
MAX_STEPS = 300
METHODS: dict[str, type[Search]] = {"mpec": Search, "nested": NestedSearch}

Method: TypeAlias = Literal["mpec", "nested"]


class Estimator:
    """Takes the arguments of `mpec.estimate`, and reads the model's data as they are now."""

    def __init__(
        self,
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
    ) -> None:
        _check(model, stability_margin, max_steps)
        self.model = model
        self._kind = weights if isinstance(weights, str) else ""
        with sharing_cores(), model.restored():
            fixed = fixed if isinstance(fixed, str | Mapping) else list(fixed)
            names = estimated(model, free, fixed_names(model, fixed))
            self._before = Snapshot(model, names)
            if isinstance(fixed, Mapping):
                model.set_parameters(fixed)
            start_at(model, names, {} if start is None else start)
            system = bounded_system(model, names, bounds or {})
            system.require_square()
            require_room(system, "estimation")
            given, tables = Targets(targets, covariance), _listed(likelihood)
            if given.data.empty and not tables:
                raise InputError(
                    "There are no targets. Give the data's value of each moment to match, or a "
                    "likelihood."
                )
            fit = Fit(system, given.data, _first_weights(weights, given), tables)
            require_enough_targets(fit)
            ceiling = 1 - stability_margin if require_stable and model.motion else None
            self._problem = problem = Problem(fit, ceiling)
            origin, snapshot = starting_point(system), Snapshot(model, names)
            self._setting = Setting(problem, given, origin, max_steps, snapshot)

    def estimate(
        self, *, method: Method = "mpec", checkpoint: Path | str | None = None
    ) -> Estimate:
        """Search from the start, and load the result into the Pyomo model."""
        if method not in METHODS:
            raise InputError(f"The method '{method}' is unknown. Choose from: {listing(METHODS)}.")
        with self._working():
            search = METHODS[method](self._problem, self._setting.origin, self._setting.most_steps)
            return self._conclude(search, lambda: _run(search, checkpoint))

    def multistart(
        self,
        starts: int = 20,
        *,
        spread: float = 2.0,
        seed: int = 0,
        pool: Pool | None = None,
        checkpoint: Path | str | None = None,
    ) -> multistart.Optima:
        """Search from the start and from others around it, and load the best into the model.

        Where weights or a standard deviation are estimated, the starts are run again with those
        of the best fit, so that their objectives can be compared.
        """
        system, setting = self._problem.fit.system, self._setting
        with self.model.restored():
            scale = multistart.starting_scale(self._problem, setting.origin)
        points = multistart.scatter(system, setting.origin, starts, spread, seed, scale)

        def search_all(problem: Problem) -> tuple[multistart.Ends, Search]:
            ends = multistart.Ends(problem, points, setting.most_steps, pool, checkpoint)
            if (search := ends.best()).stopped:
                raise SolveError(estimate_of(search))
            return ends, search

        with self._working():
            ends, search = search_all(self._problem)
            best = self._conclude(search, lambda: search.refine(certify=True))
            if search.problem.fit is not self._problem.fit:
                covariance = best.local.covariance if self._kind == "two-step" else None
                ends, search = search_all(replace(search.problem, fence=None))
                search.refine(certify=True)
                settle_scales(search, certify=True)
                best = self._result(search, covariance)
        return multistart.Optima(replace(best, notes=best.notes + ends.ties()), *ends.tables())

    def evaluate(self, weights: pd.DataFrame | None = None) -> Estimate:
        """The result at the values now in the model, with no search and no claim to an optimum.

        After two steps, give the `weights` that the estimate had.
        """
        with self._working():
            fit, covariance = self._problem.fit, None
            point = fit.system.present_point()
            if weights is not None and len(fit.data):
                fit = fit.changed(weights=weights)
                if self._kind == "two-step":
                    covariance = from_covariance("optimal", weights)
            problem = replace(self._problem, fit=with_likeliest_scales(fit, point) or fit)
            search = Search(problem, point, 0)
            if cause := problem.fit.explain_undefined(point):
                search.stopped = Stopped(f"There is no fit to evaluate: {cause}.")
            return self._described(search, covariance)

    @contextmanager
    def _working(self) -> Iterator[None]:
        if changed := self._setting.snapshot.changed(self._before):
            raise ModelError(
                f"{listing(changed)} changed after this Estimator read the model. Make a new one."
            )
        with sharing_cores(), self.model.restored(unless_finished=True):
            self._setting.snapshot.load()
            yield

    def _conclude(self, search: Search, first_step: Callable[[], None]) -> Estimate:
        covariance = None
        try:
            first_step()
            settle_scales(search, certify=True)
            if self._kind == "two-step" and len(search.problem.fit.data) and not search.stopped:
                log.info("Weighting the moments by their covariance at the first step")
                covariance = self._setting.targets.covariance(estimate_of(search), recentred=True)
                weights = from_covariance(self._kind, covariance)
                search.take_up(search.problem.fit.changed(weights=weights))
                search.refine(certify=True)
                settle_scales(search, certify=True)
        except KeyboardInterrupt:
            search.stopped = Stopped("The estimation was interrupted.", Status.INTERRUPTED)
        return self._result(search, covariance)

    def _result(self, search: Search, covariance: pd.DataFrame | None) -> Estimate:
        result = self._described(search, covariance)
        if result.status != Status.CONVERGED:
            raise SolveError(result)
        return result

    def _described(self, search: Search, covariance: pd.DataFrame | None) -> Estimate:
        result = estimate_of(search)
        if result.status != Status.CONVERGED:
            return result
        if covariance is None:
            covariance = self._setting.targets.covariance(result)
        return result.with_inference(
            LocalOptimum(self._setting, search.problem, search.point, covariance)
        )


def _run(search: Search, folder: Path | str | None) -> None:
    """Run a search from where its checkpoint left it."""
    kept = Checkpoint(folder, *problem_marks(search.problem, search.point), type(search).__name__)

    def keep(trail: list[Floats]) -> None:
        kept.store("search", trail=trail, steps=search.steps, history=search.history)

    if stored := kept.load("search"):
        search.trail, search.steps = list(stored["trail"]), int(stored["steps"])
        search.point = search.trail[-1]
        search.history = [(int(s), int(r), float(o)) for s, r, o in stored.get("history", ())]
        log.info("Going on from a checkpoint, after step %s", search.steps)
    search.after_step = keep
    search.run()
    search.after_step = None
    if search.stopped:
        kept.discard("search")
    else:
        keep([*search.trail, search.point])


def _listed(likelihood: Any) -> list[Likelihood]:
    return list(likelihood) if isinstance(likelihood, list | tuple) else [likelihood]


def _first_weights(weights: Weights, targets: Targets) -> Weights:
    if isinstance(weights, str):  # Only a weight that is given as zero excuses such a target.
        for name, value in targets.data[~np.isfinite(targets.data)].items():
            raise no_target(str(name), value)
    if not (isinstance(weights, str) and weights in FROM_COVARIANCE):
        return weights
    if callable(targets.stated):
        if weights == "two-step":
            return "identity"
        raise InputError(
            f"The weights '{weights}' need the covariance before there is an estimate to compute "
            "it from. Choose two-step."
        )
    covariance = targets.covariance()
    whole = from_covariance(weights, covariance)
    return from_covariance("diagonal", covariance) if weights == "two-step" else whole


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
