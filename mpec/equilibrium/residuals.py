"""How far a point is from satisfying each constraint, imposed or only checked.

A residual is judged against the *size* of its constraint, so that no verdict depends on the units
in which that is written. The size is the sum of its derivatives times its variables' absolute
values: how far it would be off if each variable were off by 100%. That needs two amendments near
zero.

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
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.optimize import least_squares

from mpec.algebra import Evaluation, Kernel, Lowered
from mpec.algebra.evaluator import TermSizes
from mpec.algebra.selection import Selection
from mpec.arrays import Flags, Floats
from mpec.equilibrium.model import value_of
from mpec.equilibrium.names import family_names, index_text
from mpec.equilibrium.pairs import Pairs
from mpec.equilibrium.system import System, filled
from mpec.solvers.linear import row_units
from mpec.solvers.newton import scale_of

# The largest residual of a constraint that holds, as a share of its size.
RESIDUAL_TOLERANCE = 1e-8
# An implied equation collects the errors of all the others, scaled up by their relative sizes.
CHECK_ALLOWANCE = 100
# The search for redundant equations takes up to fifty dense factorisations of this many.
MOST_DENSE_ROWS = 1500
# The relative rounding error of an equation's terms, which no solver can get below.
ROUNDING = 1e-14
# No rounding explains a residual that takes this share of a variable's size, or of 1, to remove.
PLAINLY_OFF = 1e-3
# A relative move over which a row must follow its derivatives, if they are to give it a size.
SHORT_MOVE = 1e-6
# The share of a row's size by which its derivatives may change when variables are put at zero.
LARGEST_JACOBIAN_CHANGE = 0.1


@dataclass(frozen=True)
class Rows:
    """Lowered constraints at a `point` of a `selection`, with their sizes and whether they hold."""

    lowered: Lowered
    evaluate: Callable[[Floats], Evaluation]
    selection: Selection
    point: Floats
    tolerance: float

    @classmethod
    def imposed(cls, system: System, point: Floats, tolerance: float) -> Self:
        piece = system.piece_at(point)
        return cls(piece.rows, piece.at, piece.selection, point, tolerance)

    @classmethod
    def checked(
        cls,
        checks: Lowered,
        selection: Selection,
        point: Floats,
        tolerance: float,
        ranks: Floats | None = None,
    ) -> Self:
        def evaluate(point: Floats) -> Evaluation:
            return checks.kernel.at(point, ranks)

        if pairs := Pairs.among(checks):
            checks = pairs.limited(
                checks, pairs.active_at(evaluate(point), point, selection.in_logs)
            )
        return cls(checks, evaluate, selection, point, CHECK_ALLOWANCE * tolerance)

    @property
    def in_logs(self) -> Flags:
        return self.selection.in_logs

    @cached_property
    def at(self) -> Evaluation:
        return self.evaluate(self.point)

    @cached_property
    def sizes(self) -> Floats:
        """From the derivatives and the variables' own values."""
        return self.sizes_for(self._own)

    @cached_property
    def wide_sizes(self) -> Floats:
        """The same, were no variable smaller than 1."""
        return self.sizes_for(scale_of(self.point, self.in_logs))

    def sizes_for(self, variables: Floats) -> Floats:
        """Zero where a derivative is not finite."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                self._absolute_jacobian @ np.nan_to_num(variables), nan=0, posinf=0
            )

    def shares_in(self, rows: Flags) -> Floats:
        """Each variable's shares in the sizes of these rows, added up."""
        with np.errstate(all="ignore"):
            return (
                np.where(rows & (self.sizes > 0), 1 / self.sizes, 0)
                @ self._absolute_jacobian
                * self._own
            )

    def terms(self, row: int) -> float:
        return self._terms.of_constraint(self.lowered.sources[row], self.lowered.sides[row])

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
        undecided = ~hold & (errors < max(PLAINLY_OFF, self.tolerance) * wide)
        rows, failed = np.flatnonzero(undecided), set()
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
    def _absolute_jacobian(self) -> Any:
        return abs(self.at.blocked_jacobian)

    @cached_property
    def _terms(self) -> TermSizes:
        selection = self.selection
        return TermSizes(selection.variables, selection.levels(self.point), selection.values.get)

    def _is_steady(self) -> Flags:
        """False beside a pole, where the derivatives are so large as to excuse anything."""
        move = SHORT_MOVE * np.nan_to_num(self._own) * _uneven(len(self.point))
        with np.errstate(all="ignore"):
            ahead, behind = (self.evaluate(self.point + way).values for way in (move, -move))
            change = np.fmax(np.abs(ahead - self.at.values), np.abs(behind - self.at.values))
            return ~(change < np.abs(self.at.blocked_jacobian @ move) / 2)


