"""Follow the law of motion from its start to the equilibrium that it reaches."""

import numpy as np
from scipy.integrate import BDF

from mpec.arrays import Floats
from mpec.equilibrium.stability import Linearisation
from mpec.equilibrium.system import System, filled
from mpec.solvers.continuation import find_root
from mpec.solvers.linear import SingularMatrix, Solver
from mpec.solvers.newton import Root, newton

PATH_TOLERANCE = 1e-4
MOST_STEPS = 1500
# States at which the static equations could not be solved, before the search gives up.
MOST_REFUSALS = 60
LONGEST_TIME = 1e10
SMALLEST_STATE = 1e-6
# A speed that rounding alone can explain.
STILL = 1e-13
# Newton's method takes over only this close to rest, where it cannot change the destination.
HANDOVER = 2e-3
# Two solutions this close are the same equilibrium.
SAME = 1e-5


def reach(system: System, guess: Floats) -> Root:
    """The equilibrium that the motion reaches, at the parameters in `guess`.

    The rest of `guess` only starts the search for the static equilibrium at the first moment.
    The result is unstable only if the motion starts exactly on a knife edge. If the motion has far
    to go along such an edge, rounding may tip it to either side.
    """
    motion = system.model.motion
    assert motion is not None
    start = np.log(motion.start) if motion.in_logs else np.array(motion.start)
    point = filled(guess, system.states, start)
    rows, columns = system.static_rows, system.static_unknowns
    first = find_root(system.part(rows, columns, point), point[columns])
    point[columns] = first.point
    if first.failure:
        cause = system.explain_undefined(point, rows) or first.failure
        return Root(point, f"the other equations have no solution at the initial state: {cause}")

    flow = _Flow(system, point, motion.in_logs)
    if not np.isfinite(flow.velocity(0, start)).all():
        cause = system.explain_undefined(point, system.motion_rows) or "its first step overflows"
        return Root(point, f"the law of motion cannot start: {cause}")
    try:
        return _run_to_rest(flow, start)
    except SingularMatrix:
        return Root(flow.point, "the Jacobian became singular as the state moved")


def is_same(system: System, first: Floats, second: Floats) -> bool:
    states = system.states
    return bool(np.abs((first - second) / system.scale(first))[states].max() <= SAME)


class _Flow:
    """The state's velocity, with the static equations solved afresh at every state."""

    def __init__(self, system: System, point: Floats, in_logs: bool) -> None:
        self.system = system
        self.point = point
        self.in_logs = in_logs
        self.refusals = 0
        self._solver: Solver | None = None
        self._linearise()

    def velocity(self, time: float, state: Floats) -> Floats:
        system = self.system
        rows, columns = system.static_rows, system.static_unknowns
        point = filled(self.point, system.states, state)
        guess = point[columns] + self.linear.response @ (state - self.point[system.states])
        root = newton(
            system.part(rows, columns, point),
            guess,
            solver=self._solver,
            tolerance=PATH_TOLERANCE / 100,
            most_jacobians=6,
        )
        if root.failure:
            self.refusals += 1
            return np.full(len(state), np.nan)  # The integrator answers by shortening its step.
        self.point, self._solver = filled(point, columns, root.point), root.solver
        self.gap = system.at(self.point).values[system.motion_rows]
        with np.errstate(over="ignore"):
            return np.expm1(-self.gap) if self.in_logs else -self.gap

    def jacobian(self, time: float, state: Floats) -> Floats:
        self.velocity(time, state)
        self._linearise()
        growth = np.exp(-np.maximum(self.gap, -100))[:, None] if self.in_logs else 1
        return -growth * self.linear.reduced

    def _linearise(self) -> None:
        self.linear = Linearisation(self.system, self.point)
        self._solver = self.linear.static_factor


def _run_to_rest(flow: _Flow, start: Floats) -> Root:
    system, states = flow.system, flow.system.states
    # A state in levels is measured against its own size, down to a floor that its start suggests.
    floor = np.where(start == 0, 1.0, np.clip(np.abs(start), SMALLEST_STATE, 1.0))
    path = BDF(
        flow.velocity,
        0,
        start,
        LONGEST_TIME,
        jac=flow.jacobian,
        rtol=1e-9 if flow.in_logs else PATH_TOLERANCE,
        atol=PATH_TOLERANCE * (1 if flow.in_logs else floor / 100),
    )
    slow = HANDOVER
    for _ in range(MOST_STEPS):
        size = np.ones(len(start)) if flow.in_logs else np.maximum(np.abs(path.y), floor)
        outside = np.maximum(system.lower[states] - path.y, path.y - system.upper[states]) / size
        if outside.max() > HANDOVER:
            name = system.leaves[states[outside.argmax()]].name
            return Root(flow.point, f"the state {name} left its bounds")
        speed = np.abs(flow.gap / size).max()
        if speed <= slow:
            rest = _nearby_rest(flow, HANDOVER * size)
            if rest is not None:
                growth = Linearisation(system, rest).stability().eigenvalue - 1
                if growth < 0 or speed < STILL:
                    return Root(rest)
                # Long implicit steps would come to rest on a saddle that the motion only passes.
                path.max_step = min(path.max_step, 0.3 / max(growth, 1e-3))
            slow = max(speed / 3, STILL)
        if path.status == "finished":
            break
        with np.errstate(over="ignore", invalid="ignore"):
            if path.step() or flow.refusals > MOST_REFUSALS:
                return Root(flow.point, "the state moved to where the equations cannot be solved")
    return Root(flow.point, "the state never comes to rest: it cycles or grows without limit")


def _nearby_rest(flow: _Flow, distances: Floats) -> Floats | None:
    system, point = flow.system, flow.point
    whole = system.part(system.equations, system.unknowns, point)
    root = newton(whole, point[system.unknowns], most_jacobians=4)
    rest = filled(point, system.unknowns, root.point)
    return None if root.failure or (np.abs(rest - point)[system.states] > distances).any() else rest
