"""Moments of micro data, with their sampling covariance and bootstrap redraws."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mpec.arrays import Floats, Indices
from mpec.equilibrium.names import flatten
from mpec.errors import InputError, listing
from mpec.estimation.design import Design, Labels, amounts, numbers

log = logging.getLogger(__name__)

Statistic: TypeAlias = Callable[[pd.DataFrame], Mapping[str, Any] | pd.Series]
# The inverse of a covariance from D draws of K moments is too large by (D − 1)/(D − K − 2).
USUAL_DRAWS, USUAL_DRAWS_EACH = 1000, 20
FEWEST_DRAWS, FEWEST_DRAWS_EACH = 20, 5
# A standard error below this share of its moment is rounding.
ROUNDING = 1e-13
# A mean below this share of its values' mean size is zero, as that of residuals is.
CANCELLED = 1e-12


class Sample:
    """
    Args:
        data: A row for each observation.
        moments: Columns whose means are the moments, as a list or by the moments' names. An empty
            cell leaves its row out of that mean only. Or a function from such a table to moments
            by name, whose covariance is then found by redrawing.
        strata: The column, or columns, within whose groups the sample was drawn.
        clusters: The column, or columns, whose groups were drawn whole. Each lies in one stratum.
        weights: The column of survey weights, for means.
        counts: The column of how many observations each row stands for. A function must use it:
            a redraw keeps the rows and changes this column.
        draws: Redraws behind a function's covariance; by default 1,000, or 20 for each moment.
        seed: Of those redraws.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        moments: Sequence[str] | Mapping[str, str] | Statistic,
        *,
        strata: Labels = None,
        clusters: Labels = None,
        weights: str | None = None,
        counts: str | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(data, pd.DataFrame) or data.empty:
            raise InputError("A sample needs a DataFrame with a row for each observation.")
        if callable(moments) and weights is not None:
            raise InputError(
                f"The weights '{weights}' would have no effect on a function's moments. Use that "
                "column inside the function, and leave weights out."
            )
        self._design = Design(data, strata, clusters, counts)
        self._moments = (
            _Function(data, moments, self._design, counts, draws, seed)
            if callable(moments)
            else _Means(data, moments, self._design, weights)
        )
        self._redrawn = False

    @property
    def targets(self) -> pd.Series:
        return self._moments.targets.copy()

    def covariance(self, around: pd.Series | None = None) -> pd.DataFrame:
        """Of the targets. For Hansen's second step, `around` is the model's moments.

        Means are then measured from those, and not from the data's own. A function has no
        contributions to centre, so its covariance is the same whatever `around` is.
        """
        targets = self._moments.targets
        if isinstance(self._moments, _Function):
            self._warn_once()
            matrix = self._moments.covariance
        else:
            centre = targets if around is None else pd.Series(around).reindex(targets.index)
            if len(absent := targets.index[~np.isfinite(centre.to_numpy(float))]):
                raise InputError(f"`around` has no value for {listing(absent)}. Give each one.")
            matrix = self._moments.covariance(centre.to_numpy(float))
        varies = np.sqrt(np.diag(matrix)) > ROUNDING * np.abs(targets.to_numpy())
        return pd.DataFrame(matrix * np.outer(varies, varies), targets.index, targets.index)

    def redraw(self, random: np.random.Generator) -> pd.Series:
        """The moments of one resample, which keeps each stratum's size and draws whole clusters."""
        self._warn_once()
        return self._moments.at(self._design.redraw(random))

    def _warn_once(self) -> None:
        if not self._redrawn:
            self._redrawn = True
            self._design.warn_if_small()


