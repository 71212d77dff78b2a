"""What results and experiments report: by class of city, by sector, and for the nation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mpec.models.land.economy import Economy
from mpec.models.land.sizes import parts_by_rank
from mpec.study.parts.inequality import theil

QUINTILES = (0, 0.2, 0.4, 0.6, 0.8, 1)
TOP_PERCENTS = (25, 10, 5, 1)
# A Theil index below this is rounding, and has no percentage change.
EQUAL = 1e-12


def by_class(m: Any) -> dict[str, Any]:
    """`welfare` is that of the people born there. Incomes and rents are in goods."""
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


def totals(m: Any, economy: Economy) -> dict[str, Any]:
    """A sector's productivity is output over its bundle of factors, less the gain from variety."""
    sectors, national = {}, 1
    for s in m.sectors:
        labour, land = sum(m.labour_used[s, :]), sum(m.land_used[s, :])
        bundle = m.capital_used[s] ** m.capital_share[s] * labour ** m.labour_share[s]
        bundle *= land ** m.land_share[s] * m.entrants[s] ** (
            1 / (economy.constants.elasticity - 1)
        )
        sectors[f"productivity.{s}"] = m.trade_cost * m.revenue[s] / m.price[s] / bundle
        national *= sectors[f"productivity.{s}"] ** m.spending_share[s]
    welfare = sum(m.born[j] * m.welfare[j] for j in m.classes)
    return {"national_welfare": welfare, "productivity": national, **sectors}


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
        "theil_pct": 100 * (new / old - 1) if old > EQUAL else np.nan,
    }
    was, now = (top_shares(state["cities"], state["population"]) for state in (before, after))
    return found | now | {f"{name}_change": now[name] - was[name] for name in now}
