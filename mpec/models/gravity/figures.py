"""The gravity model in a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mpec

BANDS = 12


def figures(result: "mpec.ResultView") -> Iterator["mpec.Chart"]:
    assert result.model is not None
    m = result.model.pyomo
    if result.has("fitted/trade.csv"):
        yield _by_distance(result, m)

    year = max(m.years)
    rows = result.places.reindex([f"{country},{year}" for country in m.countries])
    rows = rows.set_axis(list(m.countries)).dropna()
    if len(rows):
        axes = result.axes("outward resistance term", "inward resistance term")
        axes.set(xscale="log", yscale="log")
        yield mpec.Chart(
            f"Multilateral resistance in {year}",
            result.scatter(rows["outward_resistance"], rows["inward_resistance"], axes),
            "Π and P to the power 1 − σ, so a larger term means easier access to markets. The "
            "largest importer's inward term is 1.",
        )


def _by_distance(result: "mpec.ResultView", m: Any) -> "mpec.Chart":
    keys = ["exporter", "importer", "year"]
    flows = result.table("fitted/trade.csv", keys)
    cells = list(flows[keys].itertuples(index=False, name=None))
    flows["distance"] = [m.log_distance_data[cell] for cell in cells]
    flows["frictionless"] = [m.sales[i, t] * m.purchase_share[j, t] for i, j, t in cells]
    # Bands of equal frictionless trade, as most pairs are far apart and trade little.
    flows = flows.sort_values("distance")
    order = flows["frictionless"].cumsum() / flows["frictionless"].sum()
    bands = flows.groupby(pd.cut(order, BANDS), observed=True)
    sums = bands[["data", "model", "frictionless"]].sum()
    distance = np.exp(bands["distance"].mean())

    axes = result.axes(
        "distance, over its trade-weighted geometric mean", "trade over frictionless trade"
    )
    axes.plot(distance, sums["model"] / sums["frictionless"], label="model")
    axes.plot(distance, sums["data"] / sums["frictionless"], "o", color="C1", label="data")
    axes.set(xscale="log", yscale="log")
    axes.legend()
    caption = (
        f"Pairs are summed in up to {BANDS} bands of distance. Frictionless trade is the "
        "exporter's sales times the importer's share of purchases."
    )
    return mpec.Chart("Trade falls with distance", axes, caption, "fit")
