"""The moments of the paper's Table 3, as Pyomo expressions.

Groups of cities are formed by initial population. Spreads are sample standard deviations. A moment
that the economy cannot have, such as the top 40 of five cities, is left out.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from mpec import Formula
from mpec.models.cities.economy import Economy

GROUP_SIZES = (10, 20, 40)
FIRM_CITIES = 20
FIRMS_UNIT = 1e4


def add_moments(m: Any, economy: Economy) -> dict[str, Any]:
    cities = list(economy.population.sort_values(ascending=False, kind="stable").index)

    def total(quantity: Any) -> Any:
        return sum(quantity[i] for i in cities)

    m.inflow_rate = Formula(
        m.cities, rule=lambda m, i: 1 - m.stay_rate[i] * m.initial_population[i] / m.population[i]
    )
    income, exports = total(m.income), total(m.exports)
    log_size = [pyo.log(m.population[i]) for i in cities]
    log_rank = [pyo.log(m.rank[i]) for i in cities]
    log_initial_size = [pyo.log(m.initial_population[i]) for i in cities]
    firms = _mean([m.operating[i] for i in cities[:FIRM_CITIES]])

    moments = {
        "firms": firms * economy.national_population / FIRMS_UNIT,
        "internal_trade": (total(m.spending_t) - total(m.home_sales) - exports) / income,
        "tail_index": -_covariance(log_rank, log_size) / _covariance(log_size, log_size),
        "stay_rate": sum(m.stay_rate[i] * m.initial_population[i] for i in cities),
        "stay_rate_spread": _spread([m.stay_rate[i] for i in cities]),
        "size_inflow_correlation": _correlation(
            log_initial_size, [m.inflow_rate[i] for i in cities]
        ),
    }
    groups = {f"top{size}": cities[:size] for size in GROUP_SIZES if size <= len(cities)}
    if len(cities) >= max(GROUP_SIZES) + 2:
        groups["rest"] = cities[max(GROUP_SIZES) :]
    for name, group in groups.items():
        moments[f"stay_rate_{name}"] = _mean([m.stay_rate[i] for i in group])
        moments[f"stay_rate_spread_{name}"] = _spread([m.stay_rate[i] for i in group])
    if economy.world:
        moments["openness"] = (exports + total(m.imports)) / income
        moments["world_size"] = m.income[economy.world.id] / income
    return moments | {"inflow_rate": m.inflow_rate}


def table_three(moments: Iterable[str], given: Collection[str]) -> list[str]:
    """The paper's choice of targets: inflow rates only where a barrier is among the `given`."""
    return [
        name
        for name in moments
        if not name.startswith("inflow_rate.")
        or name.replace("inflow_rate", "barrier", 1) in given
        or "barrier" in given
    ]


def _mean(values: Sequence[Any]) -> Any:
    # `sum` would nest terms that hold no variable, a level for each city: too deep to pickle.
    return SumExpression(list(values)) / len(values)


def _covariance(first: Sequence[Any], second: Sequence[Any]) -> Any:
    first_mean, second_mean = _mean(first), _mean(second)
    products = ((x - first_mean) * (y - second_mean) for x, y in zip(first, second, strict=True))
    return sum(products) / (len(first) - 1)


def _spread(values: Sequence[Any]) -> Any:
    return pyo.sqrt(_covariance(values, values))


def _correlation(first: Sequence[Any], second: Sequence[Any]) -> Any:
    # As a power, so that equal cities give an undefined moment and not a ZeroDivisionError.
    variances = _covariance(first, first) * _covariance(second, second)
    return _covariance(first, second) * variances**-0.5
