"""The best value of an outcome over some parameters, subject to the equilibrium.

Newton steps within a trust radius follow the baseline's branch, so that the optimum is one that the
economy can be led to. Ipopt then takes the whole problem, and certifies it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra import Kernel
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.branch import End
from mpec.equilibrium.linearisation import Linearisation, linearised
from mpec.equilibrium.programs import EquilibriumProgram, bounds_for
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import System, filled
from mpec.equilibrium.units import scale_above
from mpec.solvers import ipopt
from mpec.solvers.linear import row_units, unit_for

# Steps relative to the parameters: the first trust radius and the largest, one so short that it is
# taken untested, and one that counts as none.
FIRST_RADIUS, LARGEST_RADIUS, UNTESTED_STEP, SETTLED_STEP = 0.1, 0.5, 1e-5, 1e-9
# An outcome that still improves after so many steps has no optimum nearby.
MOST_NEWTON_STEPS = 100
# Values that differ by less than this share of their size cannot be told apart.
LEAST_IMPROVEMENT = 1e-13


@dataclass(frozen=True)
class PolicyObjective:
    """A weighted sum of outcomes, to be minimised over some `columns` within bounds."""

    system: System
    outcomes: Kernel
    weights: Floats
    columns: Indices
    lower: Floats
    upper: Floats

    def minimise(self, point: Floats, follow: Callable[[Floats, Floats], End]) -> End:
        """The optimum from an equilibrium within the bounds. `follow` keeps steps on its branch."""
        here, radius, obstacle = _Expansion(self, point), FIRST_RADIUS, ""
        for _ in range(MOST_NEWTON_STEPS):
            start, scale = here.point[self.columns], self.scale(here.point)
            values = (start + here.step(radius)).clip(self.lower, self.upper)
            if not (length := float(np.abs((values - start) / scale).max())) > SETTLED_STEP:
                return End(here.point)
            end = follow(here.point, filled(here.point, self.columns, values))
            there, obstacle = _Expansion(self, end.point), end.cause
            # Short steps back and forth across a kink would never end.
            is_untested = length < UNTESTED_STEP and there.is_on_piece_of(here)
            if end.status != Status.INVALID and (there.is_better(here) or is_untested):
                here, radius = there, min(2 * radius, LARGEST_RADIUS)
                if obstacle and (len(self.columns) == 1 or end.done < 1e-3):
                    if here.gradient @ (values - start) < 0:
                        return End(here.point, obstacle=obstacle)
                    radius = length / 4
            elif (radius := length / 4) < UNTESTED_STEP / 4:
                return End(here.point, obstacle=obstacle)
        return End(
            here.point, 0, Status.FAILED, "the outcome keeps improving: give narrower bounds"
        )

    def certify(self, point: Floats) -> ipopt.Optimality:
        """Ipopt's verdict on the whole problem, from `point`. It may move no more than a hair."""
        columns, here = self.columns, _Expansion(self, point)
        system = self.system.piece_at(point).confined()
        scale = filled(scale_above(system, point), columns, self.scale(point))
        program = EquilibriumProgram(system, self)
        lower, upper = bounds_for(system, point, system.unknowns)
        lower[columns], upper[columns] = self.lower, self.upper
        bounds = filled(0 * point, columns, np.where(here.is_free, 0, -here.gradient))
        # At an optimum the gradient may vanish, and then the curvature gives the size.
        hessian = here.hessian_times(here.tangents * scale[columns])
        curvature = np.nan_to_num(np.abs(hessian.diagonal()) * scale[columns], posinf=0)
        size = float(max(np.abs(here.whole_gradient * scale).max(), curvature.max())) or 1.0
        found = ipopt.minimise(
            program,
            point,
            (lower, upper),
            ipopt.SCALED_ONLY | {"tol": 1e-7, "max_iter": 20, "obj_scaling_factor": 1 / size},
            multipliers=(here.multipliers[program.rows], bounds),
            scales=(scale, row_units(program.jacobian(point), scale)),
        )
        if np.abs((found.point - point) / scale).max() > 1e-3:
            return replace(found.optimality, solved=False, message="It moved away from this point.")
        return found.optimality

    def is_at_kink(self, point: Floats) -> bool:
        """Whether the optimal `point` is held by a kink, and so has a gradient that is not zero."""
        if not self.system.pairs:
            return False
        step = _Expansion(self, point).step(FIRST_RADIUS)
        return bool(np.abs(step / self.scale(point)).max() > 100 * UNTESTED_STEP)

    def reoptimised(self, point: Floats, moves: Floats) -> Floats:
        """`moves` of the optimal `point`, a column each, with the optimum's response to them."""
        here = _Expansion(self, point)
        free = here.is_free
        hessian = here.hessian_times(here.tangents)[np.ix_(free, free)]
        response = np.linalg.solve(hessian, here.hessian_times(moves)[free])
        return moves - here.tangents[:, free] @ response

    def scale(self, point: Floats) -> Floats:
        """The size of each column. Bounds that are close together show that the units are small."""
        least = unit_for(self.upper - self.lower).clip(max=1)
        own = np.maximum(np.abs(point[self.columns]), least)
        return np.where(self.system.in_logs[self.columns], 1, own)

    # What Ipopt asks of it, in the whole point.

    @property
    def hessian_pattern(self) -> csr_array:
        return self.outcomes.hessian_pattern

    def value(self, point: Floats) -> float:
        return _Expansion(self, point).value

    def gradient(self, point: Floats) -> Floats:
        return _Expansion(self, point).whole_gradient

    def hessian(self, point: Floats) -> csr_array:
        return _Expansion(self, point).at.hessian(self.weights)


