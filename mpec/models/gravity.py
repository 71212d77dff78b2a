"""Structural gravity, as in Yotov, Piermartini, Monteiro and Larch (2016).

In each year, exporter i sells to importer j

    X(i, j) = Y(i) E(j) / Y × ease(i, j) / (outward(i) inward(j)),    ease = γ(i, j) exp(Σk βk xk),

where Y(i) is i's sales, E(j) is j's purchases, Y is the total and γ is any pair effect. The
resistances, Π and P to the power 1 − σ, are what makes the flows add up to those totals. The
Poisson estimate of β is that of PPML with exporter-year and importer-year effects.
"""

import sys
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from mpec.algebra.templates import Formula, templates
from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import Model
from mpec.equilibrium.solve import solve
from mpec.estimation.likelihoods import Poisson
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle
from mpec.study.figures import Chart, ResultView
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab
from mpec.study.parts.flows import Flows, distance_chart
from mpec.study.parts.options import id_among, within
from mpec.study.study import Study

KEYS = ["exporter", "importer", "year"]
NUMERAIRE = "Prices are relative to {}'s inward resistance, and so is conditional real GDP."


def build(inputs: Inputs) -> Study:
    """The study of the trade flows in the run's `inputs`, with their Poisson likelihood."""
    flows, m = Flows(inputs, "trade", KEYS), pyo.ConcreteModel(name="gravity")
    terms, references = flows.declare(m), flows.references()
    flow, inversions = gravity(m, flows, terms, references, flows.sent, flows.received)
    # In each year one equation follows from the others, so it is only checked.
    for check in (checks := [m.inward_resistance[key] for key in sorted({*references.values()})]):
        check.deactivate()

    def no_borders(lab: Lab) -> Bundle:
        """Remove all borders, or those among options.countries."""
        return counterfactual(lab, flows, "border", 0)

    def agreement(lab: Lab) -> Bundle:
        """End the agreements among options.countries, or with options.in_force make one."""
        covariate = lab.inputs.option("covariate", "rta")
        return counterfactual(lab, flows, covariate, lab.inputs.option("in_force", False))

    return Study(
        Model(m, parameters=[beta for beta, _ in terms], checks=checks, inversions=inversions),
        likelihood=Poisson(flow, flows.values, name="trade", clusters=flows.pair),
        places={
            "outward_resistance": {key: m.outward[key] for key in flows.sent},
            "inward_resistance": {key: m.inward[key] for key in flows.received},
        },
        experiments={"no-borders": no_borders, "agreement": agreement},
        figures=figures,
    )


def gravity(m: Any, flows: Flows, terms: Any, references: Any, sales: Any, purchases: Any) -> Any:
    """Add the resistances to `m`. Gives the rule of a flow, and the inversion of pair effects."""
    start = flows.resistances(references)
    m.outward = pyo.Var(m.places, m.years, within=pyo.PositiveReals, initialize=start[0])
    m.inward = pyo.Var(m.places, m.years, within=pyo.PositiveReals, initialize=start[1])
    for k in m.inward:  # Only outward × inward matters, and an absent country enters no sum.
        m.outward[k].fixed, m.inward[k].fixed = k not in sales, references.get(k, k) == k
    gamma, world = flows.declare_pair_effects(m), flows.totals
    buyers, sellers = flows.destinations, flows.origins

    def ease(i: str, j: str, t: str) -> Any:
        return gamma[flows.pair[i, j, t]] * pyo.exp(sum([beta * x[i, j, t] for beta, x in terms]))

    def flow(m: Any, i: str, j: str, t: str) -> Any:
        frictionless = sales[i, t] * purchases[j, t] / world[t]
        return frictionless * ease(i, j, t) / (m.outward[i, t] * m.inward[j, t])

    def outward(m: Any, i: str, t: str) -> Any:
        markets = (ease(i, j, t) * purchases[j, t] / m.inward[j, t] for j in buyers[i, t])
        return pyo.log(m.outward[i, t]) == pyo.log(sum(markets) / world[t])

    def inward(m: Any, j: str, t: str) -> Any:
        sources = (ease(i, j, t) * sales[i, t] / m.outward[i, t] for i in sellers[j, t])
        return pyo.log(m.inward[j, t]) == pyo.log(sum(sources) / world[t])

    with templates():
        m.outward_resistance = pyo.Constraint(list(sales), rule=outward)
        m.inward_resistance = pyo.Constraint(list(purchases), rule=inward)
    return flow, flows.invert_pair_effects(m, flow)


