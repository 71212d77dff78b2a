"""GMM on structural residuals: the moments that say a residual is orthogonal to its instruments.

A *residual* e is something that the model implies for each of n rows, such as a place's log
productivity. With Z the instruments, less any fixed effects, the moments are Zᵀe / n and their
targets are zero. Row i *contributes* zᵢẽᵢ / n to them, where ẽ is e less the fixed effects.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, solve_triangular

from mpec.arrays import Flags, Floats, Indices
from mpec.equilibrium.dimensions import in_order_of
from mpec.errors import InputError, counted, listing, suggestion
from mpec.estimation import correlation
from mpec.estimation.correlation import FEW_CLUSTERS
from mpec.estimation.likelihoods import cells
from mpec.estimation.regression.formula import CannotFit
from mpec.estimation.regression.linear_models import FixedEffects, dependence

Column: TypeAlias = str | pd.Series | Mapping[Any, Any]
Columns: TypeAlias = Column | Sequence[Column] | pd.DataFrame | None

CONSTANT = "constant"  # As an effect to absorb, it needs no column.
# Fixed effects shrink the errors by half their share of the rows. Beyond this the user is told.
NOTABLE_EFFECTS = 0.05
CLUSTERS_EACH = 2  # With fewer for each moment, their covariance is too rough to invert.


class Instruments:
    """A residual of the model, with the instruments that it is orthogonal to: a source of targets.

    Each instrument gives a moment `name.column`: the mean of its product with the residual.
    `absorb`, `clusters` and `coordinates` each take a column or a list of them. A column is a
    Series by key, or the name of a level of the index, or of a column of `instruments`, which is
    then no instrument. Residuals that share keys, clusters or coordinates may be correlated.

    Args:
        residual: An indexed Var or Expression, or a rule `(m, *key)`.
        instruments: A row for each key of the residual to use, and a column for each instrument,
            the exogenous regressors included. No constant is added.
        absorb: Labels of the fixed effects to take out; or "constant", for the mean alone.
        clusters: Labels of groups within which residuals may be correlated, in one or two ways.
        coordinates: Longitude and latitude in degrees, for Conley's errors.
        cutoff_km: The distance at which Conley's errors take the correlation to have died out.
        name: Of the residual in results; by default that of `residual`.

    Attributes:
        keys: Those of the rows.
        targets: Zero for each moment, by name.
        notes: Sentences on instruments that were left out, and on errors that may be too small.
    """

    def __init__(
        self,
        residual: Any,
        instruments: pd.DataFrame | pd.Series,
        *,
        absorb: Columns = None,
        clusters: Columns = None,
        coordinates: Columns = None,
        cutoff_km: float | None = None,
        name: str | None = None,
    ) -> None:
        own = getattr(residual, "name", None) or getattr(residual, "__name__", "<")
        self.name: str = name or ("residual" if own.startswith("<") else own)
        self.residual = residual
        table = _Table(self.name, in_order_of(residual, instruments))
        self.notes: list[str] = []
        if dropped := table.drop_singletons(absorb):
            self.notes.append(
                f"The fixed effects of '{self.name}' fit {counted(dropped, 'row')} exactly, left "
                "out as singletons."
            )
        self.keys: pd.Index = table.rows.index
        effects = [pd.factorize(each)[0] for each in table.labels(absorb, "absorb")]
        self._effects = FixedEffects(np.array(effects, np.intp).reshape(-1, len(self.keys)).T)
        self._clusters = table.labels(clusters, "clusters")
        self._degrees, self._cutoff_km = table.degrees(coordinates, cutoff_km), cutoff_km
        if len(self._clusters) > 2 or (self._clusters and cutoff_km):
            raise table.error(
                "ask for more than one kind of errors",
                "Give clusters in one or two ways, or else coordinates",
            )
        if any(labels.nunique() < 2 for labels in self._clusters):
            raise table.error("have one cluster, and so no variance", "Give finer clusters")
        names, self._columns = self._independent(table)
        self.targets = pd.Series(0.0, [f"{self.name}.{column}" for column in names])
        self.notes += self._effects_notes()

    @property
    def summing(self) -> Floats:
        """Zᵀ / n: the matrix that gives the moments from the residuals."""
        return self._columns.T / len(self.keys)

    @cached_property
    def spread(self) -> Floats:
        """The triangle L with LLᵀ = ZᵀZ / n. Its inverse makes the instruments orthonormal."""
        return np.asarray(np.linalg.qr(self._columns, mode="r")).T / np.sqrt(len(self.keys))

    @property
    def weights(self) -> Floats:
        """Those of two-stage least squares, with which the objective is eᵀZ (ZᵀZ)⁻¹ Zᵀe."""
        root = solve_triangular(self.spread, np.eye(len(self.spread)), lower=True)
        return len(self.keys) * root.T @ root

    def within(self, columns: Floats) -> Floats:
        """A vector or `columns` with a row for each key, less the fixed effects."""
        rows = len(self.keys)
        return self._effects.demeaned(columns.reshape(rows, -1), np.ones(rows)).reshape(
            columns.shape
        )

    def unexplained(self, columns: Floats) -> Floats:
        """Likewise `columns`, less what the instruments predict too: a first stage's residuals."""
        basis = np.linalg.qr(self._columns)[0]
        return (within := self.within(columns)) - basis @ (basis.T @ within)

    def _independent(self, table: "_Table") -> tuple[pd.Index, Floats]:
        """The names and the values of the instruments that add something to those before them."""
        given = table.instruments()
        try:
            found = dependence(given.to_numpy(), self._effects, np.ones(len(given)))
        except CannotFit as error:
            raise table.error(f"cannot be used: {error.args[0]}", error.args[1]) from None
        if not found.kept.any():
            raise table.error(
                "do not vary, once any fixed effects are taken out",
                "Give an instrument that does, or absorb less",
            )
        if found.kept.sum() + self._effects.count(np.empty((0, 0), np.intp)) >= len(given):
            raise table.error(
                f"and fixed effects are as many as the {counted(len(given), 'row')}",
                "Give more rows, or leave some of them out",
            )
        if not found.kept.all():
            self.notes.append(
                f"The instruments of '{self.name}' leave out {listing(given.columns[~found.kept])}"
                ", which the other instruments and any fixed effects imply."
            )
        return given.columns[found.kept], self.within(given.to_numpy()[:, found.kept])

    def _effects_notes(self) -> Iterator[str]:
        clusters = np.array([pd.factorize(each)[0] for each in self._clusters], np.intp)
        if self._degrees is not None:  # Rows at one point count as a cluster.
            clusters = np.unique(self._degrees, axis=0, return_inverse=True)[1].reshape(1, -1)
        used = self._effects.count(clusters.T) - 1
        if (share := used / len(self.keys)) > NOTABLE_EFFECTS:
            yield (
                f"The fixed effects of '{self.name}' use up {share:.0%} of its rows, which makes "
                f"the standard errors about {1 - np.sqrt(1 - share):.0%} too small. Clustering by "
                "the effect with most levels allows for that."
            )


