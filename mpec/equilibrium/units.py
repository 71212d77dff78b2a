"""The units of the unknowns: how large each is by nature, even where it happens to be near zero.

An unknown's *natural size* is that of the terms that determine it: how far it would move if each
equation were off by its own size. That tells a zero in ordinary units from a value in small ones,
and so whether a bound or an inequality binds.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats
from mpec.equilibrium.names import label
from mpec.equilibrium.optimisation import InLevels, objectives_of
from mpec.equilibrium.residuals import RESIDUAL_TOLERANCE, Rows, at_zero
from mpec.equilibrium.system import System, filled
from mpec.errors import ModelError
from mpec.solvers.iterative import solver_for
from mpec.solvers.linear import ORDINARY, SingularMatrix

# A limit binds if the slack is at most this share of the size of its variable or constraint.
BINDING_SLACK = 1e-6
# The share of its natural size against which a variable near zero is measured.
NEAR_ZERO = 1e-2


def natural_sizes(system: System, point: Floats, way: Floats | None = None) -> Floats:
    """The natural size of each column, or zero. The parameters count as moving by `way` too."""
    system = system.piece_at(point)
    equations, unknowns = system.equations, system.unknowns
    sizes = np.zeros(len(point))
    if len(equations) != len(unknowns):
        return sizes
    rows = Rows.imposed(system, point, RESIDUAL_TOLERANCE)
    suspects = np.isin(np.arange(len(point)), unknowns) & (np.abs(point) <= RESIDUAL_TOLERANCE)
    if (zeros := at_zero(suspects, rows)).any():
        rows = rows.zeroed(zeros)
    totals = rows.sizes + np.abs(rows.at.values)
    if way is not None:
        totals += rows.sizes_for(filled(sizes, system.parameters, np.abs(way)))
    for row in equations[(totals < rows.wide_sizes / ORDINARY)[equations]]:
        totals[row] = max(totals[row], rows.terms(row))
    with suppress(SingularMatrix):
        solver = solver_for(jacobian := rows.at.blocked_jacobian.rows(equations).columns(unknowns))
        errors = np.random.default_rng(0).normal(size=(3, len(equations))) * totals[equations]
        moves = np.array([solver.solve(each) for each in errors])
        # A move that refinement would change is the solve's own error, on an unknown that is zero.
        corrections = [solver.solve(each) for each in errors - (jacobian @ moves.T).T]
        largest = np.abs(moves).max(axis=0)
        sizes[unknowns] = np.where(np.abs(corrections).max(axis=0) < largest / ORDINARY, largest, 0)
    return np.nan_to_num(sizes, nan=0, posinf=0)


def least_sizes(system: System, point: Floats, way: Floats | None = None) -> Floats:
    """What `System.scale` takes to be 1: less for an unknown that is in small units."""
    ones, unknowns = np.ones(len(point)), system.unknowns
    if not (~system.in_logs & (np.abs(point) < 1 / ORDINARY))[unknowns].any():
        return ones
    rows = Rows.imposed(system := system.piece_at(point), point, RESIDUAL_TOLERANCE)
    if not (rows.sizes < rows.wide_sizes / ORDINARY)[system.equations].any():
        return ones
    sizes = natural_sizes(system, point, way)
    return np.where(~system.in_logs & (sizes > 0) & (sizes < 1 / ORDINARY), sizes, ones)


def scale_above(system: System, point: Floats, least: Floats | None = None) -> Floats:
    """What counts as a change of 100% in each coordinate, in any units."""
    least = least_sizes(system, point) if least is None else least
    return np.where(system.in_logs, 1.0, np.maximum(np.abs(point), least))


def variable_sizes(system: System, point: Floats) -> Floats:
    """The natural size of each variable's level, in a model of any kind; zero for a parameter."""
    variables = np.setdiff1d(np.arange(len(point)), system.parameters)
    if not _is_determined(system):
        goals = objectives_of(system.model)
        expression, sign = (goals[0].expr, float(goals[0].sense)) if len(goals) == 1 else (0, 1)
        with suppress(ModelError):  # The objective is not smooth.
            levels = np.nan_to_num(system.levels(point)[variables])
            sizes = InLevels(system, expression, sign, variables).sizes(levels).variables
            return filled(np.zeros(len(point)), variables, sizes)
    sizes = natural_sizes(system, point)
    # An unknown that only zeros determine has no size of its own.
    return filled(sizes, variables, np.where(sizes > 0, sizes, 1)[variables])


