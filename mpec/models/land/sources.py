"""A run's data: the user's own tables, or else firms and sales simulated from the paper's."""

from dataclasses import dataclass

import pandas as pd

import mpec
from mpec.models.land.economy import read_constants
from mpec.models.land.sales import EQUITY, KEYS, price_table, read_sales
from mpec.models.land.simulated_firms import simulated_survey
from mpec.models.land.simulated_sales import simulate_sales
from mpec.models.land.survey import Measuring, Survey, read_survey
from mpec.study.parts.options import within

PRINTED = ("printed_sectors", "printed_buyers", "printed_regressions", "printed_results")


@dataclass(frozen=True)
class Sources:
    """
    Attributes:
        prices: The regressions of land prices, if there are sales.
        truth: The parameters by sector, if the firms are simulated.
        printed_sectors, printed_results: The paper's figures, to set beside those of such firms.
    """

    survey: Survey
    prices: pd.DataFrame | None
    truth: pd.DataFrame | None = None
    printed_sectors: pd.DataFrame | None = None
    printed_results: pd.Series | None = None

    def beside_paper(self, experiment: str, found: dict[str, float]) -> pd.DataFrame | None:
        """Those of the numbers `found` that the paper prints too, if the firms are simulated."""
        if self.printed_results is None or experiment not in self.printed_results:
            return None
        printed = self.printed_results[experiment]
        return pd.DataFrame({"model": pd.Series(found).reindex(printed.index), "paper": printed})


def read_sources(inputs: mpec.Inputs) -> Sources:
    measuring = Measuring.read(inputs, read_constants(inputs))
    # The shipped run names these, and must still serve when a user's tables are added to it.
    for name in filter(inputs.has, PRINTED):
        inputs.columns(name)
    prices = (
        inputs.kept("land_prices", lambda: _real_prices(inputs)) if inputs.has("sales") else None
    )
    if inputs.has("firms") or not inputs.has("printed_sectors"):
        return Sources(read_survey(inputs, measuring), prices)

    seed = within(inputs, "seed", 0, -1, 2**63)
    sectors = inputs.table("printed_sectors", keys="sector").set_index("sector")
    survey, truth = simulated_survey(inputs, sectors, measuring, seed)
    if prices is None and inputs.has("printed_regressions"):
        prices = inputs.kept("land_prices", lambda: _simulated_prices(inputs, seed))
    results, keys = None, ["experiment", "name"]
    if inputs.has("printed_results"):
        results = inputs.table("printed_results", keys=keys).set_index(keys)["paper"]
    return Sources(survey, prices, truth, sectors, results)


def _real_prices(inputs: mpec.Inputs) -> pd.DataFrame:
    return price_table(*read_sales(inputs), inputs.notes, pooled=inputs.option("pool_years", False))


def _simulated_prices(inputs: mpec.Inputs, seed: int) -> pd.DataFrame:
    printed = inputs.table("printed_regressions", keys=KEYS, may_be_empty=True)
    printed = printed.astype({"column": int}).set_index(KEYS)
    buyers = inputs.table("printed_buyers", keys="year").set_index("year")
    sales = simulate_sales(buyers, printed["estimate"], seed)
    inputs.notes.append(f"The {len(sales):,} sales of land are simulated from the paper's Table 2.")
    return price_table(sales, EQUITY, inputs.notes).join(printed.add_prefix("paper_"))
