"""The joint distribution of a place's productivities and wedges.

An entrant draws three correlated standard normal scores (z, Y, L). Its productivity is Pareto, and
its wedges are log-normal:

    log a = −log Φ(−z) / θ,        log(1 − τy) = μy + σy Y,        log(1 + τℓ) = μℓ + σℓ L.

A Kendall correlation ρ between two of them is a correlation sin(πρ / 2) between their scores. A
wedge's exponential only shifts the mean of z, so every E[aᵏ (1 − τy)ᵖ (1 + τℓ)ᑫ] is one integral.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, logsumexp

from mpec.arrays import Floats

# The step of the trapezoid rule in a normal score, and how far out the integrand has vanished.
STEP, REACH = 0.5, 9.0


class Totals(NamedTuple):
    """All that the equilibrium needs of a distribution when there are no fixed costs.

    Attributes:
        sales: The mean of (a (1 − τy) / (1 + τℓ)^β)^(ε − 1), to which a firm's sales are
            proportional.
        kept: The mean of 1 − τy, weighted by sales.
        paid: The mean of (1 − τy) / (1 + τℓ), weighted by sales.
    """

    sales: float
    kept: float
    paid: float


class Frictions(NamedTuple):
    """θ, σy, σℓ, the Kendall correlations ρay, ρaℓ and ρyℓ, and μy and μℓ."""

    tail: float
    output_dispersion: float = 0.0
    labour_dispersion: float = 0.0
    output_correlation: float = 0.0
    labour_correlation: float = 0.0
    wedge_correlation: float = 0.0
    output_mean: float = 0.0
    labour_mean: float = 0.0

    @property
    def correlations(self) -> Floats:
        """Of the scores z, Y and L."""
        ay, al, yl = self.output_correlation, self.labour_correlation, self.wedge_correlation
        return np.sin(math.pi / 2 * np.array([[1, ay, al], [ay, 1, yl], [al, yl, 1]]))

    def mean(self, productivity: float, output: float = 0.0, labour: float = 0.0) -> float:
        """Of a, 1 − τy and 1 + τℓ to these powers, multiplied. The first must be below θ."""
        loadings = np.array([0, output * self.output_dispersion, labour * self.labour_dispersion])
        shifts = self.correlations @ loadings
        of_wedges = output * self.output_mean + labour * self.labour_mean + loadings @ shifts / 2
        return math.exp(of_wedges + log_pareto_mean(productivity / self.tail, shifts[0]))

    def totals(self, substitution: float, labour_share: float) -> Totals:
        power = substitution - 1
        sales, kept, paid = (
            self.mean(power, power + output, labour - labour_share * power)
            for output, labour in ((0, 0), (1, 0), (1, -1))
        )
        return Totals(sales, kept / sales, paid / sales)

    def efficiency(self, substitution: float, labour_share: float) -> float:
        """Output from given labour, materials and firms, over what they would give unwedged."""
        sales, kept, paid = self.totals(substitution, labour_share)
        gross = (sales / self.mean(substitution - 1)) ** (1 / (substitution - 1))
        return gross / (paid**labour_share * kept ** (1 - labour_share))

    def as_taxes(self) -> dict[str, float]:
        """The standard deviations of τy and τℓ themselves, and their linear correlations with a.

        These are the paper's σ̃ and ρ̃. A correlation is NaN unless both have a positive, finite
        variance.
        """
        found = dict[str, float]()
        for tax, sign, powers in (("output_tax", -1, (1, 0)), ("labour_tax", 1, (0, 1))):
            dispersion = np.dot(powers, (self.output_dispersion, self.labour_dispersion))
            mean = self.mean(0, *powers)
            spread, correlation = mean * math.sqrt(math.expm1(dispersion**2)), math.nan
            if self.tail > 2 and spread > 0:
                of_productivity = math.sqrt(self.tail / (self.tail - 2)) / (self.tail - 1)
                covariance = self.mean(1, *powers) - self.mean(1) * mean
                correlation = sign * covariance / (spread * of_productivity)
            found |= {f"{tax}_spread": spread, f"{tax}_correlation": correlation}
        return found


def by_place(table: pd.DataFrame) -> dict[str, Frictions]:
    rows = table[list(Frictions._fields)].itertuples(name=None)
    return {place: Frictions(*values) for place, *values in rows}


def log_pareto_mean(power: float, centre: ArrayLike, spread: float = 1.0) -> Floats:
    """log E[Φ(−z)^−power], for a normal z with each `centre`. It needs power × spread² < 1."""
    centres = np.asarray(centre, float)[..., None]
    # Far out, the integrand is like a normal density of this precision, around `peak`.
    precision = 1 - power * spread**2
    peak = max(0, power * spread * centres.max() / precision)
    nodes = np.arange(-REACH, peak + REACH / math.sqrt(precision), STEP)
    logs = -power * log_ndtr(-(centres + spread * nodes)) - nodes**2 / 2
    return logsumexp(logs, axis=-1) + math.log(STEP / math.sqrt(2 * math.pi))
