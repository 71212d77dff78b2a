"""Bins of firms by log value added, with soft edges.

A firm of log size x counts as below the edge c to the extent Φ((c − x) / h), in the data and in the
model alike. So the smoothing causes no bias, and a few nodes integrate the model's shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from mpec.arrays import Floats

PERCENTILES = (0.25, 0.5, 0.75, 0.9)


@dataclass(frozen=True)
class SizeBins:
    """`cuts` are the edges, less the median, and `bandwidth` is h."""

    cuts: Floats
    bandwidth: float

    @classmethod
    def at_percentiles_of(cls, logs: Floats) -> "SizeBins":
        bandwidth = float(logs.std() / 2)
        edges = np.array([_percentile(logs, bandwidth, share) for share in PERCENTILES])
        return cls(edges - edges[PERCENTILES.index(0.5)], bandwidth)

    def shares(self, logs: Floats) -> Floats:
        """Of these firms in each bin, around their own median."""
        edges = _percentile(logs, self.bandwidth, 0.5) + self.cuts
        return np.diff([0, *(_below(edge, logs, self.bandwidth) for edge in edges), 1])


def _below(edge: float, logs: Floats, bandwidth: float) -> float:
    return float(ndtr((edge - logs) / bandwidth).mean())


def _percentile(logs: Floats, bandwidth: float, share: float) -> float:
    low, high = logs.min() - 2 * bandwidth, logs.max() + 2 * bandwidth
    return brentq(lambda edge: _below(edge, logs, bandwidth) - share, low, high)
