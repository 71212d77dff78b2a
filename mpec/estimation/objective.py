"""The objective of an estimation, as a function of the point, with its exact derivatives.

The objective is (model − data)ᵀ W (model − data) over the moments, plus the deviance of each table.
An `Objective` holds the data and the lowered expressions, and a `Fit` is an objective evaluated at
one point. The *residuals* are C (model − data), where CᵀC = W. *Tangents* are moves of the point, a
column each.

A table may have J² cells, so its Jacobian stays sparse, and meets the equilibrium's dense tangents
only after it has been summed over cells.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from mpec.algebra import Evaluation, Kernel
from mpec.algebra.blocked import product
from mpec.algebra.evaluator import undefined_part
from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.names import index_text
from mpec.equilibrium.system import System
from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.estimation.gmm import Weights, no_target, weight_root
from mpec.estimation.instruments import Instruments
from mpec.estimation.likelihoods import Likelihood, cells
from mpec.estimation.moments import Instrumented, MomentKernel
from mpec.solvers.spectral import ZERO_EIGENVALUE, Spectrum

# An eigenvalue of a table's information, scaled to a unit diagonal, has few digits below this.
WEAK_EIGENVALUE = 1e-9
NULL_SINGULAR_VALUE = 1e-11  # Of a table's scaled Jacobian: below this it is rounding.
MOST_QR_ENTRIES = 20_000_000  # That Jacobian is dense while it is factorised.


class Objective:
    """The distance of a `system`'s moments from their `targets`, plus the `likelihoods`' deviances.

    `root` is C with CᵀC equal to the `weights`. A moment with no weight drops out: `kernel` gives
    zero for it, and so does `data` if its target is not finite. The targets include those of the
    `instruments`.
    """

    def __init__(
        self,
        system: System,
        targets: Mapping[str, Any] | pd.Series,
        weights: Weights,
        likelihoods: Iterable[Likelihood] = (),
        instruments: Sequence[Instruments] = (),
    ) -> None:
        self.system = system
        self.targets = pd.Series(targets, dtype=float)
        names, moments = self.targets.index, system.model.moments
        zeros = {name: 0.0 for each in instruments for name in each.targets.index}
        for name in zeros.keys() & moments.keys():
            raise InputError(f"The model has a moment '{name}' already. Rename the Instruments.")
        for name in names.difference([*moments, *zeros], sort=False):
            raise InputError(f"The model has no moment '{name}'. {suggestion(name, moments)}")
        self.root = weight_root(weights, self.targets)
        for name, value in self.targets[~self.has_target & self.is_weighted].items():
            raise no_target(str(name), value)
        self.data = self.targets.where(self.has_target, 0.0)
        self.instrumented = [
            Instrumented(
                each, _residual_kernel(system, each), names.get_indexer(each.targets.index)
            )
            for each in instruments
        ]
        named = {name: moments.get(name, 0.0) for name in names}
        self.whole_kernel = self.kernel = self._lowered(named)
        self.is_dropped = ~self.is_weighted
        if self.is_dropped.any():
            dropped = dict.fromkeys(names[self.is_dropped], 0.0)
            self.kernel = self._lowered(named | dropped)
        self.likelihoods = list(likelihoods)
        self.table_kernels = [_table_kernel(system, each) for each in self.likelihoods]
        tables = pd.Index([each.name for each in self.likelihoods])
        for name in tables[tables.duplicated()]:
            raise InputError(f"Two tables are named '{name}'. Give each its own name.")
        kernels = [*self.whole_kernel.kernels, *self.table_kernels]
        self.columns = determined_columns(system, kernels, "A moment or table")

    def _lowered(self, moments: Mapping[str, Any]) -> MomentKernel:
        return MomentKernel(self.system.lower_expressions(moments).kernel, self.instrumented)

    def changed(
        self,
        *,
        system: System | None = None,
        targets: pd.Series | None = None,
        weights: Weights | None = None,
        likelihoods: Sequence[Likelihood] | None = None,
    ) -> Self:
        """The same, with other `targets`, `weights` or `likelihoods`, or on a selected `system`."""
        other = copy(self)
        other.system = system or self.system
        if targets is not None:
            other.targets, other.data = targets, targets.where(np.isfinite(targets), 0.0)
        if weights is not None:
            other.root = weight_root(weights, other.data)
        if (other.is_weighted & self.is_dropped).any():
            other.kernel = self.whole_kernel
        if likelihoods is not None:
            other.likelihoods = list(likelihoods)
        return other

    @property
    def has_target(self) -> Flags:
        """False where the zero in `data` only stands for a target that is not finite."""
        return np.isfinite(self.targets.to_numpy())

    @property
    def is_weighted(self) -> Flags:
        return np.asarray(self.root.any(axis=0))

    def size(self, moment_sizes: Floats) -> float:
        """The objective, were one of typical `moment_sizes`, or one parameter's cells, all off."""
        count, parameters = max(len(self.data), 1), max(len(self.system.free), 1)
        root = self.root * moment_sizes
        for source, _, rows in self.instrumented:
            if not moment_sizes[rows].any():  # A residual of 1, whatever the instruments' units.
                root[:, rows] = self.root[:, rows] @ source.spread
        size = np.sum(root**2) or np.sum(self.root**2)
        tables = sum(each.size / min(len(each.observed), parameters) for each in self.likelihoods)
        return float(size / count + tables) or 1.0

    def at(self, point: Floats, ranks: Floats | None = None) -> "Fit":
        """The fit at `point`, with its own ranks unless `ranks` are given."""
        return Fit(self, point, self.system.ranks(point) if ranks is None else ranks)

    def hessian_pattern(self, squared: bool = True) -> csr_array:
        """Positive wherever the Hessian can be other than zero, if the moments are `squared`."""
        pattern = self.kernel.hessian_pattern
        if squared:
            jacobian = self.kernel.jacobian_pattern
            pattern = pattern + jacobian.T @ abs(_weights(self.root)) @ jacobian
        for likelihood, kernel in zip(self.likelihoods, self.table_kernels, strict=True):
            rows = likelihood.observations.summed(kernel.jacobian_pattern)
            rows = rows if likelihood.groups is None else likelihood.groups @ rows
            pattern = pattern + (kernel.hessian_pattern + _gram(rows, np.ones(rows.shape[0])))
        return pattern

    def moment_table(self, point: Floats) -> pd.DataFrame:
        """The `data` and the `model`'s value of each moment at `point`."""
        model = self.whole_kernel.at(point, self.system.ranks(point)).values
        return pd.DataFrame({"data": self.targets, "model": model}).rename_axis("name")

    def explain_undefined(self, point: Floats) -> str:
        """The first moment or cell with no finite value or derivative at `point`, if any."""
        fit = self.at(point)
        for each, at in zip(self.instrumented, fit.moments.residuals, strict=True):
            if (bad := ~np.isfinite(at.values + at.times(np.ones(len(point))))).any():
                where = cells(each.source.keys[bad])
                return f"the residual '{each.source.name}' or its slope is not finite at {where}"
        for name in self.data.index[~np.isfinite(fit.moments.values)]:
            with self.system.loaded(point):
                part = undefined_part(self.system.model.moments[name]) or "its value"
            return f"the moment '{name}' is not defined at {part}"
        for name in self.data.index[~np.isfinite(fit.moments.times(np.ones(len(point))))]:
            return f"the moment '{name}' has no finite derivative there"
        return next(filter(None, (table.explain_undefined() for table in fit.tables)), "")


