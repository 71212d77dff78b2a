"""Follow an equilibrium as its parameters move, without jumping to another."""

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.stability import Linearisation
from mpec.equilibrium.system import System, filled
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.newton import Root, newton

# The longest predicted move of any unknown, relative to its size.
LONGEST_MOVE = 1.0
# A correction longer than this share of the prediction may have landed on another branch.
SHARPEST_BEND, NEGLIGIBLE_BEND = 0.5, 1e-3
SHORTEST_SHARE, MOST_STEPS = 1e-6, 200


def follow(system: System, point: Floats, goal: Floats) -> Root:
    """From the equilibrium `point` to the one at the free parameters `goal`, in a straight line."""
    columns, unknowns = system.parameters, system.unknowns
    start, done, share = point[columns], 0.0, 1.0
    linear = None
    for _ in range(MOST_STEPS):
        try:
            linear = linear or Linearisation(system, point)
            heading = -linear.solve(linear.at.jacobian[:, columns] @ (goal - start))
        except SingularMatrix:
            break
        scale = system.scale(point)[unknowns]
        speed = np.abs(heading[unknowns] / scale).max(initial=1e-300)
        share = min(share, 1 - done, LONGEST_MOVE / speed)
        is_last = share == 1 - done
        guess = filled(point + share * heading, columns, start + (done + share) * (goal - start))
        root = newton(
            system.part(system.equations, unknowns, guess),
            guess[unknowns],
            solver=_Solver(linear),
            tolerance=1e-12,
            most_jacobians=3,
        )
        bend = np.abs((root.point - guess[unknowns]) / scale).max(initial=0)
        if not root.failure and bend <= SHARPEST_BEND * share * speed + NEGLIGIBLE_BEND:
            point, linear = filled(guess, unknowns, root.point), None
            if is_last:
                return Root(filled(point, columns, goal))
            done, share = done + share, 2 * share
        elif not (share := share / 2) > SHORTEST_SHARE:
            break
    return Root(point, f"the equilibrium ends {done:.0%} of the way there, at a fold or a bound")


class _Solver:
    def __init__(self, linear: Linearisation) -> None:
        self._linear = linear

    def solve(self, right: Floats, /) -> Floats:
        system = self._linear.system
        rows = filled(np.zeros(len(self._linear.at.values)), system.equations, right)
        return self._linear.solve(rows)[system.unknowns]
