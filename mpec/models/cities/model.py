"""Assemble the cities model from its data, parameters, equations and moments.

The moments of the paper's Table 3, as Pyomo expressions.

Groups of cities are formed by initial population. Spreads are sample standard deviations. A moment
that the economy cannot have, such as the top 40 of five cities, is left out.

The table of places that a reader sees, and the way back from it to the model.

The model that experiments run on, and what they measure.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from mpec import Array, Baseline, Formula, LawOfMotion, Model, Ranking, templates
from mpec.algebra import evaluate
from mpec.models.cities import equations
from mpec.models.cities.economy import Economy, check_values, declare_levers, declare_parameters
from mpec.study.study import places_table

OPERATING_SHARE = 0.5


def equilibrium_model(
    economy: Economy, values: Mapping[str, Any] | None = None, *, levers: Collection[str] = ()
) -> Model:
    """The model of `economy`, with `values` in place of the paper's parameters.

    The barriers named in `values` are estimated along with the paper's other parameters.

    `levers` are for experiments, and leave the equilibrium as it is: "entry" makes the entrants
    unknowns, which can be held; "quota" lets a barrier adjust; "mobility" can stop all moves.
    """
    m = pyo.ConcreteModel(name="cities")
    _add_data(m, economy)
    marked = declare_parameters(m, values or {}, economy.world is not None)
    marked += declare_levers(m, levers)
    _add_unknowns(m, economy)
    if m.component("fixed_cost") is None:
        # ζ such that half of the non-tradable entrants operate where g = 1.
        margin = m.productivity_tail / (m.substitution - 1) - 1
        m.fixed_cost = pyo.Expression(expr=margin * m.entry_cost / OPERATING_SHARE)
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
    )
    model.set_parameters(values or {})
    model.check_parameters()
    check_values(model.parameter_values())
    return model


def _add_data(m: Any, economy: Economy) -> None:
    m.places = pyo.Set(initialize=economy.places)
    m.cities = pyo.Set(initialize=economy.cities)
    m.abroad = pyo.Set(initialize=economy.places[len(economy.cities) :], dimen=1)

    is_abroad = np.arange(len(m.places)) >= len(m.cities)
    m.geography = Array(m.places, m.places, values=economy.cost_between())
    m.apart = Array(m.places, m.places, values=1 - np.eye(len(m.places)))
    m.crossing = Array(m.places, m.places, values=is_abroad[:, None] != is_abroad)
    m.scarcity = Array(m.places, values=list(economy.scarcity().values()))
    shares = economy.population / economy.national_population
    m.initial_population = Array(m.cities, values=shares)
    m.rank = pyo.Param(m.cities, initialize=shares.rank(ascending=False).to_dict(), mutable=True)


def _add_unknowns(m: Any, economy: Economy) -> None:
    positive = pyo.PositiveReals
    m.wage = pyo.Var(m.places, within=positive, initialize=1.0)
    m.price_n = pyo.Var(m.places, within=positive, initialize=1.0)
    m.price_t = pyo.Var(m.places, within=positive, initialize=1.0)
    m.population = pyo.Var(m.cities, within=positive, initialize=dict(m.initial_population))
    m.stay_rate = pyo.Var(m.cities, within=positive, initialize=1.0)

    @m.Expression(m.places)
    def labour(m: Any, i: str) -> Any:
        if economy.world and i == economy.world.id:
            return m.world_efficiency * economy.world.population / economy.national_population
        return m.population[i]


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


COLUMNS = ("population", "wage", "price_n", "price_t", "real_wage", "stay_rate")


def outcomes(model: Model, economy: Economy) -> pd.DataFrame:
    """The table of places.csv, at the values in the `model` of `economy`."""
    return places_table(place_columns(model, economy))


def place_columns(model: Model, economy: Economy) -> dict[str, dict[str, Any]]:
    """Its columns, with population in persons. The rest of the world keeps all of its people."""
    m, columns = model.pyomo, {}
    for name in COLUMNS:
        members = dict(m.component(name).items())
        columns[name] = {place: members.get(place, 1.0) for place in economy.places}
    persons = {city: m.population[city] * economy.national_population for city in economy.cities}
    abroad = {economy.world.id: economy.world.population} if economy.world else {}
    return columns | {"population": persons | abroad}


def load_outcomes(model: Model, economy: Economy, table: pd.DataFrame) -> None:
    """Put the unknowns in `table` into the model."""
    table = table.reindex(economy.places)
    shares = table.assign(population=table["population"] / economy.national_population)
    for name, column in shares.items():
        unknown = model.pyomo.component(name)
        for place in unknown if unknown.ctype is pyo.Var else ():
            if not unknown[place].fixed:
                unknown[place].set_value(float(column[place]), skip_validation=True)


if TYPE_CHECKING:  # A Lab builds this model.
    from mpec import Lab

LEVERS = ("entry", "quota", "mobility")
# What to `hold` in a `Change`, so that no firm enters or leaves, or so that nobody moves anew.
ENTRY = {"entrants": "free_entry"}
MIGRATION = {"population": "migration", "stay_rate": "staying"}
# A relative change below this is the solver's rounding.
UNCHANGED = 1e-9


def quota(city: str) -> dict[str, str]:
    """What to `hold`, so that the city's barrier adjusts to give it a chosen population."""
    return {f"population.{city}": "no_quota"}


