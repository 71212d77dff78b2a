"""The nested fixed-point estimator: SLSQP searches the parameters, and each trial solves the model.

It shares the model's kernels with MPEC, but neither its steps nor Ipopt, so it checks both.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from mpec.arrays import Floats
from mpec.equilibrium.branch import MOST_KINKS_EACH, follow
from mpec.equilibrium.programs import cache_last
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System, filled
from mpec.estimation.checkpoints import quietly
from mpec.estimation.corrector import snapped
from mpec.estimation.gauss_newton import newton_step, step_across_kink
from mpec.estimation.iterate import Iterate
from mpec.estimation.local_optimum import LocalOptimum
from mpec.estimation.search import Search, Stopped
from mpec.solvers.linear import SingularMatrix, unit_for

log = logging.getLogger(__name__)

SLSQP_ERROR = 1e-5  # A Newton step this short is as near as SLSQP's line search gets.
# Its coordinates suit the point that it starts from, so it is started afresh this often.
SLSQP_ITERATIONS, MOST_SLSQP_RUNS = 25, 40
AGREEMENT = 1e-4  # Estimates that differ by less, for their size, are the same to both searches.


class NestedSearch(Search):
    """A search by the nested method."""

    method = "nested"

    def account(self) -> str:
        return "The nested search found a local optimum."

    def refine(self, *, certify: bool = False) -> None:
        with self._stopping():
            self._run(Iterate(self.problem, self.point))

    def _run(self, start: Iterate) -> None:
        if balanced := start.balanced:
            start = Iterate(self.problem, self._across_pieces(balanced)[0].point)
        end, has_converged = self._across_pieces(start)
        self._require_identified(end)
        if not has_converged:
            raise Stopped(
                "The nested search stalled short of an optimum. Start elsewhere, or use MPEC."
            )
        self._confirm_reached(end)

    def _across_pieces(self, here: Iterate) -> tuple[Iterate, bool]:
        """SLSQP needs a smooth problem, so it takes one piece at a time."""
        for _ in range(1 + MOST_KINKS_EACH * len(self.system.pairs)):
            end, has_converged = self._minimise(here.confined(), here.system)
            if not self.system.pairs or (beyond := step_across_kink(end, here.problem)) is None:
                self._onto_piece()
                return end, has_converged
            here = beyond
        return end, False

    def _minimise(self, here: Iterate, piece: System) -> tuple[Iterate, bool]:
        """Where the runs of SLSQP end, and whether that is an optimum."""
        for _ in range(MOST_SLSQP_RUNS):
            if newton_step(here)[1] < SLSQP_ERROR and (here.constraints < SLSQP_ERROR / 100).all():
                return here, True
            before, here = here, _Slsqp(here, piece).run().rescaled()
            is_own = here.problem is self.problem
            self._record(here if is_own else Iterate(self.problem, here.point))
            if np.array_equal(before.point, here.point):
                break
        return here, False


@dataclass(frozen=True)
class CrossCheck:
    """The comparison of an estimate with that of the nested method.

    Attributes:
        agrees: Whether they are the same, to 1e-4 of each parameter's size.
        message: A sentence that says so, or says how they differ.
        table: The `mpec` and the `nested` estimates, the second NaN if its search failed.
    """

    agrees: bool
    message: str
    table: pd.DataFrame


def cross_check(local: LocalOptimum) -> CrossCheck:
    """Estimate again from the same start by the nested method, and compare."""
    log.info("Estimating again by the nested method")
    system, search = (
        local.system,
        NestedSearch(replace(local.problem, rate_plane=None), local.start),
    )
    with local.working(), quietly():
        search.run()
        outcome = search.outcome()
    nested = system.levels(outcome.point)[system.parameters]
    table = pd.DataFrame({"mpec": local.values, "nested": nested}, local.names)
    if outcome.status != Status.CONVERGED:
        message = f"The nested search found no estimate, so it checks nothing. {outcome.message}"
        return CrossCheck(False, message, table.assign(nested=np.nan))
    sizes = np.where(local.zero_estimates(), 1, local.estimate_scale())
    apart = np.abs(outcome.point - local.point)[system.parameters] / sizes
    if apart.max() <= AGREEMENT:
        return CrossCheck(True, f"The nested estimate agrees to {apart.max():.1g}.", table)
    message = (
        f"The nested search ended at another optimum, with an objective of {outcome.objective:.8g} "
        f"against {local.objective:.8g}. They differ most in {local.names[apart.argmax()]}."
    )
    return CrossCheck(False, message, table)


class _Slsqp:
    """One run of SLSQP, in coordinates in which the Gauss-Newton Hessian starts as the identity."""

    def __init__(self, start: Iterate, piece: System) -> None:
        system, columns = start.system, start.system.parameters
        self._start = self._best = start
        self._piece = piece
        self._lower, self._upper = system.lower[columns], system.upper[columns]
        self._scale = scale = start.parameter_scale
        jacobian = start.jacobian * scale
        # The ridge keeps the first step shorter than the parameters themselves.
        ridge = np.linalg.norm(start.residuals @ jacobian) + 1e-14 * start.size
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian + ridge * np.eye(len(scale)))
        whitening = vectors / np.sqrt(2 * np.maximum(values, ridge))
        # The objective is measured in what that step predicts, so one tolerance suits all.
        self._unit = float(np.sum((2 * start.residuals @ jacobian @ whitening) ** 2)) or ridge
        self._basis = scale[:, None] * whitening * np.sqrt(self._unit)
        self._at = cache_last(self._solve)

    def run(self) -> Iterate:
        origin = np.zeros(len(self._basis))
        limits = {"type": "ineq", "fun": self._slacks, "jac": self._slack_jacobian}
        found = minimize(
            self._objective,
            origin,
            jac=self._gradient,
            method="SLSQP",
            constraints=limits if len(self._slacks(origin)) else (),
            options={"maxiter": SLSQP_ITERATIONS, "ftol": 1e-12},
        )
        return self._at(found.x) or self._start

    def _parameters(self, move: Floats) -> Floats:
        return self._start.point[self._start.system.parameters] + self._basis @ move

    def _solve(self, move: Floats) -> Iterate | None:
        start, goal, columns = self._start, self._parameters(move), self._start.system.parameters
        for bound in (self._lower, self._upper):
            goal = np.where(np.abs(goal - bound) <= 1e-9 * self._scale, bound, goal)
        goal = snapped(start, filled(start.point, columns, goal))[columns]
        root = follow(self._piece, self._best.point, goal.clip(self._lower, self._upper))
        with suppress(SingularMatrix):
            there = start.moved(root.point)
            if (
                not root.failure
                and np.isfinite(there.objective)
                and np.isfinite(there.residuals).all()
            ):
                if there.objective < self._best.objective:
                    self._best = there
                return there if np.isfinite(there.jacobian).all() else None
        return None

    def _objective(self, move: Floats) -> float:
        there = self._at(move)
        return (there.objective - self._start.objective) / self._unit if there else 1e10

    def _gradient(self, move: Floats) -> Floats:
        there = self._at(move) or self._best
        return there.fit.gradient @ there.tangents @ self._basis / self._unit

    def _slacks(self, move: Floats) -> Floats:
        """What must not be negative: the room within the bounds, and within the constraints."""
        values = self._parameters(move)
        room = np.ravel([values - self._lower, self._upper - values] / unit_for(self._scale))
        return np.append(room[np.isfinite(room)], -self._constraints(move)[0])

    def _slack_jacobian(self, move: Floats) -> Floats:
        bounded = np.isfinite(np.append(self._lower, self._upper))
        basis = self._basis / unit_for(self._scale)[:, None]
        constraints = self._constraints(move)[1] @ self._basis
        return np.vstack([np.vstack([basis, -basis])[bounded], -constraints])

    def _constraints(self, move: Floats) -> tuple[Floats, Floats]:
        """As many at every point, with their Jacobian: of the eigenvalues, only the largest."""
        there = self._at(move) or self._best
        count = len(there.constraints) - len(there.dynamic_constraints)
        values, jacobian = there.constraints[:count], there.constraint_jacobian[:count]
        if (bound := there.problem.eigenvalue_bound) is None:
            return values, jacobian
        mode = there.linear.held.modes[0]
        gradient = np.nan_to_num(there.linear.held.gradient(mode), posinf=0, neginf=0)
        gradient = gradient @ there.tangents
        return np.append(values, mode.eigenvalue.real - bound), np.vstack([jacobian, gradient])