class _Means:
    """Ratios Σ w y / Σ w over the rows that have y. A row contributes w (y − ȳ) / Σ w."""

    def __init__(self, data: pd.DataFrame, moments: Any, design: Design, weights: str | None):
        if not isinstance(moments, Mapping):
            listed = list(moments) if pd.api.types.is_list_like(moments) else [moments]
            if len(twice := pd.Index(listed)[pd.Index(listed).duplicated()]):
                raise InputError(f"The moment {listing(twice)} is listed twice. Keep one.")
            moments = {name: name for name in listed}
        columns = flatten(moments, "moments")
        if not columns:
            raise InputError("The sample has no moments. Name a column, or give a function.")
        values = np.column_stack([numbers(data, name, "moments") for name in columns.values()])
        self._design, self._names = design, pd.Index(list(columns))
        self._weights = amounts(data, weights, "weights")[:, None] * ~np.isnan(values)
        for name, empty, used in zip(columns, np.isnan(values).T, self._weights.T, strict=True):
            if design.units_among(used * design.counts > 0) < 2:
                raise InputError(
                    f"The sample has '{columns[name]}' for fewer than two observations or "
                    "clusters, so its mean has no variance. Leave that moment out."
                )
            if empty.any():
                log.warning(
                    f"The moment '{name}' leaves out {empty.sum():,} of {len(data):,} rows, where "
                    f"'{columns[name]}' is empty: row {listing(data.index[empty], 5)}."
                )
        # An empty cell has no weight, so what stands in it is never counted.
        self._values = np.nan_to_num(values)
        means, totals = self.at(design.counts), design.counts @ self._weights
        sizes = design.counts @ (self._weights * np.abs(self._values)) / totals
        self.targets = means.mask(means.abs() <= CANCELLED * sizes, 0.0)

    def at(self, counts: Floats | Indices) -> pd.Series:
        totals = counts @ self._weights
        if not totals.all():
            raise InputError(
                f"A redraw of the sample has no observation of {listing(self._names[totals == 0])}"
                ". It is observed too rarely to resample; leave that moment out."
            )
        return pd.Series(counts @ (self._weights * self._values) / totals, self._names)

    def covariance(self, centre: Floats) -> Floats:
        shares, own = self._weights / (self._design.counts @ self._weights), self.targets.to_numpy()
        return self._design.covariance(shares * (self._values - own), shares * (own - centre))


class _Function:
    def __init__(
        self,
        data: pd.DataFrame,
        statistic: Statistic,
        design: Design,
        counts: str | None,
        draws: int | None,
        seed: int,
    ) -> None:
        self._data, self._statistic, self._design = data.copy(), statistic, design
        self._counts, self._seed = counts, seed
        self.targets = self._of(data.copy(), "the data")
        size = len(self.targets)
        self._draws = max(USUAL_DRAWS, USUAL_DRAWS_EACH * size) if draws is None else draws
        fewest = max(FEWEST_DRAWS, FEWEST_DRAWS_EACH * size)
        if not isinstance(self._draws, int | np.integer) or self._draws < fewest:
            raise InputError(
                f"{draws!r} draws cannot measure the covariance of {size} moments. Give a whole "
                f"number of at least {fewest}."
            )
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"The sample's seed is {seed!r}. Give a whole number, zero or more.")

    def at(self, counts: Indices) -> pd.Series:
        if self._counts is None:
            table = self._data.take(np.repeat(np.arange(len(counts)), counts))
            table = table.reset_index(drop=True) if self._numbered else table
        else:
            table = self._data.copy()
            table[self._counts] = counts
        drawn = self._of(table, "a redraw")
        if drawn.index.equals(self.targets.index):
            return drawn
        if len(odd := drawn.index.symmetric_difference(self.targets.index)):
            raise InputError(
                f"The sample's function gives {listing(odd)} for only one of the data and a "
                "redraw. Make it give the same moments always, even where a group is not drawn."
            )
        return drawn[self.targets.index]

    @property
    def _numbered(self) -> bool:
        """Row numbers mean nothing, and repeating them would break a function's alignments."""
        return self._data.index.names == [None] and self._data.index.dtype.kind == "i"

    @cached_property
    def covariance(self) -> Floats:
        # A stream of its own, so that a bootstrap with the same seed does not repeat these draws.
        random = np.random.default_rng([self._seed, *b"covariance"])
        drawn = [self.at(self._design.redraw(random)).to_numpy() for _ in range(self._draws)]
        return np.atleast_2d(np.cov(drawn, rowvar=False))

    def _of(self, table: pd.DataFrame, which: str) -> pd.Series:
        given = self._statistic(table)
        if not isinstance(given, Mapping | pd.Series) or not len(given):
            raise InputError(
                f"The sample's function returned no named moments for {which}, but "
                f"{type(given).__name__}. Return a dict or a Series of numbers by name."
            )
        if isinstance(given, pd.Series) and given.index.has_duplicates:
            twice = listing(given.index[given.index.duplicated()])
            raise InputError(f"The sample's function gives the moment {twice} twice. Keep one.")
        moments = flatten(given, "moments")
        for name, value in moments.items():
            if not (isinstance(value, int | float | np.number) and np.isfinite(value)):
                raise InputError(
                    f"The sample's function gives {value} for '{name}' in {which}. It must give a "
                    "finite number; look for a group that is empty or does not vary."
                )
        return pd.Series(moments, dtype=float)
