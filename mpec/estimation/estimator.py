"""`estimate` and `Estimator`: from a user's arguments to a problem, its search and its result."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Floats
from mpec.equilibrium.model import Model, limits_of, value_of
from mpec.equilibrium.names import flatten, spread
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import starting_point
from mpec.equilibrium.system import System, require_few_parameters, require_room
from mpec.errors import InputError, ModelError, SolveError, listing
from mpec.estimation.gmm import Covariance, Given, Targets, Weights, from_covariance, identity_notes
from mpec.estimation.identification import require_enough_targets
from mpec.estimation.iterate import MAX_STEPS, Problem
from mpec.estimation.likelihoods import Likelihood
from mpec.estimation.local_optimum import LocalOptimum, Names
from mpec.estimation.multistart import Optima, optima_of, scatter, search_all
from mpec.estimation.nested import NestedSearch
from mpec.estimation.objective import Objective
from mpec.estimation.result import Estimate, estimate_of
from mpec.estimation.search import IpoptSearch, Search, Stopped, with_likeliest_stds
from mpec.solvers.linear import reuse_freed_memory, sharing_cores
from workpool import Pool

log = logging.getLogger(__name__)

STABILITY_MARGIN = 0.05  # Nearer to 1, an economy takes so long to return that it hardly does.
MOST_CELLS = 3_000_000  # Of a large model's tables, whose Jacobians are written out.
METHODS: dict[str, type[Search]] = {
    each.method: each for each in (Search, IpoptSearch, NestedSearch)
}

Method: TypeAlias = Literal["mpec", "ipopt", "nested"]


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

    The result is loaded into the Pyomo model. The search is local: it finds the optimum that it
    descends to from the start. `Estimator.multistart` tries many.

    Args:
        model: Its parameters are estimated, except those that are fixed Vars.
        targets: The data's value of each moment to match, by name; or a `Sample` of micro data;
            or `Instruments`; or a list of those. Only the instruments may be correlated.
        likelihood: A `Poisson`, `Multinomial` or `Gaussian` table, or a list of them.
        covariance: Of the targets that are plain numbers: a matrix, variances by name, or a
            function that computes either from an `Estimate`. Without it they give no errors.
        weights: W. "identity", the default; "relative", which is 1/data²; "diagonal", "optimal" or
            "two-step", from the covariance; a weight for each moment, by name or in the order of
            `targets`; or a whole matrix. `Instruments` have the weights of two-stage least squares,
            unless "two-step" or weights for their own moments are given.
        start: Starting values for estimated parameters, in place of their present ones.
        free: Fixed Vars among the parameters to estimate as well.
        fixed: Parameters to leave out, by name or as a mapping to their values.
        bounds: `(lower, upper)` by name, with None for no bound.
        require_stable: With a law of motion, accept only a stable equilibrium that it reaches.
        stability_margin: How far below 1 the eigenvalues must stay.
        max_steps: The most steps to take along the equilibrium.
        method: "mpec" descends along the equilibrium, and is the quickest. "ipopt" has Ipopt
            move parameters and unknowns together. "nested" solves the equilibrium inside SciPy's
            search, as a check.
        checkpoint: A folder that keeps every step. The same call then goes on from the last.

    Returns:
        The estimate, with its standard errors if the data give them.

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


class Estimator:
    """An estimation problem, lowered once, and the ways to solve it.

    It reads the data of its `model` as they are now. The other arguments are as for `estimate`:
    `targets`, `likelihood`, `covariance`, `weights`, `start`, `free`, `fixed`, `bounds`,
    `require_stable`, `stability_margin` and `max_steps`.
    """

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
        self._is_two_step = isinstance(weights, str) and weights == "two-step"
        self._inverts = isinstance(weights, str) and weights in ("optimal", "two-step")
        reuse_freed_memory()
        with sharing_cores(), model.restored():
            self._values_before = model.parameter_values()
            held = {}
            if isinstance(fixed, Mapping):
                fixed = held = spread(fixed, model.parameters, "parameter")
            names = estimated(model, free, fixed)
            model.set_parameters(held)
            self._held = {name: value for name, value in held.items() if name not in names}
            _start_at(model, names, {} if start is None else start)
            system = bounded_system(model, names, bounds or {})
            system.require_square()
            remedy = "Fix the others, or back those of each place out of data by an Inversion."
            require_few_parameters(system, "an estimate", len(names), remedy)
            self._targets = given = Targets(targets, covariance)
            tables: Any = likelihood if isinstance(likelihood, list | tuple) else [likelihood]
            if given.data.empty and not tables:
                raise InputError(
                    "There are no targets. Give the data's value of each moment to match, or a "
                    "likelihood."
                )
            _require_few_cells(system, tables)
            first, instruments = given.first_weights(weights), given.instruments
            objective = Objective(system, given.data, first, tables, instruments)
            require_enough_targets(objective)
            if given.residuals:
                given.residuals.require_variance(len(names))
            bound = 1 - stability_margin if require_stable and model.motion else None
            self._problem = Problem(objective, bound, max_steps)
            self._start = starting_point(system)

    def estimate(
        self, *, method: Method = "mpec", checkpoint: Path | str | None = None
    ) -> Estimate:
        """The estimate from the start, with `method` and `checkpoint` as in `mpec.estimate`."""
        if method not in METHODS:
            raise InputError(f"The method '{method}' is unknown. Choose from: {listing(METHODS)}.")
        if method == "ipopt":
            require_room(self._problem.system, "the method 'ipopt'", "Use the method 'mpec'.")
        with self._working():
            search = METHODS[method](self._problem, self._start)
            return self._conclude(search, lambda: search.run(checkpoint))

    def multistart(
        self,
        starts: int | Sequence[Mapping[str, Any]] = 20,
        *,
        spread: float = 2.0,
        seed: int = 0,
        pool: Pool | None = None,
        checkpoint: Path | str | None = None,
    ) -> Optima:
        """The optima from the start and from others around it. The best is loaded into the model.

        Where weights or a standard deviation are estimated, the starts are run again with those
        of the best fit, so that their objectives can be compared.

        Args:
            starts: How many there are. Or else a list of your own, each like `start`.
            spread, seed: Within what factor they are drawn, and from which seed.
            pool: The workers that run the searches.
            checkpoint: A folder that keeps each search. The same call then goes on from there.
        """
        problem = self._problem
        with self._working():
            if isinstance(starts, Sequence) and starts:
                points = list(map(self._start_from, starts))
            else:
                points = scatter(problem, self._start, starts, spread, seed)
            search, outcomes = search_all(problem, points, pool, checkpoint)
            best = self._conclude(search, lambda: search.refine(certify=True))
            if search.problem.objective is not problem.objective:
                problem = replace(search.problem, rate_plane=None)
                search, outcomes = search_all(problem, points, pool, checkpoint)
                search.refine(certify=True)
                search.estimate_stds(certify=True)
                covariance = best.local.covariance if self._is_two_step else None
                best = _trusted(self._described(search, covariance))
            return optima_of(best, problem, points, outcomes)

    def evaluate(
        self, weights: pd.DataFrame | None = None, *, reach_binds: bool = False
    ) -> Estimate:
        """The result at the values now in the model, with no search and no claim to an optimum.

        After two steps, give the `weights` that the estimate had. Values alone do not show that the
        limit on reach held a search back: say so in `reach_binds`, and inference allows for it.
        """
        with self._working():
            problem, covariance = self._problem, None
            point = problem.system.present_point()
            if weights is not None and len(problem.objective.data):
                problem = problem.changed(weights=weights)
                if self._is_two_step:
                    covariance = from_covariance("optimal", weights)
            search = Search(with_likeliest_stds(problem, point) or problem, point)
            if cause := search.problem.objective.explain_undefined(point):
                search.stopped = Stopped(f"There is no fit to evaluate: {cause}.")
            elif reach_binds:
                search.bind_rate()
            return self._described(search, covariance)

    def _start_from(self, start: Mapping[str, Any]) -> Floats:
        if not isinstance(start, Mapping):
            raise InputError(f"One of the starts is {start!r}. Give values by parameter name.")
        system = self._problem.system
        with self.model.restored():
            system.load(self._start)
            _start_at(self.model, system.free, start)
            return starting_point(system)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """The Pyomo model has the fixed values in this block, and keeps them unless it fails."""
        values = self.model.parameter_values()
        untouched = {name for name in self._held if values[name] == self._values_before[name]}
        if changed := [name for name in self._problem.system.changed() if name not in untouched]:
            raise ModelError(
                f"{listing(changed)} changed after this Estimator read the model. Make a new one."
            )
        with sharing_cores(), self.model.restored(unless_finished=True):
            self.model.set_parameters(self._held)
            yield

    def _conclude(self, search: Search, first_step: Callable[[], None]) -> Estimate:
        covariance = None
        try:
            first_step()
            search.estimate_stds(certify=True)
            if self._is_two_step and len(self._targets.data) and not search.stopped:
                log.info("Weighting the moments by their covariance at the first step")
                covariance = self._covariance(search, estimate_of(search), recentred=True)
                weights = self._targets.second_weights(covariance)
                search.reweight(search.problem.changed(weights=weights))
                search.refine(certify=True)
                search.estimate_stds(certify=True)
        except KeyboardInterrupt:
            search.stopped = Stopped("The estimation was interrupted.", Status.INTERRUPTED)
        return _trusted(self._described(search, covariance))

    def _described(self, search: Search, covariance: pd.DataFrame | None) -> Estimate:
        result = estimate_of(search)
        if result.status != Status.CONVERGED:
            return result
        own = self._covariance(search, result)
        covariance = own if covariance is None else covariance
        if self._inverts and len(own):
            misses = (result.moments["model"] - result.moments["data"]).to_numpy()
            result = replace(result, notes=result.notes + identity_notes(own, misses))
        local = LocalOptimum(
            search.problem, search.point, self._targets, covariance, self._problem, self._start
        )
        return result.with_inference(local)

    def _covariance(self, search: Search, at: Estimate, recentred: bool = False) -> pd.DataFrame:
        residuals = None
        if self._targets.residuals:
            residuals = search.problem.objective.at(search.point).moments.residual_values
        return self._targets.covariance(at, residuals, recentred=recentred)


def _trusted(result: Estimate) -> Estimate:
    if result.status != Status.CONVERGED:
        raise SolveError(result)
    return result


def _require_few_cells(system: System, tables: Iterable[Any]) -> None:
    cells = sum(len(each.observations.cells) for each in tables if isinstance(each, Likelihood))
    if cells > MOST_CELLS:
        remedy = f"At this size they can have {MOST_CELLS:,}. Leave out the farthest pairs."
        require_room(system, f"likelihoods with {cells:,} cells", remedy)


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


def estimated(model: Model, free: Names = (), fixed: Names = ()) -> list[str]:
    """The parameters to estimate: all but fixed Vars, with `free` added and `fixed` taken away.

    What is said of a member beats what is said of its family.
    """
    freed, held = ([names] if isinstance(names, str) else list(names) for names in (free, fixed))
    if both := set(freed) & set(held):
        raise InputError(
            f"The parameter '{min(both)}' is both free and fixed. Keep one of the two."
        )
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


def _start_at(model: Model, free: list[str], start: Mapping[str, Any]) -> None:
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
    return System(model, free).bounded({name: limits[name] for name in free if name in limits})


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
