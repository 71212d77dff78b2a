"""The land model's own tables in a result folder."""

from typing import Any

import pandas as pd
import pyomo.environ as pyo

from mpec.models.land.outcomes import top_shares
from mpec.models.land.sources import Sources


def tables(m: Any, sources: Sources) -> dict[str, pd.DataFrame]:
    found = {"wedges": _wedges(sources)}
    if sources.prices is not None:
        found["land_prices"] = sources.prices
    if sources.survey.economy.has_cities:
        found["city_sizes"] = _city_sizes(m, sources)
    if sources.truth is not None:
        found["recovery"] = _recovery(m, sources.truth)
    return found


def _wedges(sources: Sources) -> pd.DataFrame:
    """By sector, its shares and the measured τ, as in the paper's Tables B.6 and B.7."""
    firms, table = sources.survey.firms, sources.survey.economy.sectors
    table = table.assign(firms=firms.groupby("sector").size()).rename_axis("sector")
    for name, sign in (("land", 1), ("capital", 1), ("output", -1)):
        taxes = (sign * (firms[f"{name}_wedge"] - 1)).groupby(firms["sector"])
        table[f"{name}_tax"], table[f"{name}_tax_deviation"] = taxes.mean(), taxes.std()
    if sources.printed_sectors is None:
        return table
    return table.join(sources.printed_sectors.filter(like="_tax").add_prefix("paper_"))


def _city_sizes(m: Any, sources: Sources) -> pd.DataFrame:
    shares = top_shares(*(pd.Series(x.extract_values()) for x in (m.cities, m.population)))
    compared = sources.beside_paper("baseline", shares)
    return pd.DataFrame({"model": shares}).rename_axis("name") if compared is None else compared


def _recovery(m: Any, truth: pd.DataFrame) -> pd.DataFrame:
    rows = {
        f"{name}.{sector}": (true, pyo.value(m.component(name)[sector]))
        for name, column in truth.items()
        for sector, true in column.items()
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["truth", "value"]).rename_axis("name")