class Fit:
    """An `objective` at one `point` and `ranks`: its value, and derivatives in the whole point."""

    def __init__(self, objective: Objective, point: Floats, ranks: Floats) -> None:
        self._objective, self._root, self._inputs = objective, objective.root, (point, ranks)
        self.moments = objective.kernel.at(point, ranks)
        pairs = zip(objective.likelihoods, objective.table_kernels, strict=True)
        self.tables = [TableFit(each, kernel.at(point, ranks)) for each, kernel in pairs]
        with np.errstate(all="ignore"):
            self.residuals: Floats = self._root @ (self.moments.values - objective.data.to_numpy())
            distance = float(np.sum(self.residuals**2))
        self.value = distance + sum(table.terms.deviance for table in self.tables)

    @cached_property
    def gradient(self) -> Floats:
        return self.moments.gradient(self._adjoint) + sum(table.gradient for table in self.tables)

    def hessian(self) -> csr_array:
        """The exact Hessian."""
        jacobian = self.moments.jacobian
        total = self.moments.hessian(self._adjoint)
        total = total + 2 * jacobian.T @ (_weights(self._root) @ jacobian)
        return sum((table.hessian() for table in self.tables), total)

    def hessian_times(self, tangents: Floats) -> Floats:
        """The product of the Hessian with the `tangents`."""
        moments, root = self.moments, self._root
        total = moments.hessian_times(self._adjoint, tangents)
        total += moments.gradient(2 * root.T @ (root @ moments.times(tangents)))
        return sum((table.hessian_times(tangents) for table in self.tables), total)

    def of_all_moments(self, quantity: Callable[[Evaluation], Floats]) -> Floats:
        """A quantity with a row for each moment, even a dropped one where that is finite."""
        objective, weighted = self._objective, quantity(self.moments)
        if objective.kernel is objective.whole_kernel:
            return weighted
        with np.errstate(all="ignore"):
            whole = quantity(objective.whole_kernel.at(*self._inputs))
        return np.where((np.isfinite(whole).T & objective.is_dropped).T, whole, weighted)

    @property
    def _adjoint(self) -> Floats:
        """The objective's derivative in each moment."""
        return 2 * self.residuals @ self._root


