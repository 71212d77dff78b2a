"""The objective of an estimation, as a function of the point.

It is the weighted distance between moments and targets, plus the deviance of each table.

A likelihood as a function of the point, with its exact derivatives.

A table may have J² cells, so its slopes stay sparse, and meet the equilibrium's dense tangents only
after they have been summed over cells.

The square root of a table's information, to the digits that its cells hold.

Information is a sum of squares, so it holds half the digits of the slopes. That is too few where
regressors are nearly collinear, as a year and its square are, and the cells are then factorised.

A stand-in objective for a start that is far from the data.

Shares and flows are exponential in the parameters. Where the model gives almost none, the true
objective is flat, and where it gives far too much, that one moment drowns the rest. The logarithm
of model over data has neither fault. A light pull towards the starting values keeps parameters
that hardly matter yet from wandering off.
"""

from collections.abc import Iterable, Mapping, Sequence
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
from mpec.equilibrium.optimisation import cache_last
from mpec.equilibrium.system import System
from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.estimation.gmm import Weights, no_target, weight_root
from mpec.estimation.likelihoods import Likelihood, cells
from mpec.solvers.spectral import Spectrum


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
        self._at = cache_last(lambda point: fit.at(point, ranks))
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


# An eigenvalue of the information, scaled to a unit diagonal, has few digits below this.
WEAK = 1e-9
# A singular value of the scaled slopes below this is rounding.
ROUNDING = 1e-11
MOST_ENTRIES = 20_000_000


def information_root(table: TableAt, tangents: Floats) -> Floats:
    """R with RᵀR equal to the information: a few rows for all the cells."""
    with np.errstate(all="ignore"):
        information = table.information(tangents)
    if not np.isfinite(information).all():
        return information
    spectrum = Spectrum.of(information)
    varies, variances = spectrum.varies, table.terms.variances
    weak = spectrum.vectors[:, spectrum.values < WEAK]
    if weak.shape[1] <= np.sum(~varies) or len(variances) * len(varies) > MOST_ENTRIES:
        return spectrum.root()
    weights = csr_array(diags_array(np.sqrt(variances)))
    units = varies / spectrum.sizes
    # Most often the directions are simply null, as under a normalisation.
    if not np.linalg.norm(table.combined(weights, tangents * units @ weak)) > 10 * ROUNDING:
        return spectrum.root()
    triangle = np.linalg.qr(table.combined(weights, tangents * units), mode="r")
    _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
    kept = values > ROUNDING
    return values[kept, None] * vectors[kept] * spectrum.sizes * varies


PULL = 1.0


class RoughFit:
    """Log gaps for the moments that have their target's sign at `point`, else relative gaps.

    The pull towards `origin` is in units of `scale`.
    """

    def __init__(self, fit: Fit, point: Floats, origin: Floats, scale: Floats) -> None:
        self._used = np.flatnonzero((fit.data != 0) & (np.abs(fit.root).max(axis=0) > 0))
        self._data = fit.data.to_numpy()[self._used]
        self._in_logs = fit.at(point).moments.values[self._used] / self._data > 0
        self._columns = fit.system.parameters
        self._origin = origin[self._columns]
        self._pull = PULL / scale[self._columns]

    def misses(self, at: Evaluation) -> Floats:
        ratios = at.values[self._used] / self._data
        with np.errstate(all="ignore"):
            return np.where(self._in_logs, np.log(ratios), ratios - 1)

    def gaps(self, at: Evaluation, point: Floats) -> Floats:
        return np.append(self.misses(at), self._pull * (point[self._columns] - self._origin))

    def gap_slopes(self, at: Evaluation, moment_slopes: Floats) -> Floats:
        sizes = np.where(self._in_logs, at.values[self._used], self._data)
        with np.errstate(all="ignore"):
            return np.vstack([moment_slopes[self._used] / sizes[:, None], np.diag(self._pull)])
