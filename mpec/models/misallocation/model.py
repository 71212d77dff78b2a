"""An economy as an `mpec.Model`, with the targets that calibrate it: section 4.

With J places there are 2 (J − 1) + 3 parameters: every productivity and amenity but the
numeraire's, and the costs of entry, trade and migration. There are as many moments.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mpec
from mpec.models.misallocation import equations
from mpec.models.misallocation.discretisation import TYPES
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.markets import MARKETS

# People are counted in thousands.
PEOPLE = 1e3
# Where the search starts. Moving is dear, so that the amenities' rough start empties no place.
STARTS = {"entry_cost": 0.4, "trade_cost": 2.0, "migration_cost": 150.0}
CONGESTION, MIGRATION_ELASTICITY = -0.1, 2.02
FIXED_COST = 0.2
UNKNOWNS = "wage income price_index spending market_access entrants population stay_rate"


def equilibrium_model(economy: Economy) -> mpec.Model:
    m = pyo.ConcreteModel(name="misallocation")
    _add_places(m, economy)
    _add_types(m, economy)
    parameters = _add_parameters(m, economy)
    for name in UNKNOWNS.split():
        m.add_component(name, pyo.Var(m.places, within=pyo.PositiveReals, initialize=1.0))
    with mpec.templates():
        equations.add_costs(m)
        markets = MARKETS[economy.fixed_costs](m)
        equations.add_trade(m, markets)
        equations.add_firms(m, markets)
        equations.add_migration(m)
    _guess(m, economy)

    numeraire = m.places.first()
    for normalised in (m.wage, m.productivity, m.amenity):
        normalised[numeraire].fix(1)
    checks = [m.walras, m.budget]
    for check in checks:
        check.deactivate()
    return mpec.Model(
        m,
        parameters=parameters,
        moments=_moments(m),
        motion=mpec.LawOfMotion(m.population, m.migration, m.initial_population),
        checks=checks,
    )


def local_targets(economy: Economy) -> dict[str, dict[str, float]]:
    """Each place's output over the numeraire's, and its share of all people."""
    output, population = economy.places["output"], economy.places["population"]
    shares = {"output": output / output.iloc[0], "population": population / population.sum()}
    return {name: values.iloc[1:].to_dict() for name, values in shares.items()}


def _add_places(m: Any, economy: Economy) -> None:
    places = economy.places
    m.places = pyo.Set(initialize=list(places.index))
    m.substitution = pyo.Param(initialize=economy.substitution, doc="ε")
    m.labour_share = pyo.Param(m.places, initialize=places["labour_share"].to_dict(), doc="β")
    born = places["initial_population"] / PEOPLE
    m.initial_population = pyo.Param(m.places, initialize=born.to_dict())
    m.apart = pyo.Param(m.places, m.places, initialize={(j, j): 0 for j in m.places}, default=1)
    m.geography = pyo.Param(m.places, m.places, initialize=economy.costs.stack().to_dict(), doc="T")


def _add_types(m: Any, economy: Economy) -> None:
    m.types = pyo.RangeSet(0, TYPES - 1)
    columns: dict[str, dict[tuple[str, int], float]] = {}
    for place, types in economy.types.items():
        technology = economy.substitution, m.labour_share[place]
        dearness = types.labour_cost ** m.labour_share[place]
        own = {
            "kept": types.kept,
            "labour_cost": types.labour_cost,
            "tail_index": types.tail_index,
            "type_sales": types.sales(*technology),
            "type_cost": types.mass * dearness,
            "handicap": np.log(dearness / (types.kept * types.least_sales(*technology))),
        }
        for name, values in own.items():
            cells = {(place, d): value for d, value in enumerate(values.tolist())}
            columns.setdefault(name, {}).update(cells)
    for name, cells in columns.items():
        m.add_component(name, pyo.Param(m.places, m.types, initialize=cells))


def _add_parameters(m: Any, economy: Economy) -> list[Any]:
    def positive(value: float, *over: Any) -> Any:
        return pyo.Var(*over, within=pyo.PositiveReals, initialize=value)

    for name, start in STARTS.items():
        m.add_component(name, positive(start))
    # With few places, the targets can ask for goods that grow on the way.
    if len(away := economy.costs.to_numpy()[~np.eye(len(m.places), dtype=bool)]):
        for cost in (m.trade_cost, m.migration_cost):
            cost.setlb(1 / away.min())
            cost.value = max(cost.value, 2 * cost.lb)
    m.productivity, m.amenity = positive(1.0, m.places), positive(1.0, m.places)
    m.congestion = pyo.Var(initialize=CONGESTION, doc="ψ")
    m.migration_elasticity = positive(MIGRATION_ELASTICITY)
    given = [m.congestion, m.migration_elasticity]
    if economy.fixed_costs != "none":
        m.fixed_cost = positive(FIXED_COST)
        given.append(m.fixed_cost)
    for parameter in given:
        parameter.fix()
    return [*map(m.component, STARTS), m.productivity, m.amenity, *given]


def _moments(m: Any) -> dict[str, Any]:
    numeraire, *others = m.places
    people = sum(m.initial_population.values())
    stayers = sum(m.stay_rate[j] * m.initial_population[j] for j in m.places)
    return {
        "firms": sum(m.entrants.values()) / people,
        "internal_trade": 1 - sum(m.home_sales.values()) / sum(m.spending.values()),
        "stay_rate": stayers / people,
        **{f"output.{j}": m.output[j] / m.output[numeraire] for j in others},
        **{f"population.{j}": m.population[j] / people for j in others},
    }


def _guess(m: Any, economy: Economy) -> None:
    """Start where the data would be an equilibrium if every place had the same prices."""
    places, epsilon = economy.places, economy.substitution
    beta, people = places["labour_share"], places["initial_population"] / PEOPLE
    totals = pd.DataFrame([economy.types[j].totals(epsilon, beta[j]) for j in m.places], beta.index)
    spending = places["output"] / places["population"] / (1 - (1 - beta) * totals["kept"])
    wage = spending * beta * (totals["kept"] + (epsilon - 1) * totals["paid"]) / epsilon
    productivity = (wage ** (beta * epsilon) / (totals["sales"] * totals["kept"])) ** (
        1 / (epsilon - 1)
    )
    income = places["output"] / places["population"]
    amenity = 1 / (income * people**CONGESTION)
    guesses = {
        "productivity": productivity / productivity.iloc[0],
        "amenity": amenity / amenity.iloc[0],
        "wage": wage / wage.iloc[0],
        "income": income / wage.iloc[0],
        "spending": spending * people / wage.iloc[0],
        "market_access": 2 * spending * people / wage.iloc[0],
        "entrants": spending * people / wage.iloc[0],
        "population": people,
    }
    for name, values in guesses.items():
        m.component(name).set_values(values.to_dict())
