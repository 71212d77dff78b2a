"""The sampling variance of an estimate, through the equilibrium.

The estimate sets a score s(θ, data) to zero, where s is half the objective's gradient along the
equilibrium. By the implicit function theorem, a change in the data moves it by −H⁻¹ ds, so

    Var(θ) = H⁻¹ Var(s) H⁻¹,      H = ds/dθ.

Var(s) is GᵀW Σ WG for the moments, plus a sum over observations for each table. H holds the
curvature of the equilibrium too. Where limits bind, H is inverted in their null space.

All this is computed in a basis of moves in which the expected H is the identity. Forming GᵀWG would
square the ratio between the moments' units, and lose the smaller moments to rounding.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import qr, solve_triangular
from scipy.sparse import csr_array, diags_array, eye_array

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.estimation.correlation import FEW_CLUSTERS
from mpec.estimation.iterate import Iterate
from mpec.estimation.likelihoods import Counts, Gaussian, Multinomial, cells, indicator
from mpec.estimation.objective import TableFit
from mpec.solvers.linear import or_one
from mpec.solvers.spectral import matrix_root

# A cell with this leverage is fitted by a parameter of its own, and leaves no residual.
SATURATED_LEVERAGE = 0.999
CELLS_AT_ONCE = 10_000  # Their leverages take a dense row each.
LEAST_INVERSE_CONDITION = 1e-10  # Below this, the Jacobian is singular but for rounding.
LEAST_SCORE_VARIANCE = 1e-9  # Scores with less than this share of the expected are rounding.
# Where columns cancel by this factor, as a year's and its square's do, their products are not
# summed over cells until they are in the basis. That is slower.
MOST_CANCELLATION = 1e3
FLAT = "the objective is flat, or curves down, in some direction"


class NoVariance(InputError):
    """The data give no sampling variance. The message says why."""


@contextmanager
def needing_variance(what: str) -> Iterator[None]:
    """Within this block, the lack of a sampling variance is the reason that there is no `what`."""
    try:
        yield
    except NoVariance as cause:
        raise InputError(f"There can be no {what}, as {cause}.") from None


class Variance:
    """The parts of the variance of an estimate `here`, from targets with this `covariance`.

    They are in the parameters as the point holds them. An attribute raises `NoVariance` if it
    cannot be had, and `cautions` fills as they are read.
    """

    def __init__(self, here: Iterate, covariance: pd.DataFrame) -> None:
        self._here, self._covariance = here, covariance
        self.cautions: list[str] = []

    @cached_property
    def sandwich(self) -> Floats:
        meat = self.meat
        return self._in_parameters(meat, self._inverse_hessian)

    @cached_property
    def expected_sandwich(self) -> Floats:
        return self._in_parameters(self.meat)

    @cached_property
    def bread(self) -> Floats:
        """H⁻¹."""
        return self._in_parameters(self._inverse_hessian)

    @cached_property
    def expected_bread(self) -> Floats:
        return self._basis @ self._basis.T

    @cached_property
    def response(self) -> Floats:
        """How far each parameter moves to close one unit of each residual."""
        return self._basis @ self._jacobian.T

    @cached_property
    def meat(self) -> Floats:
        """Var(s), in the basis."""
        moments, here = self._of_moments(), self._here
        pairs = zip(here.fit.tables, here.table_roots, strict=True)
        tables = [self._of_table(table, root @ self._basis, self._moves) for table, root in pairs]
        return moments + sum(tables)

    @cached_property
    def outer_product(self) -> Floats:
        """The inverse of the sum over observations of score × scoreᵀ (BHHH).

        Moments come without their observations, so they add the variance of their score.
        """
        total = self._of_moments()
        for table in self._here.fit.tables:
            if isinstance(table.likelihood, Multinomial):  # Each person is an observation.
                total += self._outer(table, table.likelihood.observed, self._moves)
            else:
                total += self._outer(table, table.terms.residuals**2, self._moves)
        if np.linalg.eigvalsh(total).min(initial=1) < LEAST_SCORE_VARIANCE:
            raise NoVariance(
                "the observations' scores are zero in some direction (a parameter fits its own "
                "cell exactly, or there are too few cells)"
            )
        return self._in_parameters(np.linalg.inv(total).astype(float))

    @cached_property
    def of_residuals(self) -> Floats:
        """The covariance of the moments' residuals."""
        root = self._here.problem.objective.root
        unknown = np.isnan(np.diag(self._covariance)) & np.abs(root).any(axis=0)
        if unknown.any():
            which = "the targets" if unknown.all() else listing(self._covariance.index[unknown])
            raise NoVariance(f"no sampling variance comes with {which}")
        return root @ self._covariance.fillna(0).to_numpy() @ root.T

    @cached_property
    def of_tables(self) -> list[Floats]:
        """The variance of each table's score, in the parameters."""
        here = self._here
        pairs = zip(here.fit.tables, here.table_roots, strict=True)
        return [self._of_table(table, root, here.tangents) for table, root in pairs]

    @property
    def has_optimal_weights(self) -> bool:
        return np.allclose(self.of_residuals, np.eye(len(self.of_residuals)), atol=1e-5)

    @property
    def is_efficient(self) -> bool:
        """Whether the objective is on the scale of a chi-square, as its data are described."""
        is_robust = any(each.robust for each in self._here.problem.objective.likelihoods)
        return not is_robust and self.has_optimal_weights

    def residual_share(self, table: TableFit) -> float:
        """The share of a table's cells that the parameters leave free, as in (n − k) / n."""
        information = self._outer(table, table.terms.variances, self._moves)
        return float(1 - np.trace(information) / table.likelihood.free_cells)

    @property
    def _basis(self) -> Floats:
        """Moves of the parameters that keep the limits, a column each."""
        return self._factors[0]

    @property
    def _jacobian(self) -> Floats:
        """The residuals' Jacobian along the basis. Its columns are orthonormal."""
        return self._factors[1]

    @cached_property
    def _moves(self) -> Floats:
        """Of the whole point, along the basis."""
        return self._here.tangents @ self._basis

    @cached_property
    def _columns_cancel(self) -> bool:
        terms = np.abs(self._here.jacobian) @ np.abs(self._basis)
        return bool(terms.max(initial=0) > MOST_CANCELLATION)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        basis = self._here.null_basis
        jacobian = self._here.jacobian @ basis
        if not np.isfinite(jacobian).all() or len(jacobian) < jacobian.shape[1]:
            raise NoVariance(FLAT)
        if not jacobian.size:
            return basis, jacobian
        # With the largest rows first and columns pivoted, QR is accurate for each row and column.
        rows = np.argsort(-np.abs(jacobian).max(axis=1), kind="stable")
        orthogonal, triangle, columns = qr(jacobian[rows], mode="economic", pivoting=True)
        if not np.diag(triangle).all():
            raise NoVariance(FLAT)
        inverse = solve_triangular(triangle, np.eye(len(triangle)))
        # Bauer's condition number, which no scaling of rows or columns changes.
        growth = np.abs(inverse @ orthogonal.T) @ np.abs(jacobian[np.ix_(rows, columns)])
        condition = np.abs(np.linalg.eigvals(growth)).max() if np.isfinite(growth).all() else np.inf
        if condition > 1 / LEAST_INVERSE_CONDITION:
            raise NoVariance(FLAT)
        return basis[:, columns] @ inverse, orthogonal[np.argsort(rows)]

    @cached_property
    def _inverse_hessian(self) -> Floats:
        """In the basis. A binding eigenvalue has no known curvature, so H is then the expected.

        So it is with instruments, as in the textbook's GMM: if they are valid, the rest is noise.
        """
        if self._here.problem.objective.instrumented or self._here.multipliers[1].any():
            return np.eye(self._basis.shape[1])
        with np.errstate(all="ignore"):
            hessian = self._hessian()
        root = matrix_root(hessian) if np.isfinite(hessian).all() else hessian[:0]
        if len(root) < len(hessian):
            raise NoVariance(FLAT)
        half = np.linalg.inv(root)
        return half @ half.T

    def _hessian(self) -> Floats:
        here, root = self._here, self._here.problem.objective.root
        fit, jacobian, moves = here.fit, self._jacobian[: len(root)], self._moves
        # A residual that one more step would close is rounding, which a large weight would magnify.
        residuals = here.residuals
        for _ in range(2):
            residuals = residuals - self._jacobian @ (self._jacobian.T @ residuals)
        adjoint = 2 * residuals[: len(root)] @ root
        change = fit.moments.gradient(adjoint - 2 * fit.residuals @ root)
        rows = here.multipliers[0] - here.linear.solve_transposed(change)
        curvature = here.linear.at.hessian_times(rows, moves)
        curvature = curvature + fit.moments.hessian_times(adjoint, moves)
        total = moves.T @ curvature
        for table in fit.tables:
            if self._columns_cancel:
                total += table.reduced_hessian(moves)
            else:
                total += moves.T @ table.hessian_times(moves)
        return jacobian.T @ jacobian + total / 2

    def _outer(self, table: TableFit, weights: Floats, tangents: Floats) -> Floats:
        if not self._columns_cancel:
            return table.outer(weights, tangents)
        scores = table.combined(csr_array(diags_array(np.sqrt(weights))), tangents)
        return scores.T @ scores

    def _in_parameters(self, matrix: Floats, sides: Floats | None = None) -> Floats:
        basis = self._basis if sides is None else self._basis @ sides
        return basis @ matrix @ basis.T

    def _of_moments(self) -> Floats:
        """The variance of the moments' score, in the basis."""
        covariance = self.of_residuals
        jacobian = self._jacobian[: len(covariance)]
        return jacobian.T @ covariance @ jacobian

    def _of_table(self, table: TableFit, root: Floats, tangents: Floats) -> Floats:
        """Along the tangents, in which the table's information is `root`ᵀ `root`."""
        likelihood, information = table.likelihood, root.T @ root
        if likelihood.clusters is not None:
            return self._clustered(table, indicator(likelihood.clusters), tangents)
        if likelihood.robust:
            return self._outer(table, self._squared_errors(table), tangents)
        if isinstance(likelihood, Counts) and not likelihood.are_whole:
            raise NoVariance(
                f"the table '{likelihood.name}' does not hold whole counts, so its sample size is "
                "not known (give counts, or make it robust)"
            )
        if isinstance(likelihood, Multinomial):
            return self._outer(table, likelihood.observed, tangents)
        if isinstance(likelihood, Gaussian) and likelihood.estimates_std:
            return information / self.residual_share(table)
        return information

    def _clustered(self, table: TableFit, clusters: csr_array, tangents: Floats) -> Floats:
        name, count = table.likelihood.name, clusters.shape[0]
        used = (1 - self.residual_share(table)) * table.likelihood.free_cells
        if count < used + 0.5:
            raise NoVariance(
                f"the table '{name}' has {count} {'clusters' if count > 1 else 'cluster'}, too few "
                "for the parameters that it determines"
            )
        if count < max(FEW_CLUSTERS, 5 * used):
            self.cautions.append(
                f"The table '{name}' has only {count} clusters for {used:.0f} parameters, so the "
                "standard errors may be too small."
            )
        if count == clusters.shape[1]:
            self.cautions.append(
                f"Each cell of the table '{name}' is a cluster of its own, so the standard errors "
                "allow for no correlation. Several levels make one cluster of each combination."
            )
        weighted = csr_array(clusters * table.terms.residuals)
        scores = table.combined(weighted, tangents)
        return scores.T @ scores * count / (count - 1)

    def _squared_errors(self, table: TableFit) -> Floats:
        """Squared residuals, raised by as much as the fit shrinks them (MacKinnon-White's HC2)."""
        terms, name, moves = table.terms, table.likelihood.name, self._moves
        rows = eye_array(len(terms.residuals), format="csr")
        spreads = [
            np.sum(table.combined(rows[first : first + CELLS_AT_ONCE], moves) ** 2, axis=1)
            for first in range(0, rows.shape[0], CELLS_AT_ONCE)
        ]
        own = terms.variances * np.concatenate(spreads)
        left = 1 - own - table.shares
        usable = left > (1 - SATURATED_LEVERAGE) * (1 - table.shares) + 1e-12
        saturated = ~usable & (own > 1e-9)
        if not (usable & (terms.variances > 0)).any():
            raise NoVariance(f"the table '{name}' is fitted exactly, and leaves no residuals")
        squares = np.where(usable, terms.residuals**2 / np.where(usable, left, 1), 0)
        if saturated.any():
            keys = table.likelihood.observations.values.index[saturated]
            self.cautions.append(
                f"The table '{name}' leaves no residual in {cells(keys)}, so the standard errors "
                "take the other cells' dispersion to hold there."
            )
            dispersion = squares.sum() / terms.variances[usable].sum()
            squares[saturated] = dispersion * terms.variances[saturated]
        return squares


def pseudo_inverse(covariance: Floats) -> Floats:
    """The pseudo-inverse, through the correlations: small units are not taken for a constant."""
    sizes = np.sqrt(or_one(np.diag(covariance)))
    return np.linalg.pinv(covariance / np.outer(sizes, sizes)) / np.outer(sizes, sizes)
