"""The likelihoods of the joint estimate, which has the equilibrium as its constraints.

Hires and revenues are fitted together, so revenue too says what the technology is. If wages are
those that clear the markets, the observed ones are a third table, measured with error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mpec
from mpec.models.skills.firms import Firms
from mpec.models.skills.options import Options
from mpec.models.skills.predictions import log_hiring, log_revenue, predicted, relative_hiring
from mpec.models.skills.two_stage import within_firms

# Data with no noise have no spread to estimate, and would have an infinite weight. A few cells at
# the starting values tell whether they are such.
LEAST_SPREAD, CELLS_TRIED = 1e-4, 500


def likelihoods(m: Any, firms: Firms, options: Options) -> list[Any]:
    # Each industry has parameters of its own, so its firms make clusters of their own.
    clusters = ["industry", options.clusters]
    tables = [
        _multinomial(m, firms.hired, clusters)
        if options.hiring == "multinomial"
        else _gaussian(m, "hiring", relative_hiring, within_firms(firms.log_hired), clusters),
        _gaussian(m, "revenue", log_revenue, np.log(firms.table["revenue"]), clusters),
    ]
    if options.wages == "clearing":
        wages = firms.regions.markets("wage").rename_axis(["region", "type"])
        tables.append(mpec.Gaussian(m.wage, wages, name="wages", in_logs=True, clusters="region"))
    return tables


def _gaussian(
    m: Any, name: str, rule: Callable[..., Any], observed: pd.Series, clusters: list[str]
) -> mpec.Gaussian:
    some = observed.iloc[:: 1 + len(observed) // CELLS_TRIED]
    misses = some - predicted(m, rule, some.index)
    is_exact = misses.groupby("industry").std().max() < LEAST_SPREAD
    std = LEAST_SPREAD if is_exact else None
    return mpec.Gaussian(rule, observed, name=name, std=std, clusters=clusters)


def _hiring(m: Any, *cell: Any) -> Any:
    return pyo.exp(log_hiring(m, *cell))


def _multinomial(m: Any, hired: pd.Series, clusters: list[str]) -> mpec.Multinomial:
    """Of each firm's shares, so that large and small firms count alike."""
    shares = _shares(hired).dropna()
    # Shares do not say how many workers stand behind them. Their spread around the starting values
    # does, and sets the weight of this table against the others.
    fitted = _shares(predicted(m, _hiring, shares.index))
    dispersion = ((shares - fitted) ** 2).sum() / (fitted * (1 - fitted)).sum()
    dispersion = max(dispersion, LEAST_SPREAD**2)
    return mpec.Multinomial(
        _hiring, shares, name="hiring", within="firm", clusters=clusters, dispersion=dispersion
    )


def _shares(hired: pd.Series) -> pd.Series:
    return hired / hired.groupby("firm").transform("sum")
