"""The objective of an estimation, as a function of the point.

It is the weighted distance between moments and targets, plus the deviance of each table.
"""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mpec.algebra import Evaluation, Kernel
from mpec.algebra.diagnosis import undefined_part
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.program import remembering
from mpec.equilibrium.system import System
from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.estimation.likelihood import Likelihood
from mpec.estimation.tables import TableAt, TableFit
from mpec.estimation.targets import no_target
from mpec.estimation.weights import Weights, weight_root


class Fit:
    """`root` is C with CᵀC = W. The kernels are lowered once; `changed` gives other data.

    A moment with no weight drops out: `kernel` gives zero for it, and so does `data` if its target
    is not finite.
    """

    def __init__(
        self,
        system: System,
        targets: Mapping[str, Any] | pd.Series,
        weights: Weights,
        likelihoods: Iterable[Likelihood] = (),
    ) -> None:
        self.system = system
        self._stated = self.data = pd.Series(targets, dtype=float)
        moments = system.model.moments
        for name in self.data.index.difference(list(moments), sort=False):
            raise InputError(f"The model has no moment '{name}'. {suggestion(name, moments)}")
        self.root = weight_root(weights, self.data)
        for name, value in self.data[~np.isfinite(self.data) & self.is_weighted].items():
            raise no_target(str(name), value)
        self.data = _finite(self.data)
        named = {name: moments[name] for name in self.data.index}
        self._whole = self.kernel = system.lower_expressions(named).kernel
        if not self.is_weighted.all():
            dropped = dict.fromkeys(self.data.index[~self.is_weighted], 0.0)
            self.kernel = system.lower_expressions(named | dropped).kernel
        self._is_lowered = self.is_weighted
        self.tables = [TableFit(system, likelihood) for likelihood in likelihoods]
        names = pd.Index([table.likelihood.name for table in self.tables])
        for name in names[names.duplicated()]:
            raise InputError(f"Two tables are named '{name}'. Give each its own name.")
        kernels = [self._whole, *(table.kernel for table in self.tables)]
        self.columns = determined_columns(system, kernels, "A moment or table")

    def changed(
        self,
        *,
        system: System | None = None,
        data: pd.Series | None = None,
        weights: Weights | None = None,
        likelihoods: Sequence[Likelihood] | None = None,
    ) -> Self:
        fit = copy(self)
        fit.system = system or self.system
        if data is not None:
            fit._stated, fit.data = data, _finite(data)
        fit.root = self.root if weights is None else weight_root(weights, fit.data)
        if (fit.is_weighted & ~self._is_lowered).any():
            fit.kernel = self._whole
        if likelihoods is not None:
            fit.tables = list(map(TableFit.using, self.tables, likelihoods))
        return fit

    @property
    def likelihoods(self) -> list[Likelihood]:
        return [table.likelihood for table in self.tables]

    @property
    def has_target(self) -> Flags:
        """False where the zero in `data` only stands for a target that is not finite."""
        return np.isfinite(self._stated.to_numpy())

    @property
    def is_weighted(self) -> Flags:
        return np.asarray(self.root.any(axis=0))

    @property
    def size(self) -> float:
        """The objective, were one typical moment, or one parameter's cells, wholly off."""
        return self.size_for(self.data.to_numpy())

    def size_for(self, moments: Floats) -> float:
        """The same, if the moments have these sizes."""
        count, parameters = max(len(self.data), 1), max(len(self.system.free), 1)
        size = np.sum((self.root * moments) ** 2) or np.sum(self.root**2)
        tables = sum(each.size / min(len(each.observed), parameters) for each in self.likelihoods)
        return float(size / count + tables) or 1.0

    def at(self, point: Floats, ranks: Floats | None = None) -> "Fitted":
        return Fitted(self, point, self.system.ranks(point) if ranks is None else ranks)

    def moments_at(self, point: Floats, ranks: Floats) -> Evaluation:
        at = self.kernel.at(point, ranks)
        if self.kernel is self._whole:
            return at
        return _WithUnweighted(at, self._whole.at(point, ranks), ~self._is_lowered)

    def table(self, point: Floats) -> pd.DataFrame:
        model = self._whole.at(point, self.system.ranks(point)).values
        return pd.DataFrame({"data": self._stated, "model": model}).rename_axis("name")

    def explain_undefined(self, point: Floats) -> str:
        """Name the first moment or cell whose value or slope is not finite; empty if none."""
        at = self.at(point)
        for name in self.data.index[~np.isfinite(at.moments.values)]:
            self.system.load(point)
            part = undefined_part(self.system.model.moments[name]) or "its value"
            return f"the moment '{name}' is not defined at {part}"
        for name in self.data.index[~np.isfinite(at.moments.times(np.ones(len(point))))]:
            return f"the moment '{name}' has no finite slope there"
        return next(filter(None, (table.explain_undefined() for table in at.tables)), "")


