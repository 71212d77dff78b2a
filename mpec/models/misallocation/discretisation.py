"""A place's firms as 25 types, each with two wedges and a Pareto productivity: section 3.5.

The types' wedges lie −2, −1, 0, 1 and 2 standard deviations from their means, in logarithms. A
type stands for the firms that are nearest to it. Their mass and their productivity come from
quadrature, where the paper takes 20 million draws.

The paper fits each Pareto tail to the mean of a. But the equilibrium depends on the mean of
a^(ε − 1), which that fit can overstate without limit. So `matched_types` fits this mean, and then
moves the whole grid until the place's three `Totals` are exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from mpec.arrays import Floats
from mpec.models.misallocation.distribution import Frictions, Totals, log_pareto_mean
from mpec.study.parts.quadrature import legendre_nodes

GRID = np.arange(-2, 3)
TYPES = len(GRID) ** 2
# The scores are integrated over panels of width 1, centred on these.
PANELS, PANEL_NODES = np.arange(-6, 7), 6
SPLINE_KNOTS = 60
# A steeper tail is a point mass to any accuracy that matters, and only stiffens the equations.
STEEPEST_INDEX = 100.0
# So that a type which strong correlations all but rule out still has a mean.
LEAST_LOG_DENSITY = -600.0


class Types(NamedTuple):
    """A number for each type. The labour wedge varies fastest.

    Attributes:
        kept: 1 − τy.
        labour_cost: 1 + τℓ.
        lowest: The least productivity, ξ.
        tail_index: The tail index of sales, θ / (ε − 1).
    """

    mass: Floats
    kept: Floats
    labour_cost: Floats
    lowest: Floats
    tail_index: Floats

    def least_sales(self, substitution: float, labour_share: float) -> Floats:
        """Of the least productive firm, in the units of `Totals.sales`."""
        return (self.lowest * self.kept / self.labour_cost**labour_share) ** (substitution - 1)

    def sales(self, substitution: float, labour_share: float) -> Floats:
        """Each type's part of `Totals.sales`."""
        mean_over_least = self.tail_index / (self.tail_index - 1)
        return self.mass * mean_over_least * self.least_sales(substitution, labour_share)

    def totals(self, substitution: float, labour_share: float) -> Totals:
        sales = self.sales(substitution, labour_share)
        weights = sales / sales.sum()
        paid = self.kept / self.labour_cost
        return Totals(float(sales.sum()), float(weights @ self.kept), float(weights @ paid))


def paper_types(frictions: Frictions, substitution: float, least_index: float) -> Types:
    """Equation 13, with no tail index below `least_index`."""
    types = _fitted(frictions, 1)
    index = np.clip(types.tail_index / (substitution - 1), least_index, STEEPEST_INDEX)
    return types._replace(tail_index=index)


def matched_types(frictions: Frictions, substitution: float, labour_share: float) -> Types:
    """Types whose `Totals` are those of the distribution itself."""
    types = _fitted(frictions, substitution - 1)
    types = types._replace(tail_index=np.minimum(types.tail_index, STEEPEST_INDEX))
    exact, rough = (each.totals(substitution, labour_share) for each in (frictions, types))
    more_kept, more_paid = exact.kept / rough.kept, exact.paid / rough.paid
    types = types._replace(
        kept=types.kept * more_kept, labour_cost=types.labour_cost * more_kept / more_paid
    )
    more_sales = exact.sales / types.totals(substitution, labour_share).sales
    return types._replace(lowest=types.lowest * more_sales ** (1 / (substitution - 1)))


def _fitted(frictions: Frictions, power: float) -> Types:
    """With the mean of a to this power right in each type. `tail_index` is that power's."""
    within, weights = legendre_nodes(PANEL_NODES)
    scores, weights = (PANELS[:, None] + within - 0.5).ravel(), np.tile(weights, len(PANELS))
    pairs = np.stack(np.meshgrid(scores, scores, indexing="ij"), axis=-1)
    among, with_productivity = frictions.correlations[1:, 1:], frictions.correlations[0, 1:]
    exponent = -np.sum(pairs * (pairs @ np.linalg.inv(among)), axis=-1) / 2
    density = np.outer(weights, weights) * np.exp(np.maximum(exponent, LEAST_LOG_DENSITY))

    # Given both wedges z is normal, and the mean that is wanted depends on its centre alone.
    slopes = np.linalg.solve(among, with_productivity)
    centres, spread = pairs @ slopes, np.sqrt(1 - slopes @ with_productivity)
    knots = np.linspace(PANELS[0], PANELS[-1], SPLINE_KNOTS)
    log_mean = CubicSpline(knots, log_pareto_mean(power / frictions.tail, knots, spread))
    excess = np.expm1(np.maximum(log_mean(np.clip(centres, knots[0], knots[-1])), 1e-12))

    nearest = np.clip(np.rint(scores), GRID[0], GRID[-1]) == GRID[:, None]
    mass, above = ((nearest @ each @ nearest.T).ravel() for each in (density, density * excess))
    output, labour = np.repeat(GRID, len(GRID)), np.tile(GRID, len(GRID))
    return Types(
        mass=mass / mass.sum(),
        kept=np.exp(frictions.output_mean + frictions.output_dispersion * output),
        labour_cost=np.exp(frictions.labour_mean + frictions.labour_dispersion * labour),
        lowest=np.ones(TYPES),
        tail_index=1 + mass / above,
    )
