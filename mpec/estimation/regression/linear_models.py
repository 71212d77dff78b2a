"""Least squares, two-stage least squares and PPML on arrays, with their sandwich covariance.

They solve by QR. The normal equations would square the condition of a year beside its square. Fixed
effects are *absorbed*: each column is replaced by its residual on their dummies.

In PPML, rows are *separated* if some combination z of the regressors and fixed effects is zero
wherever the outcome is positive, never negative, and positive in those rows. The likelihood then
rises for ever along −z, so there is no estimate until they are left out (Correia, Guimarães and
Zylkin, 2019).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.optimize import linprog
from scipy.special import kl_div

from mpec.arrays import Flags, Floats, Indices
from mpec.estimation.likelihoods import indicator
from mpec.estimation.regression.formula import CannotFit

# LSMR's relative tolerance. It is far below the next, so that its error never passes for data.
LSMR_TOLERANCE, MOST_LSMR_ITERATIONS = 1e-13, 10_000
# The share of a column's variation that must be its own.
LEAST_OWN_VARIATION = 1e-9
# What rounding may have changed in a number that was computed in double or in single precision.
DOUBLE_ROUNDING, SINGLE_ROUNDING = 4e-15, 1e-7
# A combination z is scaled so that its error is far below the first, and its entries near 1.
NEGLIGIBLE_ENTRY, POSITIVE_ENTRY = 1e-7, 1e-4
# PPML has converged after a step that moves no row's log mean by more than this.
PPML_TOLERANCE, MOST_PPML_ITERATIONS, MOST_HALVINGS = 1e-7, 200, 40


class FixedEffects:
    """Sets of fixed effects. `codes` has a column for each set, and may have none."""

    def __init__(self, codes: Indices) -> None:
        self.codes = np.empty(codes.shape, np.intp)
        for number, column in enumerate(codes.T):
            self.codes[:, number] = pd.factorize(column)[0]
        self.levels: Indices = self.codes.max(axis=0) + 1

    def __bool__(self) -> bool:
        return bool(len(self.levels))

    def demeaned(self, columns: Floats, weights: Floats) -> Floats:
        """The residuals of weighted least squares on the effects' dummies, in every row."""
        if not self:
            return columns
        # This is exact for one set. For more, it rids LSMR of offsets, which would cost it digits.
        for codes in (*self.codes.T, self.codes[:, 0]):
            totals = np.bincount(codes, weights)
            means = [(np.bincount(codes, weights * each) / totals)[codes] for each in columns.T]
            columns = columns - np.transpose(means).reshape(columns.shape)
        if len(self.levels) == 1 or not columns.size:
            return columns
        from pyfixest.core.demean import demean_within

        sizes = np.where(columns.any(axis=0), np.abs(columns).max(axis=0), 1)
        residuals, converged, _ = demean_within(
            columns / sizes,
            self.codes,
            weights / weights.mean(),
            LSMR_TOLERANCE,
            MOST_LSMR_ITERATIONS,
        )
        if not converged:
            raise CannotFit(
                "the fixed effects could not be taken out accurately",
                "Use fewer sets of effects, or weights that are less unequal",
            )
        return residuals * sizes

    def singletons(self) -> Flags:
        """The rows that are alone in a group, or are once the other such rows have gone."""
        alone = np.zeros(len(self.codes), bool)
        while True:
            before = alone.sum()
            for codes in self.codes.T:
                alone |= np.bincount(codes, ~alone)[codes] == 1
            if alone.sum() == before:
                return alone

    def count(self, clusters: Indices) -> int:
        """The parameters that they use up, as fixest counts them.

        Each set after the first repeats the constant. A set nested in a cluster counts for no more.
        """
        total = int(bool(self))
        for codes, levels in zip(self.codes.T, self.levels, strict=True):
            pairs = (len(np.unique(codes + levels * cluster)) for cluster in clusters.T)
            if levels not in pairs:
                total += levels - 1
        return int(total)


class Dependence(NamedTuple):
    """Which columns follow from the fixed effects and the columns before them.

    Attributes:
        kept: The columns that do not.
        absorbed: Those that follow from the fixed effects alone.
        residuals: The columns, less the fixed effects or a leading constant.
        combinations: A column for each that is not kept, with which `residuals` sum to zero.
        noise: For each such sum, the weighted norm below which it counts as zero.
    """

    kept: Flags
    absorbed: Flags
    residuals: Floats
    combinations: Floats
    noise: Floats


