"""Take fixed effects out of columns, and find the columns that then add nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from mpec.arrays import Flags, Floats, Indices
from mpec.inference.formula import CannotFit

# LSMR's relative tolerance. It is far below COLLINEAR, so that its error never passes for data.
TOLERANCE, MOST_ITERATIONS = 1e-13, 10_000
# The share of a column's variation that must be its own.
COLLINEAR = 1e-9
# What rounding may have changed in a number that was computed in double or in single precision.
DOUBLE_ROUNDING, SINGLE_ROUNDING = 4e-15, 1e-7


class FixedEffects:
    """`codes` has a column for each set of effects, and may have none."""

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
            columns / sizes, self.codes, weights / weights.mean(), TOLERANCE, MOST_ITERATIONS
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
    """It judges each column by its own variation, so that units and offsets do not matter."""
    roots, count = np.sqrt(weights)[:, None], columns.shape[1]
    residuals = effects.demeaned(columns, weights)
    variation = np.linalg.norm(roots * (columns - weights @ columns / weights.sum()), axis=0)
    sizes, is_single = np.linalg.norm(roots * columns, axis=0), _is_single(columns)
    rounding = DOUBLE_ROUNDING * sizes + (len(effects.levels) > 1) * 100 * TOLERANCE * variation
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
        noise[number] = COLLINEAR * variation[number]
        noise[number] += errors[number] @ np.abs(combinations[:, number])
        if length > noise[number]:
            kept[number], basis[:, rank] = True, own / length
            triangle[:, rank], triangle[rank, rank] = along, length
    absorbed = ~kept & (np.linalg.norm(short, axis=0) <= COLLINEAR * variation + np.diag(errors))
    combinations[:, absorbed] = np.eye(count)[:, absorbed]
    absorbed &= bool(effects)
    return Dependence(kept, absorbed, residuals, combinations[:, ~kept], noise[~kept])


def _is_single(columns: Floats) -> Flags:
    """Stata keeps fractions in single precision, so a sum of two there is inexact in digit 8."""
    with np.errstate(over="ignore"):
        fits_single = (columns.astype(np.float32) == columns).all(axis=0)
    # Whole numbers, halves and quarters fit as well, and are exact.
    return fits_single & (columns * 4 % 1 != 0).any(axis=0)
