"""The nested estimator: SciPy searches the parameters, and each trial solves the equilibrium.

It shares the model's kernels with MPEC, but neither its steps nor Ipopt, so it checks both.

Check an estimate against the nested estimator of the same model.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from mpec.arrays import Floats
from mpec.equilibrium.branch import follow
from mpec.equilibrium.optimisation import cache_last
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import filled
from mpec.estimation.checkpoints import quietly
from mpec.estimation.gauss_newton import newton_step, snapped
from mpec.estimation.iterate import Iterate
from mpec.estimation.local_optimum import LocalOptimum, parameter_scales, zero_estimates
from mpec.estimation.search import Search, Stopped, outcome_of, require_identified
from mpec.solvers.linear import SingularMatrix, unit_for

log = logging.getLogger(__name__)

# A Newton step this short, relative to the parameters, is as near as SLSQP's line search gets.
SETTLED = 1e-5
MOST_ROUNDS, ITERATIONS = 40, 25


class NestedSearch(Search):
    def run(self) -> None:
        with self._stopping():
            self._search(Iterate(self.problem, self.point) if self.trail else self._begin())

    def refine(self, *, certify: bool = False) -> None:
        with self._stopping():
            self._search(Iterate(self.problem, self.point))

    def _search(self, here: Iterate) -> None:
        if balanced := here.balanced:
            here = Iterate(self.problem, self._rounds(balanced)[0].point)
        here, is_settled = self._rounds(here)
        require_identified(here)
        if not is_settled:
            raise Stopped(
                "The nested search stalled short of an optimum. Start elsewhere, or use MPEC."
            )
        self._confirm_reached(here)

    def _rounds(self, here: Iterate) -> tuple[Iterate, bool]:
        """Where they end, and whether that is an optimum."""
        for _ in range(MOST_ROUNDS):
            if newton_step(here)[1] < SETTLED and (here.excess < SETTLED / 100).all():
                return here, True
            before, here = here, _Round(here).end().afresh()
            is_own = here.problem is self.problem
            self._record(here if is_own else Iterate(self.problem, here.point))
            if np.array_equal(before.point, here.point):
                break
        return here, False


class _Round:
    """One run of SLSQP, in coordinates in which the objective starts out round."""

    def __init__(self, start: Iterate) -> None:
        system, columns = start.system, start.system.parameters
        self._start = self._latest = start
        self._lower, self._upper = system.lower[columns], system.upper[columns]
        self._scale = scale = start.scale[columns]
        slopes = start.gap_slopes * scale
        # The ridge keeps the first step shorter than the parameters themselves.
        ridge = np.linalg.norm(start.gaps @ slopes) + 1e-14 * start.size
        values, vectors = np.linalg.eigh(slopes.T @ slopes + ridge * np.eye(len(scale)))
        rounding = vectors / np.sqrt(2 * np.maximum(values, ridge))
        # The objective is measured in what that step promises, so one tolerance suits all.
        self._unit = float(np.sum((2 * start.gaps @ slopes @ rounding) ** 2)) or ridge
        self._basis = scale[:, None] * rounding * np.sqrt(self._unit)
        self._at = cache_last(self._solve)

    def end(self) -> Iterate:
        origin = np.zeros(len(self._basis))
        limits = {"type": "ineq", "fun": self._room, "jac": self._room_slopes}
        found = minimize(
            self._objective,
            origin,
            jac=self._gradient,
            method="SLSQP",
            constraints=limits if len(self._room(origin)) else (),
            options={"maxiter": ITERATIONS, "ftol": 1e-12},
        )
        return self._at(found.x) or self._start

    def _parameters(self, move: Floats) -> Floats:
        return self._start.point[self._start.system.parameters] + self._basis @ move

    def _solve(self, move: Floats) -> Iterate | None:
        goal, problem = self._parameters(move), self._start.problem
        for bound in (self._lower, self._upper):
            goal = np.where(np.abs(goal - bound) <= 1e-9 * self._scale, bound, goal)
        columns = self._start.system.parameters
        goal = snapped(self._start, filled(self._start.point, columns, goal))[columns]
        root = follow(problem.fit.system, self._latest.point, goal.clip(self._lower, self._upper))
        with suppress(SingularMatrix):
            there = Iterate(problem, root.point, self._start)
            if not root.failure and np.isfinite(there.objective) and np.isfinite(there.gaps).all():
                if there.objective < self._latest.objective:
                    self._latest = there
                return there if np.isfinite(there.gap_slopes).all() else None
        return None

    def _objective(self, move: Floats) -> float:
        there = self._at(move)
        return (there.objective - self._start.objective) / self._unit if there else 1e10

    def _gradient(self, move: Floats) -> Floats:
        there = self._at(move) or self._latest
        return there.fitted.gradient @ there.tangents @ self._basis / self._unit

    def _room(self, move: Floats) -> Floats:
        """What must not be negative: within the bounds, and the other limits."""
        there, values = self._at(move) or self._latest, self._parameters(move)
        room = np.ravel([values - self._lower, self._upper - values] / unit_for(self._scale))
        return np.append(room[np.isfinite(room)], -self._limits(there)[0])

    def _room_slopes(self, move: Floats) -> Floats:
        bounded = np.isfinite(np.append(self._lower, self._upper))
        limits = self._limits(self._at(move) or self._latest)[1] @ self._basis
        basis = self._basis / unit_for(self._scale)[:, None]
        return np.vstack([np.vstack([basis, -basis])[bounded], -limits])

    def _limits(self, there: Iterate) -> tuple[Floats, Floats]:
        """As many at every position: of the eigenvalues, only the largest."""
        count, ceiling = len(there.excess) - len(there.dynamic_excess), there.problem.ceiling
        excess, slopes = there.excess[:count], there.excess_slopes[:count]
        if ceiling is None:
            return excess, slopes
        mode = there.linear.modes[0]
        slope = np.nan_to_num(there.linear.gradient(mode), posinf=0, neginf=0) @ there.tangents
        return np.append(excess, mode.eigenvalue.real - ceiling), np.vstack([slopes, slope])


# The largest difference, relative to a parameter's size, at which two estimates are the same.
SAME = 1e-4


@dataclass(frozen=True)
class CrossCheck:
    """`table` has the `mpec` and the `nested` estimates, the second NaN if its search failed."""

    agrees: bool
    message: str
    table: pd.DataFrame


def cross_check(local: LocalOptimum) -> CrossCheck:
    log.info("Estimating again by the nested method")
    system, setting = local.system, local.setting
    search = NestedSearch(replace(local.problem, fence=None), setting.origin, setting.most_steps)
    with local.working(), quietly():
        search.run()
        outcome = outcome_of(search)
    nested = system.levels(outcome.point)[system.parameters]
    table = pd.DataFrame({"mpec": local.values, "nested": nested}, local.names)
    if outcome.status != Status.CONVERGED:
        message = f"The nested search found no estimate, so it checks nothing. {outcome.message}"
        return CrossCheck(False, message, table.assign(nested=np.nan))
    sizes = np.where(zero_estimates(local), 1, parameter_scales(local))
    gaps = np.abs(outcome.point - local.point)[system.parameters] / sizes
    if gaps.max() <= SAME:
        return CrossCheck(True, f"The nested estimate agrees to {gaps.max():.1g}.", table)
    message = (
        f"The nested search ended at another optimum, with an objective of {outcome.objective:.8g} "
        f"against {local.position.objective:.8g}. They differ most in {local.names[gaps.argmax()]}."
    )
    return CrossCheck(False, message, table)
