"""Follow the law of motion from its start to the equilibrium that it reaches."""

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.flow import MOST_STEPS, SMALLEST_STATE, Flow, set_out
from mpec.equilibrium.matrix_free import linearised
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import natural_sizes
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.newton import Root, newton

# A speed that rounding alone can explain.
STILL = 1e-13
# Newton's method takes over only this close to rest, where it cannot change the destination.
HANDOVER = 2e-3
# Two solutions this close are the same equilibrium.
SAME = 1e-5


def reach(system: System, guess: Floats) -> Root:
    """The equilibrium that the motion reaches, at the parameters in `guess`.

    The result is unstable only if the motion starts exactly on a knife edge. If the motion has far
    to go along such an edge, rounding may tip it to either side.
    """
    flow = None
    try:
        flow = set_out(system, guess)
        return _run_to_rest(flow) if isinstance(flow, Flow) else flow
    except SingularMatrix:
        return Root(flow.point if flow else guess, "the Jacobian is singular on the state's way")


def unreached(system: System, point: Floats) -> str:
    """Why the motion does not reach the equilibrium `point`; empty if it does."""
    root, motion = reach(system, point), system.model.motion
    assert motion is not None
    if root.failure:
        return root.failure
    ends, goals = (system.levels(each)[system.states] for each in (root.point, point))
    sizes = np.maximum(np.abs(goals), np.abs(motion.start))
    if not motion.in_logs and (np.abs(ends - goals) > SAME * sizes).any():
        # A state that starts and ends at zero is measured against the terms that determine it.
        natural = natural_sizes(system, point)[system.states]
        sizes = np.maximum(sizes, SMALLEST_STATE * np.where(natural > 0, natural, 1))
    gaps = np.abs(ends - goals) / np.where(sizes > 0, sizes, 1)
    if gaps[worst := gaps.argmax()] <= SAME:
        return ""
    name = system.leaves[system.states[worst]].name
    return f"it ends with {name} at {ends[worst]:.4g}, and not at {goals[worst]:.4g}"


def _run_to_rest(flow: Flow) -> Root:
    system, states, path = flow.system, flow.system.states, flow.integrator()
    slow = HANDOVER
    for _ in range(MOST_STEPS):
        size = flow.sizes(path.y)
        outside = np.maximum(system.lower[states] - path.y, path.y - system.upper[states]) / size
        if outside.max() > HANDOVER:
            name = system.leaves[states[outside.argmax()]].name
            return Root(flow.point, f"the state {name} left its bounds")
        speed = np.abs(flow.gap / size).max()
        if speed <= slow:
            rest = _nearby_rest(flow, HANDOVER * size)
            if rest is not None:
                linear = linearised(system, rest)
                if speed < STILL or linear.is_stable():
                    return Root(rest)
                growth = linear.stability().eigenvalue - 1
                # Long implicit steps would come to rest on a saddle that the motion only passes.
                path.max_step = min(path.max_step, 0.3 / max(growth, 1e-3))
            slow = max(speed / 3, STILL)
        if path.status == "finished":
            break
        if not flow.advance(path):
            return Root(flow.point, "the state moved to where the equations cannot be solved")
    return Root(flow.point, "the state never comes to rest: it cycles or grows without limit")


def _nearby_rest(flow: Flow, distances: Floats) -> Floats | None:
    system, point = flow.system, flow.point
    whole = system.part(system.equations, system.unknowns, point)
    root = newton(whole, point[system.unknowns], solver=flow.solver, most_jacobians=4)
    rest = filled(point, system.unknowns, root.point)
    return None if root.failure or (np.abs(rest - point)[system.states] > distances).any() else rest
