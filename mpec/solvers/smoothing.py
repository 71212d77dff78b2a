"""A smoothed Newton method for square complementarity problems.

The conditions a ≥ 0, b ≥ 0 and ab = 0 have a kink. The smoothed Fischer-Burmeister function

    φ(a, b) = a + b − √(a² + b² + 2μ)

has none, and is zero just where a > 0, b > 0 and ab = μ. Newton's method follows its roots as μ
falls. The Jacobian stays regular where that of a guess at the active set would not, as when the
routes that are guessed to be in use form a cycle. With both limits, l ≤ x ≤ u against f, the
equation is φ(x − l, −φ(u − x, −f)) = 0.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from mpec.algebra.blocked import Blocked, blocked
from mpec.arrays import Floats, Indices
from mpec.solvers.continuation import find_root
from mpec.solvers.iterative import solver_for
from mpec.solvers.linear import LEAST_ORDER, SchurComplement, Solver, or_one
from mpec.solvers.newton import Equations, newton
from mpec.solvers.tearing import Round

LEAST_SMOOTHING = 1e-20  # Both sides of a degenerate pair are then 1e-10 of their size.
# The factor on μ from one stage to the next: at first, at the boldest, and at which to give up.
FIRST_FALL, DEEPEST_FALL, SLIGHTEST_FALL = 0.1, 0.01, 0.9
STAGE_TOLERANCE, STAGE_JACOBIANS = 1e-7, 15
MOST_STAGES = 80
LEAST_PIVOT = 1e-4  # Eliminating by a smaller derivative of φ would cost too many digits.


def smoothing_path(
    equations: Equations, sides: Indices, start: Floats, smoothing: float
) -> Iterator[tuple[Floats, Floats]]:
    """The roots as μ falls from `smoothing`, each with the values of the rows there.

    `sides` has the rows of the three sides of each pair, or −1. The other rows are equations.
    """
    point, fall = start, FIRST_FALL
    sizes = row_sizes(equations, point)
    # The products of the sides fall steadily, though their sizes are measured at each stage.
    products = _products(sides, sizes)
    root = find_root(_smoothed(equations, sides, sizes, smoothing), point)
    if root.failure:
        return
    for _ in range(MOST_STAGES):
        if not root.failure:
            point, reached, fall = root.point, smoothing, max(fall**1.5, DEEPEST_FALL)
            yield point, equations.residual(point)
            sizes = row_sizes(equations, point)
        elif (fall := np.sqrt(fall)) > SLIGHTEST_FALL:
            return
        if (smoothing := reached * fall) < LEAST_SMOOTHING:
            return
        stage = _smoothed(equations, sides, sizes, smoothing * products / _products(sides, sizes))
        root = newton(stage, point, tolerance=STAGE_TOLERANCE, most_jacobians=STAGE_JACOBIANS)


def unknown_sizes(jacobian: csr_array, values: Floats, own: Floats) -> Floats:
    """The least change in each unknown that equals the terms of a row that it shares with others.

    A flow that starts at zero so gets the size of its market.
    """
    entries = abs(jacobian).tocoo()
    with np.errstate(all="ignore"):
        terms = np.nan_to_num(entries.data * own[entries.col], nan=0, posinf=0)
        totals = np.abs(values) + np.bincount(entries.row, terms, len(values))
        # A row that only states the unknown itself has no other terms.
        is_alone = (np.bincount(entries.row, minlength=len(values)) == 1) & (
            totals == 2 * np.abs(values)
        )
        changes = np.where(is_alone[entries.row], 0, totals[entries.row] / entries.data)
    sizes = np.full(len(own), np.inf)
    np.fmin.at(sizes, entries.col, np.where(changes > 0, changes, np.inf))
    return np.where(np.isfinite(sizes), sizes, or_one(own))


def row_sizes(equations: Equations, point: Floats) -> Floats:
    """How far each row is from zero, and how far it moves as the unknowns do by their sizes."""
    jacobian, values = blocked(equations.jacobian(point)).tocsr(), equations.residual(point)
    own = np.where(equations.in_logs, 1, np.abs(point))
    sizes = np.where(equations.in_logs, 1, unknown_sizes(jacobian, values, own))
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(abs(jacobian) @ sizes, nan=0, posinf=0)
    return or_one(np.abs(values) + moves)


def _products(sides: Indices, sizes: Floats) -> Floats:
    return np.prod(_units(sides, sizes)[:, :2], axis=1)


def _units(sides: Indices, sizes: Floats) -> Floats:
    """Two limits share the size of the nearer, as the other may only stand for infinity."""
    units = np.append(sizes, np.inf)[sides]
    units[:, 0] = units[:, 2] = np.minimum(units[:, 0], units[:, 2])
    return np.where(np.isfinite(units), units, 1)


def _smoothed(
    equations: Equations, sides: Indices, sizes: Floats, smoothing: Floats | float
) -> Equations:
    """The plain rows, and then φ for each pair."""
    plain, is_stated = np.setdiff1d(np.arange(len(sizes)), sides), sides >= 0
    units, count = _units(sides, sizes), len(plain)
    rows = np.append(np.arange(count), count + np.nonzero(is_stated)[0])
    places = rows, np.append(plain, sides[is_stated])

    def of_pairs(values: Floats) -> tuple[Floats, Floats]:
        first, second, third = (np.append(values, np.inf)[sides] / units).T
        inner, by_third, by_second = _fischer_burmeister(third, -second, smoothing)
        outer, by_first, by_inner = _fischer_burmeister(first, -inner, smoothing)
        slopes = np.column_stack([by_first, by_inner * by_second, -by_inner * by_third])
        return outer, slopes / units

    def residual(point: Floats) -> Floats:
        values = equations.residual(point)
        if not np.isfinite(values).all():
            return np.full(count + len(sides), np.nan)
        return np.append(values[plain], of_pairs(values)[0])

    def jacobian(point: Floats) -> Blocked:
        slopes, stated = of_pairs(equations.residual(point))[1], blocked(equations.jacobian(point))
        pivots[:] = _pivots(stated, sides, slopes * units)
        weights = np.append(np.ones(count), slopes[is_stated])
        matrix = csr_array((weights, places), (count + len(sides), len(sizes)))
        return Blocked(matrix).times(stated)

    def factorise(matrix: Blocked | csr_array) -> Solver:
        pairs, columns = pivots
        if len(pairs) < LEAST_ORDER or not blocked(matrix).is_finite():
            return solver_for(matrix)
        return SchurComplement(blocked(matrix), [Round(count + pairs, columns)])

    pivots: list[Indices] = []
    return replace(equations, residual=residual, jacobian=jacobian, factorise=factorise)


def _pivots(jacobian: Blocked, sides: Indices, slopes: Floats) -> tuple[Indices, Indices]:
    """Pairs that give an unknown of their own in terms of the others, and those unknowns.

    With the J² flows of J markets eliminated, J prices are left. Sparse factors would fill in.
    """
    matrix = jacobian.sparse
    pairs, places = np.nonzero((sides >= 0) & (np.abs(slopes) > LEAST_PIVOT))
    rows = sides[pairs, places]
    is_single = np.diff(matrix.indptr)[rows] == 1
    pairs, first = np.unique(pairs[is_single], return_index=True)
    columns = matrix.indices[matrix.indptr[rows[is_single][first]]]
    if jacobian.rows(sides[sides >= 0]).blocks or not len(pairs):
        return pairs[:0], columns[:0]
    owners, places = np.nonzero(sides[pairs] >= 0)
    joined = csr_array(
        (np.ones(len(owners)), (owners, sides[pairs[owners], places])),
        (len(pairs), matrix.shape[0]),
    )
    is_alone = np.bincount((joined @ abs(matrix)).indices, minlength=matrix.shape[1])[columns] == 1
    return pairs[is_alone], columns[is_alone]


def _fischer_burmeister(
    a: Floats, b: Floats, smoothing: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """φ and its two derivatives. Where one argument is absent, and so +∞, it is the other."""
    with np.errstate(all="ignore"):
        root = np.sqrt(a**2 + b**2 + 2 * smoothing)
        # Each has a second form, in which nothing cancels.
        value = np.where(a + b > 0, 2 * (a * b - smoothing) / (a + b + root), a + b - root)
        by_a, by_b = (
            np.where(x > 0, (y**2 + 2 * smoothing) / (root + x), root - x) / root
            for x, y in ((a, b), (b, a))
        )
    no_a, no_b = a == np.inf, b == np.inf
    is_whole = ~(no_a | no_b)
    value = np.where(is_whole, value, np.minimum(a, b))
    return value, np.where(is_whole, by_a, no_b), np.where(is_whole, by_b, no_a)