class _Expansion:
    """The objective around an equilibrium, to second order along the branch."""

    def __init__(self, objective: PolicyObjective, point: Floats) -> None:
        self.objective, self.point, weights = objective, point, objective.weights
        self.at = objective.outcomes.at(point, objective.system.ranks(point))
        self.value = float(weights[weights != 0] @ self.at.values[weights != 0])

    @cached_property
    def linear(self) -> Linearisation:
        return linearised(self.objective.system, self.point)

    @cached_property
    def tangents(self) -> Floats:
        columns = self.objective.columns
        moves = -self.linear.solve(self.linear.at.blocked_jacobian.columns(columns).toarray())
        moves[columns] = np.eye(len(columns))
        return moves

    @cached_property
    def whole_gradient(self) -> Floats:
        return csr_array(self.objective.weights[None]).dot(self.at.jacobian).toarray()[0]

    @cached_property
    def gradient(self) -> Floats:
        return self.whole_gradient @ self.tangents

    @cached_property
    def multipliers(self) -> Floats:
        return -self.linear.solve_transposed(self.whole_gradient)

    @cached_property
    def is_free(self) -> Flags:
        values, objective = self.point[self.objective.columns], self.objective
        return np.where(self.gradient > 0, values > objective.lower, values < objective.upper)

    def hessian_times(self, moves: Floats) -> Floats:
        """How the gradient changes with `moves` along the equilibrium, a column each."""
        of_rows = self.linear.at.hessian_times(self.multipliers, self.tangents)
        return (of_rows + self.at.hessian_times(self.objective.weights, self.tangents)).T @ moves

    def step(self, radius: float) -> Floats:
        """Newton's where the objective curves up, and else downhill as far as is allowed."""
        free, scale = self.is_free, self.objective.scale(self.point)
        hessian = self.hessian_times(self.tangents) * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        gradient = (self.gradient * scale)[free] @ vectors
        with np.errstate(divide="ignore", invalid="ignore"):
            downhill = np.where(gradient > 0, -radius, radius) * ((gradient != 0) | (values < 0))
            lengths = np.where(values > 0, -gradient / values, downhill)
        step = np.zeros(len(free))
        step[free] = vectors @ lengths.clip(-radius, radius)
        return step * scale

    def is_on_piece_of(self, other: "_Expansion") -> bool:
        ours, theirs = (self.objective.system.piece_at(each.point) for each in (self, other))
        return np.array_equal(ours.equations, theirs.equations)

    def is_better(self, other: "_Expansion") -> bool:
        """By the gradient, where a large constant leaves the values no digits to differ in."""
        if abs(self.value - other.value) > LEAST_IMPROVEMENT * abs(other.value):
            return self.value < other.value
        move = (self.point - other.point)[self.objective.columns]
        return bool(move.any() and (self.gradient + other.gradient) @ move < 0)
