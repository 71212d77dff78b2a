"""Sales of land drawn from columns 3 and 4 of Table 2 of Fei (2020), and from its buyers' summary.

The paper prints neither its fixed effects nor its residuals, so those are chosen here.
"""

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.models.land.sales import CONTROLS, EQUITY

GROUPS = {"city": 200, "industry": 200, "use": 18}
MARKET, NON_MARKET = ["auction", "tender", "listing"], ["direct", "agreement"]
EFFECT_SPREAD, RESIDUAL_SPREAD = 0.4, 0.8


def simulate_sales(buyers: pd.DataFrame, coefficients: pd.Series, seed: int) -> pd.DataFrame:
    """`buyers` is by year, and `coefficients` by year, column and term."""
    random = np.random.default_rng([seed, *b"sales"])
    years = [
        _of_year(row, coefficients[year], random).assign(year=year)
        for year, row in buyers.iterrows()
    ]
    return pd.concat(years, ignore_index=True)


def _of_year(
    buyers: pd.Series, coefficients: pd.Series, random: np.random.Generator
) -> pd.DataFrame:
    count = int(buyers["observations"])
    sales = pd.DataFrame({name: random.integers(n, size=count) for name, n in GROUPS.items()})
    outside, owner = random.random((2, count))
    outside = outside < buyers["non_market"]
    sales["method"] = np.where(outside, *(random.choice(x, count) for x in (NON_MARKET, MARKET)))
    terms = {
        "non_market": outside,
        "state_share": owner < buyers["state_share"],
        "foreign_share": 1 - owner < buyers["foreign_share"],
    }
    sales = sales.assign(**{name: column.astype(float) for name, column in terms.items()})
    terms |= {f"non_market_by_{name}": outside * terms[name] for name in EQUITY}
    for name in CONTROLS:
        terms[f"log_{name}"] = random.normal(0, buyers[f"log_{name}_deviation"], count)
        sales[name] = np.exp(terms[f"log_{name}"])

    def outcome(column: int, effects: list[str]) -> Floats:
        total = random.normal(0, RESIDUAL_SPREAD, count)
        for codes, labels in (sales[name].factorize() for name in effects):
            total += random.normal(0, EFFECT_SPREAD, len(labels))[codes]
        return total + sum(slope * terms[term] for term, slope in coefficients[column].items())

    terms["log_area"] = outcome(4, list(GROUPS))
    price = terms["log_area"] + outcome(3, [*GROUPS, "method"])
    return sales.assign(area=np.exp(terms["log_area"]), price=np.exp(price))