class TableFit:
    """One likelihood evaluated at one point, with the derivatives of its deviance."""

    def __init__(self, likelihood: Likelihood, cells: Evaluation) -> None:
        self.likelihood, self._cells = likelihood, cells
        with np.errstate(all="ignore"):
            self.predictions: Floats = likelihood.observations.summed(cells.values)
            self.terms = likelihood.terms(self.predictions)

    @cached_property
    def jacobian(self) -> csr_array:
        """The Jacobian of the cells' links."""
        summed = self.likelihood.observations.summed(self._cells.jacobian)
        return csr_array(diags_array(self.terms.link) @ summed)

    @cached_property
    def gradient(self) -> Floats:
        return 2 * self.terms.residuals @ self.jacobian

    def hessian(self) -> csr_array:
        curvatures, groups = self.terms.curvatures, self.likelihood.groups
        half = self._cells.hessian(self._adjoint) + _gram(self.jacobian, curvatures)
        if groups is not None:
            half -= _gram(self._group_jacobian, groups @ curvatures)
        return 2 * half

    def hessian_times(self, tangents: Floats) -> Floats:
        """The product of `hessian` with the `tangents`."""
        curvatures, groups = self.terms.curvatures, self.likelihood.groups
        half = _times(self._cells.hessian(self._adjoint), tangents)
        half += _gram_times(self.jacobian, curvatures, tangents)
        if groups is not None:
            half -= _gram_times(self._group_jacobian, groups @ curvatures, tangents)
        return 2 * half

    def reduced_hessian(self, tangents: Floats) -> Floats:
        """`hessian` along the tangents. It squares each cell's row last, and so keeps digits."""
        curvatures, groups = self.terms.curvatures, self.likelihood.groups
        own, rows = self._cells.hessian_times(self._adjoint, tangents), self.jacobian @ tangents
        half = tangents.T @ own + rows.T * curvatures @ rows
        if groups is not None:
            means = self._group_jacobian @ tangents
            half -= means.T * (groups @ curvatures) @ means
        return 2 * half

    def information_root(self, tangents: Floats) -> Floats:
        """R with RᵀR equal to Fisher's information along the tangents: a few rows for all cells.

        Information is a sum of squares, so it holds half the digits of the Jacobian. That is too
        few where regressors are nearly collinear, and the Jacobian itself is then factorised.
        """
        variances = self.terms.variances
        with np.errstate(all="ignore"):
            information = self.outer(variances, tangents)
        if not np.isfinite(information).all():
            return information
        moves = ~self._is_rounding(np.diag(information), tangents)
        spectrum = Spectrum.of(information * np.outer(moves, moves))
        varies, weak = spectrum.varies, spectrum.vectors[:, spectrum.values < WEAK_EIGENVALUE]
        if weak.shape[1] <= np.sum(~varies) or len(variances) * len(varies) > MOST_QR_ENTRIES:
            return spectrum.root()
        weights = csr_array(diags_array(np.sqrt(variances)))
        scaled = tangents * (varies / spectrum.sizes)
        # Most often the directions are simply null, as under a normalisation.
        if not np.linalg.norm(self.combined(weights, scaled @ weak)) > 10 * NULL_SINGULAR_VALUE:
            return spectrum.root()
        triangle = np.linalg.qr(self.combined(weights, scaled), mode="r")
        _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
        kept = values > NULL_SINGULAR_VALUE
        return values[kept, None] * vectors[kept] * spectrum.sizes * varies

    def _is_rounding(self, information: Floats, tangents: Floats) -> Flags:
        """Which tangents move the cells only by rounding, as where an inversion undoes a parameter.

        Scaled like the others, that noise would spoil the gradient in all of them.
        """
        weights = csr_array(diags_array(np.sqrt(self.terms.variances)))
        uncancelled = np.sqrt((weights @ self.jacobian).power(2).sum(axis=0)) @ np.abs(tangents)
        if (doubtful := information < ZERO_EIGENVALUE * uncancelled**2).any():
            sizes = np.linalg.norm(self.combined(weights, tangents[:, doubtful]), axis=0)
            doubtful[doubtful] = sizes < NULL_SINGULAR_VALUE * uncancelled[doubtful]
        return np.asarray(doubtful)

    def outer(self, weights: Floats, tangents: Floats) -> Floats:
        """The weighted sum of the outer products of the Jacobian's rows, each less its group's."""
        total = tangents.T @ _gram_times(self.jacobian, weights, tangents)
        if (groups := self.likelihood.groups) is not None:
            means = _times(self._group_jacobian, tangents)
            cross = _times(csr_array(groups * weights @ self.jacobian), tangents).T @ means
            total += means.T * (groups @ weights) @ means - cross - cross.T
        return (total + total.T) / 2

    def combined(self, combinations: csr_array, tangents: Floats) -> Floats:
        """Combinations, a row each, of the Jacobian's rows, each less its group's."""
        total = _times(combinations @ self.jacobian, tangents)
        if (groups := self.likelihood.groups) is not None:
            total -= combinations @ groups.T @ self._group_jacobian @ tangents
        return total

    @cached_property
    def shares(self) -> Floats:
        """The share of each cell in its group; zero if there are no groups."""
        groups, weighted = self.likelihood.groups, self.likelihood.weights * self.predictions
        return 0 * weighted if groups is None else weighted / (groups @ weighted @ groups)

    def frame(self) -> pd.DataFrame:
        data = self.likelihood.observations.values
        return pd.DataFrame({"data": data, "model": self.terms.fitted})

    def explain_undefined(self) -> str:
        likelihood, values = self.likelihood, self.predictions
        keys = likelihood.observations.values.index
        if np.isfinite(self.terms.deviance):
            steep = ~np.isfinite(abs(self.jacobian).sum(axis=1))
            where = f"{cells(keys[steep])} of the table '{likelihood.name}'"
            return f"the prediction of {where} has no finite derivative" if steep.any() else ""
        unusable = ~np.isfinite(values)
        if not unusable.any():
            unusable = (values < 0) | ((self.terms.fitted <= 0) & (likelihood.observed > 0))
        first = int(unusable.argmax())
        return (
            f"the table '{likelihood.name}' has no likelihood, as the model predicts "
            f"{values[first]:g} for {cells(keys[[first]])}, where the data have "
            f"{likelihood.observed[first]:g}"
        )

    @property
    def _adjoint(self) -> Floats:
        """The derivative of half the deviance in each of the model's cells."""
        adjoint = self.terms.link * self.terms.residuals
        summing = self.likelihood.observations.summing
        return adjoint if summing is None else adjoint @ summing

    @cached_property
    def _group_jacobian(self) -> csr_array:
        assert self.likelihood.groups is not None
        return csr_array(self.likelihood.groups * self.shares @ self.jacobian)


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


