"""Local identification: whether the data determine every combination of the parameters.

It is judged by the singular values of the fit's elasticities to the parameters, along the
equilibrium. For instruments, an elasticity is the share of the residual's move that they predict.
A number that the data do not determine is not called an estimate.
"""

from dataclasses import dataclass, field

import numpy as np
from pyomo.core.expr.visitor import sizeof_expression
from scipy.linalg import lapack, qr, solve_triangular

from mpec.algebra.evaluator import TermSizes
from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.estimation.iterate import Iterate, is_equality
from mpec.estimation.objective import Objective
from mpec.solvers.linear import unit_for

WEAK_ELASTICITY = 1e-3  # A parameter could double, and move the fit by a tenth of a percent.
NEGLIGIBLE_ELASTICITY = 1e-6  # Below this there is no effect, unless a long step shows one.
ROUNDING_ELASTICITY = 1e-10  # Below this it is rounding, whatever such a step shows.
# The relative change in the fit that the step should make, and the share by which it may miss.
TRIAL_CHANGE, TRIAL_MISS = 1e-3, 0.2
# A combination names so many parameters, and none whose share in it is smaller than this.
MOST_NAMED, LEAST_SHARE = 6, 1e-3
LONG_SUM_NODES = 60  # An expression this long is taken for a sum over observations.
SUSPECT_RATIO = 10  # A target this many times the model's moment may be in other units.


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
        """Whether every parameter is identified."""
        return not self.parameters


def require_enough_targets(objective: Objective) -> None:
    """Refuse a parameter that nothing uses, or more parameters than data: the order condition."""
    system, count = objective.system, len(objective.root)
    used = np.union1d(system.rows.kernel.columns_read(), objective.columns)
    if unused := [system.free[k] for k in np.flatnonzero(~np.isin(system.parameters, used))]:
        raise InputError(
            f"No equation or targeted moment uses the parameter {listing(unused)}, so it is not "
            "identified. Fix it, or target a moment that depends on it."
        )
    cells = sum(each.free_cells for each in objective.likelihoods)
    if len(system.free) > count + cells + is_equality(system).sum():
        data = f"{count} weighted {'moment' if count == 1 else 'moments'}"
        if objective.likelihoods:
            data += f" and {cells} free {'cell' if cells == 1 else 'cells'} of tables"
        notes = "".join(f" {note}" for x in objective.instrumented for note in x.source.notes)
        raise InputError(
            f"{len(system.free)} parameters ({listing(system.free, 14)}) are not identified by "
            f"{data}. Fix some of the parameters, or target more moments.{notes}"
        )


def identify(here: Iterate, least_sizes: Floats | float = 0.0) -> Identification:
    """The rank condition at an iterate, where no moment is smaller than its `least_sizes`."""
    elasticities = _elasticities(here, least_sizes)
    lengths, strengths, directions = _decomposed(elasticities)
    loose = strengths < NEGLIGIBLE_ELASTICITY
    for place in np.flatnonzero(loose & (strengths > ROUNDING_ELASTICITY)):
        if not _has_effect(here, directions[place] / lengths * here.parameter_scale):
            break
        loose[place] = False
    # For instruments, the first-stage F says what is weak, and does so in any units.
    weak = ~loose & (strengths < WEAK_ELASTICITY) & (not here.problem.objective.instrumented)
    if not np.array_equal(stated := _elasticities(here, least_sizes, as_stated=True), elasticities):
        plain = _decomposed(stated)[1]
        strengths = plain if plain.min() >= NEGLIGIBLE_ELASTICITY and not loose.any() else strengths
    involved = np.linalg.norm(directions[loose], axis=0) > LEAST_SHARE

    def sentences(chosen: Floats, effect: str) -> tuple[str, ...]:
        return tuple(f"{_in_words(here, row / lengths)} {effect}" for row in _echelon(chosen))

    return Identification(
        parameters=tuple(here.system.free[k] for k in np.flatnonzero(involved)),
        combinations=sentences(directions[loose], "leaves the fit as it is"),
        weak=sentences(directions[weak], "hardly changes the fit"),
        strengths=strengths,
    )


def cancelling_terms(here: Iterate) -> Floats:
    """The size of the terms of each moment that is a long sum with a target of zero; else zero.

    Such a moment is likely an orthogonality condition. Measured against its own slope, it would
    have a strength of 1 even if its instrument were useless.
    """
    system, data = here.system, here.problem.objective.data
    found = np.zeros(len(data))
    sizes = TermSizes(system.leaves, system.levels(here.point), system.selection.values.get)
    for row in np.flatnonzero((data == 0) & here.problem.objective.is_weighted):
        moment = system.model.moments.get(data.index[row])
        if moment is not None and sizeof_expression(moment) >= LONG_SUM_NODES:
            found[row] = sizes.of(moment)
    return found


def explain_unidentified(here: Iterate) -> str:
    """Why the best fit that a search found is not identified; empty if it is."""
    # Singular values that are plainly large enough need not be found.
    unit = (elasticities := _elasticities(here, 0.0)) / _column_lengths(elasticities)
    shifted = unit.T @ unit - (10 * NEGLIGIBLE_ELASTICITY) ** 2 * np.eye(unit.shape[1])
    is_plain = np.isfinite(shifted).all() and not lapack.dpotrf(shifted)[1]
    if is_plain or (found := identify(here)).identified:
        return ""
    cause = (
        f"The targets do not identify {listing(found.parameters)}: at the best fit found, "
        f"{'; '.join(found.combinations[:3])}. They may have run off to zero or infinity. "
        "Start elsewhere, fix or bound one, or add a moment."
    )
    if here.problem.objective.instrumented:
        cause += " If fixed effects absorb what it multiplies, as they do a constant, fix it."
    # A target in other units, such as a percentage, drives parameters to their ends.
    table = here.problem.objective.moment_table(here.point)[here.problem.objective.is_weighted]
    if len(far := table[table["data"].abs() > SUSPECT_RATIO * table["model"].abs()]):
        name, data, model = next(far.itertuples())
        cause += f" Check the units of '{name}' too: it is {data:.4g}, and the model's {model:.4g}."
    return cause