class Residuals:
    """All the `Instruments` of an estimate, whose rows and moments are stacked in their order."""

    def __init__(self, sources: Sequence[Instruments]) -> None:
        self.sources = list(sources)
        self.names = pd.Index([name for each in sources for name in each.targets.index])
        names = pd.Index([each.name for each in sources])
        for name in names[names.duplicated()]:
            raise InputError(f"Two residuals are named '{name}'. Give each its own name.")
        self.correlation = _correlation(sources)
        self._ends = np.cumsum([len(each.keys) for each in sources])[:-1]

    @property
    def weights(self) -> pd.DataFrame:
        """Those of two-stage least squares, for each residual by itself."""
        matrix = block_diag(*(each.weights for each in self.sources))
        return pd.DataFrame(matrix, self.names, self.names)

    @cached_property
    def summing(self) -> Floats:
        """The matrix that gives all the moments from all the residuals."""
        return np.asarray(block_diag(*(each.summing for each in self.sources)))

    def within(self, columns: Floats) -> Floats:
        """`Instruments.within`, for all the rows."""
        pairs = zip(self.sources, np.split(columns, self._ends), strict=True)
        return np.concatenate([each.within(part) for each, part in pairs])

    def unexplained(self, columns: Floats) -> Floats:
        """`Instruments.unexplained`, for all the rows."""
        pairs = zip(self.sources, np.split(columns, self._ends), strict=True)
        return np.concatenate([each.unexplained(part) for each, part in pairs])

    def covariance(self, values: Floats) -> Floats:
        """Of the moments, measured from zero, where the residuals have these `values`."""
        return self.correlation.covariance(self.summing.T * self.within(values)[:, None])

    def require_variance(self, parameters: int) -> None:
        """Refuse clusters that so many `parameters` would use up, leaving errors of zero."""
        if (count := self.correlation.most_rank) <= min(parameters, len(self.names)):
            raise InputError(
                f"The residuals have {counted(count, 'cluster')}, too few for the errors of "
                f"{counted(parameters, 'parameter')}. Give finer clusters, or none."
            )

    def require_invertible(self, use: str) -> None:
        """Refuse a `use` of the covariance's inverse, if it is singular for lack of data."""
        if (count := self.correlation.most_rank) <= len(self.names):
            raise InputError(
                f"There can be no {use}, as {count} clusters or observations are too few for the "
                f"covariance of {len(self.names)} moments. Use fewer instruments."
            )

    def notes(self) -> Iterator[str]:
        """Sentences that qualify the standard errors."""
        for each in self.sources:
            yield from each.notes
        if (groups := self.correlation.groups) < max(FEW_CLUSTERS, CLUSTERS_EACH * len(self.names)):
            first = self.sources[0]
            kind = counted(round(groups), "cluster" if first._clusters else "observation")
            if first._cutoff_km:
                kind = (
                    f"about {groups:.0f} independent areas at a cutoff of {first._cutoff_km:g} km"
                )
            yield (
                f"The residuals have only {kind} for {counted(len(self.names), 'moment')}, so the "
                "standard errors may be too small, and the tests mislead."
            )


