"""Tests of hypotheses (J, Wald and likelihood ratio), and profile-likelihood intervals.

The *profile* of some parameters is the best objective that the others can reach while those are
held. Its rise above the estimate's objective is the *loss*.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy.linalg import block_diag, null_space, orth
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri

from mpec.arrays import Floats, Indices
from mpec.equilibrium import residuals
from mpec.equilibrium.branch import follow
from mpec.equilibrium.names import select, spread
from mpec.equilibrium.solution import Status
from mpec.equilibrium.system import filled
from mpec.errors import InputError, listing
from mpec.estimation.checkpoints import quietly
from mpec.estimation.iterate import ACTIVE_MARGIN, Problem
from mpec.estimation.local_optimum import ZERO_SHARE, LocalOptimum, Names
from mpec.estimation.search import Search
from mpec.estimation.standard_errors import checked_level
from mpec.estimation.variance import needing_variance, pseudo_inverse
from mpec.solvers.spectral import matrix_root, residuals_for

log = logging.getLogger(__name__)

# A restricted fit that is better by this much shows that the estimate is not the best.
LEAST_LOSS = -1e-3
MOST_HALVINGS = 4  # Held values that a search cannot reach at once are approached by halves.
MOST_DOUBLINGS = 8  # Of the distance to an interval's end, from that of the delta method.
END_TOLERANCE = 1e-4  # Of that distance, which is far within its sampling error.


@dataclass(frozen=True)
class Test:
    """The result of a test.

    Attributes:
        name: Which test it is.
        statistic, degrees_of_freedom: Under the hypothesis it is chi-square in large samples.
    """

    __test__ = False  # For pytest, should a user import it into a test.

    name: str
    statistic: float
    degrees_of_freedom: float

    @property
    def p_value(self) -> float:
        """The chance of a larger statistic, were the hypothesis true."""
        return float(chdtrc(self.degrees_of_freedom, self.statistic))

    def __str__(self) -> str:
        return (
            f"{self.name}: {self.statistic:.4g} on {self.degrees_of_freedom:.4g} degrees of "
            f"freedom, p = {self.p_value:.3g}"
        )


def j_test(local: LocalOptimum) -> Test:
    """Hansen's test: the part of the residuals that no parameter can explain, against its variance.

    With optimal weights this is the objective. Tables count only for what they say of parameters.
    """
    variance = local.variance
    if local.problem.objective.data.empty:
        raise InputError("The J test is of moments, and this estimate has only tables.")
    if local.targets.residuals:
        local.targets.residuals.require_invertible("J test")
    with needing_variance("J test"):
        blocks = [variance.of_residuals]
        for root, meat in zip(local.table_roots, variance.of_tables, strict=True):
            half = np.array([residuals_for(root, 2 * row) for row in matrix_root(meat)])
            blocks.append(half.T @ half if len(half) else np.zeros((len(root), len(root))))
    basis = _pooled(local, blocks)
    covariance = basis.T @ block_diag(*blocks) @ basis
    jacobian = basis.T @ local.jacobian @ local.null_basis
    errors = _residual_units(np.sqrt(np.diag(covariance).clip(min=0)), jacobian)
    jacobian = jacobian / errors[:, None]
    beyond = null_space((jacobian / np.linalg.norm(jacobian, axis=0)).T)
    values, vectors = np.linalg.eigh(beyond.T @ (covariance / np.outer(errors, errors)) @ beyond)
    if not (kept := values > 1e-9).any():
        raise InputError(
            "There can be no J test, as there are no more independent moments than parameters."
        )
    misses = local.residuals @ basis / errors @ beyond @ vectors[:, kept]
    return Test("J test", float(np.sum(misses**2 / values[kept])), int(kept.sum()))


def _pooled(local: LocalOptimum, blocks: list[Floats]) -> Floats:
    """A basis for the residuals, whose covariance has these `blocks`, with the tables as one.

    The tables have a residual for each parameter that moves them, but for one that does so only by
    rounding. Whether they agree with each other is no test of the moments.
    """
    count = len(blocks[0])
    errors = np.sqrt(np.concatenate([np.diag(each) for each in blocks]).clip(min=0))
    slopes = local.jacobian / np.where(errors > 0, errors, np.inf)[:, None]
    sizes, least = (np.linalg.norm(each, axis=0) for each in (slopes[count:], ZERO_SHARE * slopes))
    if len(blocks) <= 2 and not ((sizes > 0) & (sizes < least)).any():
        return np.eye(len(errors))
    real = local.jacobian[count:, sizes > least]
    tables = orth(real / np.linalg.norm(real, axis=0), ZERO_SHARE)
    return np.asarray(block_diag(np.eye(count), tables))


def _residual_units(errors: Floats, jacobian: Floats) -> Floats:
    """The residuals' standard errors. One that is known exactly gets a unit that suits its row."""
    varies = errors > 0
    sizes = np.linalg.norm(jacobian[varies] / errors[varies, None], axis=0)
    units = np.linalg.norm(jacobian[:, sizes > 0] / sizes[sizes > 0], axis=1)
    return np.where(varies, errors, np.where(units > 0, units, 1))


