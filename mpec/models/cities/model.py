"""The cities model assembled, with its moments and its table of places.

The moments are those of the paper's Table 3. Groups of cities are formed by initial population, and
spreads are sample standard deviations. A moment that the economy cannot have, such as the top 40 of
five cities, is left out. `outside_sales` is what the survey behind `internal_trade` measures.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from mpec.algebra.templates import Array, Formula, templates
from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import LawOfMotion, Model, Ranking
from mpec.models.cities import equations
from mpec.models.cities.economy import (
    OPERATING_SHARE,
    Economy,
    check_values,
    declare_levers,
    declare_parameters,
)
from mpec.study.study import places_table

GROUP_SIZES = (10, 20, 40)
FIRM_CITIES = 20
FIRMS_UNIT = 1e4
# Of places.csv. Among them is every unknown.
COLUMNS = ("population", "wage", "price_n", "price_t", "real_wage", "stay_rate")


def equilibrium_model(
    economy: Economy, values: Mapping[str, Any] | None = None, *, levers: Collection[str] = ()
) -> Model:
    """The model of `economy`, with `values` in place of the paper's parameters.

    The barriers named in `values` are estimated along with the paper's other parameters.

    `levers` are for experiments, and leave the equilibrium as it is: "entry" makes the entrants
    unknowns, which can be held; "quota" lets a barrier adjust; "mobility" can stop all moves;
    "size" keeps the unit of labour, so that other data may have a larger nation.
    """
    m = pyo.ConcreteModel(name="cities")
    _add_data(m, economy)
    marked = declare_parameters(m, values or {}, economy)
    marked += declare_levers(m, levers, economy)
    _add_unknowns(m, economy)
    if m.component("fixed_cost") is None:
        # ζ such that this share of the non-tradable entrants operate where g = 1.
        margin = m.productivity_tail / (m.substitution - 1) - 1
        share = getattr(m, "operating_share", OPERATING_SHARE)
        m.fixed_cost = pyo.Expression(expr=margin * m.entry_cost / share)
    with templates():
        equations.add_costs(m)
        (equations.add_entry_that_can_be_held if "entry" in levers else equations.add_free_entry)(m)
        equations.add_trade(m)
        equations.add_selection(m)
        equations.add_migration(m)

    m.wage[economy.unit_wage_place].fix(1)
    # Walras's law holds a place's balance the more tightly, the larger the place.
    largest = economy.world.id if economy.world else economy.population.idxmax()
    checks = [m.trade_balance[largest], m.interior_cutoff_n, m.interior_cutoff_t]
    for check in checks:
        check.deactivate()
    model = Model(
        m,
        parameters=marked,
        moments=add_moments(m, economy),
        motion=LawOfMotion(m.population, m.migration, start=m.initial_population),
        checks=checks,
        rankings=[Ranking(m.rank, by=m.population)],
        inversions=_inversions(m, economy),
    )
    model.set_parameters(values or {})
    model.check_parameters()
    check_values(model.parameter_values())
    return model


def _inversions(m: Any, economy: Economy) -> list[Inversion]:
    found = []
    if economy.observed_wage is not None:
        own, wages = [m.productivity[city] for city in m.cities], economy.known_wages
        found.append(Inversion(own, m.wage, wages, normalisation="geometric mean"))
    if economy.observed_population is not None:
        found.append(Inversion(m.amenity, m.population, economy.known_shares, normalisation="mean"))
    return found


def _add_data(m: Any, economy: Economy) -> None:
    m.places = pyo.Set(initialize=economy.places)
    m.cities = pyo.Set(initialize=economy.cities)
    m.abroad = pyo.Set(initialize=economy.places[len(economy.cities) :], dimen=1)

    is_abroad = np.arange(len(m.places)) >= len(m.cities)
    m.geography = Array(m.places, m.places, values=economy.cost_between())
    m.apart = Array(m.places, m.places, values=1 - np.eye(len(m.places)))
    m.crossing = Array(m.places, m.places, values=is_abroad[:, None] != is_abroad)
    m.scarcity = Array(m.places, values=list(economy.scarcity().values()))
    m.initial_population = Array(m.cities, values=economy.initial_shares)
    if economy.log_utility:
        m.known_size = Array(m.cities, values=economy.known_shares * len(m.cities))  # Of mean 1.
    if economy.region is not None:
        m.other_region = Array(m.cities, m.cities, values=economy.other_region())
    ranks = economy.known_shares.rank(ascending=False)
    m.rank = pyo.Param(m.cities, initialize=ranks.to_dict(), mutable=True)


def _add_unknowns(m: Any, economy: Economy) -> None:
    positive = pyo.PositiveReals
    m.wage = pyo.Var(m.places, within=positive, initialize=1.0)
    m.price_n = pyo.Var(m.places, within=positive, initialize=1.0)
    m.price_t = pyo.Var(m.places, within=positive, initialize=1.0)
    m.population = pyo.Var(m.cities, within=positive, initialize=dict(m.initial_population))
    m.stay_rate = pyo.Var(m.cities, within=positive, initialize=1.0)
    nation = economy.national_population

    @m.Expression(m.places)
    def labour(m: Any, i: str) -> Any:
        unit = getattr(m, "labour_unit", nation)
        if economy.world and i == economy.world.id:
            return m.world_efficiency * economy.world.population / unit
        return m.population[i] * (nation / unit)


def add_moments(m: Any, economy: Economy) -> dict[str, Any]:
    """Add what the moments need to `m`, and return them by name."""
    cities = list(economy.population.sort_values(ascending=False, kind="stable").index)

    def total(quantity: Any) -> Any:
        return sum(quantity[i] for i in cities)

    m.inflow_rate = Formula(
        m.cities, rule=lambda m, i: 1 - m.stay_rate[i] * m.initial_population[i] / m.population[i]
    )
    income, exports = total(m.income), total(m.exports)
    log_size, log_rank, log_initial_size = (
        _centred([pyo.log(each[i]) for i in cities])
        for each in (m.population, m.rank, m.initial_population)
    )
    firms = _mean([m.operating[i] for i in cities[:FIRM_CITIES]])

    moments = {
        "firms": firms * economy.national_population / FIRMS_UNIT,
        "internal_trade": (total(m.spending_t) - total(m.home_sales) - exports) / income,
        "tail_index": -_covariance(log_rank, log_size) / _covariance(log_size, log_size),
        "stay_rate": sum(m.stay_rate[i] * m.initial_population[i] for i in cities),
        "stay_rate_spread": _spread([m.stay_rate[i] for i in cities]),
        "size_inflow_correlation": _correlation(
            log_initial_size, _centred([m.inflow_rate[i] for i in cities])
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
        moments["outside_sales"] = (total(m.spending_t) - total(m.home_sales)) / income
        moments["world_size"] = m.income[economy.world.id] / income
    return moments | {"inflow_rate": m.inflow_rate}


def table_three(moments: Iterable[str], given: Collection[str]) -> list[str]:
    """The paper's choice of targets: inflow rates only where a barrier is among the `given`."""
    papers = (name for name in moments if name != "outside_sales")
    return [
        name
        for name in papers
        if not name.startswith("inflow_rate.")
        or name.replace("inflow_rate", "barrier", 1) in given
        or "barrier" in given
    ]