def at_zero(candidates: Flags, *parts: Rows) -> Flags:
    """The `candidates` that can be put at zero together, with all their rows holding there.

    A row's derivatives must stay as they were, or else vanish. If they do not, the variables are in
    small units, and zero is another solution.
    """
    zeros = candidates & ~parts[0].in_logs & (parts[0].point != 0)
    while zeros.any():
        needed = np.zeros(len(zeros), bool)
        for rows in parts:
            kernel, there = rows.lowered.kernel, rows.zeroed(zeros)
            probe = np.nan_to_num(scale_of(rows.point, rows.in_logs)) * _uneven(len(zeros))
            with np.errstate(all="ignore"):
                after = there.at.blocked_jacobian @ probe
                change = np.abs(after - rows.at.blocked_jacobian @ probe)
            is_alike = (change <= LARGEST_JACOBIAN_CHANGE * rows.wide_sizes) | (after == 0)
            broken = kernel.rows_reading(np.flatnonzero(zeros)) & ~(is_alike & there.hold)
            # The blame goes first to those that count for something in the rows that broke.
            blamed = zeros & (rows.shares_in(broken) > rows.tolerance)
            needed[blamed if blamed.any() else kernel.columns_read(np.flatnonzero(broken))] = True
        if not (zeros & needed).any():
            break
        zeros &= ~needed
    return zeros


def imposed(system: System, point: Floats, tolerance: float = RESIDUAL_TOLERANCE) -> pd.DataFrame:
    """A row for each active constraint, worst first: equation, index, residual, passed."""
    rows = Rows.imposed(system := system.piece_at(point), point, tolerance)
    return _table(rows, _passed(system, rows))


def equations_hold(system: System, point: Floats) -> bool:
    """Whether the equations and the pairs do, whatever the restrictions say."""
    passed = rows_passed(system, point)
    return bool(passed[system.equations].all() and passed[system.pairs.side_rows].all())


def rows_passed(system: System, point: Floats, tolerance: float = RESIDUAL_TOLERANCE) -> Flags:
    """Which of the rows hold."""
    return _passed(piece := system.piece_at(point), Rows.imposed(piece, point, tolerance))


def checked(
    system: System, tolerance: float = RESIDUAL_TOLERANCE, point: Floats | None = None
) -> pd.DataFrame:
    """The table of `imposed` for the model's checks: at a `point`, or else at Pyomo's values."""
    if point is not None:
        return _table(*_checks_at(system, point, tolerance))
    model = system.model
    every = model.unfixed() if model.checks else ()
    leaves = [leaf for leaf in every if leaf(exception=False) is not None]
    point, selection = np.array([value_of(leaf) for leaf in leaves]), Selection.in_levels(leaves)
    rows = Rows.checked(system.checks_for(selection), selection, point, tolerance)
    if rows.hold.all():
        return _table(rows, rows.hold)
    # Only the equations can tell whether a variable is zero but for their error.
    system = system.select([], values=model.parameter_values())
    point = system.coordinates(np.array([value_of(leaf) for leaf in system.leaves]))
    lowered = system.checks_for(selection := Selection(system.leaves, system.in_logs))
    rows = Rows.checked(lowered, selection, point, tolerance)
    return _table(rows, _checks_passed(system, rows, tolerance))


def checked_at(system: System, point: Floats) -> str:
    """The worst of the checks that fail at `point`, in words; empty if none does."""
    rows, passed = _checks_at(system, point, RESIDUAL_TOLERANCE)
    return "" if passed.all() else describe(_table(rows, passed).iloc[0])


def _checks_at(system: System, point: Floats, tolerance: float) -> tuple[Rows, Flags]:
    rows = Rows.checked(system.checks, system.selection, point, tolerance, system.ranks(point))
    return rows, _checks_passed(system, rows, tolerance)