def wald_test(local: LocalOptimum, hypothesis: Any) -> Test:
    """Wald's test of values by name, or of Pyomo equalities."""
    with needing_variance("Wald test"):
        covariance = local.variance.sandwich
    if hasattr(hypothesis, "items"):
        places, values = _values(local, hypothesis)
        misses, jacobian = local.values[places] - values, np.diag(local.level_derivatives)[places]
    else:
        equalities = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
        if not equalities or not all(isinstance(each, EqualityExpression) for each in equalities):
            raise InputError(
                "A hypothesis is values by name, or Pyomo equalities such as [m.a == 2 * m.b]."
            )
        sides = {str(n): each.arg(0) - each.arg(1) for n, each in enumerate(equalities, 1)}
        series, jacobian, _ = local.linearised(sides)
        misses = series.to_numpy()
    root = matrix_root(jacobian @ covariance @ jacobian.T)
    scale = np.where(local.at_bound(), 0, local.estimate_scale())
    moving = np.linalg.norm(jacobian @ local.null_basis, axis=1)
    if len(root) < len(misses) or (moving <= 1e-9 * np.linalg.norm(jacobian * scale, axis=1)).any():
        raise InputError(
            "A restriction follows from the others, or does not vary with the data, as at a "
            "bound. Leave it out."
        )
    return Test("Wald test", float(np.sum(np.linalg.solve(root.T, misses) ** 2)), len(misses))


def held_at(local: LocalOptimum, hypothesis: Mapping[str, Any]) -> tuple[Indices, Floats]:
    """The places of the parameters that a hypothesis gives values to, and their coordinates."""
    system = local.system
    places, values = _values(local, hypothesis)
    columns = system.parameters[places]
    held = system.coordinates(filled(system.levels(local.point), columns, values))[columns]
    inside = np.isfinite(held) & (system.lower[columns] <= held) & (held <= system.upper[columns])
    if not inside.all():
        raise InputError(
            f"The hypothesis puts {listing(local.names[places[~inside]])} outside its bounds. "
            "Test a value that it can take."
        )
    return places, held


def places_of(local: LocalOptimum, names: Names) -> list[int]:
    """The place of each estimated parameter that `names` stand for."""
    asked = [names] if isinstance(names, str) else names
    chosen = dict.fromkeys(m for n in asked for m in select(n, local.names, "estimated parameter"))
    return local.names.get_indexer(list(chosen)).tolist()


def likelihood_ratio_test(local: LocalOptimum, hypothesis: Mapping[str, Any]) -> Test:
    """The test of values by name, by the loss when they are held."""
    places, held = held_at(local, hypothesis)
    with needing_variance("likelihood-ratio test"):
        scale, freedom = _chi_square_scale(local, places)
    try:
        with local.working():
            loss = _Profile(local, places).loss(held) / scale
    except Unattainable as cause:
        raise InputError(
            f"The model cannot be fitted under this hypothesis: {cause}. Try a Wald test."
        ) from None
    if loss < LEAST_LOSS:
        raise InputError(
            "The model fits better under this hypothesis than at the estimate, which is therefore "
            "only a local optimum. Estimate again from these values."
        )
    name = "Likelihood-ratio test" + ("" if local.variance.is_efficient else ", scaled")
    return Test(name, max(loss, 0.0), freedom)


