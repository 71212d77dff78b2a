"""Refuse to call a number an estimate when the targets do not determine it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import qr

from mpec.arrays import Floats, Indices
from mpec.equilibrium.system import System
from mpec.errors import InputError, listing
from mpec.estimation.iterate import Iterate
from mpec.estimation.objective import Fit
from mpec.solvers.linear import unit_for

# An elasticity below this is no effect, unless a long step proves that it has one.
NEGLIGIBLE = 1e-6
WEAK_ELASTICITY = 1e-3
# Below this it is rounding, whatever such a step shows.
ROUNDING = 1e-10
# The relative change in the fit that the step should make, and the share by which it may miss.
TRIAL, MISS = 1e-3, 0.2
MOST_NAMED = 6


@dataclass(frozen=True)
class Identification:
    """What the data can tell apart, near the estimate.

    Attributes:
        parameters: Those that are not identified, alone or together.
        combinations: A sentence for each change in them that leaves the fit as it is.
        weak: Likewise for changes with an elasticity below 1e-3.
        strengths: The singular values of the elasticities of the fit, the largest first. A
            parameter below 1 counts as 1 in them, unless only its units would make one negligible.
    """

    parameters: tuple[str, ...]
    combinations: tuple[str, ...]
    weak: tuple[str, ...]
    strengths: Floats = field(repr=False)

    @property
    def identified(self) -> bool:
        return not self.parameters


def require_enough_targets(fit: Fit) -> None:
    system = fit.system
    used = np.union1d(system.rows.kernel.columns_read(), fit.columns)
    if unused := [
        n for n, column in zip(system.free, system.parameters, strict=True) if column not in used
    ]:
        raise InputError(
            f"No equation or targeted moment uses the parameter {listing(unused)}, so it is not "
            "identified. Fix it, or target a moment that depends on it."
        )
    cells = sum(each.free_cells for each in fit.likelihoods)
    if len(system.free) > len(fit.root) + cells + len(_equalities(system)):
        tables = f" and {cells} free cell{'s' * (cells != 1)} of tables" if fit.tables else ""
        raise InputError(
            f"{len(system.free)} parameters ({listing(system.free, 14)}) are not identified by "
            f"{len(fit.root)} weighted moment{'s' * (len(fit.root) != 1)}{tables}. Fix some of "
            "the parameters, or target more moments."
        )


def identify(position: Iterate) -> Identification:
    system, scale = position.system, position.scale[position.system.parameters]
    elasticities = _elasticities(position)
    lengths, strengths, directions = _decomposed(elasticities)
    loose = strengths < NEGLIGIBLE
    for place in np.flatnonzero(loose & (strengths > ROUNDING)):
        if not _has_effect(position, directions[place] / lengths * scale):
            break
        loose[place] = False
    weak = ~loose & (strengths < WEAK_ELASTICITY)
    if not np.array_equal(stated := _elasticities(position, as_stated=True), elasticities):
        plain = _decomposed(stated)[1]
        strengths = plain if plain.min() >= NEGLIGIBLE and not loose.any() else strengths
    involved = np.linalg.norm(directions[loose], axis=0) > 1e-3

    def sentences(chosen: Floats, effect: str) -> tuple[str, ...]:
        return tuple(f"{_change(position, way / lengths)} {effect}" for way in _simplest(chosen))

    return Identification(
        parameters=tuple(name for name, flag in zip(system.free, involved, strict=True) if flag),
        combinations=sentences(directions[loose], "leaves the fit as it is"),
        weak=sentences(directions[weak], "hardly changes the fit"),
        strengths=strengths,
    )


def _decomposed(elasticities: Floats) -> tuple[Floats, Floats, Floats]:
    """The lengths that the columns are divided by, the singular values and their directions."""
    lengths = np.maximum(np.linalg.norm(elasticities, axis=0), 1)
    padding = np.zeros((max(len(lengths) - len(elasticities), 0), len(lengths)))
    scaled = np.vstack([elasticities / lengths, padding])
    _, strengths, directions = np.linalg.svd(scaled, full_matrices=False)
    return lengths, strengths, directions


def _elasticities(position: Iterate, as_stated: bool = False) -> Floats:
    """In the units that the fit shows, or else `as_stated` by the model."""
    system, fit = position.system, position.problem.fit
    scale = (system.scale(position.point) if as_stated else position.scale)[system.parameters]
    slopes, data = position.moment_slopes * scale, np.abs(fit.data.to_numpy())
    steepest, restricted = np.abs(slopes).max(axis=1), position.equality_slopes
    if as_stated:
        sizes = np.maximum(data, 1e-3 * steepest.clip(max=1))
        restricted = position.linear.at.slopes.rows(_equalities(system)) @ position.tangents
    else:
        sizes = np.where(data > 0, data, np.abs(position.fitted.moments.values))
        sizes = np.maximum(sizes, 1e-3 * np.minimum(steepest, unit_for(steepest)))
        # A target of zero has no size, and must not outweigh the others.
        sizes = np.where(data <= NEGLIGIBLE * steepest, np.maximum(sizes, steepest), sizes)
    sizes[sizes == 0] = 1
    # Only which combinations of moments have weight matters here, and not how much.
    weighted = np.linalg.qr((fit.root * sizes).T)[0].T
    if not as_stated and len(fit.root) == fit.is_weighted.sum() < len(sizes):
        weighted = np.eye(len(sizes))[fit.is_weighted]
    tables = [
        root * scale / np.sqrt(each.size)
        for root, each in zip(position.table_roots, fit.likelihoods, strict=True)
    ]
    return np.vstack([weighted @ (slopes / sizes[:, None]), restricted * scale, *tables])


def _has_effect(position: Iterate, way: Floats) -> bool:
    """Whether a long step spoils the fit as its slopes foretell, as for a year and its square.

    It does not if they are rounding, if the valley bends, or if the fit has stopped responding.
    """
    if not (slope := np.linalg.norm(position.gap_slopes @ way)) > 0:
        return False
    change = TRIAL * np.sqrt(position.size)
    ends = [position.response.after(side * change / slope * way) for side in (1, -1)]
    rise = sum(end.objective if end else np.inf for end in ends) / 2 - position.fitted.objective
    return bool(abs(rise - change**2) < MISS * change**2)


def _simplest(directions: Floats) -> Floats:
    """The same span, in rows that each have a parameter to themselves."""
    if not len(directions):
        return directions
    own = qr(directions, mode="r", pivoting=True)[1][: len(directions)]
    return np.linalg.solve(directions[:, np.sort(own)], directions).astype(float)


def _change(position: Iterate, way: Floats) -> str:
    """A move of the parameters, given relative to their sizes, in words."""
    system = position.system
    way = way / np.abs(way).max()
    moving = np.flatnonzero(np.abs(way) > 1e-3)
    if len(moving) == 1:
        return f"a change in {system.free[moving[0]]} alone"
    scale, in_logs = (x[system.parameters] for x in (position.scale, system.in_logs))
    named = np.sort(moving[np.argsort(-np.abs(way[moving]), kind="stable")[:MOST_NAMED]])
    way *= np.sign(way[named[0]])
    moves = [
        f"{system.free[k]} by "
        + (f"{way[k]:+.3g}%" if in_logs[k] else f"{way[k] * scale[k] / 100:+.3g}")
        for k in named
    ]
    others = f", with {len(moving) - len(named)} others," if len(moving) > len(named) else ""
    return f"moving {', '.join(moves[:-1])} and {moves[-1]}{others}"


def _equalities(system: System) -> Indices:
    rows = system.restrictions
    has_parameter = system.rows.kernel.rows_reading()[rows]
    return rows[(system.rows.lower == system.rows.upper)[rows] & has_parameter]
