"""People choose a town by its wage and rent, and each town's rent clears its market for housing.

    population(i) ∝ (wage(i) / rent(i)^0.3)^mobility
    population(i) = land(i) × rent(i)^supply_elasticity

State each equilibrium condition once. mpec solves, estimates and audits from these lines alone.
"""

import pyomo.environ as pyo

import mpec

HOUSING_SHARE = 0.3


def build(inputs: mpec.Inputs) -> mpec.Study:
    # Read data only through `inputs`, so that a result folder can build this model again.
    towns = inputs.table("towns", keys="id", numbers=["wage", "land"])
    for column in ("wage", "land"):
        inputs.require("towns", towns[column] > 0, column, "it is {}, but must be positive")
    towns, people = towns.set_index("id"), inputs.option("people", 1.0)

    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=list(towns.index))
    # Data that an experiment may change are mutable Params.
    m.wage = pyo.Param(m.towns, initialize=towns["wage"].to_dict(), mutable=True)
    m.land = pyo.Param(m.towns, initialize=towns["land"].to_dict(), mutable=True)
    # Parameters and unknowns are both Vars. mpec.Model, below, says which are which.
    m.mobility = pyo.Var(within=pyo.PositiveReals, initialize=1.0)
    m.supply_elasticity = pyo.Var(within=pyo.PositiveReals, initialize=1.0)
    m.rent = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=1.0)
    m.population = pyo.Var(m.towns, within=pyo.PositiveReals, initialize=people / len(towns))

    @m.Expression(m.towns)
    def appeal(m: pyo.Block, town: str) -> object:
        return (m.wage[town] / m.rent[town] ** HOUSING_SHARE) ** m.mobility

    # As many equations as unknowns.
    @m.Constraint(m.towns)
    def choice(m: pyo.Block, town: str) -> object:
        return m.population[town] == people * m.appeal[town] / sum(m.appeal.values())

    @m.Constraint(m.towns)
    def housing(m: pyo.Block, town: str) -> object:
        return m.population[town] == m.land[town] * m.rent[town] ** m.supply_elasticity

    outcomes = {"rent": m.rent, "population": m.population}
    model = mpec.Model(
        m,
        parameters=[m.mobility, m.supply_elasticity],
        moments=outcomes,
        # Out of equilibrium people move as `choice` says, which lets mpec judge stability.
        motion=mpec.LawOfMotion(m.population, m.choice),
    )
    return mpec.Study(model, places=outcomes)