class Fitted:
    """A fit at one point. `gaps` are the weighted model − data of the moments."""

    def __init__(self, fit: Fit, point: Floats, ranks: Floats) -> None:
        self._root = fit.root
        self.moments = fit.moments_at(point, ranks)
        self.tables = [TableAt(table, point, ranks) for table in fit.tables]
        with np.errstate(all="ignore"):
            self.gaps: Floats = fit.root @ (self.moments.values - fit.data.to_numpy())
            self.distance = float(np.sum(self.gaps**2))
        self.objective = self.distance + sum(table.terms.deviance for table in self.tables)

    @property
    def log_likelihood(self) -> float:
        return sum(table.terms.log_likelihood for table in self.tables)

    @cached_property
    def gradient(self) -> Floats:
        return self.moments.gradient(self._prices) + sum(table.gradient for table in self.tables)

    def hessian(self) -> csr_array:
        slopes = self.moments.jacobian
        total = self.moments.hessian(self._prices) + 2 * slopes.T @ (_weights(self._root) @ slopes)
        return sum((table.hessian() for table in self.tables), total)

    def hessian_times(self, moves: Floats) -> Floats:
        total = self.moments.hessian_times(self._prices, moves)
        total += self.moments.gradient(2 * self._root.T @ (self._root @ self.moments.times(moves)))
        return sum((table.hessian().toarray() @ moves for table in self.tables), total)

    @property
    def _prices(self) -> Floats:
        return 2 * self.gaps @ self._root


class _WithUnweighted(Evaluation):
    """The moments with weight, and for show the values and slopes of the others that are finite."""

    def __init__(self, weighted: Evaluation, whole: Evaluation, others: Flags) -> None:
        vars(self).update(vars(weighted))
        self._weighted, self._whole, self._others = weighted, whole, others
        self.values = self._joined(weighted.values, whole.values)

    def times(self, vectors: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._joined(self._weighted.times(vectors), self._whole.times(vectors))

    def _joined(self, weighted: Floats, whole: Floats) -> Floats:
        shown = (np.isfinite(whole).T & self._others).T
        return np.where(shown, whole, weighted)


class FitObjective:
    """The objective for Ipopt, with the ranks held as they are at `point`."""

    def __init__(self, fit: Fit, point: Floats) -> None:
        ranks = fit.system.ranks(point)
        self._at = remembering(lambda point: fit.at(point, ranks))
        self._fit = fit

    @property
    def hessian_pattern(self) -> csr_array:
        fit, slopes = self._fit, self._fit.kernel.jacobian_pattern
        pattern = fit.kernel.hessian_pattern + slopes.T @ abs(_weights(fit.root)) @ slopes
        return sum((table.hessian_pattern() for table in fit.tables), pattern)

    def value(self, point: Floats) -> float:
        return self._at(point).objective

    def gradient(self, point: Floats) -> Floats:
        return self._at(point).gradient

    def hessian(self, point: Floats) -> csr_array:
        return self._at(point).hessian()


def determined_columns(system: System, kernels: Iterable[Kernel], user: str) -> Indices:
    """The columns that the kernels read, none of which may be a variable that nothing fixes."""
    columns = np.unique(np.concatenate([kernel.columns_read() for kernel in kernels]))
    known = np.union1d(system.unknowns, system.parameters)
    if loose := [system.leaves[column].name for column in np.setdiff1d(columns, known)]:
        raise ModelError(
            f"{user} uses {listing(loose)}, which no equation determines. Add its equation, "
            "fix it, or mark it as a parameter."
        )
    return columns.astype(np.intp)


def _finite(data: pd.Series) -> pd.Series:
    return data.where(np.isfinite(data), 0.0)


def _weights(root: Floats) -> csr_array:
    """W, without the entries that are only rounding error."""
    matrix = root.T @ root
    sizes = np.sqrt(np.diag(matrix))
    return csr_array(np.where(np.abs(matrix) > 1e-14 * np.outer(sizes, sizes), matrix, 0))
