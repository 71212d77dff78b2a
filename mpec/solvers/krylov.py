"""Krylov methods, which know a matrix only by its products: GMRES and Arnoldi's method.

SciPy's GMRES takes one vector at a time, and so reads a dense block once for each. ARPACK seeks one
end of the spectrum at a time, and cannot stop once the answer to a question is plain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals

from mpec.arrays import Floats

Complex = NDArray[np.complex128]
Product = Callable[[Floats], Floats]

GMRES_ITERATIONS, GMRES_RESTARTS = 60, 3  # After these it has failed.
# Above this relative residual, GMRES's own reckoning of it is not spoilt by rounding.
RELIABLE_RESIDUAL = 1e-6
# Arnoldi's method takes this many steps between looks at its eigenvalues, and fails at the last.
FIRST_STEPS, MORE_STEPS, MOST_STEPS = 8, 2, 300
INVARIANT = 1e-12  # A product with so little that is new shows that no eigenvalue is left to find.
UNSEEN_SHARE = 1e-3  # The chance that a random vector has too little of a mode to show it.
OVERLOOKED = 1e-6  # The chance of missing an eigenvalue beyond a limit, were the matrix symmetric.


def gmres(product: Product, right: Floats, tolerance: float) -> Floats | None:
    """The x whose `product` is `right`, to a relative residual in each column; None if it fails."""
    found, residual = np.zeros_like(right), right
    with np.errstate(all="ignore"):
        allowed = tolerance * np.linalg.norm(right, axis=0)
        for _ in range(GMRES_RESTARTS):
            step, converged = _gmres_cycle(product, residual, allowed)
            found += step
            if not np.isfinite(found).all():
                return None
            if converged and tolerance > RELIABLE_RESIDUAL:
                return found
            residual = right - product(found)
            if (np.linalg.norm(residual, axis=0) <= allowed).all():
                return found
    return None


def _gmres_cycle(product: Product, right: Floats, allowed: Floats) -> tuple[Floats, bool]:
    """Each column has a Krylov space of its own, and all share each product."""
    (order, count), most = right.shape, GMRES_ITERATIONS
    bases, hessenbergs = np.empty((count, most + 1, order)), np.zeros((count, most + 1, most))
    sizes, steps = np.linalg.norm(right, axis=0), np.zeros(count, int)
    bases[:, 0] = (right / sizes).T
    # The residual is the first size over the length of a Hessenberg matrix's left null vector.
    nulls, unsolved = np.ones((count, most + 1)), np.flatnonzero(sizes > allowed)
    for step in range(1, most + 1):
        if not len(unsolved):
            break
        for k, image in zip(unsolved, product(bases[unsolved, step - 1].T).T, strict=True):
            bases[k, step], column = _orthonormalised(image, bases[k, :step])
            hessenbergs[k, : step + 1, step - 1] = column
            nulls[k, step] = -(nulls[k, :step] @ column[:-1]) / column[-1]
        steps[unsolved] = step
        left = sizes[unsolved] / np.linalg.norm(nulls[unsolved, : step + 1], axis=1)
        unsolved = unsolved[left > allowed[unsolved]]
    if np.isnan(nulls).any() or not np.isfinite(hessenbergs).all():
        return np.full_like(right, np.nan), False
    found = np.zeros((count, order))
    for k in np.flatnonzero(steps):
        first = sizes[k] * np.eye(steps[k] + 1)[0]
        weights = np.linalg.lstsq(hessenbergs[k, : steps[k] + 1, : steps[k]], first, rcond=0)[0]
        found[k] = weights @ bases[k, : steps[k]]
    return found.T, not len(unsolved)


def reversed_directions(product: Product, order: int) -> int | None:
    """How many eigenvalues of a matrix near the identity have a negative real part; None if unsure.

    GMRES solves for a random vector only if its polynomial has a root near every such eigenvalue.
    Those roots are the harmonic Ritz values.
    """
    most = min(order, GMRES_ITERATIONS)
    basis, hessenberg, null = np.empty((most + 1, order)), np.zeros((most + 1, most)), np.ones(1)
    start = np.random.default_rng(0).normal(size=order)
    basis[0] = start / np.linalg.norm(start)
    with np.errstate(all="ignore"):
        for step in range(1, most + 1):
            basis[step], column = _orthonormalised(product(basis[step - 1]), basis[:step])
            hessenberg[: step + 1, step - 1] = column
            if not np.isfinite(column).all():
                break
            null = np.append(null, -(null @ column[:-1]) / column[-1])
            if step == order or not np.linalg.norm(null) <= np.sqrt(order) / UNSEEN_SHARE:
                tall = hessenberg[: step + 1, :step]
                return int(np.sum(~(eigvals(tall.T @ tall, tall[:-1].T).real > 0)))
    return None


def _orthonormalised(vector: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The next row of a `basis`, and the `vector` in the longer one, by Gram-Schmidt done twice."""
    first = basis @ vector
    vector = vector - first @ basis
    second = basis @ vector
    vector -= second @ basis
    length = np.linalg.norm(vector)
    return vector / (length or 1), np.append(first + second, length)


class Ritz(NamedTuple):
    """Approximate eigenvalues by falling real part, with their residuals and their vectors."""

    values: Complex
    residuals: Floats
    weights: Complex
    basis: Floats

    def vector(self, number: int) -> Complex:
        return self.weights[:, number] @ self.basis

    def are_below(self, limit: float) -> bool:
        """Whether so many steps would have shown a real part above `limit`.

        The chance that they have not is Kuczyński and Woźniakowski's (1992) bound.
        """
        if (gap := limit - (self.values.real + self.residuals).max()) <= 0:
            return False
        (steps, order), width = self.basis.shape, np.abs(limit - self.values).max()
        chance = 1.648 * np.sqrt(order) * np.exp(-np.sqrt(gap / width) * (2 * steps - 1))
        return bool(chance < OVERLOOKED)


class Arnoldi:
    """The outer eigenvalues of a matrix of this `order`. Each question goes on from the last."""

    def __init__(self, order: int) -> None:
        self._most = most = min(MOST_STEPS, order)
        self._basis, self._hessenberg = np.empty((most + 1, order)), np.zeros((most + 1, most))
        start, self._steps = np.random.default_rng(0).normal(size=order), 0
        self._basis[0] = start / np.linalg.norm(start)

    def until(
        self, product: Product, suffices: Callable[[Ritz], bool], every: int = MORE_STEPS
    ) -> Ritz | None:
        """The first approximation that `suffices`, if any does. It looks `every` so many steps."""
        for steps in range(max(self._steps, FIRST_STEPS, every), MOST_STEPS + every, every):
            while self._steps < min(steps, self._most):
                self._step(product)
            if not np.isfinite(self._hessenberg).all():
                break
            if suffices(ritz := self._ritz()):
                return ritz
            if self._steps == self._most:
                break
        return None

    def _step(self, product: Product) -> None:
        basis, step = self._basis, self._steps + 1
        basis[step], column = _orthonormalised(product(basis[step - 1]), basis[:step])
        self._hessenberg[: step + 1, step - 1], self._steps = column, step
        if column[-1] <= INVARIANT * np.linalg.norm(column):
            self._most = step

    def _ritz(self) -> Ritz:
        steps = self._steps
        values, weights = np.linalg.eig(self._hessenberg[:steps, :steps])
        order = np.argsort(-values.real, kind="stable")
        residuals = np.abs(self._hessenberg[steps, steps - 1] * weights[-1, order])
        return Ritz(values[order], residuals, weights[:, order], self._basis[:steps])
