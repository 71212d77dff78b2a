"""Assemble the cities model from its data, parameters, equations and moments."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec import Array, LawOfMotion, Model, Ranking, templates
from mpec.models.cities import entry, equations, parameters
from mpec.models.cities.economy import Economy
from mpec.models.cities.moments import add_moments

OPERATING_SHARE = 0.5


def build(
    economy: Economy, values: Mapping[str, Any] | None = None, *, levers: Collection[str] = ()
) -> Model:
    """The model of `economy`, with `values` in place of the paper's parameters.

    The barriers named in `values` are estimated along with the paper's other parameters.

    `levers` are for experiments, and leave the equilibrium as it is: "entry" makes the entrants
    unknowns, which can be held; "quota" lets a barrier adjust; "mobility" can stop all moves.
    """
    m = pyo.ConcreteModel(name="cities")
    _add_data(m, economy)
    marked = parameters.declare(m, values or {}, economy.world is not None)
    marked += parameters.declare_levers(m, levers)
    _add_unknowns(m, economy)
    if m.component("fixed_cost") is None:
        # ζ such that half of the non-tradable entrants operate where g = 1.
        margin = m.productivity_tail / (m.substitution - 1) - 1
        m.fixed_cost = pyo.Expression(expr=margin * m.entry_cost / OPERATING_SHARE)
    with templates():
        equations.add_costs(m)
        (entry.add_entry_that_can_be_held if "entry" in levers else entry.add_free_entry)(m)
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
    parameters.check(model.parameter_values())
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