def dependence(columns: Floats, effects: FixedEffects, weights: Floats) -> Dependence:
    """Find the dependent columns, each by its own variation: units and offsets do not matter."""
    roots, count = np.sqrt(weights)[:, None], columns.shape[1]
    residuals = effects.demeaned(columns, weights)
    variation = np.linalg.norm(roots * (columns - weights @ columns / weights.sum()), axis=0)
    sizes, is_single = np.linalg.norm(roots * columns, axis=0), _is_single(columns)
    rounding = DOUBLE_ROUNDING * sizes
    if len(effects.levels) > 1:
        rounding += 100 * LSMR_TOLERANCE * variation
    # Row k has the error that each column may bring to a sum which should equal column k.
    errors = rounding + SINGLE_ROUNDING * np.outer(is_single, is_single * sizes)
    if not effects and (columns[:, 0] == 1).all():
        # The constant is taken out likewise, since a QR of many rows would leave a trace of it.
        constant = FixedEffects(np.zeros((len(columns), 1), np.intp))
        residuals = np.column_stack([columns[:, 0], constant.demeaned(columns[:, 1:], weights)])
    # The triangle has the columns' lengths and angles, in few rows.
    short = np.asarray(np.linalg.qr(roots * residuals, mode="r"))
    kept, combinations, noise = np.zeros(count, bool), np.eye(count), np.zeros(count)
    basis, triangle = np.zeros((len(short), count)), np.zeros((count, count))
    for number, column in enumerate(short.T):
        rank = int(kept.sum())
        along = basis.T @ column
        along += basis.T @ (column - basis @ along)  # Gram-Schmidt needs a second pass.
        own = column - basis @ along
        length = np.linalg.norm(own)
        if rank:
            combinations[kept, number] = -solve_triangular(triangle[:rank, :rank], along[:rank])
        noise[number] = LEAST_OWN_VARIATION * variation[number]
        noise[number] += errors[number] @ np.abs(combinations[:, number])
        if length > noise[number]:
            kept[number], basis[:, rank] = True, own / length
            triangle[:, rank], triangle[rank, rank] = along, length
    absorbed = ~kept & (
        np.linalg.norm(short, axis=0) <= LEAST_OWN_VARIATION * variation + np.diag(errors)
    )
    combinations[:, absorbed] = np.eye(count)[:, absorbed]
    absorbed &= bool(effects)
    return Dependence(kept, absorbed, residuals, combinations[:, ~kept], noise[~kept])


def _is_single(columns: Floats) -> Flags:
    """Stata keeps fractions in single precision, so a sum of two there is inexact in digit 8."""
    with np.errstate(over="ignore"):
        fits_single = (columns.astype(np.float32) == columns).all(axis=0)
    # Whole numbers, halves and quarters fit as well, and are exact.
    return fits_single & (columns * 4 % 1 != 0).any(axis=0)


def in_empty_groups(outcome: Floats, effects: FixedEffects) -> Flags:
    """The rows of each fixed effect whose outcomes are all zero."""
    empty = np.zeros(len(outcome), bool)
    for codes in effects.codes.T:
        empty |= np.bincount(codes, outcome)[codes] == 0
    return empty


def separated(outcome: Floats, regressors: Floats, effects: FixedEffects) -> Flags:
    """Some separated rows, if there are any. No group of an effect may be empty."""
    found, positive = np.zeros(len(outcome), bool), outcome > 0
    if positive.all():
        return found
    candidates = [_of_regressors(regressors, effects, positive), _of_effects(effects, positive)]
    basis = _basis(np.hstack(candidates))
    lengths = np.linalg.norm(basis, axis=1)
    if not (moved := lengths > NEGLIGIBLE_ENTRY).any():
        return found
    rows = basis[moved] / lengths[moved, None]
    # Maximise the sum of z, with each entry between 0 and 1.
    limits = np.repeat([1, NEGLIGIBLE_ENTRY / 100], len(rows))
    best = linprog(-rows.sum(axis=0), np.vstack([rows, -rows]), limits, bounds=(None, None))
    if not best.success:
        raise CannotFit(
            "the search for zeros that the regressors predict exactly failed",
            "Leave out the dummies that are nearly always zero",
        )
    found[np.flatnonzero(~positive)[moved]] = rows @ best.x > POSITIVE_ENTRY
    return found


def _of_regressors(regressors: Floats, effects: FixedEffects, positive: Flags) -> Floats:
    """The combinations with a regressor that vanish in the positive rows, in the other rows."""
    found = dependence(regressors, effects, positive.astype(float))
    values = found.residuals[~positive] @ found.combinations
    sizes = np.abs(values).max(axis=0)
    values[np.abs(values) <= found.noise] = 0
    return values / np.where(sizes > 0, sizes, 1)


