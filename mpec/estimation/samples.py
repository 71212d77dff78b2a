"""Moments of micro data, with their sampling covariance and bootstrap redraws.

A sample's *design* is how it was drawn: its strata, and the *units* that were drawn at random
within them. A unit is a cluster, or else a row. A *redraw* picks as many again with replacement.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.names import flatten
from mpec.errors import InputError, listing, suggestion

log = logging.getLogger(__name__)

Labels: TypeAlias = str | Sequence[str] | None
Statistic: TypeAlias = Callable[..., Mapping[str, Any] | pd.Series]
# The inverse of a covariance from D draws of K moments is too large by (D − 1)/(D − K − 2).
USUAL_DRAWS, USUAL_DRAWS_EACH = 1000, 20
FEWEST_DRAWS, FEWEST_DRAWS_EACH = 20, 5
# A standard error below this share of its moment is rounding.
LEAST_RELATIVE_ERROR = 1e-13
# A mean below this share of its values' mean size is zero, as that of residuals is.
CANCELLED_SHARE = 1e-12
# Redrawing n units from n loses 1/n of the variance. Beyond this share the user is told.
NOTABLE_LOSS = 0.1
# A vectorised function is given about so many counts at a time, which fit the processor's cache.
BATCH_CELLS = 2**17


class Sample:
    """Micro data as a source of targets, with their sampling covariance.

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
        vectorised: The function takes the table and a matrix of how often each row is drawn,
            with a row for each redraw, and gives each moment as an array. That is much quicker.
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
        vectorised: bool = False,
    ) -> None:
        if not isinstance(data, pd.DataFrame) or data.empty:
            raise InputError("A sample needs a DataFrame with a row for each observation.")
        if callable(moments) and weights is not None:
            raise InputError(
                f"The weights '{weights}' would have no effect on a function's moments. Use that "
                "column inside the function, and leave weights out."
            )
        if vectorised and not callable(moments):
            raise InputError("Only a function can be vectorised. For means, leave that out.")
        self._design = _Design(data, strata, clusters, counts)
        self._moments = (
            (_Vectorised if vectorised else _Function)(
                data, moments, self._design, counts, draws, seed
            )
            if callable(moments)
            else _Means(data, moments, self._design, weights)
        )
        self._redrawn = False

    @property
    def targets(self) -> pd.Series:
        """The data's moments, by name."""
        return self._moments.targets.copy()

    @property
    def degrees_of_freedom(self) -> int:
        """The observations or clusters, less the strata: the most rank that a covariance has."""
        return self._design.degrees_of_freedom

    def covariance(self, around: pd.Series | None = None) -> pd.DataFrame:
        """The targets' covariance. For Hansen's second step, `around` is the model's moments.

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
        varies = np.sqrt(np.diag(matrix)) > LEAST_RELATIVE_ERROR * np.abs(targets.to_numpy())
        return pd.DataFrame(matrix * np.outer(varies, varies), targets.index, targets.index)

    def redraw(self, random: np.random.Generator) -> pd.Series:
        """The moments of one resample from `random`: whole clusters, in strata of the same size."""
        self._warn_once()
        return self._moments.at(self._design.redraw(random))

    def _warn_once(self) -> None:
        if not self._redrawn:
            self._redrawn = True
            self._design.warn_if_small()


class _Design:
    """A sample's strata and units. Without clusters, a row stands for `counts` units."""

    def __init__(
        self, data: pd.DataFrame, strata: Labels, clusters: Labels, counts: str | None
    ) -> None:
        self.counts = amounts(data, counts, "counts")
        if (self.counts % 1).any():
            fault = "is not a whole number", "If these are survey weights, pass them as weights"
            refuse(data, str(counts), self.counts % 1 > 0, *fault)
        stratum, names = _codes(data, strata, "strata")
        self._clustered = clusters is not None
        if self._clustered:
            self._unit, labels = _codes(data, clusters, "clusters")
            self._stratum = np.zeros(len(labels), np.intp)
            self._stratum[self._unit] = stratum
            if len(crossing := np.unique(self._unit[self._stratum[self._unit] != stratum])):
                raise InputError(
                    f"The cluster {listing(labels[crossing])} lies in more than one stratum. If "
                    "each stratum numbers its own clusters, give clusters as a list of both "
                    "columns. If a cluster does span strata, leave the strata out."
                )
            self._copies = (np.bincount(self._unit, self.counts) > 0).astype(float)
        else:
            self._unit, self._stratum, self._copies = np.arange(len(data)), stratum, self.counts
        self._sizes = np.bincount(self._stratum, self._copies)
        kind = "cluster" if self._clustered else "observation"
        if strata is None and self._sizes[0] == 1:
            raise InputError(f"The sample has one {kind}, so it has no variance. Give it more.")
        if (self._sizes == 1).any():
            raise InputError(
                f"The stratum {listing(names[self._sizes == 1])} has one {kind}, so its variance "
                "cannot be measured. Merge it with a similar stratum."
            )
        self._is_simple = len(self._sizes) == 1 and (self._copies == 1).all()
        present = np.flatnonzero(self._copies)
        self._in_order = present[np.argsort(self._stratum[present], kind="stable")]

    @property
    def degrees_of_freedom(self) -> int:
        return int(self._sizes.sum() - np.count_nonzero(self._sizes))

    def units_among(self, rows: Flags) -> float:
        return float(self._copies[np.unique(self._unit[rows])].sum())

    def covariance(self, contributions: Floats, shift: Floats) -> Floats:
        """The variance of the sum of `contributions`: Σₕ nₕ/(nₕ − 1) Σᵤ (zᵤ − z̄ₕ)(zᵤ − z̄ₕ)ᵀ.

        `shift` is added to the contributions after the strata's means z̄ₕ are taken.
        """
        if self._clustered:
            contributions, shift = (
                _sums(self._unit, self.counts, z) for z in (contributions, shift)
            )
        sizes = np.maximum(self._sizes, 2)
        means = _sums(self._stratum, self._copies, contributions) / sizes[:, None]
        scale = np.sqrt(self._copies * (sizes / (sizes - 1))[self._stratum])
        deviations = (contributions - means[self._stratum] + shift) * scale[:, None]
        return deviations.T @ deviations

    def redraw(self, random: np.random.Generator) -> Indices:
        """Each row's count, after as many units as each stratum has are drawn with replacement."""
        drawn = np.zeros(len(self._copies), np.intp)
        if self._is_simple:  # The next case's draws, in half the time.
            drawn = np.bincount(random.integers(len(drawn), size=len(drawn)), minlength=len(drawn))
        elif self._copies.max() == 1:
            stratum = self._stratum[self._in_order]
            sizes = self._sizes.astype(np.intp)
            picks = (sizes.cumsum() - sizes)[stratum] + random.integers(sizes[stratum])
            drawn[self._in_order] = np.bincount(picks, minlength=len(picks))
        else:
            for size, units, shares in self._urns:
                drawn[units] = random.multinomial(size, shares)
        return drawn[self._unit] * self.counts.astype(np.intp) if self._clustered else drawn

    def warn_if_small(self) -> None:
        each = self._sizes[self._sizes > 0].mean()
        if 1 / each > NOTABLE_LOSS:
            log.warning(
                f"The sample's redraws pick among {each:.3g} units at a time on average, so they "
                f"understate its variance by about {1 / each:.0%}. Merge small strata, or use "
                "the closed-form covariance of means."
            )

    @cached_property
    def _urns(self) -> list[tuple[int, Indices, Floats]]:
        starts = np.flatnonzero(np.diff(self._stratum[self._in_order])) + 1
        urns = [(units, self._copies[units]) for units in np.split(self._in_order, starts)]
        return [(int(copies.sum()), units, copies / copies.sum()) for units, copies in urns]


