"""Workers' choice of where to live, with Fréchet tastes, as rules for a Pyomo model.

Pairs are (i, j) = (destination, origin). With V the value of living in a place, λ ≥ 1 the cost of
moving (1 for staying) and κ the elasticity, the share of j's people who end in i is

    m(i, j) = (V(i) / λ(i, j))^κ / Σk (V(k) / λ(k, j))^κ = odds(i, j) × m(j, j).

The stay rate m(j, j) is a variable, so that no sum is nested in another.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.environ import log


@dataclass(frozen=True)
class Migration:
    """The rules of migration among `places`. Each can be called inside `mpec.templates()`.

    Attributes:
        value: V, by place: a Var or an Expression.
        cost: A function that gives λ(i, j).
        born: Each origin's people, by place.
        stay_rate: A positive Var by place, which `staying` determines.
        weight: A function that multiplies the odds of (i, j), and is 1 for staying. Zero closes a
            move.
    """

    places: Any
    value: Any
    cost: Callable[[Any, Any], Any]
    elasticity: Any
    born: Any
    stay_rate: Any
    weight: Callable[[Any, Any], Any] = lambda i, j: 1

    def odds(self, i: Any, j: Any) -> Any:
        """The odds of moving from j to i, against staying in j."""
        gain = self.value[i] / (self.value[j] * self.cost(i, j))
        return self.weight(i, j) * gain**self.elasticity

    def share(self, i: Any, j: Any) -> Any:
        return self.odds(i, j) * self.stay_rate[j]

    def staying(self, j: Any) -> Any:
        """The equation that makes j's shares add up to 1."""
        return log(self.stay_rate[j]) == -log(sum(self.odds(i, j) for i in self.places))

    def arrivals(self, i: Any) -> Any:
        """The people who end in i, stayers included."""
        return sum(self.share(i, j) * self.born[j] for j in self.places)

    def welfare(self, j: Any) -> Any:
        """The expected utility of j's people before tastes are drawn, over Γ(1 − 1/κ)."""
        return self.value[j] * self.stay_rate[j] ** (-1 / self.elasticity)