def _table_kernel(system: System, likelihood: Likelihood) -> Kernel:
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"The likelihood is {type(likelihood).__name__}. Give an mpec.Poisson, "
            "mpec.Multinomial or mpec.Gaussian, or a list of them."
        )
    predicted, keys = likelihood.predicted, likelihood.observations.cells.tolist()
    if not _is_family(predicted):
        raise ModelError(
            f"The predictions of the table '{likelihood.name}' must be an indexed Var or "
            "Expression, or a function (m, *index)."
        )
    try:
        return _family_kernel(system, likelihood.name, predicted, keys)
    except (KeyError, TypeError) as error:
        cause = str(error.args[0] if error.args else error).rstrip(".")
        raise InputError(
            f"The model cannot predict a cell of the table '{likelihood.name}': {cause}. Key the "
            "data as the model does, with the indices in the same order and of the same type. "
            "If the model has no such cell, drop its row, and take unlisted cells as missing."
        ) from None


def _residual_kernel(system: System, source: Instruments) -> Kernel:
    if not _is_family(source.residual):
        raise ModelError(
            f"The residual '{source.name}' must be an indexed Var or Expression, or a function "
            "(m, *key)."
        )
    try:
        return _family_kernel(system, source.name, source.residual, source.keys.tolist())
    except (KeyError, TypeError) as error:
        cause = str(error.args[0] if error.args else error).rstrip(".")
        raise InputError(
            f"The model has no residual '{source.name}' for a row of its instruments: {cause}. "
            "Index them as the model does, with the keys in the same order and of the same type."
        ) from None