def _mean(values: Sequence[Any]) -> Any:
    # `sum` would nest terms that hold no variable, a level for each city: too deep to pickle.
    return SumExpression(list(values)) / len(values)


def _centred(values: Sequence[Any]) -> list[Any]:
    shift = -_mean(values)
    return [each + shift for each in values]


def _covariance(first: Sequence[Any], second: Sequence[Any]) -> Any:
    """Of values that are `_centred`, as for `_correlation`."""
    return sum(x * y for x, y in zip(first, second, strict=True)) / (len(first) - 1)


def _spread(values: Sequence[Any]) -> Any:
    return pyo.sqrt(_covariance(centred := _centred(values), centred))


def _correlation(first: Sequence[Any], second: Sequence[Any]) -> Any:
    # As a power, so that equal cities give an undefined moment and not a ZeroDivisionError.
    variances = _covariance(first, first) * _covariance(second, second)
    return _covariance(first, second) * variances**-0.5


def outcomes(model: Model, economy: Economy) -> pd.DataFrame:
    """The table of places.csv, at the values in the `model` of `economy`."""
    return places_table(place_columns(model, economy))


def place_columns(model: Model, economy: Economy) -> dict[str, dict[str, Any]]:
    """The columns of places.csv, with population in persons. The world keeps all its people."""
    m, columns = model.pyomo, {}
    for name in [*COLUMNS, *(each.name for each in model.inversions)]:
        members, abroad = dict(m.component(name).items()), 0.0 if name == "amenity" else 1.0
        columns[name] = {place: members.get(place, abroad) for place in economy.places}
    nation = economy.national_population
    persons = {city: m.population[city] * nation for city in economy.cities}
    world = {economy.world.id: economy.world.population} if economy.world else {}
    return columns | {"population": persons | world}


def load_outcomes(model: Model, economy: Economy, table: pd.DataFrame) -> None:
    """Put the unknowns in `table` into the model."""
    table = table.reindex(economy.places)
    shares = table.assign(population=table["population"] / economy.national_population)
    for name, column in shares.items():
        unknown = model.pyomo.component(name)
        for place in unknown if unknown.ctype is pyo.Var else ():
            if not unknown[place].fixed:
                unknown[place].set_value(float(column[place]), skip_validation=True)
