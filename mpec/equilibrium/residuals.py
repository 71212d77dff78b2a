"""How far a point is from satisfying each constraint, imposed or only checked."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.optimize import least_squares

from mpec.algebra import Lowered, lower
from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text
from mpec.equilibrium.system import System

TOLERANCE = 1e-8
# An implied equation collects the errors of all the others, scaled up by their relative sizes.
CHECK_ALLOWANCE = 100
# The relative rounding error of an equation's terms, which no solver can get below.
ROUNDING = 1e-14
MOST_DENSE_ROWS = 1500


def imposed(system: System, point: Floats, tolerance: float = TOLERANCE) -> pd.DataFrame:
    """A row for each active constraint, worst first: equation, index, residual, passed."""
    at = system.at(point)
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = abs(at.slopes) @ np.where(system.in_logs, 1, np.abs(point))
    floor = ROUNDING * np.nan_to_num(sizes, nan=0, posinf=0)
    return _table(system.rows, at.values, tolerance + floor)


def checked(model: Model, tolerance: float = TOLERANCE) -> pd.DataFrame:
    """The same for the model's checks, at the values now in the Pyomo model."""
    rows = lower([], model.checks)
    return _table(rows, rows.kernel.at(np.empty(0)).values, CHECK_ALLOWANCE * tolerance)


def checked_at(system: System, point: Floats) -> str:
    """The worst of the checks that fail at `point`, in words; empty if none does."""
    rows, allowed = system.checks, CHECK_ALLOWANCE * TOLERANCE
    values = rows.kernel.at(point, system.ranks(point)).values
    if (rows.violations(values) <= allowed).all():
        return ""
    return describe(_table(rows, values, allowed).iloc[0])


def redundant(system: System, start: Floats) -> list[str]:
    """With more equations than unknowns, those that depend on each other where all of them hold.

    Empty if no such point is found, or the system is too large to search densely.
    """
    rows, columns = system.equations, system.unknowns
    if not len(columns) < len(rows) <= MOST_DENSE_ROWS:
        return []
    part = system.part(rows, columns, start)
    try:
        with np.errstate(all="ignore"):
            fit = least_squares(
                part.residual,
                start[columns],
                lambda values: part.jacobian(values).toarray(),
                gtol=None,
                max_nfev=50,
            )
    except ValueError:  # The equations or their slopes are not finite.
        return []
    if np.abs(fit.fun).max() > CHECK_ALLOWANCE * TOLERANCE:
        return []
    lengths = np.linalg.norm(fit.jac, axis=1, keepdims=True)
    weights = null_space((fit.jac / np.where(lengths > 0, lengths, 1)).T)
    return [system.rows.sources[row].name for row in rows[np.linalg.norm(weights, axis=1) > 1e-6]]


def describe(row: Any) -> str:
    """One row of these tables in words."""
    where = f" at {row['index']}" if row["index"] else ""
    amount = f"is off by {row['residual']:.3g}" if np.isfinite(row["residual"]) else "is undefined"
    return f"'{row['equation']}'{where} {amount}"


def _table(rows: Lowered, values: Floats, allowed: Floats | float) -> pd.DataFrame:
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
            "passed": residuals <= allowed,
            "meaning": [family.doc or "" for family in families],
        }
    )
    order = table.sort_values(["passed", "residual", "slack"], ascending=[True, False, True])
    return order.reset_index(drop=True)
