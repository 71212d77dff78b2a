"""A likelihood as a function of the point, with its exact derivatives.

A table may have J² cells, so its slopes stay sparse, and meet the equilibrium's dense tangents only
after they have been summed over cells.
"""

from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from mpec.algebra import Kernel
from mpec.algebra.sparse import product
from mpec.arrays import Floats
from mpec.equilibrium.names import index_text
from mpec.equilibrium.system import System
from mpec.errors import InputError, ModelError
from mpec.estimation.likelihood import Likelihood
from mpec.estimation.observations import cells


class TableFit:
    def __init__(self, system: System, likelihood: Likelihood) -> None:
        if not isinstance(likelihood, Likelihood):
            raise InputError(
                f"The likelihood is {type(likelihood).__name__}. Give an mpec.Poisson, "
                "mpec.Multinomial or mpec.Gaussian, or a list of them."
            )
        self.likelihood = likelihood
        self.kernel = _lowered(system, likelihood)

    def using(self, likelihood: Likelihood) -> Self:
        """The same cells, with other data."""
        changed = copy(self)
        changed.likelihood = likelihood
        return changed

    def summed(self, by_cell: Any) -> Any:
        summing = self.likelihood.observations.summing
        return by_cell if summing is None else summing @ by_cell

    def hessian_pattern(self) -> csr_array:
        slopes, groups = self.summed(self.kernel.jacobian_pattern), self.likelihood.groups
        slopes = slopes if groups is None else groups @ slopes
        return self.kernel.hessian_pattern + _squared(slopes, np.ones(slopes.shape[0]))


class TableAt:
    """A table at one point. `tangents` are always moves of the point, a column each."""

    def __init__(self, table: TableFit, point: Floats, ranks: Floats) -> None:
        self.likelihood, self._table = table.likelihood, table
        self._at = table.kernel.at(point, ranks)
        with np.errstate(all="ignore"):
            self.predictions: Floats = table.summed(self._at.values)
            self.terms = self.likelihood.terms(self.predictions)

    @cached_property
    def slopes(self) -> csr_array:
        """Of each cell's link."""
        return csr_array(diags_array(self.terms.link) @ self._table.summed(self._at.jacobian))

    @cached_property
    def gradient(self) -> Floats:
        """Of the deviance."""
        return 2 * self.terms.residuals @ self.slopes

    def hessian(self) -> csr_array:
        """Of the deviance."""
        terms, groups = self.terms, self.likelihood.groups
        prices, summing = terms.link * terms.residuals, self.likelihood.observations.summing
        half = self._at.hessian(prices if summing is None else prices @ summing)
        half += _squared(self.slopes, terms.bends)
        if groups is not None:
            half -= _squared(self._mean_slopes, groups @ terms.bends)
        return 2 * half

    def curvature(self, tangents: Floats) -> Floats:
        """`hessian` along the tangents. It squares each cell's slope last, and so keeps digits."""
        terms, groups = self.terms, self.likelihood.groups
        prices, summing = terms.link * terms.residuals, self.likelihood.observations.summing
        own = self._at.hessian_times(prices if summing is None else prices @ summing, tangents)
        slopes = self.slopes @ tangents
        half = tangents.T @ own + slopes.T * terms.bends @ slopes
        if groups is not None:
            means = self._mean_slopes @ tangents
            half -= means.T * (groups @ terms.bends) @ means
        return 2 * half

    def information(self, tangents: Floats) -> Floats:
        """Fisher's: half the expected Hessian of the deviance."""
        return self.outer(self.terms.variances, tangents)

    def outer(self, weights: Floats, tangents: Floats) -> Floats:
        """The weighted sum of the outer products of the cells' slopes, each less its group's."""
        total = tangents.T @ _times(_squared(self.slopes, weights), tangents)
        if (groups := self.likelihood.groups) is not None:
            means = _times(self._mean_slopes, tangents)
            cross = _times(csr_array(groups * weights @ self.slopes), tangents).T @ means
            total += means.T * (groups @ weights) @ means - cross - cross.T
        return (total + total.T) / 2

    def combined(self, combinations: csr_array, tangents: Floats) -> Floats:
        """Combinations, a row each, of the cells' slopes, each less its group's."""
        total = _times(combinations @ self.slopes, tangents)
        if (groups := self.likelihood.groups) is not None:
            total -= combinations @ groups.T @ self._mean_slopes @ tangents
        return total

    @cached_property
    def shares(self) -> Floats:
        """Of each cell in its group; zero if there are no groups."""
        groups, appeal = self.likelihood.groups, self.likelihood.weights * self.predictions
        return 0 * appeal if groups is None else appeal / (groups @ appeal @ groups)

    def frame(self) -> pd.DataFrame:
        data = self.likelihood.observations.values
        return pd.DataFrame({"data": data, "model": self.terms.fitted})

    def explain_undefined(self) -> str:
        likelihood, values = self.likelihood, self.predictions
        keys = likelihood.observations.values.index
        if np.isfinite(self.terms.deviance):
            steep = ~np.isfinite(abs(self.slopes).sum(axis=1))
            where = f"{cells(keys[steep])} of the table '{likelihood.name}'"
            return f"the prediction of {where} has no finite slope" if steep.any() else ""
        unusable = ~np.isfinite(values)
        if not unusable.any():
            unusable = (values < 0) | ((self.terms.fitted <= 0) & (likelihood.observed > 0))
        first = int(unusable.argmax())
        return (
            f"the table '{likelihood.name}' has no likelihood, as the model predicts "
            f"{values[first]:g} for {cells(keys[[first]])}, where the data have "
            f"{likelihood.observed[first]:g}"
        )

    @cached_property
    def _mean_slopes(self) -> csr_array:
        assert self.likelihood.groups is not None
        return csr_array(self.likelihood.groups * self.shares @ self.slopes)


def _lowered(system: System, likelihood: Likelihood) -> Kernel:
    predicted, keys = likelihood.predicted, likelihood.observations.cells.tolist()
    is_component = hasattr(predicted, "is_indexed")
    if not (predicted.is_indexed() if is_component else callable(predicted)):
        raise ModelError(
            f"The predictions of the table '{likelihood.name}' must be an indexed Var or "
            "Expression, or a function (m, *index)."
        )
    try:
        if is_component:
            named = {f"{likelihood.name}.{index_text(key)}": predicted[key] for key in keys}
            return system.lower_expressions(named).kernel
        return system.lower_rule(likelihood.name, predicted, keys).kernel
    except (KeyError, TypeError) as error:
        cause = str(error.args[0] if error.args else error).rstrip(".")
        raise InputError(
            f"The model cannot predict a cell of the table '{likelihood.name}': {cause}. Key the "
            "data as the model does, with the indices in the same order and of the same type."
        ) from None


def _squared(slopes: csr_array, weights: Floats) -> csr_array:
    return product(slopes.T.tocsr(), csr_array(diags_array(weights) @ slopes))


def _times(matrix: csr_array, tangents: Floats) -> Floats:
    is_dense = tangents.shape[1] > 50 and matrix.nnz > 0.05 * np.prod(matrix.shape)
    return (matrix.toarray() if is_dense else matrix) @ tangents
