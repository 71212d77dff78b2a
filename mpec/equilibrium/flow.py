"""A law of motion as a differential equation in the state alone."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import BDF
from scipy.sparse import csc_array

from mpec.arrays import Floats
from mpec.equilibrium.matrix_free import MatrixFree, linearised
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import least_sizes, scale_above
from mpec.solvers.continuation import find_root
from mpec.solvers.linear import Solver
from mpec.solvers.newton import Root, newton
from mpec.solvers.scaling import row_units

PATH_TOLERANCE = 1e-4
MOST_STEPS = 1500
# States at which the static equations could not be solved, before the integration gives up.
MOST_REFUSALS = 60
MOST_CORRECTIONS = 8
WALK_STEPS = 4
LONGEST_TIME = 1e10
SMALLEST_STATE = 1e-6


class Flow:
    """The state's velocity, with the static equations solved afresh at every state.

    `point` and `gap`, the residual of the law of motion, belong to the state last asked about.
    """

    def __init__(self, system: System, point: Floats, in_logs: bool) -> None:
        self.system = system
        self.point = point
        self.start = point[system.states]
        self.in_logs = in_logs
        self._refusals = 0
        # A state in levels is measured against its own size, down to a floor set by its start.
        self._floor = np.where(self.start == 0, 1, np.clip(np.abs(self.start), SMALLEST_STATE, 1))
        least = np.ones(len(point)) if in_logs else least_sizes(system, point)
        self._floor = np.minimum(self._floor, least[system.states])
        self._linearise()
        self._units = row_units(self._linear.at.slopes, scale_above(system, point, least))

    @property
    def solver(self) -> Solver | None:
        """Of all the equations, with the factors at hand."""
        return None if isinstance(self._linear, MatrixFree) else self._linear.solver

    def sizes(self, state: Floats) -> Floats:
        """What counts as a change of 100% in each state."""
        return np.ones(len(state)) if self.in_logs else np.maximum(np.abs(state), self._floor)

    def integrator(self) -> BDF:
        is_large = isinstance(self._linear, MatrixFree)
        integrator = BDF(
            self.velocity,
            0,
            self.start,
            LONGEST_TIME,
            jac=csc_array(2 * self.start.shape) if is_large else self.jacobian,
            rtol=1e-9 if self.in_logs else PATH_TOLERANCE,
            atol=PATH_TOLERANCE * (1 if self.in_logs else self._floor / 100),
        )
        # SciPy ties this to rtol, and so would solve each step far beyond the path's accuracy.
        integrator.newton_tol = 0.03
        if is_large:
            self._solve_without_matrices(integrator)
        return integrator

    def advance(self, integrator: BDF) -> bool:
        """Take a step; False if the static equations cannot be solved ahead."""
        with np.errstate(over="ignore", invalid="ignore"):
            return not integrator.step() and self._refusals <= MOST_REFUSALS

    def velocity(self, time: float, state: Floats) -> Floats:
        system, columns = self.system, self.system.static_unknowns
        guess = filled(self.point, system.states, state)
        guess[columns] += self._linear.responding(state - self.point[system.states])
        if not (self._correct(guess.copy()) or self._solve(guess)):
            self._refusals += 1
            return np.full(len(state), np.nan)  # The integrator answers by shortening its step.
        with np.errstate(over="ignore"):
            return np.expm1(-self.gap) if self.in_logs else -self.gap

    def jacobian(self, time: float, state: Floats) -> Floats:
        self._linearise_at(time, state)
        return self._as_velocity(self._linear.reduced)

    def parameter_slopes(self) -> Floats:
        """Of the velocity in the free parameters, where `jacobian` was last asked for."""
        return self._as_velocity(self._linear.reduced_in_parameters())

    def _correct(self, point: Floats) -> bool:
        """Settle the static unknowns with the factors at hand, if a few corrections will do."""
        system, linear, columns = self.system, self._linear, self.system.static_unknowns
        allowed, previous = PATH_TOLERANCE * self.sizes(point[system.states]), np.inf
        for _ in range(MOST_CORRECTIONS):
            values = system.at(point).values
            error = np.abs(values / self._units)[system.static_rows].max(initial=0)
            if not (error < previous / 2 and np.isfinite(values[system.motion_rows]).all()):
                return False
            step = linear.settling(values[system.static_rows])
            point[columns] += step
            if (point < system.lower)[columns].any() or (point > system.upper)[columns].any():
                return False
            shift, previous = linear.motion_slopes @ step, error
            if error <= 10 * PATH_TOLERANCE and (np.abs(shift) <= allowed).all():
                self.point, self.gap = point, values[system.motion_rows] + shift
                return True
        return False

    def _solve(self, guess: Floats) -> bool:
        system, columns = self.system, self.system.static_unknowns
        static = system.part(system.static_rows, columns, guess)
        root = newton(static, guess[columns], tolerance=PATH_TOLERANCE / 100, most_jacobians=6)
        if not root.failure:
            self.point = filled(guess, columns, root.point)
            self.gap = system.at(self.point).values[system.motion_rows]
            self._linearise()
        return not root.failure

    def _solve_without_matrices(self, integrator: BDF) -> None:
        """SciPy factorises I − c J. With I = 0 and J = −1, it hands over c itself."""

        def jacobian(time: float, state: Floats) -> float:
            self._linearise_at(time, state)
            return -1.0

        def factorised(step: float) -> Callable[[Floats], Floats]:
            assert isinstance(self._linear, MatrixFree)
            solver = self._linear.shifted(shift := 1 / (step * self._growth()))
            return lambda right: solver.solve(shift * right)

        integrator.I, integrator.J, integrator.jac = 0.0, jacobian(0, self.start), jacobian
        integrator.lu, integrator.solve_lu = factorised, lambda solve, right: solve(right)

    def _growth(self) -> Floats:
        """Minus the slope of the velocity in the gap."""
        return np.exp(-np.maximum(self.gap, -100)) if self.in_logs else np.ones(len(self.gap))

    def _as_velocity(self, gap_slopes: Floats) -> Floats:
        return -self._growth()[:, None] * gap_slopes

    def _linearise_at(self, time: float, state: Floats) -> None:
        self.velocity(time, state)
        if not np.array_equal(state, self._linearised_at):
            self._linearise()

    def _linearise(self) -> None:
        self._linear = linearised(self.system, self.point)
        self._linearised_at = self.point[self.system.states]


def _walk_back(system: System, guess: Floats, start: Floats) -> Root:
    """The static unknowns at `start`, found by moving the state there from `guess` in steps."""
    columns = system.static_unknowns
    root = Root(guess[columns])
    for point in np.linspace(guess, start, WALK_STEPS + 1)[1:]:
        static = system.part(system.static_rows, columns, point)
        if (root := newton(static, root.point, most_jacobians=10)).failure:
            break
    return root


def set_out(system: System, guess: Floats) -> Flow | Root:
    """The flow at its start and at the parameters in `guess`, or else why it cannot start.

    The rest of `guess` only starts the search for the static equilibrium at the first moment.
    """
    motion = system.model.motion
    assert motion is not None
    point = system.at_start(guess)
    rows, columns = system.static_rows, system.static_unknowns
    first = find_root(system.part(rows, columns, point), point[columns])
    if first.failure and not (walked := _walk_back(system, guess, point)).failure:
        first = walked
    point[columns] = first.point
    if first.failure:
        cause = system.explain_undefined(point, rows) or first.failure
        return Root(point, f"the other equations have no solution at the initial state: {cause}")

    flow = Flow(system, point, motion.in_logs)
    if not np.isfinite(flow.velocity(0, flow.start)).all():
        cause = system.explain_undefined(point, system.motion_rows) or "its first step overflows"
        return Root(point, f"the law of motion cannot start: {cause}")
    return flow
