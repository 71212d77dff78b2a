"""Which rows of data may be correlated, and the covariance of sums over them.

With a row of *contributions* H for each observation, the covariance of their sum is HᵀΩH, where Ω
says how far the product of two rows counts. It is 1 within an observation or a cluster. For
Conley's (1999) errors it falls with distance, from 1 at the same point to 0 at the cutoff.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mpec.arrays import Floats, Indices
from mpec.estimation.likelihoods import indicator
from mpec.solvers.spectral import Spectrum

EARTH_KM = 6371.0
FEW_CLUSTERS = 30  # With fewer, clustered errors are known to be too small.


class _Term(NamedTuple):
    """A part of Ω: `factor` · `summing`ᵀ `nearness` `summing`, by default with no nearness."""

    factor: float
    summing: csr_array
    nearness: csr_array | None = None


class Correlation:
    """The matrix Ω, kept as its factors.

    Attributes:
        groups: About how many independent groups of rows there are.
        most_rank: A rank that no covariance from it can exceed.
    """

    def __init__(self, terms: Sequence[_Term], groups: float) -> None:
        self._terms, self.groups = terms, groups
        self.most_rank: int = min(term.summing.shape[0] for term in terms)

    def times(self, rows: Floats) -> Floats:
        """Ω times a vector or a matrix."""
        total = np.zeros(rows.shape)
        for factor, summing, nearness in self._terms:
            sums = summing @ rows
            total += factor * (summing.T @ (sums if nearness is None else nearness @ sums))
        return total

    def covariance(self, contributions: Floats) -> Floats:
        """HᵀΩH. Two-way and Conley's sums may give a negative variance, which is set to zero."""
        matrix = contributions.T @ self.times(contributions)
        if (spectrum := Spectrum.of(matrix)).values.min(initial=0) < 0 or not spectrum.varies.all():
            matrix = spectrum.root().T @ spectrum.root()
        return (matrix + matrix.T) / 2


def independent(observations: Indices) -> Correlation:
    """Only rows that have the same number in `observations` are correlated (White's errors)."""
    summing = indicator(observations)
    return Correlation([_Term(1.0, summing)], summing.shape[0])


def clustered(ways: Sequence[Indices]) -> Correlation:
    """Clusters in one way, or in two after Cameron, Gelbach and Miller, with G / (G − 1)."""
    count = min(int(codes.max()) + 1 for codes in ways)
    factor = count / (count - 1)
    terms = [_Term(factor, indicator(codes)) for codes in ways]
    if len(ways) == 2:
        both = pd.factorize(ways[0] * (ways[1].max() + 1) + ways[1])[0]
        terms.append(_Term(-factor, indicator(both)))
    return Correlation(terms, count)


def conley(degrees: Floats, cutoff_km: float) -> Correlation:
    """Rows at these longitudes and latitudes, with Bartlett's taper on the great circle."""
    points, codes = np.unique(degrees, axis=0, return_inverse=True)
    lon, lat = np.radians(points).T
    tree = KDTree(
        np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    )
    chord = 2 * np.sin(min(cutoff_km / EARTH_KM, np.pi) / 2)
    pairs = tree.sparse_distance_matrix(tree, chord, output_type="ndarray")
    kilometres = 2 * EARTH_KM * np.arcsin(np.minimum(pairs["v"] / 2, 1))
    nearness = csr_array(((1 - kilometres / cutoff_km).clip(min=0), (pairs["i"], pairs["j"])))
    sizes = np.bincount(codes.ravel()).astype(float)
    groups = len(degrees) ** 2 / (sizes @ nearness @ sizes)
    return Correlation([_Term(1.0, indicator(codes.ravel()), nearness)], groups)
