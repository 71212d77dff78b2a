"""Optimise an objective by Ipopt, in units that the problem itself gives.

Ipopt's tolerances are absolute, so it is told the size of everything. The sizes at the start may be
far from those at the optimum, and it is run again until it ends with the sizes that it was given.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium import residuals
from mpec.equilibrium.objective import InLevels, Sizes, varying
from mpec.equilibrium.program import EquilibriumProgram, ExpressionObjective
from mpec.equilibrium.system import System, filled
from mpec.solvers.continuation import nudged
from mpec.solvers.ipopt import SCALED_ONLY, Optimum, minimise
from mpec.solvers.scaling import ORDINARY, unit_for

NUDGE = 1e-7
VANISHED = 1e-4
MOST_RUNS = 10
# The objective's size as Ipopt sees it, and the factor by which a size may prove too large.
OBJECTIVE, LOOSE = 10.0, 10.0
# Two points this close, relative to the variables' sizes, are the same.
SAME = 1e-7
# After a move this short the sizes still hold, and need no further run.
SETTLED = 1e-2
# A further run stays near the last, whose local optimum it is to sharpen.
NEARBY = {"mu_init": 1e-5, "bound_push": 1e-6, "bound_frac": 1e-6, "constr_mult_init_max": 1e3}
# Scaled by the least stake, other multipliers and variables are huge, which Ipopt must allow.
EVENLY = NEARBY | {"s_max": 1e300, "diverging_iterates_tol": 1e300, "max_iter": 100}


class Optimiser:
    """Minimises `sign` times `expression` over the `moving` columns, within every constraint."""

    def __init__(self, system: System, expression: Any, sign: float) -> None:
        kernel = system.lower_expressions({"objective": varying(expression)}).kernel
        self.program = EquilibriumProgram(system, ExpressionObjective(kernel, sign))
        moving = np.union1d(system.unknowns, kernel.columns_read())
        self.moving = np.setdiff1d(moving, system.parameters)
        self._system, self._levels = system, InLevels(system, expression, sign, self.moving)
        self._in_logs = system.in_logs[self.moving]

    def optimum(self, start: Floats) -> Optimum:
        found = self._located(start)
        if not found.optimality.solved:
            return found
        for _ in range(MOST_RUNS):
            sizes = self._sizes(found.point, strict=True)
            again = self._evenly(found, sizes)
            if again is None or not self._is_no_worse(again, found, sizes):
                break
            found, moves = again, self._moves(found.point, again.point)
            if (moves <= SETTLED * sizes.variables).all():
                break
        return found

    def _evenly(self, found: Optimum, sizes: Sizes) -> Optimum | None:
        """A run that holds each variable to its own stake, if some matter far less than others."""
        multipliers = filled(np.zeros(len(sizes.rows)), self.program.rows, found.multipliers)
        levels = self._system.levels(found.point)[self.moving]
        stakes = self._levels.stakes(levels, sizes.variables, multipliers)
        least = float(stakes[stakes > 0].min(initial=np.inf))
        if least > sizes.objective / ORDINARY:
            return None
        shares = least / np.maximum(stakes, least)
        return self._run(found.point, sizes._replace(objective=least), EVENLY, shares)

    def _located(self, start: Floats) -> Optimum:
        system, moving = self._system, self.moving
        # Ipopt would call any flat start an optimum, a hilltop or a saddle too.
        start = nudged(start, NUDGE * filled(0 * start, moving, self._scale(self._sizes(start))))
        first = self._sharpened(start)
        if not first.optimality.solved:
            # Sizes at a poor start can mislead, where Ipopt's own scaling still finds the way.
            other = self._sharpened(minimise(self.program, start, self._bounds(start)).point)
            first = other if other.optimality.solved else first
        # Every slope vanishes in the logarithm of a variable near zero, which stops Ipopt short.
        sizes, levels = self._sizes(first.point), system.levels(first.point)[moving]
        vanished = self._in_logs & (levels < VANISHED * sizes.variables)
        if not (first.optimality.solved and vanished.any()):
            return first
        restart = filled(first.point, moving[vanished], np.log(sizes.variables[vanished]))
        again = self._sharpened(np.clip(restart, system.lower, system.upper))
        return again if self._is_no_worse(again, first, sizes) else first

    def _is_no_worse(self, new: Optimum, old: Optimum, sizes: Sizes) -> bool:
        before, after = map(self.program.objective, (old.point, new.point))
        return new.optimality.solved and after <= before + residuals.TOLERANCE * sizes.objective

    def feasible(self, start: Floats, options: Mapping[str, Any]) -> Iterator[Optimum]:
        """Tries at a point within every constraint, for an objective that is constant."""
        variables, rows, _ = sizes = self._sizes(start)
        yield self._run(start, Sizes(unit_for(variables), unit_for(rows), 1.0), dict(options))
        # The equations can lead to a root on the wrong side, so the inequalities go first.
        relaxed, is_equation = copy(self), np.isin(self.program.rows, self._system.equations)
        relaxed.program = program = copy(self.program)
        program.lower = np.where(is_equation, -np.inf, program.lower)
        program.upper = np.where(is_equation, np.inf, program.upper)
        inside = relaxed._run(start, sizes, dict(options)).point
        yield self._run(inside, self._sizes(inside), dict(options))

    def _sharpened(self, point: Floats) -> Optimum:
        sizes, last = self._sizes(point), None
        for _ in range(MOST_RUNS):
            is_near = last is not None and last.optimality.solved
            found = self._run(point, sizes, NEARBY if is_near else {})
            used, sizes = sizes, self._sizes(found.point)
            ratios = np.hstack(used) / np.hstack(sizes)
            moves = self._moves(point, found.point)
            if last and is_near and (moves <= SAME * sizes.variables).all():
                return found if found.optimality.solved else last
            if found.optimality.solved:
                if ratios.max() <= LOOSE and (last or self._is_feasible(found.point)):
                    return found
            elif not is_near and (last or not np.abs(np.log(ratios)).max() > np.log(LOOSE)):
                return found
            point, last = found.point, found
        message = "The objective goes on improving, so its best value may lie at no finite point."
        return replace(found, optimality=replace(found.optimality, solved=False, message=message))

    def _run(
        self, start: Floats, sizes: Sizes, options: dict[str, Any], shares: Floats | float = 1
    ) -> Optimum:
        scale = filled(np.ones(len(start)), self.moving, shares * self._scale(sizes))
        options = SCALED_ONLY | options | {"obj_scaling_factor": OBJECTIVE / sizes.objective}
        scales = scale, sizes.rows[self.program.rows]
        return minimise(self.program, start, self._bounds(start), options, scales=scales)

    def _moves(self, before: Floats, after: Floats) -> Floats:
        return np.abs(self._system.levels(after) - self._system.levels(before))[self.moving]

    def _bounds(self, start: Floats) -> tuple[Floats, Floats]:
        system, moving = self._system, self.moving
        return filled(start, moving, system.lower[moving]), filled(
            start, moving, system.upper[moving]
        )

    def _sizes(self, point: Floats, *, strict: bool = False) -> Sizes:
        return self._levels.sizes(self._system.levels(point)[self.moving], strict=strict)

    def _scale(self, sizes: Sizes) -> Floats:
        return np.where(self._in_logs, 1, sizes.variables)

    def _is_feasible(self, point: Floats) -> bool:
        return bool(residuals.imposed(self._system, point)["passed"].all())
