"""The J, Wald and likelihood-ratio tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy.linalg import block_diag, null_space
from scipy.special import chdtrc

from mpec.arrays import Floats, Indices
from mpec.equilibrium.names import spread
from mpec.equilibrium.system import filled
from mpec.errors import InputError, listing
from mpec.inference.errors import at_bounds, needing_variance
from mpec.inference.local import Local
from mpec.inference.restricted import Restricted, Unattainable
from mpec.inference.variance import pseudo_inverse
from mpec.inference.zeros import parameter_scales
from mpec.solvers.linear import gaps_for, matrix_root

# A restricted fit that is better by this much shows that the estimate is not the best.
BETTER = 1e-3


@dataclass(frozen=True)
class Test:
    """Under the hypothesis, `statistic` is chi-square in large samples."""

    __test__ = False  # For pytest, should a user import it into a test.

    name: str
    statistic: float
    degrees_of_freedom: float

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees_of_freedom, self.statistic))

    def __str__(self) -> str:
        return (
            f"{self.name}: {self.statistic:.4g} on {self.degrees_of_freedom:.4g} degrees of "
            f"freedom, p = {self.p_value:.3g}"
        )


def j_test(local: Local) -> Test:
    """The part of the gaps that no parameter can explain, against its own covariance.

    With optimal weights this is the objective. Tables count only for what they say of parameters.
    """
    position, variance = local.position, local.variance
    if local.problem.fit.data.empty:
        raise InputError("The J test is of moments, and this estimate has only tables.")
    with needing_variance("J test"):
        blocks = [variance.of_gaps]
        for root, meat in zip(position.table_roots, variance.of_tables, strict=True):
            half = np.array([gaps_for(root, 2 * row) for row in matrix_root(meat)])
            blocks.append(half.T @ half)
    covariance = block_diag(*blocks)
    slopes = position.gap_slopes @ position.open_ways
    errors = _gap_units(np.sqrt(np.diag(covariance).clip(min=0)), slopes)
    slopes = slopes / errors[:, None]
    beyond = null_space((slopes / np.linalg.norm(slopes, axis=0)).T)
    values, vectors = np.linalg.eigh(beyond.T @ (covariance / np.outer(errors, errors)) @ beyond)
    if not (kept := values > 1e-9).any():
        raise InputError(
            "There can be no J test, as there are no more independent moments than parameters."
        )
    misses = position.gaps / errors @ beyond @ vectors[:, kept]
    return Test("J test", float(np.sum(misses**2 / values[kept])), int(kept.sum()))


def _gap_units(errors: Floats, slopes: Floats) -> Floats:
    """The gaps' standard errors. One that is known exactly gets a unit that suits its slopes."""
    varies = errors > 0
    sizes = np.linalg.norm(slopes[varies] / errors[varies, None], axis=0)
    units = np.linalg.norm(slopes[:, sizes > 0] / sizes[sizes > 0], axis=1)
    return np.where(varies, errors, np.where(units > 0, units, 1))


def wald_test(local: Local, hypothesis: Any) -> Test:
    with needing_variance("Wald test"):
        covariance = local.variance.sandwich
    if hasattr(hypothesis, "items"):
        places, values = _values(local, hypothesis)
        gaps, slopes = local.values[places] - values, np.diag(local.units)[places]
    else:
        equalities = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
        if not equalities or not all(isinstance(each, EqualityExpression) for each in equalities):
            raise InputError(
                "A hypothesis is values by name, or Pyomo equalities such as [m.a == 2 * m.b]."
            )
        sides = {str(n): each.arg(0) - each.arg(1) for n, each in enumerate(equalities, 1)}
        series, slopes = local.linearised(sides)
        gaps = series.to_numpy()
    root = matrix_root(slopes @ covariance @ slopes.T)
    scale = np.where(at_bounds(local), 0, parameter_scales(local))
    moving = np.linalg.norm(slopes @ local.position.open_ways, axis=1)
    if len(root) < len(gaps) or (moving <= 1e-9 * np.linalg.norm(slopes * scale, axis=1)).any():
        raise InputError(
            "A restriction follows from the others, or does not vary with the data, as at a "
            "bound. Leave it out."
        )
    return Test("Wald test", float(np.sum(np.linalg.solve(root.T, gaps) ** 2)), len(gaps))


def likelihood_ratio_test(local: Local, hypothesis: Mapping[str, Any]) -> Test:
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
    with needing_variance("likelihood-ratio test"):
        scale, freedom = chi_square_scale(local, places)
    try:
        with local.working():
            loss = Restricted(local, places).loss(held) / scale
    except Unattainable as cause:
        raise InputError(
            f"The model cannot be fitted under this hypothesis: {cause}. Try a Wald test."
        ) from None
    if loss < -BETTER:
        raise InputError(
            "The model fits better under this hypothesis than at the estimate, which is therefore "
            "only a local optimum. Estimate again from these values."
        )
    name = "Likelihood-ratio test" + ("" if local.variance.is_efficient else ", scaled")
    return Test(name, max(loss, 0.0), freedom)


def chi_square_scale(local: Local, places: Indices) -> tuple[float, float]:
    """c and k such that the loss of fit from holding these parameters is about c χ²(k).

    Unless the weights are optimal and no table is robust, it is a weighted sum of chi-squares.
    Matching its mean and variance (Satterthwaite) is exact for one parameter.
    """
    variance, block = local.variance, np.ix_(places, places)
    sandwich = variance.sandwich
    if variance.is_efficient:
        return 1.0, len(places)
    if (pinned := at_bounds(local)[places]).any():
        raise InputError(
            f"{listing(local.names[places[pinned]])} is at a bound, where a loss of fit has no "
            "known scale unless the weights are optimal and no table is robust. Widen the bound."
        )
    ratio = pseudo_inverse(variance.bread[block]) @ sandwich[block]
    total, squares = float(np.trace(ratio)), float(np.sum(ratio * ratio.T))
    if not total > 0:
        raise InputError(f"{listing(local.names[places])} does not vary with the data.")
    return squares / total, total**2 / squares


def _values(local: Local, hypothesis: Mapping[str, Any]) -> tuple[Indices, Floats]:
    values = spread(hypothesis, local.names, "estimated parameter")
    if not values or not all(isinstance(v, Real) and isfinite(v) for v in values.values()):
        raise InputError("A hypothesis gives a finite number for at least one parameter, by name.")
    return local.names.get_indexer(list(values)), np.array(list(values.values()), float)
