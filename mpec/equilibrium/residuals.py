"""How far a point is from satisfying each constraint, imposed or only checked.

A residual is judged against the size of its constraint, as `Rows.hold` measures it, so that no
verdict depends on the units in which a constraint is written.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.optimize import least_squares

from mpec.algebra import lower
from mpec.arrays import Flags, Floats
from mpec.equilibrium.model import Model, value_of
from mpec.equilibrium.names import index_text
from mpec.equilibrium.rows import Rows, at_zero
from mpec.equilibrium.system import System, filled
from mpec.solvers.scaling import row_units

TOLERANCE = 1e-8
# An implied equation collects the errors of all the others, scaled up by their relative sizes.
CHECK_ALLOWANCE = 100
MOST_DENSE_ROWS = 1500


def imposed(system: System, point: Floats, tolerance: float = TOLERANCE) -> pd.DataFrame:
    """A row for each active constraint, worst first: equation, index, residual, passed."""
    rows = Rows.imposed(system, point, tolerance)
    return _table(rows, _passed(system, rows))


def equations_hold(system: System, point: Floats) -> bool:
    """Whether the equations do, whatever the restrictions say."""
    rows = Rows.imposed(system, point, TOLERANCE)
    return bool(_passed(system, rows)[system.equations].all())


def checked(model: Model, tolerance: float = TOLERANCE) -> pd.DataFrame:
    """As `imposed`, for the model's checks at the values now in the Pyomo model."""
    every = model.variables() if model.checks else ()
    leaves = [v for v in every if not v.fixed and v.value is not None]
    point, in_logs = np.array([value_of(leaf) for leaf in leaves]), np.zeros(len(leaves), bool)
    lowered = lower(leaves, model.checks)
    rows = Rows(lowered, lowered.kernel.at, leaves, in_logs, point, CHECK_ALLOWANCE * tolerance)
    if rows.hold.all():
        return _table(rows, rows.hold)
    # Only the equations can tell whether a variable is zero but for their error.
    system = System(model)
    levels = np.array([value_of(leaf) for leaf in system.leaves])
    return _table(*_checks(system, system.coordinates(levels), tolerance, ranked=False))


def checked_at(system: System, point: Floats) -> str:
    """The worst of the checks that fail at `point`, in words; empty if none does."""
    rows, passed = _checks(system, point, TOLERANCE, ranked=True)
    return "" if passed.all() else describe(_table(rows, passed).iloc[0])


def redundant(system: System, start: Floats) -> list[str]:
    """With more equations than unknowns, those that depend on each other where all of them hold.

    Empty if no such point is found, or the system is too large to search densely.
    """
    rows, columns = system.equations, system.unknowns
    if not len(columns) < len(rows) <= MOST_DENSE_ROWS:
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
    except ValueError:  # The equations or their slopes are not finite.
        return []
    found = Rows.imposed(system, filled(start, columns, fit.x), CHECK_ALLOWANCE * TOLERANCE)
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


def _checks(system: System, point: Floats, tolerance: float, ranked: bool) -> tuple[Rows, Flags]:
    """Unless they are `ranked` at the point, the ranks are those in the Pyomo model."""
    lowered = (
        system.checks
        if ranked
        else lower(system.leaves, system.model.checks, in_logs=system.in_logs)
    )
    ranks = system.ranks(point) if ranked else None
    rows = Rows(
        lowered,
        lambda point: lowered.kernel.at(point, ranks),
        system.leaves,
        system.in_logs,
        point,
        CHECK_ALLOWANCE * tolerance,
    )
    if rows.hold.all():
        return rows, rows.hold
    equations = Rows.imposed(system, point, tolerance)
    return rows, _or_at_zero(rows, _suspects(system, rows, ~rows.hold), equations)


def _passed(system: System, rows: Rows) -> Flags:
    if rows.hold.all():
        return rows.hold
    is_small = np.abs(rows.point) <= rows.tolerance
    is_small[system.parameters] = False
    passed = _or_at_zero(rows, is_small)
    broken = ~passed
    broken[system.equations] = False
    if broken.any() and passed[system.equations].all():
        return passed | _or_at_zero(rows, _suspects(system, rows, broken))
    return passed


def _suspects(system: System, rows: Rows, broken: Flags) -> Flags:
    """The variables that may break these restrictions or checks only by missing zero.

    Where the equations determine the unknowns, they alone say how small that is.
    """
    read = np.zeros(len(rows.point), bool)
    read[rows.lowered.kernel.columns_read(np.flatnonzero(broken))] = True
    suspects = np.abs(rows.point) <= rows.tolerance
    suspects[system.parameters] &= read[system.parameters]
    if len(system.equations) == len(system.unknowns):
        suspects[system.unknowns] |= read[system.unknowns]
    return suspects


def _or_at_zero(rows: Rows, suspects: Flags, *others: Rows) -> Flags:
    """Which rows hold as they are, or once the variables that are as good as zero are put there."""
    if not (rows.lowered.kernel.rows_reading(np.flatnonzero(suspects)) & ~rows.hold).any():
        return rows.hold
    zeros = at_zero(suspects, rows, *others)
    return rows.hold | rows.zeroed(zeros).hold if zeros.any() else rows.hold


def _table(judged: Rows, passed: Flags) -> pd.DataFrame:
    rows, values = judged.lowered, judged.at.values
    families = [source.parent_component() for source in rows.sources]
    names = {id(family): family.name for family in {id(f): f for f in families}.values()}
    residuals = rows.violations(values)
    is_equality = rows.lower == rows.upper
    table = pd.DataFrame(
        {
            "equation": [names[id(family)] for family in families],
            "index": [index_text(source.index()) for source in rows.sources],
            "residual": residuals,
            "slack": np.where(is_equality, np.nan, np.where(rows.upper == 0, -values, values)),
            "passed": passed,
            "meaning": [family.doc or "" for family in families],
        }
    )
    order = table.sort_values(["passed", "residual", "slack"], ascending=[True, False, True])
    return order.reset_index(drop=True)