class _Means:
    """Ratios Σ w y / Σ w over the rows that have y. A row contributes w (y − ȳ) / Σ w."""

    def __init__(self, data: pd.DataFrame, moments: Any, design: _Design, weights: str | None):
        if not isinstance(moments, Mapping):
            listed = list(moments) if pd.api.types.is_list_like(moments) else [moments]
            if len(twice := pd.Index(listed)[pd.Index(listed).duplicated()]):
                raise InputError(f"The moment {listing(twice)} is listed twice. Keep one.")
            moments = {name: name for name in listed}
        columns = flatten(moments, "moments")
        if not columns:
            raise InputError("The sample has no moments. Name a column, or give a function.")
        values = np.column_stack([_numbers(data, name, "moments") for name in columns.values()])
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
        self.targets = means.mask(means.abs() <= CANCELLED_SHARE * sizes, 0.0)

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
        design: _Design,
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
        return np.atleast_2d(np.cov(self._redrawn(random), rowvar=False))

    def _redrawn(self, random: np.random.Generator) -> Floats:
        return np.array([self.at(self._design.redraw(random)) for _ in range(self._draws)])

    def _of(self, table: pd.DataFrame, which: str) -> pd.Series:
        return self._checked(self._statistic(table), which)

    def _checked(self, given: Any, which: str) -> pd.Series:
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


