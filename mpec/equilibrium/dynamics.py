"""The law of motion: where it leads from its start, and how fast it gets there.

The *state* moves as d state/dt = F − state, while the other, *static*, equations hold at every
moment. With the static unknowns solved for, that is a differential equation in the state alone,
the *flow*. The exponential Adams method integrates it, and backward differentiation formulas (BDF)
take over if it is stiff or slow.

The *convergence rate* at a moment is the state's speed divided by its distance from a given
equilibrium. It falls to zero wherever the motion comes to rest, or lingers on a knife edge, short
of that equilibrium. So its least value along the way turns "is this equilibrium reached?" into a
number that varies smoothly with the parameters, and that an estimator can keep positive.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import BDF, OdeSolution, solve_ivp
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.sparse import csc_array, csr_array

from mpec.algebra.blocked import Blocked
from mpec.arrays import Floats
from mpec.equilibrium.diagnosis import explain_failure
from mpec.equilibrium.linearisation import FEWEST_STATES, Linearisation, MatrixFree, linearised
from mpec.equilibrium.roots import distant_root, nearby_root
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import least_sizes, natural_sizes, scale_above
from mpec.solvers.adams import ExponentialAdams
from mpec.solvers.iterative import inexact
from mpec.solvers.linear import SingularMatrix, Solver, or_one, row_units
from mpec.solvers.newton import Root, anderson, newton
from mpec.solvers.progress import Ticker

PATH_TOLERANCE = 1e-4  # The path's relative error. Only its end, found afresh, need be exact.
# A motion that has not come to rest after so many steps, or by this time, never does.
MOST_TIME_STEPS, LONGEST_TIME = 1500, 1e10
STEEPEST = 1e150  # A slope whose product with the longest step is still finite.
MOST_FAILED_SOLVES = 60  # Of the static equations, each of which shortens a step.
MOST_CORRECTIONS = 8  # Of the static unknowns with old factors, before Newton's method takes over.
START_JACOBIANS = 3  # A start that takes more is left to the methods for distant roots.
CONTINUATION_STEPS = 4  # From a guess at the equilibrium back to the start of the motion.
SMALLEST_STATE = 1e-6  # A smaller state counts as this large in relative errors.
ROUNDING_SPEED = 1e-13  # A relative speed that rounding alone can explain.
# Newton's method takes over only this close to rest, where it cannot change the destination.
HANDOVER_DISTANCE = 2e-3
# An equilibrium within this relative distance of the start, with no eigenvalue above the second
# number, is seldom one that the motion misses.
NEAR_START, WEAK_FEEDBACK = 1.0, 0.5
START_TOLERANCE = 1e-10  # It only starts a search, whose steps are no more exact.
SAME_EQUILIBRIUM = 1e-5  # Two solutions within this relative distance are one.
RATE_SAMPLES = 8  # The convergence rate is measured at this many moments in each step.
GRADIENT_KNOTS = 6  # The path is linearised at this many moments for the rate's gradient.


class Flow:
    """The velocity of a `system`'s state, with the static equations solved at every state.

    `point`, and the `residual` of the law of motion, belong to the state last asked about. The
    factors of `linear`, which may be of another point, are kept for as long as they serve.
    """

    def __init__(self, system: System, point: Floats, linear: Linearisation | None = None) -> None:
        assert system.motion is not None
        self.system = system
        self.point = point
        self.start = point[system.states]
        self.in_logs = system.motion.in_logs
        self.longest_step, self.stuck, self._failed_solves = np.inf, False, 0
        self._steepest: Floats | float = np.inf
        # A state in levels is measured against its own size, down to a floor set by its start.
        self._floor = np.where(self.start == 0, 1, np.clip(np.abs(self.start), SMALLEST_STATE, 1))
        least = np.ones(len(point)) if self.in_logs else least_sizes(system, point)
        self._floor = np.minimum(self._floor, least[system.states])
        self.linear = linear or linearised(system, point)
        self._units = row_units(self.linear.at.blocked_jacobian, scale_above(system, point, least))

    def sizes(self, state: Floats) -> Floats:
        """What counts as a change of 100% in each state."""
        return np.ones(len(state)) if self.in_logs else np.maximum(np.abs(state), self._floor)

    def integrator(self, time: float, state: Floats) -> BDF:
        """An implicit integrator that stands at `state`, at `time`."""
        is_large = isinstance(self.linear, MatrixFree)

        def finite_jacobian(time: float, state: Floats) -> Floats:
            """SciPy raises at one that has overflowed. With this, the step only fails."""
            return np.nan_to_num(self.jacobian(time, state)).clip(-STEEPEST, STEEPEST)

        integrator = BDF(
            self.velocity,
            time,
            state,
            LONGEST_TIME,
            jac=csc_array(2 * self.start.shape) if is_large else finite_jacobian,
            rtol=1e-9 if self.in_logs else PATH_TOLERANCE,
            atol=PATH_TOLERANCE * (1 if self.in_logs else self._floor / 100),
        )
        # SciPy ties this to rtol, and so would solve each step far beyond the path's accuracy.
        integrator.newton_tol = 0.03
        if is_large:
            self._solve_without_matrices(integrator)
        return integrator

    def advance(self, integrator: BDF) -> bool:
        """Step the `integrator`; False if the static equations cannot be solved ahead."""
        with np.errstate(over="ignore", invalid="ignore"):
            # Far below its F, a state in logs has a steep velocity. With the Jacobian of a step
            # that overshoots to there, every later correction would look short, and so be accepted.
            self._steepest = np.e * self._growth().clip(min=1)
            failure, self._steepest = integrator.step(), np.inf
            return not failure and self._failed_solves <= MOST_FAILED_SOLVES

    def states(self, goal: Linearisation | None = None) -> Iterator[tuple[float, Floats]]:
        """The time and the state at the start and after each step, until it is `stuck` or ends.

        Steps are explicit while that is quick, since they need no derivative of the flow.
        They are longer for knowing its derivatives at a `goal`.
        """
        explicit = ExponentialAdams(
            self._target,
            self._levels(self.start),
            self._levels(self.start - self.residual),
            lambda levels: (
                PATH_TOLERANCE * (np.abs(levels) + (0 if self.in_logs else self._floor / 100))
            ),
            self._linear_part(goal),
        )
        yield (latest := (0.0, self.start))
        while explicit.advance() and (explicit.state.min() > 0 or not self.in_logs):
            state = np.log(explicit.state) if self.in_logs else explicit.state
            yield (latest := (explicit.time, state))
        if np.isfinite(self.velocity(*latest)).all():
            implicit = self.integrator(*latest)
            while self.advance(implicit):
                yield implicit.t, implicit.y
                if implicit.status == "finished":
                    return
                implicit.max_step = self.longest_step
        self.stuck = True

    def velocity(self, time: float, state: Floats) -> Floats:
        """The velocity at `state`, the same at any `time`."""
        system, columns = self.system, self.system.static_unknowns
        guess = filled(self.point, system.states, state)
        guess[columns] += self.linear.static_response(state - self.point[system.states])
        if not (self._correct(guess.copy()) or self._solve(guess)):
            self._failed_solves += 1
            return np.full(len(state), np.nan)  # The integrator answers by shortening its step.
        with np.errstate(over="ignore"):
            return np.expm1(-self.residual) if self.in_logs else -self.residual

    def jacobian(self, time: float, state: Floats) -> Floats:
        """The velocity's derivatives in the `state`, the same at any `time`."""
        self._linearise_at(time, state)
        return self._as_velocity(self.linear.reduced)

    def parameter_jacobian(self) -> Floats:
        """The velocity's derivatives in the free parameters, where `jacobian` last was taken."""
        return self._as_velocity(self.linear.reduced_in_parameters())

    def _linear_part(self, goal: Linearisation | None) -> Callable[[Floats], Floats]:
        """The change in F for one in the state at the `goal`, in levels, if that is cheap."""
        if goal is None or len(self.start) < FEWEST_STATES or "reduced" not in vars(goal):
            return np.zeros_like
        units = self._levels(goal.point[self.system.states]) if self.in_logs else 1.0
        reduced = goal.reduced
        return lambda move: move - units * (reduced @ (move / units))

    def _target(self, levels: Floats) -> Floats:
        """F at a state, both in levels."""
        state = np.log(levels) if self.in_logs else levels
        if np.isfinite(state).all() and np.isfinite(self.velocity(0, state)).all():
            return self._levels(state - self.residual)
        return np.full(len(state), np.nan)

    def _levels(self, state: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(state) if self.in_logs else state

    def _correct(self, point: Floats) -> bool:
        """Settle the static unknowns with the factors at hand, if a few corrections will do."""
        system, linear, columns = self.linear.system, self.linear, self.system.static_unknowns
        allowed, previous = PATH_TOLERANCE * self.sizes(point[system.states]), np.inf
        for _ in range(MOST_CORRECTIONS):
            values = system.at(point).values
            error = np.abs(values / self._units)[system.static_rows].max(initial=0)
            if not (error < previous / 2 and np.isfinite(values[system.motion_rows]).all()):
                return False
            step = linear.static_correction(values[system.static_rows])
            point[columns] += step
            point[system.pinned[0]] = system.pinned[1]
            if (point < system.lower)[columns].any() or (point > system.upper)[columns].any():
                return False
            shift, previous = linear.motion_in_static @ step, error
            if error <= 10 * PATH_TOLERANCE and (np.abs(shift) <= allowed).all():
                if (system.rows.violations(values)[system.slack_rows] > 0).any():
                    return False
                self.point, self.residual = point, values[system.motion_rows] + shift
                return True
        return False

    def _solve(self, guess: Floats) -> bool:
        system, tolerance = self.system, PATH_TOLERANCE / 100
        root = nearby_root(system, guess, static=True, tolerance=tolerance, most_jacobians=6)
        if not root.failure:
            self.point = root.point
            self.residual = system.at(self.point).values[system.motion_rows]
            self._linearise()
        return not root.failure

    def _solve_without_matrices(self, integrator: BDF) -> None:
        """SciPy factorises I − c J. With I = 0 and J = −1, it hands over c itself."""

        def jacobian(time: float, state: Floats) -> float:
            self._linearise_at(time, state)
            return -1.0

        def factorised(step: float) -> Callable[[Floats], Floats]:
            assert isinstance(self.linear, MatrixFree)
            solve = self.linear.shifted(shift := 1 / (step * self._growth()))
            return lambda right: solve(shift * right)

        integrator.I, integrator.J, integrator.jac = 0.0, jacobian(0, integrator.y), jacobian
        integrator.lu, integrator.solve_lu = factorised, lambda solve, right: solve(right)

    def _growth(self) -> Floats:
        """Minus the derivative of the velocity in the residual."""
        return (
            np.exp(-np.maximum(self.residual, -100)).clip(max=self._steepest)
            if self.in_logs
            else np.ones(len(self.residual))
        )

    def _as_velocity(self, jacobian: Floats) -> Floats:
        return -self._growth()[:, None] * jacobian

    def _linearise_at(self, time: float, state: Floats) -> None:
        self.velocity(time, state)
        if not np.array_equal(state, self.linear.point[self.system.states]):
            self._linearise()

    def _linearise(self) -> None:
        self.linear = linearised(self.system, self.point, self.linear)


class _NoFeedback(NamedTuple):
    """Solves with the Jacobian of all the equations as if F did not respond to the state."""

    linear: Linearisation

    def solve(self, right: Floats, /) -> Floats:
        linear, system = self.linear, self.linear.system
        rows = filled(np.zeros(len(linear.at.values)), system.equations, right)
        static = -linear.static_correction(rows[system.static_rows])
        move = np.zeros(len(linear.point))
        move[system.states] = states = rows[system.motion_rows] - linear.motion_in_static @ static
        move[system.static_unknowns] = static + linear.static_response(states)
        return move[system.unknowns]


def start_flow(system: System, guess: Floats, linear: Linearisation | None = None) -> Flow | Root:
    """The flow at its start and at the parameters in `guess`, or else why it cannot start.

    The rest of `guess` only starts the search for the static equilibrium at the first moment. The
    factors of `linear` are tried before any others are made.
    """
    start = system.at_start(guess)
    nearby = None if system.pairs else _by_whole_steps(system, start, linear)
    first, linear = nearby or (distant_root(system, start, static=True), None)
    if first.failure and not (continued := continue_to_start(system, guess, start)).failure:
        first = continued
    point = first.point
    if first.failure:
        cause = explain_failure(system, start, first, static=True)
        return Root(point, f"the other equations have no solution at the initial state: {cause}")

    flow = Flow(system, point, linear)
    if not np.isfinite(flow.velocity(0, flow.start)).all():
        cause = system.explain_undefined(point, system.motion_rows) or "its first step overflows"
        return Root(point, f"the law of motion cannot start: {cause}")
    return flow


def _by_whole_steps(
    system: System, start: Floats, linear: Linearisation | None
) -> tuple[Root, Linearisation | None] | None:
    """The static unknowns, as exactly as the path needs them, and the factors that found them."""
    columns = system.static_unknowns
    equations = system.part(system.static_rows, columns, start)

    def jacobian(values: Floats) -> Blocked | csr_array:
        nonlocal linear
        linear = linearised(system, filled(start, columns, values), linear)
        return equations.jacobian(values)

    def factorise(_: object) -> Solver:
        assert linear is not None
        return linear.static_factor

    with suppress(SingularMatrix):
        root = newton(
            replace(equations, jacobian=jacobian, factorise=factorise),
            start[columns],
            solver=inexact(linear.static_factor) if linear else None,
            tolerance=PATH_TOLERANCE / 10,
            most_jacobians=START_JACOBIANS,
            shortest_damping=0.9,
        )
        if not root.failure:
            return Root(filled(start, columns, root.point)), linear
    return None


def continue_to_start(system: System, guess: Floats, start: Floats) -> Root:
    """The static unknowns at `start`, found by moving the state there from `guess` in steps."""
    columns = system.static_unknowns
    root = Root(guess)
    for point in np.linspace(guess, start, CONTINUATION_STEPS + 1)[1:]:
        point[columns] = root.point[columns]
        if (root := nearby_root(system, point, static=True, most_jacobians=10)).failure:
            break
    return root


def reach(system: System, guess: Floats, goal: Linearisation | None = None) -> Root:
    """The equilibrium that the motion reaches, at the parameters in `guess`.

    The result is unstable only if the motion starts exactly on a knife edge. If the motion has far
    to go along such an edge, rounding may tip it to either side. An equilibrium that is
    expected, the `goal`, lends its factors.
    """
    flow = None
    try:
        if not isinstance(flow := start_flow(system, guess, goal), Flow):
            return flow
        return _run_to_rest(flow, goal)
    except SingularMatrix:
        cause = "on the way from the start, the equations stop pinning the unknowns down"
        return Root(flow.point if flow else guess, cause)


def unreached(system: System, point: Floats) -> str:
    """Why the motion does not reach the equilibrium `point`; empty if it does."""
    goal = None
    if not system.pairs:  # Their motion may set out on another piece.
        with suppress(SingularMatrix):
            goal = linearised(system, point)
    root, motion = reach(system, point, goal), system.motion
    assert motion is not None
    if root.failure:
        return root.failure
    ends, goals = (system.levels(each)[system.states] for each in (root.point, point))
    sizes = np.maximum(np.abs(goals), np.abs(motion.start))
    if not motion.in_logs and (np.abs(ends - goals) > SAME_EQUILIBRIUM * sizes).any():
        # A state that starts and ends at zero is measured against the terms that determine it.
        natural = natural_sizes(system, point)[system.states]
        sizes = np.maximum(sizes, SMALLEST_STATE * or_one(natural))
    distances = np.abs(ends - goals) / or_one(sizes)
    if distances[worst := distances.argmax()] <= SAME_EQUILIBRIUM:
        return ""
    name = system.leaves[system.states[worst]].name
    return f"it ends with {name} at {ends[worst]:.4g}, and not at {goals[worst]:.4g}"


def _run_to_rest(flow: Flow, goal: Linearisation | None) -> Root:
    system, states = flow.system, flow.system.states
    slow, ticker = HANDOVER_DISTANCE, Ticker()
    for time, state in islice(flow.states(goal), MOST_TIME_STEPS):
        size = flow.sizes(state)
        outside = np.maximum(system.lower[states] - state, state - system.upper[states]) / size
        if outside.max() > HANDOVER_DISTANCE:
            name = system.leaves[states[outside.argmax()]].name
            return Root(flow.point, f"the state {name} left its bounds")
        speed = np.abs(flow.residual / size).max()
        ticker.report("Following the law of motion: at time %.3g, its speed is %.3g", time, speed)
        if speed <= slow:
            if rest := _nearby_rest(flow, goal):
                if speed < ROUNDING_SPEED or rest.is_stable():
                    return Root(rest.point, solver=rest.solver)
                growth = rest.stability().eigenvalue - 1
                # Long implicit steps would come to rest on a saddle that the motion only passes.
                flow.longest_step = min(flow.longest_step, 0.3 / max(growth, 1e-3))
            slow = max(speed / 3, ROUNDING_SPEED)
    if flow.stuck:
        cause = "the state moved to values at which the other equations cannot be solved"
        return Root(flow.point, cause)
    return Root(flow.point, "the state never comes to rest: it cycles or grows without limit")


def weakly_coupled_rest(system: System, guess: Floats) -> Root | None:
    """An equilibrium near the start with little feedback, if a large model has one.

    The motion is not followed. It nearly always ends there, but only `unreached` can tell.
    """
    if len(system.states) < FEWEST_STATES or system.pairs:
        return None
    with suppress(SingularMatrix):
        if not (first := _by_whole_steps(system, start := system.at_start(guess), None)):
            return None
        linear = first[1] or linearised(system, start)
        root = _without_feedback(linear, first[0].point, START_TOLERANCE)
        moved = np.abs((root.point - start) / system.scale(start))[system.states].max()
        if not root.failure and moved < NEAR_START:
            rest = linearised(system, root.point, linear)
            return None if rest.modes_above(WEAK_FEEDBACK) else Root(rest.point, solver=rest.solver)
    return None


def _without_feedback(linear: Linearisation, point: Floats, tolerance: float) -> Root:
    """The equilibrium near `point`, found with the static factors of `linear` alone."""
    system, unknowns = linear.system, linear.system.unknowns
    equations = system.part(system.equations, unknowns, point)
    root = anderson(equations, point[unknowns], _NoFeedback(linear), tolerance)
    return Root(filled(point, unknowns, root.point), root.failure)


def _nearby_rest(flow: Flow, goal: Linearisation | None) -> Linearisation | None:
    """The equilibrium beside the flow's point, if any. The `goal` need only be recognised."""
    system, point, states = flow.system, flow.point, flow.system.states
    sizes = flow.sizes(point[states])
    is_costly = len(states) >= FEWEST_STATES and "reduced" not in vars(flow.linear)
    root = None
    if is_costly and not (goal or system.pairs):
        root = _without_feedback(flow.linear, point, ROUNDING_SPEED)
    if root is None or root.failure:
        options: dict[str, Any] = {"tolerance": SAME_EQUILIBRIUM / 100} if goal else {}
        solver = (goal or flow.linear).solver
        root = nearby_root(system, point, solver=solver, most_jacobians=4, **options)
    if root.failure or (np.abs(root.point - point)[states] > HANDOVER_DISTANCE * sizes).any():
        return None
    if goal:
        scale = filled(system.scale(point), states, sizes)
        if (np.abs(root.point - goal.point) <= SAME_EQUILIBRIUM / 10 * scale).all():
            return goal
    return linearised(system, root.point, flow.linear)


@dataclass(frozen=True)
class Approach:
    """The `path` of a `flow` to `goal`, with its least convergence rate, `rate`, at `time`.

    Distances are relative to the `sizes` of the states. `samples` has a row of a rate and its time
    for each moment at which it was measured.
    """

    rate: float
    time: float
    goal: Floats
    sizes: Floats
    path: OdeSolution
    flow: Flow
    samples: Floats

    def bottlenecks(self, slow: float) -> list["Approach"]:
        """It at the slowest moment of each stretch with a rate below `slow`; itself if none has."""
        is_slow = self.samples[:, 0] < slow
        stretches = np.split(self.samples, np.flatnonzero(np.diff(is_slow)) + 1)
        slowest = (min(map(tuple, each)) for each in stretches if len(each))
        return [replace(self, rate=r, time=t) for r, t in slowest if r < slow] or [self]

    def gradient(self, goal_jacobian: Floats) -> Floats:
        """The least rate's gradient in the free parameters, given the `goal_jacobian` in them.

        It integrates the adjoint of the motion back from that `time` to the start.
        """
        count, jacobian_at = len(self.goal), self._interpolated_jacobian()
        state = self.path(self.time)
        velocity, remaining = self.flow.velocity(self.time, state), state - self.goal
        quicker, farther = self._log_norm_gradient(velocity), self._log_norm_gradient(remaining)
        end = quicker @ jacobian_at(self.time)
        end[:count] -= farther
        # The entries for the parameters are integrals of the others, and need no control of theirs.
        errors = np.full(len(end), np.inf)
        errors[:count] = (
            PATH_TOLERANCE * or_one(np.abs(end[:count] * self.sizes).max()) / self.sizes
        )
        adjoint = solve_ivp(
            lambda time, weights: -weights[:count] @ jacobian_at(time),
            (self.time, 0),
            end,
            "BDF",
            jac=lambda time, _: -np.pad(jacobian_at(time).T, [(0, 0), (0, len(end) - count)]),
            rtol=PATH_TOLERANCE,
            atol=errors,
        )
        return self.rate * (adjoint.y[count:, -1] + farther @ goal_jacobian)

    def _interpolated_jacobian(self) -> Callable[[float], Floats]:
        """The velocity's Jacobian in the state and the parameters, as a function of time.

        It changes with the distance travelled and matters with the time spent, so the knots are
        evenly spaced in the sum of the two.
        """
        times = np.append(self.path.ts[self.path.ts < self.time], self.time)
        lengths = np.linalg.norm(np.diff(self.path(times).T / self.sizes, axis=0), axis=1)
        travelled = np.append(0, lengths.cumsum())
        progress = travelled / travelled[-1] + times / self.time
        knots = np.interp(np.linspace(2, 0, GRADIENT_KNOTS), progress, times)
        jacobians = np.array(
            [
                np.hstack([self.flow.jacobian(t, self.path(t)), self.flow.parameter_jacobian()])
                for t in knots
            ]
        )
        distance = PchipInterpolator(times, travelled)
        weights = CubicSpline(distance(knots[::-1]), np.eye(GRADIENT_KNOTS)[::-1])
        return lambda time: np.tensordot(weights(distance(time)), jacobians, 1)

    def _log_norm_gradient(self, vector: Floats) -> Floats:
        weighted = vector / self.sizes**2
        return weighted / (weighted @ vector)


def approach(system: System, point: Floats, near: float, stalled: float) -> Approach | None:
    """Follow the motion until every state is `near` the equilibrium `point`, relative to its size.

    None if the convergence rate falls below `stalled` first, or the motion breaks down.
    """
    try:
        flow = start_flow(system, point)
        return _follow(flow, point, near, stalled) if isinstance(flow, Flow) else None
    except SingularMatrix:
        return None


def _follow(flow: Flow, point: Floats, near: float, stalled: float) -> Approach | None:
    integrator, goal = flow.integrator(0, flow.start), point[flow.system.states]
    sizes = np.maximum(flow.sizes(goal), flow.sizes(flow.start))
    times, pieces, samples = [0.0], [], np.zeros((0, 2))
    for _ in range(MOST_TIME_STEPS):
        if integrator.status != "running" or not flow.advance(integrator):
            return None
        times.append(integrator.t)
        pieces.append(integrator.dense_output())
        moments = np.linspace(times[-2], times[-1], RATE_SAMPLES + 1)
        offsets = (pieces[-1](moments).T - goal) / sizes
        speeds = np.linalg.norm(np.diff(offsets, axis=0), axis=1) / np.diff(moments)
        middles = (offsets[1:] + offsets[:-1]) / 2
        away = np.abs(middles).max(axis=1) > near
        rates = speeds[away] / np.linalg.norm(middles[away], axis=1)
        samples = np.vstack([samples, np.c_[rates, (moments[1:] + moments[:-1])[away] / 2]])
        if (rates < stalled).any():
            return None
        if not away[-1]:
            rate, time = map(float, min(map(tuple, samples), default=(np.inf, 0)))
            return Approach(rate, time, goal, sizes, OdeSolution(times, pieces), flow, samples)
    return None
