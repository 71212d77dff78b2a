"""How briskly the law of motion approaches a given equilibrium.

The *pace* at a moment is the state's speed divided by the distance still to go. It falls to zero
wherever the motion comes to rest, or lingers on a knife edge, short of the equilibrium. So its
least value along the way turns "is this equilibrium reached?" into a number that varies smoothly
with the parameters, and that an estimator can keep positive.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import OdeSolution
from scipy.linalg import expm

from mpec.arrays import Floats
from mpec.equilibrium.flow import MOST_STEPS, Flow, set_out
from mpec.equilibrium.system import System
from mpec.solvers.linear import SingularMatrix

SAMPLES_IN_A_STEP = 8
# The path is linearised at this many moments for the gradient.
KNOTS = 6


@dataclass(frozen=True)
class Approach:
    """The least `pace` on the way to `goal`, and the `time` at which the motion had it."""

    pace: float
    time: float
    goal: Floats
    sizes: Floats
    path: OdeSolution
    flow: Flow

    def gradient(self, goal_slopes: Floats) -> Floats:
        """Of the pace in the free parameters, given the slopes of the goal in them.

        It integrates the motion's exact linearisation, held constant around each knot.
        """
        count, parameters = goal_slopes.shape
        knots = np.linspace(0, self.time, KNOTS)
        spans = np.diff([0, *(knots[1:] + knots[:-1]) / 2, self.time])
        moves = np.vstack([np.zeros((count, parameters)), np.eye(parameters)])
        rates = np.zeros((len(moves), len(moves)))
        for knot, span in zip(knots, spans, strict=True):
            rates[:count, :count] = self.flow.jacobian(knot, self.path(knot))
            rates[:count, count:] = self.flow.parameter_slopes()
            moves = expm(span * rates) @ moves

        state = self.path(self.time)
        velocity, remaining = self.flow.velocity(self.time, state), state - self.goal
        quicker = self._relative_change(velocity, rates[:count] @ moves)
        farther = self._relative_change(remaining, moves[:count] - goal_slopes)
        return self.pace * (quicker - farther)

    def _relative_change(self, vector: Floats, slopes: Floats) -> Floats:
        weighted = vector / self.sizes**2
        return weighted @ slopes / (weighted @ vector)


def approach(system: System, point: Floats, near: float, stalled: float) -> Approach | None:
    """Follow the motion until every state is `near` the equilibrium `point`, relative to its size.

    None if the pace falls below `stalled` first, or the motion breaks down.
    """
    try:
        flow = set_out(system, point)
        return _follow(flow, point, near, stalled) if isinstance(flow, Flow) else None
    except SingularMatrix:
        return None


def _follow(flow: Flow, point: Floats, near: float, stalled: float) -> Approach | None:
    integrator, goal = flow.integrator(), point[flow.system.states]
    sizes = np.maximum(flow.sizes(goal), flow.sizes(flow.start))
    times, pieces, slowest = [0.0], [], (np.inf, 0.0)
    for _ in range(MOST_STEPS):
        if integrator.status != "running" or not flow.advance(integrator):
            return None
        times.append(integrator.t)
        pieces.append(integrator.dense_output())
        moments = np.linspace(times[-2], times[-1], SAMPLES_IN_A_STEP + 1)
        offsets = (pieces[-1](moments).T - goal) / sizes
        speeds = np.linalg.norm(np.diff(offsets, axis=0), axis=1) / np.diff(moments)
        middles = (offsets[1:] + offsets[:-1]) / 2
        away = np.abs(middles).max(axis=1) > near
        paces = speeds[away] / np.linalg.norm(middles[away], axis=1)
        slowest = min([slowest, *zip(paces, (moments[1:] + moments[:-1])[away] / 2, strict=True)])
        if slowest[0] < stalled:
            return None
        if not away[-1]:
            pace, time = map(float, slowest)
            return Approach(pace, time, goal, sizes, OdeSolution(times, pieces), flow)
    return None
