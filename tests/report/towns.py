"""A user's own model, on places whose names would be markup, formulas or mathtext if let be."""

import html
import re

import pandas as pd

HOSTILE = ["<b>A&B</b>", "=1+1", "50%_x", r"$\frac{$", "北京", "</script><img src=x>", "0101"]
IDS = [*HOSTILE, *(f"Town {number}" for number in range(23))]
MODEL = '''
import pyomo.environ as pyo

import mpec


def build(inputs):
    towns = inputs.table("towns", keys="id", numbers=["size", "lon", "lat"]).set_index("id")
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(towns.index))
    m.taste = pyo.Var(initialize=1.0)
    m.tax = pyo.Param(initialize=0.0, mutable=True)
    m.price = pyo.Var(m.towns, initialize=1.0, bounds=(0, None))
    size = towns["size"].to_dict()
    m.clearing = pyo.Constraint(
        m.towns, rule=lambda m, i: m.price[i] == size[i] * m.taste - m.tax
    )
    m.lon, m.lat = (pyo.Param(m.towns, initialize=towns[x].to_dict()) for x in ("lon", "lat"))
    return mpec.Study(
        mpec.Model(m, parameters=[m.taste], moments={"price": m.price}),
        places={"price": m.price, "lon": m.lon, "lat": m.lat},
        functions={"total": sum(m.price.values())},
        experiments={"taxes": taxes},
        figures=figures,
    )


def taxes(lab):
    """Two rates of tax."""
    low, high = (lab.baseline().run(mpec.Change(set={"tax": tax})) for tax in (0.5, 1.0))
    return mpec.Bundle(low, {"<i>high</i>": high}, {"rates": ("The rates", high.changed)})


def figures(result):
    prices = result.places["price"]
    axes = result.axes("price", "town")
    axes.barh(list(prices.index[:7]), prices.iloc[:7])
    yield mpec.Chart("Prices in <b>A&B</b>", axes, "Our own caption.")
    yield mpec.Chart("Map of prices", result.map(prices, "price"))
'''
RUN = """
model = "towns.py"
description = "Prices in <i>thirty</i> towns."
tables.towns = "towns.csv"
moments.file = "prices.csv"
estimation.weights = "optimal"

[experiments.laffer]
sweep = { name = "tax", values = [0.5, 1.0, 5.0] }

[experiments.both.causes]
fashion = { scale = { taste = 1.5 } }
tax = { set = { tax = 0.5 } }
"""


def write_project(folder):
    """Sizes are 1 to 30. Prices are twice that, but for a little noise in the first two."""
    sizes = pd.Series(range(1, len(IDS) + 1), dtype=float)
    towns = pd.DataFrame({"id": IDS, "size": sizes, "lon": 100 + sizes % 6, "lat": 25 + sizes // 6})
    towns.to_csv(folder / "towns.csv", index=False)
    prices = 2 * sizes + sizes.map({1: 0.2, 2: -0.1}).fillna(0)
    targets = {"name": "price." + towns["id"], "data": prices, "std_error": 0.1}
    pd.DataFrame(targets).head(len(HOSTILE)).to_csv(folder / "prices.csv", index=False)
    (folder / "towns.py").write_text(MODEL)
    (folder / "run.toml").write_text(RUN)
    return folder / "run.toml"


def words(markup):
    """What a reader would see."""
    body = re.sub(r"<(style|script)>.*?</\1>|<wbr>", "", markup, flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def tones(markup):
    """Of each verdict on a page, the first being that of the whole."""
    return re.findall(r'class="block wide banner (\w+)"', markup)