def variable_scale(system: System, point: Floats) -> Floats:
    """The `scale_above` for a model of any kind, and for parameters in small units too."""
    least = least_sizes(system, point) if _is_determined(system) else variable_sizes(system, point)
    own = np.abs(point[system.parameters])
    least[system.parameters] = np.where(own > 0, np.minimum(ORDINARY * own, 1), 1)
    return scale_above(system, point, least)


def binding_limits(system: System, point: Floats) -> list[str]:
    """A sentence for each bound or inequality that holds with equality at `point`."""
    used = np.append(system.parameters, system.unknowns)
    rows = Rows.imposed(system, point, BINDING_SLACK)
    lowered, slacks = system.rows, np.abs(rows.at.values)
    is_limit = lowered.kernel.rows_reading() & (lowered.lower < lowered.upper)
    is_limit[system.pairs.side_rows] = False
    room = np.minimum(np.abs(point - system.lower), np.abs(system.upper - point))

    # The natural sizes take a factorisation, so first see whether any limit is near at all.
    generous = np.where(system.in_logs, 1, np.nanmax(np.abs(point), initial=1))
    near = np.flatnonzero(is_limit)
    if len(near):
        near = near[(slacks <= BINDING_SLACK * rows.sizes_for(generous))[near]]
    sizes = np.where(system.in_logs, 1, np.abs(point))
    if len(near) or ((room <= BINDING_SLACK * generous) & ~system.in_logs)[system.unknowns].any():
        sizes = np.where(
            system.in_logs, 1, np.fmax(sizes, NEAR_ZERO * variable_sizes(system, point))
        )

    sentences = []
    for side, bounds in (("lower", system.lower), ("upper", system.upper)):
        for column in used[(np.abs(point - bounds) <= BINDING_SLACK * sizes)[used]]:
            name, bound = label(system.leaves[column]), system.levels(bounds)[column]
            sentences.append(f"{name} is at its {side} bound of {bound:g}.")
    allowed = BINDING_SLACK * rows.sizes_for(sizes) if len(near) else slacks
    for row in near[(slacks <= allowed)[near]]:
        sentences.append(f"The constraint '{lowered.sources[row].name}' binds.")
    return sentences


def degenerate_rows(piece: System, point: Floats) -> Flags:
    """The sides that are zero at `point` although they are not active on the piece."""
    flags, pairs = np.zeros(len(piece.rows.sources), bool), piece.pairs
    if not pairs:
        return flags
    rows, slack = Rows.imposed(piece, point, BINDING_SLACK), piece.slack_rows
    sizes = np.fmax(np.abs(point), NEAR_ZERO * variable_sizes(piece, point))
    # What is pinned does not move, so it adds nothing to the size of another side.
    sizes = filled(np.where(piece.in_logs, 1, sizes), piece.pinned[0], np.abs(piece.pinned[1]))
    flags[slack] = (np.abs(rows.at.values) <= BINDING_SLACK * rows.sizes_for(sizes))[slack]
    # Limits that coincide, as at a capacity of zero, make no kink.
    assert piece.active is not None
    return flags & np.isin(np.arange(len(flags)), pairs.alternatives(piece.active))


def pair_table(system: System, point: Floats) -> pd.DataFrame:
    """For each pair by name: the side that `binds`, and whether it is `degenerate`."""
    piece, pairs = system.piece_at(point), system.pairs
    if piece.active is None:
        return pd.DataFrame(columns=["binds", "degenerate"])
    is_degenerate = np.append(degenerate_rows(piece, point), False)[pairs.rows].any(axis=1)
    names = pd.Index([source.name for source in pairs.sources], name="pair")
    return pd.DataFrame(
        {"binds": pairs.side_names(piece.active), "degenerate": is_degenerate}, names
    )


def _is_determined(system: System) -> bool:
    return system.is_square and not objectives_of(system.model)