def _correlation(sources: Sequence[Instruments]) -> correlation.Correlation:
    first = sources[0]
    for each in sources:
        if (len(each._clusters), each._cutoff_km) != (len(first._clusters), first._cutoff_km):
            raise InputError(
                f"The residuals '{first.name}' and '{each.name}' ask for different kinds of "
                "errors, which leaves their covariance undefined. Give both clusters, or both "
                "coordinates with one cutoff, or neither."
            )
    if first._cutoff_km:
        degrees = np.vstack([each._degrees for each in sources if each._degrees is not None])
        return correlation.conley(degrees, first._cutoff_km)
    if first._clusters:
        ways = zip(*(each._clusters for each in sources), strict=True)
        return correlation.clustered([_codes(labels) for labels in ways])
    return correlation.independent(_codes([each.keys for each in sources]))


def _codes(labels: Sequence[pd.Series | pd.Index]) -> Indices:
    """A number for each label, which is the same in every one of the residuals."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(x, len(numbers)) for each in labels for x in each], np.intp)


def _alone(effects: list[Indices], is_kept: Flags) -> list[Flags]:
    return [is_kept & (np.bincount(codes, is_kept)[codes] == 1) for codes in effects]


class _Table:
    """A user's table of instruments, which hands out each column once."""

    def __init__(self, name: str, rows: pd.DataFrame | pd.Series) -> None:
        self._name, self._taken = name, set[Any]()
        if isinstance(rows, pd.Series):
            rows = rows.to_frame("instrument" if rows.name is None else rows.name)
        if not isinstance(rows, pd.DataFrame) or rows.empty:
            raise self.error("are no table", "Give a DataFrame, indexed by the residual's keys")
        if rows.index.has_duplicates:
            twice = cells(rows.index[rows.index.duplicated()].unique())
            raise self.error(f"list {twice} twice", "Give each key one row")
        if (names := rows.columns.map(str)).has_duplicates:
            raise self.error(f"have two columns {listing(names[names.duplicated()])}", "Keep one")
        self.rows = rows

    def error(self, fault: str, remedy: str) -> InputError:
        return InputError(f"The instruments of '{self._name}' {fault}. {remedy}.")

    def labels(self, given: Columns, role: str) -> list[pd.Series]:
        if isinstance(given, pd.DataFrame):
            given = [column for _, column in given.items()]
        listed: Any = [] if given is None else given if isinstance(given, list | tuple) else [given]
        columns = [self._column(each, role) for each in listed]
        for column in columns:
            self._require(column.notna().to_numpy(), f"have no entry in {role}", "Give one")
        return columns

    def drop_singletons(self, absorb: Columns) -> int:
        """Leave out, and count, the rows with an effect of their own, which tell nothing."""
        effects, is_kept = self.labels(absorb, "absorb"), np.ones(len(self.rows), bool)
        codes = [pd.factorize(each)[0] for each in effects]
        while any(alone.any() for alone in _alone(codes, is_kept)):
            is_kept &= ~np.any(_alone(codes, is_kept), axis=0)
        if not is_kept.any():
            raise self.error("have a fixed effect for every row", "Absorb less")
        self.rows = self.rows[is_kept]
        return int(np.sum(~is_kept))

    def degrees(self, given: Columns, cutoff_km: Any) -> Floats | None:
        columns = self.labels(given, "coordinates")
        if not columns and cutoff_km is None:
            return None
        if len(columns) != 2 or not (isinstance(cutoff_km, Real) and 0 < float(cutoff_km) < np.inf):
            raise self.error(
                "lack what Conley's errors need",
                "Give longitude and latitude as the coordinates, and a positive cutoff_km",
            )
        columns.sort(key=lambda column: str(column.name).casefold().startswith("lat"))
        degrees = np.column_stack([self._numbers(each, "coordinates") for each in columns])
        self._require(
            (np.abs(degrees[:, 0]) <= 360) & (np.abs(degrees[:, 1]) <= 90),
            "have coordinates that are not on the Earth",
            "Give longitude and then latitude, in degrees",
        )
        return degrees

    def instruments(self) -> pd.DataFrame:
        """The columns that have not been handed out."""
        left = {name: column for name, column in self.rows.items() if name not in self._taken}
        if not left:
            raise self.error("have no column left to be an instrument", "Add one")
        return pd.DataFrame({x: self._numbers(column, f"'{x}'") for x, column in left.items()})

    def _column(self, given: Any, role: str) -> pd.Series:
        rows = self.rows
        if isinstance(given, pd.Series | Mapping):
            column = given if isinstance(given, pd.Series) else pd.Series(dict(given))
            if column.index.has_duplicates or column.index.nlevels != rows.index.nlevels:
                raise self.error(f"and their {role} have different keys", "Index both alike")
            if None not in column.index.names and set(column.index.names) == set(rows.index.names):
                column = (
                    column.reorder_levels(rows.index.names) if rows.index.nlevels > 1 else column
                )
            return column.reindex(rows.index)
        if not isinstance(given, str):
            raise self.error(
                f"have {role} of the type {type(given).__name__}",
                "Give the name of a column or of a level of the index, or a Series by key",
            )
        if given in rows.columns:
            self._taken.add(given)
            return rows[given]
        if given in rows.index.names:
            return rows.index.get_level_values(given).to_series()
        if (given, role) == (CONSTANT, "absorb"):
            return pd.Series(1, rows.index)
        known = [str(name) for name in (*rows.columns, *rows.index.names) if name is not None]
        raise self.error(
            f"have no column '{given}' for {role}", suggestion(given, known).rstrip(".")
        )

    def _numbers(self, column: pd.Series, what: str) -> Floats:
        read = column if column.dtype.kind in "biuf" else column.astype(object)
        values = pd.to_numeric(read, errors="coerce").to_numpy(float, na_value=np.nan)
        self._require(np.isfinite(values), f"have no finite number in {what}", "Give one")
        return values

    def _require(self, holds: Flags, fault: str, remedy: str) -> None:
        if not holds.all():
            where = cells(self.rows.index[~holds])
            raise self.error(f"{fault} at {where}", f"{remedy}, or drop the row")
