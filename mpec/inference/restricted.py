"""The best fit with some parameters held at given values."""

from dataclasses import replace

import numpy as np

from mpec.arrays import Floats, Indices
from mpec.equilibrium import residuals
from mpec.equilibrium.branch import follow
from mpec.equilibrium.motion import unreached
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import filled
from mpec.estimation.fit import Fit
from mpec.estimation.outcomes import outcome_of, quietly
from mpec.estimation.position import TIGHT, Position, Problem
from mpec.estimation.scales import settle_scales
from mpec.estimation.search import Search, Stopped
from mpec.inference.local import Local
from mpec.inference.variance import pseudo_inverse

MOST_HALVINGS = 4


class Unattainable(Exception):
    """No fit can be trusted at these values. The message says why."""


class Restricted:
    """Holds the parameters at `places` among the free ones. Each search sets out from the last."""

    def __init__(self, local: Local, places: Indices) -> None:
        self._local, self._places, self._point = local, places, local.point
        fit = local.problem.fit
        self._system = fit.system.holding(list(local.names[places]))
        self._best = _criterion(fit, local.point)
        # To first order, how the others move with the held parameters.
        bread = local.variance.expected_bread
        self._response = bread[:, places] @ pseudo_inverse(bread[np.ix_(places, places)])

    def loss(self, coordinates: Floats, halvings: int = MOST_HALVINGS) -> float:
        """The rise in minus twice the log-likelihood, or in the moments' objective."""
        system = self._local.system
        present = self._point[system.parameters]
        goal = present + self._response @ (coordinates - present[self._places])
        goal = goal.clip(system.lower[system.parameters], system.upper[system.parameters])
        try:
            return self._settle(filled(goal, self._places, coordinates))
        except Unattainable:
            if not halvings:
                raise
        self.loss((present[self._places] + coordinates) / 2, halvings - 1)
        return self.loss(coordinates, halvings - 1)

    def _settle(self, parameters: Floats) -> float:
        local = self._local
        root = follow(local.system, self._point, parameters)
        if root.failure:
            raise Unattainable(root.failure)
        fit = local.problem.fit.changed(system=self._system)
        problem = replace(local.problem, fit=fit, fence=None)
        search = (Search if self._system.free else _NoSearch)(
            problem, root.point, local.setting.most_steps
        )
        with quietly():
            search.refine()
            settle_scales(search)
        outcome = outcome_of(search)
        if outcome.status != Status.CONVERGED:
            raise Unattainable(outcome.message[0].lower() + outcome.message[1:].rstrip("."))
        if not (table := residuals.imposed(self._system, search.point, TIGHT))["passed"].all():
            raise Unattainable(f"the constraint {residuals.describe(table.iloc[0])}")
        self._point = search.point
        return _criterion(search.problem.fit, search.point) - self._best


class _NoSearch(Search):
    """With every parameter held, there is only the equilibrium to judge."""

    def refine(self, *, certify: bool = False) -> None:
        with self._stopping():
            if cause := self.problem.fit.explain_undefined(self.point) or _unstable(
                self.problem, self.point
            ):
                raise Stopped(cause)


def _unstable(problem: Problem, point: Floats) -> str:
    if problem.ceiling is None:
        return ""
    if (Position(problem, point).dynamic_excess > TIGHT).any():
        return "the equilibrium is not stable by the margin"
    cause = unreached(problem.fit.system, point)
    return cause and f"the law of motion does not reach the equilibrium: {cause}"


def _criterion(fit: Fit, point: Floats) -> float:
    # The deviance keeps more digits than the log-likelihood, but lacks an estimated scale's term.
    scales = (np.log(getattr(each, "std", 1.0)).sum() for each in fit.likelihoods)
    return fit.at(point).objective + 2 * float(sum(scales))