def counterfactual(lab: Lab, flows: Flows, covariate: str, value: float) -> Bundle:
    """The full-endowment and the conditional equilibrium, once a `covariate` has this `value`."""
    year = id_among(lab.inputs, "year", flows.years, flows.years[-1])
    sigma, countries = within(lab.inputs, "sigma", 7.0, 1), flows.producers(year)
    shift = flows.shift(covariate, value, lab.inputs.option("countries", []), year)
    largest = max(countries, key=lambda j: flows.received[j, year])
    reference = id_among(lab.inputs, "reference", countries, largest)
    lab.inputs.note_once(f"This is {year}, with σ = {sigma:g}. {NUMERAIRE.format(reference)}")

    m, references = pyo.ConcreteModel(name="gravity"), flows.references((reference, year))
    m.gate_price = price = pyo.Var(countries, within=pyo.PositiveReals, initialize=1.0)
    m.appeal = pyo.Var(countries, within=pyo.PositiveReals, initialize=1.0)
    m.spent = pyo.Var(sorted({*references.values()}), within=pyo.PositiveReals, initialize=1.0)
    m.policy_shock = pyo.Param(initialize=0.0, mutable=True)
    terms = [*flows.declare(m), (m.policy_shock * m.component(covariate), shift)]
    # Purchases keep their ratio to sales, but for one factor that makes the world's add up.
    prices = {(i, year): price[i] for i in countries}
    sales = {key: prices.get(key, 1) * x for key, x in flows.sent.items()}
    spending = {k: prices.get(k, 1) * x * m.spent[references[k]] for k, x in flows.received.items()}
    flow, inversions = gravity(m, flows, terms, references, sales, spending)

    @m.Constraint(countries)
    def market_clearing(m: Any, i: str) -> Any:
        demand = m.appeal[i] * price[i] ** (1 - sigma) * m.outward[i, year]
        return sales[i, year] / flows.totals[year] == demand

    abroad = {i: [j for j in flows.destinations[i, year] if j != i] for i in countries}
    m.exported = Formula(countries, rule=lambda m, i: sum(flow(m, i, j, year) for j in abroad[i]))
    index = {j: m.inward[j, year] ** (1 / (1 - sigma)) for j in countries}
    outcomes = {"real_gdp": {i: sales[i, year] / index[i] for i in countries}}
    outcomes |= {"exports": m.exported, "price": price, "inward_resistance": index}
    betas, appeal = [beta for beta, _ in terms[:-1]], Inversion(m.appeal, price, 1.0)
    model = Model(m, parameters=betas, inversions=[*inversions, appeal])
    for estimated in lab.result.model.pyomo.component_objects(pyo.Var):
        m.component(estimated.name).set_values(estimated.extract_values())
    solve(model)
    baseline, shocked = lab.baseline(model, outcomes), {"policy_shock": 1}
    held = Change(set=shocked, hold={"gate_price": "market_clearing"})
    return Bundle(baseline.run(Change(set=shocked)), {"conditional": baseline.run(held)})


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of trade against distance, and of the last year's resistances."""
    assert result.model is not None
    yield from distance_chart(result, "trade", KEYS, result.model.pyomo)
    year = result.model.pyomo.years.last()
    rows = result.places.dropna().rename(lambda key: key.removesuffix(f",{year}"))
    if len(rows := rows[~rows.index.isin(result.places.index)]):
        axes = result.axes("outward resistance term", "inward resistance term")
        axes.set(xscale="log", yscale="log")
        figure = result.scatter(rows["outward_resistance"], rows["inward_resistance"], axes)
        caption = "Π and P to the power 1 − σ, so a larger term means easier access to markets."
        yield Chart(f"Multilateral resistance in {year}", figure, caption)


# A copy of this model from release 0.1 imports `figures` from a module of that name.
if __name__ == "mpec.models.gravity":
    sys.modules[f"{__name__}.figures"] = sys.modules[__name__]
