"""What results and experiments report: by class of city, by sector, and for the nation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.arrays import Floats
from mpec.models.land.data import Sources
from mpec.models.land.economy import Economy
from mpec.study.parts.inequality import theil

QUINTILES = (0, 0.2, 0.4, 0.6, 0.8, 1)
TOP_PERCENTS = (25, 10, 5, 1)
# A Theil index below this is rounding, and has no percentage change.
LEAST_THEIL = 1e-12


def place_outcomes(m: Any) -> dict[str, Any]:
    """The outcomes of each class, in goods. `welfare` is that of the people born there."""
    return {
        "welfare": m.welfare,
        "population": m.population,
        "real_income": {j: m.income[j] / m.goods_price for j in m.classes},
        "real_land_rent": {j: m.land_rent[j] / m.goods_price for j in m.classes},
        "size": m.size,
        "cities": m.cities,
        "born": m.born,
        "stay_rate": m.stay_rate,
    }


def national_outcomes(m: Any, economy: Economy) -> dict[str, Any]:
    """Welfare, and productivity: output over its bundle of factors, less the gain from variety."""
    sectors, national = {}, 1
    for s in m.sectors:
        labour, land = sum(m.labour_used[s, :]), sum(m.land_used[s, :])
        bundle = m.capital_used[s] ** m.capital_share[s] * labour ** m.labour_share[s]
        variety = m.entrants[s] ** (1 / (economy.constants.elasticity - 1))
        bundle *= land ** m.land_share[s] * variety
        sectors[f"productivity.{s}"] = m.trade_cost * m.revenue[s] / m.price[s] / bundle
        national *= sectors[f"productivity.{s}"] ** m.spending_share[s]
    welfare = sum(m.born[j] * m.welfare[j] for j in m.classes)
    return {"national_welfare": welfare, "productivity": national, **sectors}


def parts_by_rank(cities: Floats, edges: Sequence[float]) -> Floats:
    """The part of each class (columns) that lies between two `edges` of the cities' ranks (rows).

    `cities` are counts by class from the smallest, and ranks run from 0 to 1.
    """
    shares = cities / cities.sum()
    lowest = np.cumsum(shares) - shares
    return np.diff(np.clip((np.array(edges)[:, None] - lowest) / shares, 0, 1), axis=0)


def top_shares(cities: pd.Series, population: pd.Series) -> dict[str, float]:
    """The percentage of all people who live in the largest cities."""
    found = {}
    for percent in TOP_PERCENTS:
        (parts,) = parts_by_rank(cities.to_numpy(), [1 - percent / 100, 1])
        found[f"people_in_top_{percent}"] = 100 * float(parts @ population / population.sum())
    return found


def distribution(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, float]:
    """Changes by quintile of the baseline's cities, in income's Theil index, and in top shares."""
    found: dict[str, float] = {}
    parts = parts_by_rank(before["cities"].to_numpy(), QUINTILES)
    for name, weights in (("welfare", before["born"]), ("population", 1)):
        old, new = (parts @ np.asarray(weights * state[name]) for state in (before, after))
        found |= {f"{name}_q{n}_pct": 100 * (x - 1) for n, x in enumerate(new / old, 1)}
    old, new = (theil(state["real_income"], state["population"]) for state in (before, after))
    found |= {
        "theil_baseline": old,
        "theil": new,
        "theil_pct": 100 * (new / old - 1) if old > LEAST_THEIL else np.nan,
    }
    was, now = (top_shares(state["cities"], state["population"]) for state in (before, after))
    return found | now | {f"{name}_change": now[name] - was[name] for name in now}


def observed_cities(places: pd.DataFrame) -> dict[str, float]:
    """How large cities differ from small ones, from an experiment's columns of the baseline."""
    cities, born, people = (places[f"{x}_baseline"] for x in ("cities", "born", "population"))
    parts = parts_by_rank(cities.to_numpy(), QUINTILES)
    welfare = parts @ (born * places["welfare_baseline"]) / (parts @ born)
    return {
        "people_in_top_10": top_shares(cities, people)["people_in_top_10"],
        "welfare_q5_over_q1": welfare[-1] / welfare[0],
        "people_over_births_q5": (parts @ people)[-1] / (parts @ born)[-1],
    }


def result_tables(m: Any, sources: Sources) -> dict[str, pd.DataFrame]:
    """The model's own tables in a result folder."""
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
        if f"{name}_wedge" in firms:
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
