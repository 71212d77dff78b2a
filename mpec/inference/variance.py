"""The sampling variance of an estimate, through the equilibrium.

The estimate sets a score s(θ, data) to zero, where s is half the objective's gradient along the
equilibrium. By the implicit function theorem, a change in the data moves it by −H⁻¹ ds, so

    Var(θ) = H⁻¹ Var(s) H⁻¹,      H = ds/dθ.

Var(s) is GᵀW Σ WG for the moments, plus a sum over observations for each table. H holds the
curvature of the equilibrium too. Where limits bind, H is inverted along the ways that keep them.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.estimation.likelihood import Counts, Gaussian, Multinomial
from mpec.estimation.observations import cells, indicator
from mpec.estimation.position import Position
from mpec.estimation.tables import TableAt
from mpec.solvers.linear import matrix_root

FEW_CLUSTERS = 30
# A cell with this leverage is fitted by a parameter of its own, and leaves no residual.
SATURATED = 0.999
CELLS_AT_ONCE = 10_000


class NoVariance(InputError):
    """The data give no sampling variance. The message says why."""


class Variance:
    """The attributes raise `NoVariance` if they cannot be had. `cautions` fills as they are."""

    def __init__(self, position: Position, covariance: pd.DataFrame) -> None:
        self._position, self._covariance = position, covariance
        self.cautions: list[str] = []

    @cached_property
    def sandwich(self) -> Floats:
        meat = self.meat
        return self.bread @ meat @ self.bread

    @cached_property
    def bread(self) -> Floats:
        """H⁻¹. An eigenvalue's curvature is not known, so where one binds H is the expected one."""
        position = self._position
        if position.multipliers[1].any():
            return self.expected_bread
        return self.inverse(position.hessian / 2)

    @cached_property
    def expected_bread(self) -> Floats:
        slopes = self._position.gap_slopes
        return self.inverse(slopes.T @ slopes)

    @cached_property
    def meat(self) -> Floats:
        position = self._position
        weighted = position.problem.fit.root @ position.moment_slopes
        return weighted.T @ self.of_gaps @ weighted + sum(self.of_tables)

    @cached_property
    def of_gaps(self) -> Floats:
        """The covariance of the moments' weighted gaps."""
        root = self._position.problem.fit.root
        unknown = np.isnan(np.diag(self._covariance)) & np.abs(root).any(axis=0)
        if unknown.any():
            which = "the targets" if unknown.all() else listing(self._covariance.index[unknown])
            raise NoVariance(f"no sampling variance comes with {which}")
        return root @ self._covariance.fillna(0).to_numpy() @ root.T

    @cached_property
    def of_tables(self) -> list[Floats]:
        """The variance of each table's score."""
        position = self._position
        pairs = zip(position.fitted.tables, position.table_roots, strict=True)
        return [self._of_table(table, root.T @ root) for table, root in pairs]

    @property
    def is_efficient(self) -> bool:
        """Whether the objective is on the scale of a chi-square, as its data are described."""
        is_robust = any(each.robust for each in self._position.problem.fit.likelihoods)
        return not is_robust and np.allclose(self.of_gaps, np.eye(len(self.of_gaps)), atol=1e-5)

    def residual_share(self, table: TableAt) -> float:
        """The share of a table's cells that the parameters leave free, as in (n − k) / n."""
        information = table.information(self._position.tangents)
        count = table.likelihood.free_cells
        return float(1 - np.sum(self.expected_bread * information) / count)

    def inverse(self, curvature: Floats) -> Floats:
        ways = self._position.open_ways
        reduced = ways.T @ curvature @ ways
        root = matrix_root(reduced) if np.isfinite(reduced).all() else reduced[:0]
        if len(root) < len(reduced):
            raise NoVariance("the objective is flat, or curves down, in some direction")
        half = np.linalg.solve(root.T, ways.T)
        return half.T @ half

    def _of_table(self, table: TableAt, information: Floats) -> Floats:
        likelihood, tangents = table.likelihood, self._position.tangents
        if likelihood.clusters is not None:
            return self._clustered(table, indicator(likelihood.clusters))
        if likelihood.robust:
            return table.outer(self._squared_errors(table), tangents)
        if isinstance(likelihood, Counts) and not likelihood.are_whole:
            raise NoVariance(
                f"the table '{likelihood.name}' does not hold whole counts, so its sample size is "
                "not known (give counts, or make it robust)"
            )
        if isinstance(likelihood, Multinomial):
            return table.outer(likelihood.observed, tangents)
        if isinstance(likelihood, Gaussian) and likelihood.estimates_std:
            return information / self.residual_share(table)
        return information

    def _clustered(self, table: TableAt, clusters: csr_array) -> Floats:
        name, count = table.likelihood.name, clusters.shape[0]
        used = (1 - self.residual_share(table)) * table.likelihood.free_cells
        if count < used + 0.5:
            raise NoVariance(
                f"the table '{name}' has {count} cluster{'s' * (count > 1)}, too few for the "
                "parameters that it determines"
            )
        if count < max(FEW_CLUSTERS, 5 * used):
            self.cautions.append(
                f"The table '{name}' has only {count} clusters for {used:.0f} parameters, so the "
                "standard errors may be too small."
            )
        weighted = csr_array(clusters * table.terms.residuals)
        scores = table.combined(weighted, self._position.tangents)
        return scores.T @ scores * count / (count - 1)

    def _squared_errors(self, table: TableAt) -> Floats:
        """Squared residuals, raised by as much as the fit shrinks them (MacKinnon-White's HC2)."""
        terms, name = table.terms, table.likelihood.name
        moves = self._position.tangents @ matrix_root(self.expected_bread).T
        rows = eye_array(len(terms.residuals), format="csr")
        spreads = [
            np.sum(table.combined(rows[first : first + CELLS_AT_ONCE], moves) ** 2, axis=1)
            for first in range(0, rows.shape[0], CELLS_AT_ONCE)
        ]
        own = terms.variances * np.concatenate(spreads)
        left = 1 - own - table.shares
        usable = left > (1 - SATURATED) * (1 - table.shares) + 1e-12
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
