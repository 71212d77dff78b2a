"""What land costs buyers of each ownership: equations 1 and 2 of Fei (2020), and its Table 2.

Columns 1 to 3 regress the log price of a unit of area on ownership and controls, with effects of
the city and the industry, then also of the land's use, then also of the method of sale. Column 4
regresses the log area, and lets ownership matter differently in sales outside the market. Errors
are clustered by both city and industry.
"""

import numpy as np
import pandas as pd

from mpec.errors import InputError
from mpec.estimation.correlation import FEW_CLUSTERS
from mpec.estimation.regression.regress import regress
from mpec.study.inputs import Inputs
from mpec.study.parts.firms import read_firms

LABELS = ["city", "industry", "use", "method"]
EQUITY = ["state_share", "foreign_share"]
CONTROLS = ["sales", "employment", "capital_intensity"]
KEYS = ["year", "column", "term"]


def own_prices(inputs: Inputs) -> pd.DataFrame:
    """The regressions on the table `sales`."""
    return price_table(*read_sales(inputs), inputs.notes, pooled=inputs.option("pool_years", False))


def read_sales(inputs: Inputs) -> tuple[pd.DataFrame, list[str]]:
    """The sales, and their columns of ownership: equity shares, or a 0 or 1 for kinds of owner."""
    by_kind = inputs.has("sales", "owner")
    year, controls = ([c for c in some if inputs.has("sales", c)] for some in (["year"], CONTROLS))
    owner, equity = (["owner"], []) if by_kind else ([], EQUITY)
    amounts = ["price", "area", *controls]
    sales = read_firms(inputs, "sales", text=LABELS + year + owner, positive=amounts, finite=equity)
    outside = inputs.option("non_market", ["direct", "agreement"])
    sales["non_market"] = sales["method"].isin(outside).astype(float)
    if sales["non_market"].nunique() < 2:
        raise InputError(
            f"options.non_market is {outside}, which leaves only one kind of sale. List some, and "
            f"not all, of the methods in the table sales: {', '.join(sales['method'].unique())}."
        )
    if not by_kind:
        for column in EQUITY:
            complaint = "it is {}, but must be a share from 0 to 1"
            inputs.require("sales", sales[column].between(0, 1), column, complaint)
        return sales, EQUITY
    usual, *others = sales["owner"].value_counts().index
    inputs.notes.append(f"In land_prices.csv, each kind of owner is compared with {usual}.")
    kinds = {f"owner.{kind}": (sales["owner"] == kind).astype(float) for kind in others}
    return sales.assign(**kinds), list(kinds)


def price_table(
    sales: pd.DataFrame, ownership: list[str], notes: list[str], *, pooled: bool = False
) -> pd.DataFrame:
    """The regressions by year, column and term. If years are `pooled`, each has a fixed effect."""
    controls = {f"log_{name}": np.log(sales[name]) for name in CONTROLS if name in sales}
    common = sales[ownership].assign(**controls)
    crossed = sales[ownership].mul(sales["non_market"], axis=0).add_prefix("non_market_by_")
    area, price = np.log(sales["area"]), np.log(sales["price"] / sales["area"])
    columns = {n: (price, common.assign(log_area=area), LABELS[: n + 1]) for n in (1, 2, 3)}
    columns[4] = area, pd.concat([common, sales["non_market"], crossed], axis=1), LABELS[:3]

    dated = "year" in sales
    tables = {}
    for year, own in sales.groupby("year") if dated and not pooled else [("all", sales)]:
        if (fewest := own[LABELS[:2]].nunique().min()) < FEW_CLUSTERS:
            notes.append(
                f"Land prices, year {year}: with only {fewest} cities or industries, the clustered "
                "errors may be too small."
            )
        for column, (outcome, terms, effects) in columns.items():
            place = f"Land prices, year {year}, column {column}"
            labels = own[[*effects, "year"] if dated and pooled else effects]
            tables[year, column] = _regression(outcome, terms, labels, place, notes)
    return pd.concat(tables, names=KEYS)


def _regression(
    outcome: pd.Series, terms: pd.DataFrame, effects: pd.DataFrame, place: str, notes: list[str]
) -> pd.DataFrame:
    # A formula is run as code, so no text of the file may be in it.
    names = {f"term{number}_": name for number, name in enumerate(terms)}
    table = effects.join(terms.set_axis(list(names), axis=1)).assign(outcome=outcome)
    formula = f"outcome ~ {' + '.join(names)} | {' + '.join(effects)}"
    try:
        fit = regress(formula, table, cluster="city + industry")
    except InputError as error:
        raise InputError(f"{place}: {error} Or set options.pool_years.") from None
    found = fit.table[["estimate", "std_error", "p_value"]].reindex(list(names)).rename(names)
    notes += [f"{place}: left out {n:,} of the sales: {why}." for why, n in fit.dropped.items()]
    for term, row in found[found["std_error"].isna()].iterrows():
        if np.isnan(row["estimate"]):
            notes.append(f"{place}: {term} has no estimate, as it follows from the other terms.")
        else:
            notes.append(f"{place}: {term} has no error, as its two-way variance is negative.")
    return found.assign(observations=fit.observations, r_squared=fit.r_squared)