def redundant(system: System, start: Floats) -> list[str]:
    """The equations that depend on each other where all hold, if they outnumber the unknowns.

    Empty if no such point is found, or the system is too large to search densely.
    """
    rows, columns = system.equations, system.unknowns
    if system.pairs or not len(columns) < len(rows) <= MOST_DENSE_ROWS:
        return []
    part = system.part(rows, columns, start)
    scale = system.scale(start)[columns]
    units = row_units(part.jacobian(start[columns]), scale)
    try:
        with np.errstate(all="ignore"):
            fit = least_squares(
                lambda values: part.residual(values) / units,
                start[columns],
                lambda values: part.jacobian(values).toarray() / units[:, None],
                x_scale=scale,
                gtol=None,
                max_nfev=50,
            )
    except ValueError:  # The equations or their derivatives are not finite.
        return []
    found = Rows.imposed(
        system, filled(start, columns, fit.x), CHECK_ALLOWANCE * RESIDUAL_TOLERANCE
    )
    if not _passed(system, found)[rows].all():
        return []
    lengths = np.linalg.norm(fit.jac, axis=1, keepdims=True)
    weights = null_space((fit.jac / np.where(lengths > 0, lengths, 1)).T)
    return [system.rows.sources[row].name for row in rows[np.linalg.norm(weights, axis=1) > 1e-6]]


def describe(row: Any) -> str:
    """One row of these tables in words."""
    where = f" at {row['index']}" if row["index"] else ""
    amount = f"is off by {row['residual']:.3g}" if np.isfinite(row["residual"]) else "is undefined"
    return f"'{row['equation']}'{where} {amount}"


def _checks_passed(system: System, rows: Rows, tolerance: float) -> Flags:
    if rows.hold.all():
        return rows.hold
    equations = Rows.imposed(system, rows.point, tolerance)
    return _or_at_zero(rows, _near_zero(system, rows, ~rows.hold), equations)


def _passed(system: System, rows: Rows) -> Flags:
    if rows.hold.all():
        return rows.hold
    is_small = np.abs(rows.point) <= rows.tolerance
    is_small[system.parameters] = False
    passed = _or_at_zero(rows, is_small)
    broken = ~passed
    broken[system.equations] = False
    if broken.any() and passed[system.equations].all():
        return passed | _or_at_zero(rows, _near_zero(system, rows, broken))
    return passed


def _near_zero(system: System, rows: Rows, broken: Flags) -> Flags:
    """The variables that may break these restrictions or checks only by missing zero.

    Where the equations determine the unknowns, they alone say how small that is.
    """
    read = np.zeros(len(rows.point), bool)
    read[rows.lowered.kernel.columns_read(np.flatnonzero(broken))] = True
    candidates = np.abs(rows.point) <= rows.tolerance
    candidates[system.parameters] &= read[system.parameters]
    if system.is_square:
        candidates[system.unknowns] |= read[system.unknowns]
    return candidates


def _or_at_zero(rows: Rows, candidates: Flags, *others: Rows) -> Flags:
    """Which rows hold as they are, or once the variables that are as good as zero are put there."""
    if not (rows.lowered.kernel.rows_reading(np.flatnonzero(candidates)) & ~rows.hold).any():
        return rows.hold
    zeros = at_zero(candidates, rows, *others)
    return rows.hold | rows.zeroed(zeros).hold if zeros.any() else rows.hold


def _uneven(count: int) -> Floats:
    """Factors near 1 that no symmetry of a model cancels."""
    return np.random.default_rng(0).uniform(0.5, 1, count)


def _table(judged: Rows, passed: Flags) -> pd.DataFrame:
    rows, values = judged.lowered, judged.at.values
    residuals = rows.violations(values)
    slacks = np.where(rows.lower == rows.upper, np.nan, np.where(rows.upper == 0, -values, values))
    order = np.lexsort((slacks, -residuals, passed))
    equation, index, meaning = (each[order] for each in _labels(rows))
    numbers = {"residual": residuals[order], "slack": slacks[order], "passed": passed[order]}
    return pd.DataFrame({"equation": equation, "index": index, **numbers, "meaning": meaning})


# The rows of a kernel are tabulated at every experiment, and their names are slow to find.
_known_labels: WeakKeyDictionary[Kernel, list[Any]] = WeakKeyDictionary()


def _labels(rows: Lowered) -> list[Any]:
    """The columns of each row's family, index and meaning."""
    if rows.kernel not in _known_labels:
        families = [source.parent_component() for source in rows.sources]
        columns = (
            family_names(families),
            [index_text(source.index()) for source in rows.sources],
            [family.doc or "" for family in families],
        )
        _known_labels[rows.kernel] = [pd.Series(each).array for each in columns]
    return _known_labels[rows.kernel]
