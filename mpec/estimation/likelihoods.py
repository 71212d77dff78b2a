"""Likelihoods of whole tables: Poisson and multinomial for flows, Gaussian for outcomes.

Each is minimised as its *deviance*, twice the log-likelihood lost against a perfect fit. That is on
the scale of optimally weighted moments, so the two can be added. A *cell* is one of the model's
predictions, and an *observation* is a cell of the data, which may be a total of several.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import gammaln, kl_div, xlogy

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.names import index_text
from mpec.errors import InputError, listing

Column: TypeAlias = pd.Series | Mapping[Any, Any]
# A prediction below this has underflowed, and its logarithm has no derivative to compute.
LEAST_PREDICTION = 1e-290


class Terms(NamedTuple):
    """A likelihood around its predictions μ, cell by cell, in a link η(μ) such as log μ.

    Half the deviance has the gradient `residuals` in η, and the expected Hessian `variances`.
    Its exact second derivatives in μ are `curvatures` times the square of `link`, which is dη/dμ.
    """

    deviance: float
    log_likelihood: float
    fitted: Floats
    link: Floats
    residuals: Floats
    variances: Floats
    curvatures: Floats


class Likelihood(ABC):
    """A table of data with the model's predictions of it. Every likelihood takes these arguments.

    Args:
        predicted: The model's table: an indexed Var or Expression, or a rule `(m, *index)` that
            gives a cell. A rule is evaluated on arrays, which is much the faster for many cells.
        observed: The data, by the same index. Missing cells are left out; zeros are kept.
        name: Of the table in results; by default that of `predicted`.
        aggregate: For data that are totals: the key in `observed` that each of the model's cells
            counts towards.
        robust: Take the sampling variance from the residuals, with each cell as an observation,
            and not from the distribution.
        clusters: Labels by cell, or levels of the index. Residuals may be correlated within a
            cluster. It implies `robust`.
    """

    # Adds cells up to the groups whose totals are taken as given.
    groups: csr_array | None = None

    def __init__(
        self,
        predicted: Any,
        observed: Column,
        *,
        name: str | None = None,
        aggregate: Column | None = None,
        robust: bool = False,
        clusters: Any = None,
    ) -> None:
        own = getattr(predicted, "name", None) or getattr(predicted, "__name__", "<")
        self.name: str = name or (type(self).__name__.lower() if own.startswith("<") else own)
        self.predicted = predicted
        self.observations = Observations(self.name, observed, aggregate)
        self.observed: Floats = self.observations.values.to_numpy()
        self.robust = robust or clusters is not None
        self.clusters = None if clusters is None else self.observations.codes(clusters, "clusters")
        self.weights = np.ones(len(self.observed))

    @abstractmethod
    def terms(self, predictions: Floats) -> Terms:
        """The deviance and its derivatives at these `predictions`, one for each observation."""

    @property
    @abstractmethod
    def size(self) -> float:
        """Roughly the deviance, were every cell off by its whole size."""

    @property
    def free_cells(self) -> int:
        """The number of observations, less the totals that are taken as given."""
        return len(self.observed) - (0 if self.groups is None else int(self.groups.shape[0]))

    def redrawn(self, random: np.random.Generator) -> Self:
        """A bootstrap draw from `random`. A robust table is reweighted, so no cell drops out."""
        drawn = copy(self)
        if not self.robust:
            drawn.observed = self._redraw(random)
        elif self.clusters is None:
            drawn.weights = random.exponential(size=len(self.observed))
        else:
            drawn.weights = random.exponential(size=self.clusters.max() + 1)[self.clusters]
        return drawn

    @abstractmethod
    def _redraw(self, random: np.random.Generator) -> Floats: ...


class Counts(Likelihood):
    """A likelihood of flows or counts, which are zero or more.

    `dispersion` is a cell's variance over its mean. It divides the table's weight against other
    data, as in quasi-likelihood, and any but 1 implies `robust`.
    """

    def __init__(
        self, predicted: Any, observed: Column, *, dispersion: float = 1.0, **options: Any
    ) -> None:
        super().__init__(predicted, observed, **options)
        if not 0 < dispersion < np.inf:
            raise InputError(f"The dispersion of '{self.name}' is {dispersion}. Make it positive.")
        self.dispersion, self.robust = dispersion, self.robust or dispersion != 1
        self.observations.require(self.observed >= 0, "is negative", "A flow is zero or more")
        if not self.observed.any():
            raise InputError(f"The table '{self.name}' holds only zeros. Check its data.")

    @property
    def size(self) -> float:
        return float(self.observed.sum()) / self.dispersion

    @property
    def are_whole(self) -> bool:
        """Whether the observations are whole numbers."""
        # Flows in tiny units are all near zero, and are no counts.
        tolerance = 1e-6 * min(self.observed.max(), 1)
        return bool((np.abs(self.observed - self.observed.round()) < tolerance).all())

    def _terms(self, predictions: Floats, fitted: Floats, log_likelihood: float) -> Terms:
        counts = self.weights * self.observed
        link = np.where(predictions > LEAST_PREDICTION, 1 / predictions, 0)
        deviance = 2 * float(kl_div(counts, fitted).sum()) if (predictions >= 0).all() else np.inf
        scale = self.dispersion
        by_cell = (fitted - counts) / scale, fitted / scale, counts / scale
        return Terms(deviance / scale, log_likelihood / scale, fitted, link, *by_cell)


class Poisson(Counts):
    """The likelihood of `observed` flows that are Poisson with the means `predicted`.

    With `robust`, the default, this is PPML. The `options` are `dispersion`, as for `Counts`, and
    those of `Likelihood`.
    """

    def __init__(
        self, predicted: Any, observed: Column, *, robust: bool = True, **options: Any
    ) -> None:
        super().__init__(predicted, observed, robust=robust, **options)

    def terms(self, predictions: Floats) -> Terms:
        """The deviance and its derivatives, at these `predictions` of the means."""
        logs = xlogy(self.observed, predictions) - predictions - gammaln(self.observed + 1)
        return self._terms(predictions, self.weights * predictions, float(self.weights @ logs))

    def _redraw(self, random: np.random.Generator) -> Floats:
        return random.poisson(self.observed).astype(float)


class Multinomial(Counts):
    """The likelihood of `observed` counts of people who each chose one cell.

    The chances are in proportion to `predicted`. `within` gives groups whose totals are taken as
    given, such as origins: labels by cell, or levels of the index. The `options` are those of
    `Poisson`. The log-likelihood is the sum over people, with no combinatorial constant.
    """

    groups: csr_array

    def __init__(
        self, predicted: Any, observed: Column, *, within: Any = None, **options: Any
    ) -> None:
        super().__init__(predicted, observed, **options)
        one = np.zeros(len(self.observed), np.intp)
        self.groups = indicator(
            one if within is None else self.observations.codes(within, "within")
        )

    def terms(self, predictions: Floats) -> Terms:
        """The deviance and its derivatives, with chances in proportion to the `predictions`."""
        counts, weighted = self.weights * self.observed, self.weights * predictions
        chances = weighted / (self.groups @ weighted @ self.groups)
        fitted = chances * (self.groups @ counts @ self.groups)
        return self._terms(predictions, fitted, float(xlogy(counts, chances).sum()))

    def _redraw(self, random: np.random.Generator) -> Floats:
        return random.multinomial(round(self.size), self.observed / self.size).astype(float)


class Gaussian(Likelihood):
    """The likelihood of `observed` outcomes that are `predicted` but for normal errors.

    With `in_logs` the errors are in their logarithms. `std` is the errors' standard deviation: one
    number, or one for each cell. If it is not given, one is estimated for the table. The `options`
    are those of `Likelihood`.
    """

    def __init__(
        self,
        predicted: Any,
        observed: Column,
        *,
        std: float | Column | None = None,
        in_logs: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(predicted, observed, **options)
        self.in_logs, self.estimates_std, self._noise = in_logs, std is None, 1.0
        if in_logs:
            self.observations.require(self.observed > 0, "has no logarithm", "Fit it in levels")
        if std is None:
            std = float(np.std(self._linked(self.observed))) or 1.0
        elif not isinstance(std, int | float | np.number):
            std = pd.to_numeric(self.observations.aligned(std, "std"), errors="coerce")
        self.std: Floats = np.broadcast_to(np.asarray(std, float), self.observed.shape)
        usable = np.isfinite(self.std) & (self.std > 0)
        self.observations.require(usable, "has no positive std", "Give a positive, finite one")

    @property
    def size(self) -> float:
        sizes = 1 if self.in_logs else np.abs(self.observed)
        return float(np.sum(np.maximum(sizes / self.std, 1) ** 2))

    def terms(self, predictions: Floats) -> Terms:
        """The deviance and its derivatives, at these `predictions` of the outcomes."""
        errors, precision = self._errors(predictions), self.weights / self.std**2
        deviance = float(precision @ errors**2)
        log_likelihood = -(deviance + float(self.weights @ np.log(2 * np.pi * self.std**2))) / 2
        link, curvatures = np.ones(len(errors)), precision
        if self.in_logs:
            link, curvatures = 1 / predictions, precision * (1 - errors)
        return Terms(
            deviance, log_likelihood, predictions, link, precision * errors, precision, curvatures
        )

    def likeliest_std(self, predictions: Floats) -> float:
        """The maximum-likelihood standard deviation of the errors of these `predictions`."""
        return float(np.sqrt(np.mean(self._errors(predictions) ** 2)))

    def with_std(self, std: float) -> Self:
        """The same table, with this `std` for every cell."""
        changed = copy(self)
        changed.std = np.full(len(self.observed), std)
        return changed

    def with_noise(self, factor: float) -> Self:
        """The same fit, whose bootstrap draws have errors that are larger by this `factor`."""
        changed = copy(self)
        changed._noise = factor
        return changed

    def _errors(self, predictions: Floats) -> Floats:
        return self._linked(predictions) - self._linked(self.observed)

    def _linked(self, values: Floats) -> Floats:
        return np.log(values) if self.in_logs else values

    def _redraw(self, random: np.random.Generator) -> Floats:
        errors = random.normal(scale=self._noise * self.std)
        return self.observed * np.exp(errors) if self.in_logs else self.observed + errors


class Observations:
    """A table of data, checked and lined up with the model's cells.

    `values` are those that are not missing. `summing` adds the model's `cells` up to them.
    """

    def __init__(self, name: str, observed: Column, aggregate: Column | None) -> None:
        self.name = name
        self._given = given = numbers_by_key(name, observed, "observations")
        self.values, self.missing = given.dropna(), given.index[given.isna()]
        if self.values.empty:
            raise InputError(f"The table '{name}' has no observations. Give it some.")
        self.require(np.isfinite(self.values.to_numpy()), "is infinite", "Give a finite number")
        self.cells: pd.Index = self.values.index
        self.summing: csr_array | None = None
        if aggregate is not None:
            self._add_up(_series(self.name, aggregate, "aggregate"))

    def summed(self, by_cell: Any) -> Any:
        """A vector or matrix with a row for each observation, from one with a row for each cell."""
        return by_cell if self.summing is None else self.summing @ by_cell

    def require(self, holds: Flags, fault: str, remedy: str) -> None:
        if not holds.all():
            where = cells(self.values.index[~holds])
            raise InputError(f"In the table '{self.name}', {where} {fault}. {remedy}.")

    def aligned(self, column: Column, what: str) -> pd.Series:
        """An entry for each observation, joined by key."""
        column = _series(self.name, column, what).reindex(self.values.index)
        self.require(column.notna().to_numpy(), f"has no entry in {what}", "Give each cell one")
        return column

    def codes(self, labels: Any, what: str) -> Indices:
        """A number for each observation's label: from a column, or from levels of the index."""
        if isinstance(labels, pd.Series | Mapping):
            return pd.factorize(self.aligned(labels, what))[0]
        index = self.values.index
        try:
            levels = labels if isinstance(labels, list | tuple) else [labels]
            arrays = [index.get_level_values(level) for level in levels]
        except (KeyError, IndexError):
            raise InputError(
                f"The table '{self.name}' has no index level {labels!r} for {what}. Its levels "
                f"are {listing(index.names)}; name one, or give its number."
            ) from None
        return pd.MultiIndex.from_arrays(arrays).factorize()[0]

    def _add_up(self, totals: pd.Series) -> None:
        if totals.isna().any():
            raise InputError(
                f"The aggregate of the table '{self.name}' gives no total for "
                f"{cells(totals.index[totals.isna()])}. Give each cell one, or leave it out."
            )
        row = {key: number for number, key in enumerate(self.values.index)}
        rows = np.array([row.get(key, -1) for key in totals], dtype=np.intp)
        # A total that is not in the table is as missing as one that is empty.
        absent = [key for key in dict.fromkeys(totals[rows < 0]) if key not in self._given.index]
        self.missing = pd.Index([*self.missing, *absent], tupleize_cols=False)
        self.cells, rows = totals.index[rows >= 0], rows[rows >= 0]
        covered = np.bincount(rows, minlength=len(row)) > 0
        self.require(covered, "is the total of no cell", "Add its cells to the aggregate")
        self.summing = indicator(rows)


