"""What an entrant expects to sell, under each kind of fixed cost: appendix B.

Pairs are (i, j) = (destination, origin), and d is a type of firm. A firm sells in proportion to
a^(ε − 1), and serves a market if its profit there covers the fixed cost. Let g be the logarithm of
that cost over the profit of its type's least productive firm, or 0 if that is larger. With a tail
index k, the share exp(−k g) of the type then sells, and makes the share exp((1 − k) g) of the
sales that the whole type would.

Each mean is over types, with a `weight(j, d)` such as the share of sales that is kept. Every method
can be called inside `mpec.templates()`.
"""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from mpec.study.parts.quadrature import smooth_max

Weight = Callable[[Any, Any], Any]

# Of the corner in g, where a type's cutoff meets its least productivity.
ROUNDING = 1e-3


def unweighted(j: Any, d: Any) -> float:
    return 1.0


def ease(m: Any, i: Any, j: Any) -> Any:
    """The iceberg cost t̄ T(i, j), to the power 1 − ε."""
    return (m.trade_cost ** m.apart[i, j] * m.geography[i, j]) ** (1 - m.substitution)


class NoFixedCosts:
    """Every firm sells everywhere."""

    def __init__(self, m: Any) -> None:
        self.m = m

    def offer(self, i: Any, j: Any, weight: Weight = unweighted) -> Any:
        """The mean price at the factory, to the power 1 − ε, counting only firms that sell in i."""
        m = self.m
        return m.cheapness[j] * sum(
            weight(j, d) * m.type_sales[j, d] * self._selling(i, j, d, m.tail_index[j, d] - 1)
            for d in m.types
        )

    def sales(self, j: Any, weight: Weight = unweighted) -> Any:
        """In all markets, before the output wedge."""
        return self.m.market_access[j] * self.offer(j, j, weight)

    def overhead(self, j: Any, weight: Weight = unweighted) -> Any:
        """Spending on fixed costs, with the labour wedge."""
        return 0.0

    def _selling(self, i: Any, j: Any, d: Any, index: Any) -> Any:
        return 1.0


class ProductionCosts(NoFixedCosts):
    """A firm pays `fixed_cost` times the cost of entry to operate, and then sells everywhere."""

    def __init__(self, m: Any) -> None:
        super().__init__(m)
        m.hurdle = pyo.Expression(
            m.places, rule=lambda m, j: _hurdle(m, j, self._cost(j, j), m.market_access[j])
        )

    def overhead(self, j: Any, weight: Weight = unweighted) -> Any:
        return self._overhead_in(j, j, weight)

    def _overhead_in(self, i: Any, j: Any, weight: Weight) -> Any:
        m = self.m
        return self._cost(i, j) * sum(
            weight(j, d) * m.type_cost[j, d] * self._selling(i, j, d, m.tail_index[j, d])
            for d in m.types
        )

    def _selling(self, i: Any, j: Any, d: Any, index: Any) -> Any:
        return pyo.exp(-index * smooth_max(self._hurdle(i, j) + self.m.handicap[j, d], 0, ROUNDING))

    def _cost(self, i: Any, j: Any) -> Any:
        return self.m.fixed_cost * self.m.entry_cost * self.m.bundle_cost[j]

    def _hurdle(self, i: Any, j: Any) -> Any:
        return self.m.hurdle[j]


class MarketCosts(ProductionCosts):
    """Each market costs twice what the home one does, and all together cost as much as above."""

    def __init__(self, m: Any) -> None:
        self.m = m
        # Named, so that each of the 25 terms of a pair has one slope and not five.
        m.hurdle = pyo.Expression(
            m.places,
            m.places,
            rule=lambda m, i, j: _hurdle(m, j, self._cost(i, j), ease(m, i, j) * m.demand[i]),
        )

    def sales(self, j: Any, weight: Weight = unweighted) -> Any:
        m = self.m
        return sum(ease(m, i, j) * m.demand[i] * self.offer(i, j, weight) for i in m.places)

    def overhead(self, j: Any, weight: Weight = unweighted) -> Any:
        return sum(self._overhead_in(i, j, weight) for i in self.m.places)

    def _cost(self, i: Any, j: Any) -> Any:
        part = (1 + self.m.apart[i, j]) / (2 * len(self.m.places) - 1)
        return part * super()._cost(i, j)

    def _hurdle(self, i: Any, j: Any) -> Any:
        return self.m.hurdle[i, j]


MARKETS = {"none": NoFixedCosts, "production": ProductionCosts, "markets": MarketCosts}


def _hurdle(m: Any, j: Any, cost: Any, market: Any) -> Any:
    """g for a firm with no wedges and a = 1. A type adds its `handicap`."""
    return pyo.log(m.substitution * cost / (market * m.cheapness[j]))