def _of_effects(effects: FixedEffects, positive: Flags) -> Floats:
    """Likewise, of fixed effects alone: what the positive rows cannot predict of random effects."""
    found = np.zeros((int((~positive).sum()), 0))
    random = np.random.default_rng(0)
    while len(effects.levels) > 1 and _basis(found).shape[1] == found.shape[1]:
        count = max(found.shape[1], 1)
        drawn = np.zeros((len(positive), count))
        for codes, levels in zip(effects.codes.T, effects.levels, strict=True):
            drawn += random.normal(size=(levels, count))[codes]
        found = np.hstack([found, effects.demeaned(drawn, positive.astype(float))[~positive]])
    return found


def _basis(columns: Floats) -> Floats:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 100 * NEGLIGIBLE_ENTRY]


class LinearFit(NamedTuple):
    """The coefficients and residuals of a fit.

    `influence` is each row's score times the inverse Hessian: its part in the coefficients' error.
    """

    coefficients: Floats
    residuals: Floats
    influence: Floats


def least_squares(
    outcome: Floats, regressors: Floats, weights: Floats, predicted: Floats | None = None
) -> LinearFit:
    """Fit columns without their fixed effects. `predicted` are the regressors' first stages."""
    response = _response(regressors if predicted is None else predicted, weights)
    coefficients = outcome @ response
    residuals = outcome - regressors @ coefficients
    return LinearFit(coefficients, residuals, response * residuals[:, None])


def poisson(
    outcome: Floats, regressors: Floats, effects: FixedEffects, weights: Floats
) -> LinearFit:
    """Fit PPML by iteratively reweighted least squares. No row may be separated."""

    def projected(column: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the fitted values of a column."""
        both = effects.demeaned(np.column_stack([column, regressors]), weights * means)
        coefficients = both[:, 0] @ _response(both[:, 1:], weights * means)
        return coefficients, column - both[:, 0] + both[:, 1:] @ coefficients

    def deviance(logs: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(weights @ kl_div(outcome, np.exp(logs)))

    start = (outcome + np.average(outcome, weights=weights)) / 2
    coefficients, logs = projected(np.log(start), start)
    # A mean this small has no say in the fit, and dividing by it would cost digits.
    least, rounding = 1e-14 * outcome[outcome > 0].min(), 1e-12 * float(weights @ outcome)
    for _ in range(MOST_PPML_ITERATIONS):
        if not np.isfinite(before := deviance(logs)):
            break
        means = np.exp(logs)
        floored = np.maximum(means, np.maximum(least, 1e-8 * outcome))
        change, step = projected((outcome - means) / floored, floored)
        is_settled = np.abs(step[means > least]).max(initial=0) < PPML_TOLERANCE
        for _ in range(MOST_HALVINGS):
            if deviance(logs + step) <= before * (1 + 1e-12) + rounding:
                break
            change, step = change / 2, step / 2
        coefficients, logs = coefficients + change, logs + step
        if is_settled:
            means, floored = np.exp(logs), np.maximum(np.exp(logs), least)
            response = _response(effects.demeaned(regressors, weights * floored), weights * floored)
            residuals = outcome - means
            return LinearFit(coefficients, residuals, response * (residuals / floored)[:, None])
    raise CannotFit(
        "PPML does not converge",
        "Look for extreme values of a regressor, and for one that nearly predicts the zeros",
    )


def covariance(influence: Floats, clusters: Indices, parameters: int) -> Floats:
    """The sandwich: HC1, or CR1 with clusters; two ways after Cameron, Gelbach and Miller."""
    count = len(influence)
    if not clusters.size:
        return influence.T @ influence * count / (count - parameters)

    def by(codes: Indices) -> Floats:
        sums = indicator(pd.factorize(codes)[0]) @ influence
        return sums.T @ sums

    total = by(clusters[:, 0])
    if clusters.shape[1] == 2:
        first, second = clusters.T
        total += by(second) - by(first * (second.max() + 1) + second)
    fewest = fewest_clusters(clusters)
    return total * fewest / (fewest - 1) * (count - 1) / (count - parameters)


def fewest_clusters(clusters: Indices) -> int:
    """The number of clusters, or the smaller of two."""
    return min(len(np.unique(codes)) for codes in clusters.T)


def _response(regressors: Floats, weights: Floats) -> Floats:
    """W X (XᵀWX)⁻¹: how the coefficients move with each row's outcome."""
    roots = np.sqrt(weights)[:, None]
    orthogonal, triangle = np.linalg.qr(roots * regressors)
    return roots * solve_triangular(triangle, orthogonal.T).T
