"""The best value of an outcome over some parameters, subject to the equilibrium.

Newton steps follow the baseline's branch, so that the optimum is one that the economy can be led
to. Ipopt then takes the whole problem, and certifies it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.linearisation import Linearisation
from mpec.equilibrium.optimisation import EquilibriumProgram
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import filled
from mpec.equilibrium.units import scale_above
from mpec.experiments.journey import Arrival, Rules, travel
from mpec.experiments.stage import Stage
from mpec.solvers.ipopt import SCALED_ONLY, Optimality, minimise
from mpec.solvers.linear import row_units, unit_for

# Relative to the parameters.
LONGEST_STEP, SETTLED, SHORTEST_STEP = 0.1, 1e-9, 1e-5
MOST_STEPS = 100
# Values that differ by less than this share of their size cannot be told apart.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Aim:
    """Minimise `weights @ outcomes` over the `columns` of a stage's point, within bounds."""

    stage: Stage
    weights: Floats
    columns: Indices
    lower: Floats
    upper: Floats

    def scale(self, point: Floats) -> Floats:
        """Of the columns. Bounds that are close together show that the units are small."""
        least = unit_for(self.upper - self.lower).clip(max=1)
        own = np.maximum(np.abs(point[self.columns]), least)
        return np.where(self.stage.system.in_logs[self.columns], 1, own)


@dataclass(frozen=True)
class Best(Arrival):
    """`edge` tells what stands in the way, if the outcome was still improving."""

    edge: str = ""


class Slope:
    """The aim around an equilibrium, to second order along the branch."""

    def __init__(self, aim: Aim, point: Floats) -> None:
        system = aim.stage.system
        self.aim, self.point = aim, point
        self._at = aim.stage.kernel.at(point, system.ranks(point))
        self.value = float(aim.weights[aim.weights != 0] @ self._at.values[aim.weights != 0])

    @cached_property
    def linear(self) -> Linearisation:
        return Linearisation(self.aim.stage.system, self.point)

    @cached_property
    def tangents(self) -> Floats:
        columns = self.aim.columns
        moves = -self.linear.solve(self.linear.at.slopes.columns(columns).toarray())
        moves[columns] = np.eye(len(columns))
        return moves

    @cached_property
    def whole_gradient(self) -> Floats:
        return csr_array(self.aim.weights[None]).dot(self._at.jacobian).toarray()[0]

    @cached_property
    def gradient(self) -> Floats:
        return self.whole_gradient @ self.tangents

    @cached_property
    def multipliers(self) -> Floats:
        return -self.linear.solve_transposed(self.whole_gradient)

    @cached_property
    def is_free(self) -> Flags:
        values, aim = self.point[self.aim.columns], self.aim
        return np.where(self.gradient > 0, values > aim.lower, values < aim.upper)

    def whole_hessian(self) -> csr_array:
        return self._at.hessian(self.aim.weights)

    def bends(self, moves: Floats) -> Floats:
        """How the gradient changes with `moves` along the equilibrium, a column each."""
        bent = self.linear.at.hessian_times(self.multipliers, self.tangents)
        return (bent + self._at.hessian_times(self.aim.weights, self.tangents)).T @ moves

    def step(self, longest: float) -> Floats:
        """Newton's where the aim curves up, and else downhill as far as is allowed."""
        free, scale = self.is_free, self.aim.scale(self.point)
        hessian = self.bends(self.tangents) * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        slopes = (self.gradient * scale)[free] @ vectors
        with np.errstate(divide="ignore", invalid="ignore"):
            downhill = np.where(slopes > 0, -longest, longest) * ((slopes != 0) | (values < 0))
            lengths = np.where(values > 0, -slopes / values, downhill)
        step = np.zeros(len(free))
        step[free] = vectors @ lengths.clip(-longest, longest)
        return step * scale

    def is_better(self, other: "Slope") -> bool:
        """By the slopes, where a large constant leaves the values no digits to differ in."""
        if abs(self.value - other.value) > ROUNDING * abs(other.value):
            return self.value < other.value
        move = (self.point - other.point)[self.aim.columns]
        return bool(move.any() and (self.gradient + other.gradient) @ move < 0)

    def readjusted(self, moves: Floats) -> Floats:
        """`moves` of the point, with the response of the optimum to them."""
        free = self.is_free
        hessian = self.bends(self.tangents)[np.ix_(free, free)]
        return moves - self.tangents[:, free] @ np.linalg.solve(hessian, self.bends(moves)[free])


