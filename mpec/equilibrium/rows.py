"""The size of each constraint at a point, and whether it holds relative to that size.

A constraint's size is the sum of its slopes times its variables' absolute values: how far it would
be off if each variable were off by 100%. That needs two amendments near zero.

- A variable smaller than 1 counts as up to 1, as far as the constraint has terms that large. So
  exp(x) = 1 has the size 1 at x = 0, but x = 1e-10 keeps its size of 1e-10. A constraint with no
  variable has the size of its terms.
- Where every term vanishes, as in x = 0, nothing gives a size. `at_zero` finds the variables that
  can be put at exactly zero with no harm to any constraint, and the point is judged there.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mpec.algebra import Evaluation, Lowered
from mpec.arrays import Flags, Floats
from mpec.equilibrium.system import System
from mpec.equilibrium.terms import TermSizes
from mpec.solvers.newton import scale_of

# The relative rounding error of an equation's terms, which no solver can get below.
ROUNDING = 1e-14
# No rounding explains a residual that takes this share of a variable's size, or of 1, to remove.
PLAINLY_OFF = 1e-3
# A relative move over which a row must follow its slopes, if they are to give it a size.
SHORT_MOVE = 1e-6
# The share of a row's size by which its slopes may change when variables are put at zero.
STEADY = 0.1


@dataclass(frozen=True)
class Rows:
    """Lowered constraints at `point`, which holds the `leaves`, some of them in logarithms."""

    lowered: Lowered
    evaluate: Callable[[Floats], Evaluation]
    leaves: list[Any]
    in_logs: Flags
    point: Floats
    tolerance: float

    @classmethod
    def imposed(cls, system: System, point: Floats, tolerance: float) -> Self:
        return cls(system.rows, system.at, system.leaves, system.in_logs, point, tolerance)

    @cached_property
    def at(self) -> Evaluation:
        return self.evaluate(self.point)

    @cached_property
    def sizes(self) -> Floats:
        """From the slopes and the variables' own values."""
        return self.sizes_for(self._own)

    @cached_property
    def wide_sizes(self) -> Floats:
        """The same, were no variable smaller than 1."""
        return self.sizes_for(scale_of(self.point, self.in_logs))

    def sizes_for(self, variables: Floats) -> Floats:
        """Zero where a slope is not finite."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._slopes @ np.nan_to_num(variables), nan=0, posinf=0)

    def shares_in(self, rows: Flags) -> Floats:
        """Each variable's shares in the sizes of these rows, added up."""
        with np.errstate(all="ignore"):
            return np.where(rows & (self.sizes > 0), 1 / self.sizes, 0) @ self._slopes * self._own

    def terms(self, row: int) -> float:
        return self._terms.of_constraint(self.lowered.sources[row])

    @cached_property
    def hold(self) -> Flags:
        errors = self.lowered.violations(self.at.values)
        if not errors.any():
            return errors == 0
        hold: Flags = errors <= min(self.tolerance, ROUNDING) * self.sizes
        if hold.all():
            return hold
        hold |= self._is_steady() & (errors <= (self.tolerance + ROUNDING) * self.sizes)
        wide = np.where(self.wide_sizes > 0, self.wide_sizes, np.inf)
        doubtful = ~hold & (errors < max(PLAINLY_OFF, self.tolerance) * wide)
        rows, failed = np.flatnonzero(doubtful), set()
        # Once one member of a family fails, those that are farther off are not looked at.
        for row in rows[np.argsort(errors[rows] / wide[rows], kind="stable")]:
            if (family := id(self.lowered.sources[row].parent_component())) not in failed:
                terms = self.terms(row)
                hold[row] = errors[row] <= self.tolerance * min(terms, wide[row]) + ROUNDING * terms
                if not hold[row] and np.isfinite(wide[row]):
                    failed.add(family)
        return hold

    def zeroed(self, zeros: Flags) -> Self:
        return replace(self, point=np.where(zeros, 0, self.point))

    @cached_property
    def _own(self) -> Floats:
        return np.where(self.in_logs, 1, np.abs(self.point))

    @cached_property
    def _slopes(self) -> Any:
        return abs(self.at.slopes)

    @cached_property
    def _terms(self) -> TermSizes:
        with np.errstate(over="ignore"):
            return TermSizes(self.leaves, np.where(self.in_logs, np.exp(self.point), self.point))

    def _is_steady(self) -> Flags:
        """False beside a pole, where the slopes are so steep that they would excuse anything."""
        move = SHORT_MOVE * np.nan_to_num(self._own) * _uneven(len(self.point))
        with np.errstate(all="ignore"):
            ahead, behind = (self.evaluate(self.point + way).values for way in (move, -move))
            change = np.fmax(np.abs(ahead - self.at.values), np.abs(behind - self.at.values))
            return ~(change < np.abs(self.at.slopes @ move) / 2)


def at_zero(suspects: Flags, *parts: Rows) -> Flags:
    """Those of the `suspects` that can be put at zero together, with all their rows holding there.

    A row's slopes must stay as they were, or else vanish. If they do not, the variables are in
    small units, and zero is another solution.
    """
    zeros = suspects & ~parts[0].in_logs & (parts[0].point != 0)
    while zeros.any():
        needed = np.zeros(len(zeros), bool)
        for rows in parts:
            kernel, there = rows.lowered.kernel, rows.zeroed(zeros)
            probe = np.nan_to_num(scale_of(rows.point, rows.in_logs)) * _uneven(len(zeros))
            with np.errstate(all="ignore"):
                after = there.at.slopes @ probe
                change = np.abs(after - rows.at.slopes @ probe)
            is_alike = (change <= STEADY * rows.wide_sizes) | (after == 0)
            broken = kernel.rows_reading(np.flatnonzero(zeros)) & ~(is_alike & there.hold)
            # The blame goes first to those that count for something in the rows that broke.
            blamed = zeros & (rows.shares_in(broken) > rows.tolerance)
            needed[blamed if blamed.any() else kernel.columns_read(np.flatnonzero(broken))] = True
        if not (zeros & needed).any():
            break
        zeros &= ~needed
    return zeros


def _uneven(count: int) -> Floats:
    """Factors near 1 that no symmetry of a model cancels."""
    return np.random.default_rng(0).uniform(0.5, 1, count)