def _is_family(given: Any) -> bool:
    return bool(given.is_indexed() if hasattr(given, "is_indexed") else callable(given))


def _family_kernel(system: System, name: str, family: Any, keys: list[Any]) -> Kernel:
    if not hasattr(family, "is_indexed"):
        return system.lower_rule(name, family, keys).kernel
    return system.lower_expressions({f"{name}.{index_text(k)}": family[k] for k in keys}).kernel


def _weights(root: Floats) -> csr_array:
    """W, without the entries that are only rounding error."""
    matrix = root.T @ root
    sizes = np.sqrt(np.diag(matrix))
    return csr_array(np.where(np.abs(matrix) > 1e-14 * np.outer(sizes, sizes), matrix, 0))


def _gram(rows: csr_array, weights: Floats) -> csr_array:
    return product(rows.T.tocsr(), csr_array(diags_array(weights) @ rows))


def _gram_times(rows: csr_array, weights: Floats, tangents: Floats) -> Floats:
    """The product with `_gram`, which is formed only if it is smaller than the `rows`."""
    if rows.shape[0] > rows.shape[1]:
        return _times(_gram(rows, weights), tangents)
    return _times(rows.T, weights[:, None] * _times(rows, tangents))


def _times(matrix: csr_array, tangents: Floats) -> Floats:
    is_dense = tangents.shape[1] > 50 and matrix.nnz > 0.05 * np.prod(matrix.shape)
    return (matrix.toarray() if is_dense else matrix) @ tangents
