"""Structural gravity, with its multilateral resistances as constraints.

In each year, exporter i sells to importer j

    X(i, j) = Y(i) E(j) / Y × ease(i, j) / (outward(i) inward(j)),    ease = exp(Σk βk xk(i, j)),

where Y(i) is i's sales, E(j) is j's purchases and Y is the total, all over the pairs in the sample.
The resistances, Π and P to the power 1 − σ, are what makes the flows add up to those totals. The
Poisson estimate of β is that of PPML with exporter-year and importer-year effects.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra.templates import templates
from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.estimation.likelihoods import Poisson
from mpec.study.figures import Chart, ResultView
from mpec.study.inputs import Inputs
from mpec.study.study import Study

__all__ = ["build"]

KEYS = ["exporter", "importer", "year"]
# The figure sums pairs in this many bands of distance.
BANDS = 12


def build(inputs: Inputs) -> Study:
    """The study of the trade flows in the run's `inputs`, with their Poisson likelihood."""
    flows = read_flows(inputs)
    trade, covariates = flows["trade"], flows.drop(columns="trade")
    sales, purchases = (trade.groupby([side, "year"]).sum() for side in KEYS[:2])
    world = trade.groupby("year").sum()

    m = pyo.ConcreteModel(name="gravity")
    m.countries = pyo.Set(initialize=sorted({c for c, _ in [*sales.index, *purchases.index]}))
    m.years = pyo.Set(initialize=list(world.index))
    m.sellers = pyo.Set(initialize=list(sales.index))
    m.buyers = pyo.Set(initialize=list(purchases.index))

    def data(values: pd.Series) -> Any:
        """Zero outside the sample, so that sums may run over every country."""
        sets = [m.countries] * (values.index.nlevels - 1)
        return pyo.Param(*sets, m.years, initialize=values.to_dict(), default=0.0)

    m.in_sample = data(pd.Series(1.0, trade.index))
    m.sales, m.sales_share = data(sales), data(sales / world)
    m.purchase_share = data(purchases / world)
    terms = []
    for name, column in covariates.items():
        terms.append((pyo.Var(initialize=0.0), data(column)))
        m.add_component(name, terms[-1][0])
        m.add_component(f"{name}_data", terms[-1][1])
    m.outward = pyo.Var(m.countries, m.years, within=pyo.PositiveReals, initialize=1.0)
    m.inward = pyo.Var(m.countries, m.years, within=pyo.PositiveReals, initialize=1.0)

    def ease(i: str, j: str, t: str) -> Any:
        return m.in_sample[i, j, t] * pyo.exp(sum([beta * x[i, j, t] for beta, x in terms]))

    def flow(m: Any, i: str, j: str, t: str) -> Any:
        frictionless = m.sales[i, t] * m.purchase_share[j, t]
        return frictionless * ease(i, j, t) / (m.outward[i, t] * m.inward[j, t])

    with templates():

        @m.Constraint(m.sellers)
        def outward_resistance(m: Any, i: str, t: str) -> Any:
            markets = sum(
                ease(i, j, t) * m.purchase_share[j, t] / m.inward[j, t] for j in m.countries
            )
            return pyo.log(m.outward[i, t]) == pyo.log(markets)

        @m.Constraint(m.buyers)
        def inward_resistance(m: Any, j: str, t: str) -> Any:
            sources = sum(
                ease(i, j, t) * m.sales_share[i, t] / m.outward[i, t] for i in m.countries
            )
            return pyo.log(m.inward[j, t]) == pyo.log(sources)

    # Only the products outward × inward matter, and one equation a year follows from the others.
    largest = purchases.groupby("year").idxmax().tolist()
    for key in largest:
        m.inward[key].fix(1)
        m.inward_resistance[key].deactivate()
    for resistance, present in ((m.outward, m.sellers), (m.inward, m.buyers)):
        for key in set(resistance) - set(present):
            resistance[key].fix(1)  # It has no share, so it enters no sum.

    pairs = pd.Series([str(sorted(key[:2])) for key in trade.index], trade.index)
    return Study(
        Model(
            m,
            parameters=[beta for beta, _ in terms],
            checks=[m.inward_resistance[key] for key in largest],
        ),
        likelihood=Poisson(flow, trade, name="trade", clusters=pairs),
        places={
            "outward_resistance": {key: m.outward[key] for key in m.sellers},
            "inward_resistance": {key: m.inward[key] for key in m.buyers},
        },
        figures=figures,
    )


def read_flows(inputs: Inputs) -> pd.DataFrame:
    """Trade and the covariates, by exporter, importer and year. Zeros are kept."""
    covariates, years = inputs.option("covariates", list[str]()), inputs.option("years", [])
    columns = ["trade", "distance", *map(str, covariates)]
    rows = inputs.table("trade", keys=KEYS, numbers=columns, may_be_empty=True)
    if absent := set(map(str, years)) - set(rows["year"]):
        known = ", ".join(rows["year"].unique())
        raise InputError(f"options.years has {min(absent)}, but the trade table only {known}.")
    if years:
        others = ~rows["year"].isin(list(map(str, years)))
        rows = inputs.drop("trade", rows, others, "their year is not in options.years")
    abroad = rows["exporter"] != rows["importer"]
    if inputs.option("domestic", False):
        rows = rows.assign(border=abroad.astype(float))
    else:
        rows = inputs.drop("trade", rows, ~abroad, "they are domestic sales")
    for column in columns:
        rows = inputs.drop("trade", rows, rows[column].isna(), f"they have no {column}")
        if column == "distance":  # An infinite cost predicts such a zero whatever β is.
            closed = np.isposinf(rows[column]) & (rows["trade"] == 0)
            rows = inputs.drop("trade", rows, closed, "they have no trade, and no route")
        inputs.require("trade", np.isfinite(rows[column]), column, "it is {}, but must be finite")
    inputs.require("trade", rows["trade"] >= 0, "trade", "it is {}, but cannot be negative")
    inputs.require("trade", rows["distance"] > 0, "distance", "it is {}, but must be positive")

    # Such a country's zeros are fitted exactly whatever β is, and it has no resistance to find.
    for side in KEYS[:2]:
        idle = rows.groupby([side, "year"])["trade"].transform("sum") == 0
        for country, own in rows[idle].groupby(side):
            reason = f"the {side} {country} has only zeros in {', '.join(own['year'].unique())}"
            rows = inputs.drop("trade", rows, rows.index.isin(own.index), reason)
    # The unit of distance changes no flow. In this one, the resistances stay near 1 as β moves.
    logs = np.log(rows["distance"])
    rows = rows.assign(distance=logs - np.average(logs, weights=rows["trade"]))
    return rows.rename(columns={"distance": "log_distance"}).set_index(KEYS)


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of trade against distance, and of the last year's resistances."""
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
        yield Chart(
            f"Multilateral resistance in {year}",
            result.scatter(rows["outward_resistance"], rows["inward_resistance"], axes),
            "Π and P to the power 1 − σ, so a larger term means easier access to markets. The "
            "largest importer's inward term is 1.",
        )


def _by_distance(result: ResultView, m: Any) -> Chart:
    flows = result.table("fitted/trade.csv", KEYS)
    cells = list(flows[KEYS].itertuples(index=False, name=None))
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
    return Chart("Trade falls with distance", axes, caption, "fit")


# A copy of this model from release 0.1 imports `figures` from a module of that name.
if __name__ == "mpec.models.gravity":
    sys.modules[f"{__name__}.figures"] = sys.modules[__name__]
