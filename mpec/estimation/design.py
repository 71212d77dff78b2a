"""How a sample was drawn: its strata, and the units that were drawn at random within them."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mpec.arrays import Flags, Floats, Indices
from mpec.errors import InputError, listing, suggestion

log = logging.getLogger(__name__)

Labels: TypeAlias = str | Sequence[str] | None
# Redrawing n units from n loses 1/n of the variance. Beyond this share the user is told.
NOTABLE_LOSS = 0.1


class Design:
    """A unit is a cluster, or else a row. Without clusters, a row stands for `counts` units."""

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
        present = np.flatnonzero(self._copies)
        self._in_order = present[np.argsort(self._stratum[present], kind="stable")]

    def units_among(self, rows: Flags) -> float:
        return float(self._copies[np.unique(self._unit[rows])].sum())

    def covariance(self, contributions: Floats, shift: Floats) -> Floats:
        """Of the sum of the rows' `contributions`: Σₕ nₕ/(nₕ − 1) Σᵤ (zᵤ − z̄ₕ)(zᵤ − z̄ₕ)ᵀ.

        `shift` is added to the contributions after the strata's means z̄ₕ are taken.
        """
        if self._clustered:
            contributions, shift = (
                _sums(self._unit, self.counts, z) for z in (contributions, shift)
            )
        sizes = np.maximum(self._sizes, 2)
        means = _sums(self._stratum, self._copies, contributions) / sizes[:, None]
        scale = np.sqrt(self._copies * (sizes / (sizes - 1))[self._stratum])
        gaps = (contributions - means[self._stratum] + shift) * scale[:, None]
        return gaps.T @ gaps

    def redraw(self, random: np.random.Generator) -> Indices:
        """Each row's count, after as many units as each stratum has are drawn with replacement."""
        drawn = np.zeros(len(self._copies), np.intp)
        if self._copies.max() == 1:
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


def column(data: pd.DataFrame, name: str, role: str) -> pd.Series:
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


def numbers(data: pd.DataFrame, name: str, role: str) -> Floats:
    """A column's numbers, with NaN for its empty cells."""
    given = column(data, name, role)
    read = given if given.dtype.kind in "biuf" else given.astype(object)
    values = pd.to_numeric(read, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    if (bad := given.notna().to_numpy() & ~np.isfinite(values)).any():
        refuse(data, name, bad, "is not a finite number", "Correct it")
    return values


def amounts(data: pd.DataFrame, name: str | None, role: str) -> Floats:
    """Weights or counts, which are ones if there is no such column."""
    if name is None:
        return np.ones(len(data))
    values = numbers(data, name, role)
    if np.isnan(values).any():
        refuse(data, name, np.isnan(values), "is empty", "Fill it in, or drop the row")
    if (values < 0).any():
        refuse(data, name, values < 0, "is negative", f"Give {role} of zero or more")
    if not values.any():
        raise InputError(f"The sample's {role} '{name}' are all zero. Check the column.")
    return values


def labels(data: pd.DataFrame, name: str, role: str) -> pd.Series:
    given = column(data, name, role)
    if given.isna().any():
        refuse(data, name, given.isna().to_numpy(), "has no label", "Give one, or drop the row")
    return given


def refuse(data: pd.DataFrame, name: str, rows: Flags, fault: str, remedy: str) -> None:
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