def profile_intervals(local: LocalOptimum, names: Names, level: float) -> pd.DataFrame:
    """The values that a likelihood-ratio test accepts. An end not found is NaN, with a `note`."""
    critical, rows = float(chdtri(1, 1 - checked_level(level))), {}
    for place in places_of(local, names):
        log.info("Profiling %s", name := local.names[place])
        with needing_variance("profile intervals"), local.working():
            allowed = critical * _chi_square_scale(local, np.array([place]))[0]
            (lower, below), (upper, above) = (_end(local, place, s, allowed) for s in (-1, 1))
        rows[name] = local.values[place], lower, upper, f"{below} {above}".strip()
    columns = ["estimate", "lower", "upper", "note"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("name")


def _end(local: LocalOptimum, place: int, sign: int, allowed: float) -> tuple[float, str]:
    """Where the loss of fit on one side comes to `allowed`."""
    system, profile = local.system, _Profile(local, np.array([place]))
    column, side = system.parameters[place], "Below" if sign < 0 else "Above"
    centre, bound = local.point[column], (system.lower if sign < 0 else system.upper)[column]
    variance = local.variance.bread[place, place] or 1 / np.sum(local.jacobian[:, place] ** 2)
    room, first = abs(bound - centre), float(np.sqrt(allowed * variance))
    known = {0.0: -1.0}

    def value(distance: float) -> float:
        coordinate = centre + sign * distance
        return float(np.exp(coordinate) if system.in_logs[column] else coordinate)

    def excess(distance: float) -> float:
        """In square roots, in which it is nearly linear."""
        if distance not in known:
            loss = profile.loss(np.array([centre + sign * distance])) / allowed
            if loss < LEAST_LOSS:
                raise Unattainable(
                    f"the fit is better at {value(distance):.4g} than at the estimate"
                )
            known[distance] = float(np.sqrt(max(loss, 0)) - 1)
        return known[distance]

    # The first trial is cautious, but near enough for the doublings to pass the expected end.
    far = min(first, system.scale(local.point)[column])
    if not system.in_logs[column]:
        far = max(far, first / 8)
    near, limit, failure = 0.0, np.inf, ""
    for _ in range(MOST_DOUBLINGS):
        try:
            if excess(far := min(far, room)) >= 0:
                return value(brentq(excess, near, far, xtol=END_TOLERANCE * far)), ""
        except Unattainable as cause:
            limit, failure, far = far, str(cause), (near + far) / 2
            continue
        if far == room:
            return value(room), f"{side}, the interval ends at the bound."
        near, far = far, min(2 * far, (far + limit) / 2)
    why = f"beyond that, {failure}" if failure else "the data may set no limit"
    return np.nan, f"{side}, no value as far as {value(near):.4g} is rejected; {why}."


def _chi_square_scale(local: LocalOptimum, places: Indices) -> tuple[float, float]:
    """c and k such that the loss of fit from holding these parameters is about c χ²(k).

    Unless the weights are optimal and no table is robust, it is a weighted sum of chi-squares.
    Matching its mean and variance (Satterthwaite) is exact for one parameter.
    """
    variance, block = local.variance, np.ix_(places, places)
    sandwich = variance.sandwich
    if variance.is_efficient:
        return 1.0, len(places)
    if (pinned := local.at_bound()[places]).any():
        raise InputError(
            f"{listing(local.names[places[pinned]])} is at a bound, where a loss of fit has no "
            "known scale unless the weights are optimal and no table is robust. Widen the bound."
        )
    ratio = pseudo_inverse(variance.bread[block]) @ sandwich[block]
    total, squares = float(np.trace(ratio)), float(np.sum(ratio * ratio.T))
    if not total > 0:
        raise InputError(f"{listing(local.names[places])} does not vary with the data.")
    return squares / total, total**2 / squares


def _values(local: LocalOptimum, hypothesis: Mapping[str, Any]) -> tuple[Indices, Floats]:
    values = spread(hypothesis, local.names, "estimated parameter")
    if not values or not all(isinstance(v, Real) and isfinite(v) for v in values.values()):
        raise InputError("A hypothesis gives a finite number for at least one parameter, by name.")
    return local.names.get_indexer(list(values)), np.array(list(values.values()), float)


class Unattainable(Exception):
    """No fit can be trusted at these values. The message says why."""


class _Profile:
    """The profile of the parameters at `places`. Each search sets out from the last."""

    def __init__(self, local: LocalOptimum, places: Indices) -> None:
        self._system, self._places, self._point = local.problem.system, places, local.point
        held = self._system.holding(list(local.names[places]))
        self._problem = replace(local.problem.changed(system=held), rate_plane=None)
        self._best = _criterion(local.problem, local.point)
        # To first order, how the others move with the held parameters.
        bread = local.variance.expected_bread
        self._response = bread[:, places] @ pseudo_inverse(bread[np.ix_(places, places)])

    def loss(self, coordinates: Floats, halvings: int = MOST_HALVINGS) -> float:
        """The rise in minus twice the log-likelihood, or in the moments' objective."""
        system = self._system
        present = self._point[system.parameters]
        goal = present + self._response @ (coordinates - present[self._places])
        goal = goal.clip(system.lower[system.parameters], system.upper[system.parameters])
        try:
            return self._search_from(filled(goal, self._places, coordinates)) - self._best
        except Unattainable:
            if not halvings:
                raise
        self.loss((present[self._places] + coordinates) / 2, halvings - 1)
        return self.loss(coordinates, halvings - 1)

    def _search_from(self, parameters: Floats) -> float:
        root = follow(self._system, self._point, parameters)
        if root.failure:
            raise Unattainable(root.failure)
        search = Search(self._problem, root.point)
        with quietly():
            search.refine()
            search.estimate_stds()
        if (outcome := search.outcome()).status != Status.CONVERGED:
            raise Unattainable(outcome.message[0].lower() + outcome.message[1:].rstrip("."))
        table = residuals.imposed(search.system, search.point, ACTIVE_MARGIN)
        if not table["passed"].all():
            raise Unattainable(f"the constraint {residuals.describe(table.iloc[0])}")
        self._point = search.point
        return _criterion(search.problem, search.point)


def _criterion(problem: Problem, point: Floats) -> float:
    # The deviance keeps more digits than the log-likelihood, but lacks an estimated std's term.
    stds = (np.log(getattr(each, "std", 1.0)).sum() for each in problem.objective.likelihoods)
    return problem.objective.at(point).value + 2 * float(sum(stds))