class _Vectorised(_Function):
    def at(self, counts: Indices) -> pd.Series:
        return self._once(counts, "a redraw")

    def _of(self, table: pd.DataFrame, which: str) -> pd.Series:
        return self._once(self._design.counts.astype(np.intp), which)

    def _once(self, counts: Indices, which: str) -> pd.Series:
        given = self._statistic(self._data, counts[None])
        if isinstance(given, Mapping):
            given = {name: np.squeeze(each)[()] for name, each in given.items()}
        return self._checked(given, which)

    def _redrawn(self, random: np.random.Generator) -> Floats:
        batches, size = [], max(1, BATCH_CELLS // len(self._data))
        for first in range(0, self._draws, size):
            counts = [self._design.redraw(random) for _ in range(min(size, self._draws - first))]
            given = self._statistic(self._data, np.array(counts))
            if any(np.shape(each) != (len(counts),) for each in given.values()):
                raise InputError("A vectorised function must give each moment for every redraw.")
            batches.append(drawn := np.column_stack([given[name] for name in self.targets.index]))
            for faulty in drawn[~np.isfinite(drawn).all(axis=1)]:
                self._checked(pd.Series(faulty, self.targets.index), "a redraw")
        return np.concatenate(batches)


def _column(data: pd.DataFrame, name: str, role: str) -> pd.Series:
    if not isinstance(name, str | int | tuple):
        raise InputError(
            f"The sample's {role} are given as {type(name).__name__}. Put them in the table, and "
            "give the column's name."
        )
    if name not in data.columns:
        hint = suggestion(str(name), map(str, data.columns))
        raise InputError(f"The sample has no column '{name}' for its {role}. {hint}")
    if not isinstance(data[name], pd.Series):
        raise InputError(f"The sample has two columns named '{name}'. Rename one.")
    return data[name]


def _numbers(data: pd.DataFrame, name: str, role: str) -> Floats:
    """A column's numbers, with NaN for its empty cells."""
    given = _column(data, name, role)
    read = given if given.dtype.kind in "biuf" else given.astype(object)
    values = pd.to_numeric(read, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if (bad := given.notna().to_numpy() & ~np.isfinite(values)).any():
        refuse(data, name, bad, "is not a finite number", "Correct it")
    return values


def amounts(data: pd.DataFrame, name: str | None, role: str) -> Floats:
    """Weights or counts, which are ones if there is no such column."""
    if name is None:
        return np.ones(len(data))
    values = _numbers(data, name, role)
    if np.isnan(values).any():
        refuse(data, name, np.isnan(values), "is empty", "Fill it in, or drop the row")
    if (values < 0).any():
        refuse(data, name, values < 0, "is negative", f"Give {role} of zero or more")
    if not values.any():
        raise InputError(f"The sample's {role} '{name}' are all zero. Check the column.")
    return values


def labels(data: pd.DataFrame, name: str, role: str) -> pd.Series:
    """A column of labels, none of which may be empty."""
    given = _column(data, name, role)
    if given.isna().any():
        refuse(data, name, given.isna().to_numpy(), "has no label", "Give one, or drop the row")
    return given


def refuse(data: pd.DataFrame, name: str, rows: Flags, fault: str, remedy: str) -> None:
    """Raise the error for a `fault` in some rows of a sample's column."""
    where = listing(data.index[rows], 5)
    raise InputError(f"In the sample's column '{name}', row {where} {fault}. {remedy}.")


def _codes(data: pd.DataFrame, given: Labels, role: str) -> tuple[Indices, pd.Index]:
    if given is None:
        return np.zeros(len(data), np.intp), pd.Index(["all"])
    names: list[Any] = list(given) if isinstance(given, list | tuple) and given else [given]
    columns = [labels(data, name, role) for name in names]
    keys = pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0])
    return keys.factorize()


def _sums(codes: Indices, times: Floats, rows: Floats) -> Floats:
    return csr_array((times, (codes, np.arange(len(codes))))) @ rows
