"""The pencil work on the cities model, which every peer starts from.

Free entry gives the entrants and the non-tradable price in closed form. What remains of a place is
linear in the logs of its wage, tradable price and labour. Sales from j to i are

    exp(demand[i]) × access[i, j] × exp(supply[j]),

and access is 1 at home. Cities come largest first, and the world last. The formulas take NumPy
arrays of numbers or of Pyomo expressions, and CasADi vectors.
"""

from collections.abc import Callable
from math import log
from typing import Any, NamedTuple

import numpy as np

from tests.models.cities.reference import Data, Parameters

SET = Parameters()
EPSILON, THETA, ALPHA = SET.substitution, SET.productivity_tail, SET.nontradable_consumption
K = THETA / (EPSILON - 1)
LOG_B = log(K / (K - 1) * (1 - 1 / EPSILON) ** THETA * EPSILON ** (1 - K))
BETA_N, BETA_T = SET.labour_share_n, SET.labour_share_t
N_FOR_N, N_FOR_T = (1 - BETA_N) * SET.nontradable_input_n, (1 - BETA_T) * SET.nontradable_input_t
# Spending on each sector for a unit of wages.
FOR_N = (ALPHA * BETA_T + N_FOR_T) / ((1 - N_FOR_N) * BETA_T + N_FOR_T * BETA_N)
FOR_T = (1 - BETA_N * FOR_N) / BETA_T
FIRM_CITIES = slice(20)


class Country:
    """All that the data alone decide. Matrices are [destination, origin], with a zero diagonal."""

    def __init__(self, data: Data) -> None:
        self.cities, self.places = len(data.population), len(data.costs)
        self.nation = float(data.population.sum())
        self.initial = data.population / self.nation
        self.log_world = log(data.world_population / self.nation)
        self.nearness = 2 ** (1 - K) * data.costs**-THETA
        self.distance = data.costs[:-1, :-1].copy()
        np.fill_diagonal(self.nearness, 0)
        np.fill_diagonal(self.distance, 0)
        self.groups = {f"top{size}": slice(size) for size in (10, 20, 40)}
        self.groups["rest"] = slice(40, self.cities)


class Local(NamedTuple):
    """Logs, by place. Spending is on tradables, and firms are those that operate."""

    income: Any
    spending: Any
    supply: Any
    demand: Any
    real_wage: Any
    firms_n: Any
    firms_t: Any


def local(wage: Any, price: Any, labour: Any, entry_cost: Any) -> Local:
    """From logs."""
    income = wage + labour
    spending_n, spending_t = income + log(FOR_N), income + log(FOR_T)
    fixed_cost = entry_cost + log(2 * (K - 1))
    entry = log(1 / (EPSILON * K)) - entry_cost + (1 - K) * fixed_cost
    other_inputs = BETA_N * wage + (1 - BETA_N - N_FOR_N) * price
    size = LOG_B + entry + K * spending_n
    price_n = ((K + THETA) * other_inputs - size) / (THETA - (K + THETA) * N_FOR_N)
    cost_n = other_inputs + N_FOR_N * price_n
    cost_t = BETA_T * wage + N_FOR_T * price_n + (1 - BETA_T - N_FOR_T) * price
    supply = entry + spending_t - (K + THETA) * cost_t
    demand = LOG_B + K * spending_t + THETA * price
    basket = ALPHA * (price_n - log(ALPHA)) + (1 - ALPHA) * (price - log(1 - ALPHA))
    firms_per_sale = log((K - 1) / (K * EPSILON)) - fixed_cost
    firms_n = firms_per_sale + spending_n - cost_n
    firms_t = firms_per_sale + supply + demand - cost_t
    return Local(income, spending_t, supply, demand, wage - basket, firms_n, firms_t)


# A row for each field of `Local`, and a column for each argument of `local`.
INTERCEPTS = np.array(local(0, 0, 0, 0))
SLOPES = np.array(local(*np.eye(4))) - INTERCEPTS[:, None]


class Library(NamedTuple):
    """`total` adds a vector up, and `share` marks a number that many terms use."""

    exp: Callable[[Any], Any] = np.exp
    total: Callable[[Any], Any] = np.add.reduce
    share: Callable[[Any], Any] = lambda number: number


class Outcome(NamedTuple):
    """Population and stay rate are logs. `border_trade` is the world's imports, or its exports."""

    local: Local
    population: Any
    stay_rate: Any
    border_trade: Any
    log_rank: Any


def log_ranks(population: np.ndarray) -> np.ndarray:
    return np.log1p(np.argsort(np.argsort(-population)))


def moments(library: Library, country: Country, at: Outcome, names: list[str]) -> list[Any]:
    exp, total, share = library
    here, cities = at.local, slice(country.cities)
    income = share(total(exp(here.income[cities])))
    stay = exp(at.stay_rate)
    inflow = 1 - exp(at.stay_rate - at.population) * country.initial

    def mean(values: Any) -> Any:
        return total(values) / values.shape[0]

    def centred(values: Any) -> Any:
        return values - share(mean(values))

    def spread(values: Any) -> Any:
        return share(total(centred(values) ** 2) / (values.shape[0] - 1)) ** 0.5

    def slope(explained: Any, by: Any) -> Any:
        by = centred(by)
        return share(total(by * explained)) / share(total(by**2))

    def correlation() -> Any:
        size = np.log(country.initial)
        size = (size - size.mean()) / size.std(ddof=1) / (country.cities - 1)
        return share(total(inflow * size)) / spread(inflow)

    def firms() -> Any:
        operating = exp(here.firms_n[FIRM_CITIES]) + exp(here.firms_t[FIRM_CITIES])
        return mean(operating) * country.nation / 1e4

    def internal_trade() -> Any:
        at_home = share(total(exp(here.supply[cities] + here.demand[cities])))
        return FOR_T - (at_home + at.border_trade) / income

    formulas = {
        "firms": firms,
        "internal_trade": internal_trade,
        "tail_index": lambda: -slope(at.log_rank, at.population),
        "stay_rate": lambda: total(stay * country.initial),
        "stay_rate_spread": lambda: spread(stay),
        "size_inflow_correlation": correlation,
        "openness": lambda: 2 * at.border_trade / income,
        "world_size": lambda: exp(here.income[country.cities]) / income,
    }
    for name, group in country.groups.items():
        formulas[f"stay_rate_{name}"] = lambda group=group: mean(stay[group])
        formulas[f"stay_rate_spread_{name}"] = lambda group=group: spread(stay[group])
    return [formulas[name]() if name in formulas else inflow[city_of(name)] for name in names]


def city_of(name: str) -> int:
    return int(name.partition(".")[2])
