"""Say why no root was found: which equation, which starting value, and what to try."""

import numpy as np

from mpec.algebra.complementarity import is_pair
from mpec.arrays import Floats, Indices
from mpec.equilibrium.residuals import RESIDUAL_TOLERANCE, Rows
from mpec.equilibrium.roots import rows_and_columns
from mpec.equilibrium.system import System
from mpec.errors import listing
from mpec.solvers.newton import Root

RUNAWAY = 1e6  # An unknown that has grown or shrunk by this factor is on its way to a limit.
MOST_NAMED = 3


def explain_failure(system: System, start: Floats, root: Root, *, static: bool = False) -> str:
    """The cause and the remedy, for a search from `start` that came closest at the `root`."""
    rows, columns = rows_and_columns(system, static)
    rows = np.union1d(rows, system.pairs.side_rows)
    if cause := system.explain_undefined(start, rows):
        return f"{cause}. {_undefined_remedy(system, start, rows, columns)}"
    judged = Rows.imposed(system, root.point, RESIDUAL_TOLERANCE)
    errors = judged.lowered.violations(judged.at.values)
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(errors / (judged.sizes + errors), nan=0) * ~judged.hold
    if not shares[rows].any():
        return root.failure
    worst = rows[shares[rows].argmax()]
    source = system.rows.sources[worst]
    kind = "pair's constraint" if is_pair(source) else "constraint"
    return (
        f"{root.failure}. At the closest point found, the {kind} '{source.name}' is off by "
        f"{errors[worst]:.3g}, and is the furthest from holding. "
        f"{_remedy(system, start, judged, worst, columns)}"
    )


def _undefined_remedy(system: System, start: Floats, rows: Indices, columns: Indices) -> str:
    first = rows[~np.isfinite(system.at(start).values[rows])][:1]
    if len(np.intersect1d(system.rows.kernel.columns_read(first), columns)):
        return "Start the variables where it is defined, or check the parameters that it reads"
    return "No starting value changes that, so check the data and the parameters that it reads"


def _remedy(system: System, start: Floats, judged: Rows, row: int, columns: Indices) -> str:
    point, starts, ends = judged.point, system.levels(start), system.levels(judged.point)
    read = np.intersect1d(system.rows.kernel.columns_read(np.array([row])), columns)
    if not len(read):
        return "It holds no unknown, so check the data and the parameters that it reads"
    pairs = system.pairs
    for side in pairs.rows[(pairs.rows == row).any(axis=1)].ravel():
        if side >= 0 and np.isfinite(limit := pairs.limits[side]) and not pairs.is_bare[side]:
            name = system.leaves[system.rows.kernel.columns_read(np.array([side]))[0]].name
            return (
                f"A bound of {name} keeps it from the pair's limit of {limit:g}. Remove that "
                "bound, or make it the pair's limit"
            )
    weights = np.zeros(len(judged.at.values))
    weights[row] = 1
    with np.errstate(all="ignore"):
        effects = np.nan_to_num(np.abs(weights @ judged.at.blocked_jacobian) * system.scale(point))
    read = read[np.argsort(-effects[read], kind="stable")]
    # A bound on any unknown may be the cause, but those of that equation come first.
    ranked = np.append(read, np.setdiff1d(columns, read))

    def started(chosen: Indices) -> str:
        return listing(
            (f"{system.leaves[c].name} from {starts[c]:.4g}" for c in chosen), MOST_NAMED
        )

    with np.errstate(all="ignore"):
        has_vanished = system.in_logs & (ends < starts / RUNAWAY)
        has_grown = np.abs(ends) > RUNAWAY * np.where(starts == 0, 1, np.abs(starts))
    if len(held := ranked[((point <= system.lower) | (point >= system.upper))[ranked]]):
        return (
            f"{system.leaves[held[0]].name} is stopped by its bound of {ends[held[0]]:g}. If the "
            "equilibrium has a corner there, state it as a Complementarity. Otherwise widen the "
            f"bound, or start it elsewhere than at {starts[held[0]]:.4g}"
        )
    if len(vanished := read[has_vanished[read]]):
        return (
            f"The search drives {started(vanished[:1])} towards zero. If it can be zero or "
            "negative, do not declare it within PositiveReals. Otherwise these parameters may "
            "have no equilibrium"
        )
    if len(grown := read[has_grown[read]]):
        return (
            f"The search drives {started(grown[:1])} to {ends[grown[0]]:.3g}. If that is "
            "its true size, start it there. Otherwise these parameters may have no equilibrium"
        )
    remedy = (
        f"The search moved {started(read)}. Check that the constraint can hold at these "
        "parameters. If it can, start nearer, as from the solution at easier parameters"
    )
    may_be_positive = ~(system.in_logs | system.is_positive) & (starts > 0) & (system.upper > 0)
    may_be_positive[system.pairs.columns[system.pairs.is_bare]] = False
    families = (system.leaves[c].parent_component().name for c in read[may_be_positive[read]])
    if names := listing(dict.fromkeys(families), MOST_NAMED):
        remedy += f". If {names} must be positive, say so with within=PositiveReals"
    return remedy