def counterfactual_model(
    solved: Model, economy: Economy, levers: Collection[str] = LEVERS
) -> Model:
    """The model for experiments on `economy`, with the parameters and the values in `solved`.

    Each lever costs time: the three together make a step about 2.5 times as slow.
    """
    model = equilibrium_model(economy, solved.parameter_values(), levers=levers)
    old, new = solved.pyomo, model.pyomo
    # It normalises an estimate, and would forbid an experiment to change one barrier.
    new.del_component("barrier_level")
    for family in old.component_objects(pyo.Var):
        for index, variable in family.items():
            new.component(family.name)[index].set_value(variable.value, skip_validation=True)
    if "entry" in levers:
        entrants = [old.component(f"entrants_{sector}")[place] for sector, place in new.entrants]
        for variable, value in zip(new.entrants.values(), evaluate(entrants).tolist(), strict=True):
            variable.set_value(value)
    return model


def baseline_of(model: Model, economy: Economy, lab: "Lab") -> Baseline:
    return lab.baseline(model, partial(measures, economy), summary)


def measures(economy: Economy, m: Any) -> dict[str, Any]:
    """By city, and for the nation as means over its people. Populations are in persons."""
    cities, persons = economy.cities, economy.national_population

    def total(terms: Any) -> Any:
        return SumExpression([terms(i) for i in cities])

    def mean(quantity: Any) -> Any:
        return total(lambda i: m.population[i] * quantity[i])

    income = total(lambda i: m.earnings[i] * m.population[i])
    # The logit's inclusive value, which nets out the costs of moving and counts tastes.
    expected = {i: m.utility[i] - m.taste_scale * pyo.log(m.stay_rate[i]) for i in cities}
    found = {
        "welfare": m.utility,
        "population": {i: persons * m.population[i] for i in cities},
        "real_wage": {i: m.real_wage[i] for i in cities},
        "congestion": m.crowding,
        "real_income": m.real_income,
        "expected_utility": expected,
        "firms": {i: persons * m.operating[i] for i in cities},
        "national_welfare": mean(m.utility),
        "national_real_wage": mean(m.real_wage),
        "national_congestion": mean(m.crowding),
        "national_real_income": mean(m.real_income),
        "national_expected_utility": total(lambda i: m.initial_population[i] * expected[i]),
        "migration_rate": total(lambda i: (1 - m.stay_rate[i]) * m.initial_population[i]),
        "internal_trade": total(lambda i: m.spending_t[i] - m.home_sales[i] - m.exports[i])
        / income,
    }
    if economy.world:
        found["openness"] = total(lambda i: m.exports[i] + m.imports[i]) / income
    return found


def summary(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, float]:
    """How many cities gain welfare, and how many lose it."""
    change = (after["welfare"] - before["welfare"]) / np.abs(before["welfare"])
    winners, losers = change > UNCHANGED, change < -UNCHANGED
    return {"winners": int(winners.sum()), "losers": int(losers.sum())}
