"""The result of an estimation."""

from dataclasses import dataclass, field

import pandas as pd

from mpec.equilibrium.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Estimate(Solution):
    """The estimated parameters and the equilibrium at them.

    Attributes:
        parameters: `estimate` and `std_error` by name. Targets that come with no sampling
            variance give no standard error, so `std_error` is NaN.
        moments: `data` and `model` by name.
        binding: A sentence for each bound, restriction or requirement that holds the estimate
            back from a better fit.
        stability_binds: Whether the requirement of a stable, reached equilibrium is among them.
        steps: The steps taken along the equilibrium before Ipopt finished.
    """

    parameters: pd.DataFrame = field(repr=False)
    moments: pd.DataFrame = field(repr=False)
    binding: tuple[str, ...] = ()
    stability_binds: bool = False
    steps: int = 0

    @property
    def mean_gap(self) -> float:
        return mean_gap(self.moments)


def mean_gap(moments: pd.DataFrame) -> float:
    """The mean of |model / data − 1|; NaN if a target is zero."""
    data = moments["data"].where(moments["data"] != 0)
    return float((moments["model"] / data - 1).abs().mean(skipna=False))
