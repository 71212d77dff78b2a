"""The result of fitting the modes' costs."""

from dataclasses import dataclass, field

import pandas as pd

from geography import ModeCost


@dataclass(frozen=True, kw_only=True)
class ModeFit:
    """The best fit that any start reached.

    Attributes:
        costs: ψ and f by mode, for `geography.mode_choice_costs` with the same elasticity.
        moments: `data` and `model` by name.
        objective: The sum of the squares of model − data.
        optima: The distinct optima, best first: `objective`, the `starts` that reached it, and
            each mode's `variable_cost` and `fixed_cost`.
        failed: How many starts reached no optimum.
        binding: A sentence for each limit that holds the estimate back from a better fit.
    """

    costs: dict[str, ModeCost]
    moments: pd.DataFrame = field(repr=False)
    objective: float
    optima: pd.DataFrame = field(repr=False)
    failed: int
    binding: tuple[str, ...]