def _column_lengths(elasticities: Floats) -> Floats:
    return np.maximum(np.linalg.norm(elasticities, axis=0), 1)


def _decomposed(elasticities: Floats) -> tuple[Floats, Floats, Floats]:
    """The lengths that the columns are divided by, the singular values and their directions."""
    lengths = _column_lengths(elasticities)
    padding = np.zeros((max(len(lengths) - len(elasticities), 0), len(lengths)))
    scaled = np.vstack([elasticities / lengths, padding])
    _, strengths, directions = np.linalg.svd(scaled, full_matrices=False)
    return lengths, strengths, directions


def _elasticities(here: Iterate, least_sizes: Floats | float, as_stated: bool = False) -> Floats:
    """In the units that the fit shows, or else `as_stated` by the model."""
    system, objective = here.system, here.problem.objective
    scale = system.scale(here.point)[system.parameters] if as_stated else here.parameter_scale
    jacobian, data = here.moment_jacobian * scale, np.abs(objective.data.to_numpy())
    steepest, restricted = np.abs(jacobian).max(axis=1), here.equality_jacobian
    if as_stated:
        sizes = np.maximum(data, 1e-3 * steepest.clip(max=1))
        equalities = system.restrictions[is_equality(system)]
        restricted = here.linear.at.blocked_jacobian.rows(equalities) @ here.tangents
    else:
        sizes = np.where(data > 0, data, np.abs(here.moments))
        sizes = np.maximum(sizes, 1e-3 * np.minimum(steepest, unit_for(steepest)))
        # A target of zero has no size, and must not outweigh the others.
        is_zero = data <= NEGLIGIBLE_ELASTICITY * steepest
        sizes = np.where(is_zero, np.maximum(sizes, steepest), sizes)
    sizes = np.maximum(sizes, least_sizes)
    sizes[sizes == 0] = 1
    root, jacobian = objective.root * sizes, jacobian / sizes[:, None]
    for (source, _, rows), at in zip(
        objective.instrumented, here.fit.moments.residuals, strict=True
    ):
        # Against its own slope, the moment of a useless instrument would look as good as any.
        moves = at.times(here.tangents) * scale
        whole, left = (np.linalg.norm(x, axis=0) for x in (moves, source.within(moves)))
        is_seen = left > ROUNDING_ELASTICITY * whole  # The fixed effects absorb the others.
        steepest = whole[is_seen].max(initial=0)
        spread = source.spread * (steepest / np.sqrt(len(at.values)) or 1)
        root[:, rows] = objective.root[:, rows] @ spread
        jacobian[rows] = solve_triangular(
            spread, here.moment_jacobian[rows] * scale * is_seen, lower=True
        )
    # Only which combinations of moments have weight matters here, and not how much.
    if len(objective.root) == objective.is_weighted.sum():
        weighted = jacobian[objective.is_weighted]
    else:
        weighted = np.linalg.qr(root.T)[0].T @ jacobian
    pairs = zip(here.table_roots, objective.likelihoods, strict=True)
    tables = [root * scale / np.sqrt(each.size) for root, each in pairs]
    return np.vstack([weighted, restricted * scale, *tables])


def _has_effect(here: Iterate, direction: Floats) -> bool:
    """Whether a long step spoils the fit as the Jacobian predicts, as for a year and its square.

    It does not if that is rounding, if the valley curves, or if the fit has stopped responding.
    """
    if not (rate := np.linalg.norm(here.jacobian @ direction)) > 0:
        return False
    change = TRIAL_CHANGE * np.sqrt(here.size)
    ends = [here.fit_after(side * change / rate * direction) for side in (1, -1)]
    rise = sum(end.value if end else np.inf for end in ends) / 2 - here.objective
    return bool(abs(rise - change**2) < TRIAL_MISS * change**2)


def _echelon(directions: Floats) -> Floats:
    """The same span, in rows that each have a parameter to themselves."""
    if not len(directions):
        return directions
    own = qr(directions, mode="r", pivoting=True)[1][: len(directions)]
    return np.linalg.solve(directions[:, np.sort(own)], directions).astype(float)


def _in_words(here: Iterate, move: Floats) -> str:
    """A move of the parameters, given relative to their sizes."""
    names, scale = here.system.free, here.parameter_scale
    move = move / np.abs(move).max()
    moving = np.flatnonzero(np.abs(move) > LEAST_SHARE)
    if len(moving) == 1:
        return f"a change in {names[moving[0]]} alone"
    in_logs = here.system.in_logs[here.system.parameters]
    named = np.sort(moving[np.argsort(-np.abs(move[moving]), kind="stable")[:MOST_NAMED]])
    move *= np.sign(move[named[0]])
    moves = [
        f"{names[k]} by "
        + (f"{move[k]:+.3g}%" if in_logs[k] else f"{move[k] * scale[k] / 100:+.3g}")
        for k in named
    ]
    others = f", with {len(moving) - len(named)} others," if len(moving) > len(named) else ""
    return f"moving {', '.join(moves[:-1])} and {moves[-1]}{others}"
