"""An estimation problem, lowered once, and the ways to solve it."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.equilibrium.sizes import require_room
from mpec.equilibrium.solution import Status
from mpec.equilibrium.solve import starting_point
from mpec.errors import InputError, ModelError, SolveError, listing
from mpec.estimation import choices, multistart
from mpec.estimation.checkpoints import Checkpoint, problem_marks
from mpec.estimation.fit import Fit
from mpec.estimation.identification import require_enough_targets
from mpec.estimation.likelihood import Likelihood
from mpec.estimation.nested import NestedSearch
from mpec.estimation.position import Problem
from mpec.estimation.result import Estimate, estimate_of
from mpec.estimation.scales import settle_scales, with_likeliest_scales
from mpec.estimation.search import Search, Stopped
from mpec.estimation.snapshot import Snapshot
from mpec.estimation.targets import Covariance, Given, Targets, no_target
from mpec.estimation.weights import FROM_COVARIANCE, Weights, from_covariance
from mpec.inference.local import Local, Setting
from mpec.solvers.threads import sharing_cores
from workpool import Pool

log = logging.getLogger(__name__)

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
        free: choices.Names = (),
        fixed: choices.Names | Mapping[str, Any] = (),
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
            names = choices.estimated(model, free, choices.fixed_names(model, fixed))
            self._before = Snapshot(model, names)
            if isinstance(fixed, Mapping):
                model.set_parameters(fixed)
            choices.start_at(model, names, {} if start is None else start)
            system = choices.bounded_system(model, names, bounds or {})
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
        return result.with_inference(Local(self._setting, search.problem, search.point, covariance))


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