def numbers_by_key(name: str, column: Column, what: str) -> pd.Series:
    """A `column` as floats, with no key twice. Messages call it `what` of the table `name`."""
    given = _series(name, column, what)
    try:
        return given.astype(float)
    except (TypeError, ValueError):
        text = given.notna() & pd.to_numeric(given, errors="coerce").isna()
        raise InputError(
            f"In the table '{name}', {cells(given.index[text])} is not a number. Give one, "
            "or leave the cell empty."
        ) from None


def _series(name: str, column: Column, what: str) -> pd.Series:
    if not isinstance(column, pd.Series | Mapping):
        raise InputError(
            f"The {what} of the table '{name}' must be a Series or a dict, keyed like "
            "the model's cells. Stack a matrix first."
        )
    series = column if isinstance(column, pd.Series) else pd.Series(dict(column))
    if series.index.has_duplicates:
        twice = cells(series.index[series.index.duplicated()].unique())
        raise InputError(
            f"The {what} of the table '{name}' list {twice} twice. Add the rows up, or "
            "give each its own key."
        )
    return series


def indicator(codes: Indices) -> csr_array:
    """The matrix that adds entries up by their code."""
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def cells(keys: pd.Index) -> str:
    """The first few keys, for a message."""
    return listing((f"[{index_text(key)}]" for key in keys), 5)