def climb(aim: Aim, point: Floats, rules: Rules) -> Best:
    """From an equilibrium within the bounds. No step may leave the branch."""
    stage, system = aim.stage, aim.stage.system
    here, longest, edge = Slope(aim, point), LONGEST_STEP, ""
    for _ in range(MOST_STEPS):
        start, scale = here.point[aim.columns], aim.scale(here.point)
        values = (start + here.step(longest)).clip(aim.lower, aim.upper)
        if not (length := float(np.abs((values - start) / scale).max())) > SETTLED:
            return Best(here.point)
        goal = filled(here.point, aim.columns, values)[system.parameters]
        end = travel(stage, here.point, goal, replace(rules, jump=False))
        there = Slope(aim, end.point)
        edge = end.cause
        if end.status != Status.INVALID and (there.is_better(here) or length < SHORTEST_STEP):
            here, longest = there, min(2 * longest, 5 * LONGEST_STEP)
            if edge and (len(aim.columns) == 1 or end.done < 1e-3):
                if here.gradient @ (values - start) < 0:
                    return Best(here.point, edge=edge)
                longest = length / 4
        elif (longest := length / 4) < SHORTEST_STEP / 4:
            return Best(here.point, edge=edge)
    return Best(here.point, 0, Status.FAILED, "the outcome keeps improving: give narrower bounds")


def certify(aim: Aim, point: Floats) -> Optimality:
    """Ipopt's verdict on the whole problem, from `point`. It may move no farther than a hair."""
    system, slope = aim.stage.system, Slope(aim, point)
    scale = filled(scale_above(system, point), aim.columns, aim.scale(point))
    program = EquilibriumProgram(system, _Objective(aim))
    lower, upper = (
        filled(point, system.unknowns, b[system.unknowns]) for b in (system.lower, system.upper)
    )
    lower[aim.columns], upper[aim.columns] = aim.lower, aim.upper
    bounds = filled(0 * point, aim.columns, np.where(slope.is_free, 0, -slope.gradient))
    # At an optimum every slope may vanish, and then the curvature gives the size.
    moves = slope.tangents * scale[aim.columns]
    bends = np.nan_to_num(np.abs(slope.bends(moves).diagonal()) * scale[aim.columns], posinf=0)
    size = float(max(np.abs(slope.whole_gradient * scale).max(), bends.max())) or 1.0
    found = minimise(
        program,
        point,
        (lower, upper),
        SCALED_ONLY | {"tol": 1e-7, "max_iter": 20, "obj_scaling_factor": 1 / size},
        multipliers=(slope.multipliers[program.rows], bounds),
        scales=(scale, row_units(program.jacobian(point), scale)),
    )
    if np.abs((found.point - point) / scale).max() > 1e-3:
        return replace(found.optimality, solved=False, message="It moved away from this point.")
    return found.optimality


class _Objective:
    def __init__(self, aim: Aim) -> None:
        self._aim, self.hessian_pattern = aim, aim.stage.kernel.hessian_pattern

    def value(self, point: Floats) -> float:
        return Slope(self._aim, point).value

    def gradient(self, point: Floats) -> Floats:
        return Slope(self._aim, point).whole_gradient

    def hessian(self, point: Floats) -> csr_array:
        return Slope(self._aim, point).whole_hessian()
