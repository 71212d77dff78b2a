"""A table of industries, whose parameters are given and not estimated."""

from typing import Any

import numpy as np
import pandas as pd

import mpec
from mpec.algebra import evaluate
from mpec.models.skills.equilibrium import economy
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import MARGIN, own, set_values
from mpec.models.skills.regions import Regions
from mpec.study.parts.options import one_of

LIMITS = {
    "technology": (MARGIN, np.inf),
    "match_tail": (1 + MARGIN, np.inf),
    "labour_elasticity": (MARGIN, 1 - MARGIN),
}


def economy_of_industries(inputs: mpec.Inputs, regions: Regions, options: Options) -> Any:
    options.require_among({}, "A run with no firms")
    is_given = one_of(inputs, "human_capital", ("average", "coefficients")) == "coefficients"
    dummies = {i: f"type_coefficient_{i}" for i in regions.types[:-1] if is_given}
    rows = _read(inputs, list(dummies.values()))
    m = economy(regions, rows["spending"] / rows["spending"].sum(), options)
    for t, row in rows.iterrows():
        set_values(m, t, {(name,): row[name] for name in LIMITS})
        if is_given:
            coefficients = pd.Series({i: row[column] for i, column in dummies.items()})
        else:
            coefficients = _clearing_on_average(m, t)
        scale = own(m.match_tail, t).value * m.frequency_coefficient[t]()
        set_values(m, t, {("human_capital", i): np.exp(x / scale) for i, x in coefficients.items()})
    if not is_given:
        inputs.notes.append(
            "Human capital is not estimated. It is set so that in the average region each "
            "industry hires the types as they occur."
        )
    return m


def _read(inputs: mpec.Inputs, coefficients: list[str]) -> pd.DataFrame:
    limits = LIMITS | dict.fromkeys(coefficients, (-np.inf, np.inf))
    if inputs.has("industries", "spending"):
        limits["spending"] = (np.finfo(float).tiny, np.inf)
    rows = inputs.table("industries", keys="id", numbers=list(limits))
    for name, (low, high) in limits.items():
        complaint = f"it is {{}}, but must be finite, and from {low:.2f} to {high:.2f}"
        usable = rows[name].between(low, high) & np.isfinite(rows[name])
        inputs.require("industries", usable, name, complaint)
    theta, k = rows["technology"], rows["match_tail"]
    complaint = "it is {}, but firms hire every type only if θ + k − kθ > 0. Lower it or match_tail"
    inputs.require("industries", theta + k - k * theta >= MARGIN, "technology", complaint)
    return rows.assign(spending=rows.get("spending", 1.0)).set_index("id")


def _clearing_on_average(m: Any, t: str) -> pd.Series:
    """The coefficients of the types, if the mean log gap between supply and hires is to be zero.

    Human capital must still be 1. Regions that lack the last type have no gap to measure.
    """
    markets = pd.MultiIndex.from_tuples(list(m.markets))
    ratios = evaluate([m.earnings[each] / m.wage_share[t, each] for each in markets])
    gaps = pd.Series(np.log(ratios), markets).unstack()
    means = gaps.sub(gaps.pop(m.types.last()), axis=0).mean()
    for each in means.index[means.isna()]:
        raise mpec.InputError(
            f"No region has both the types {each} and {m.types.last()}, so their human capital "
            "cannot be compared. Put a type that most regions have last."
        )
    return means
