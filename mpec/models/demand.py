"""Berry, Levinsohn and Pakes (1995): logit demand with random coefficients, and a merger.

In market t, consumer i buys one product j or none. But for a logit shock, its utility is

    u = ξ(t, j) + Σk x(t, j, k) (β(k) + σ(k) ν(t, i, k) + Σd π(k, d) D(t, i, d)),

with price among the characteristics x, random draws ν and demographics D. The qualities ξ are
backed out of the shares, as in Dubé, Fox and Su (2012), and the run file gives their instruments.
"""

from itertools import permutations
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from mpec.algebra import Array, Formula, evaluate, templates
from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import LawOfMotion, Model
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, listing
from mpec.experiments.change import Change
from mpec.study.inputs import Inputs
from mpec.study.study import Study

__all__ = ["build"]


def build(inputs: Inputs) -> Study:
    """The study of the products and the consumers in `inputs`."""
    m = (model := demand(inputs)).pyomo
    places = {"share": m.share, "quality": m.quality, "own_elasticity": m.own_elasticity}
    mean = {"mean_own_elasticity": sum(m.own_elasticity.values()) / len(m.goods)}
    tables, named = lambda: {"price_elasticities": elasticities(m)}, {"merger": merger}
    return Study(model, places=places, functions=mean, tables=tables, experiments=named)


def demand(inputs: Inputs) -> Model:
    """The market shares at the observed prices."""
    linear, random = inputs.option("characteristics", ["price"]), inputs.option("random", {})
    if "price" not in linear or not all(isinstance(each, list) for each in random.values()):
        raise InputError('List "price" in options.characteristics, and give options.random lists.')
    goods, people = read(inputs, linear, random)
    m = pyo.ConcreteModel(name="demand")
    m.market, m.product = (pyo.Set(initialize=list(each)) for each in goods.index.levels)
    m.goods = pyo.Set(within=m.market * m.product, initialize=list(goods.index))
    # Each market's products stand on a shelf, so that a sum over them is one array in all markets.
    places = goods.groupby("market").cumcount()
    shelves = goods.reset_index("product").set_index(places, append=True)
    at = shelves.pop("product").unstack().ffill(axis=1).stack().to_dict()
    shelves, sold = (
        shelves.drop(columns="firm").unstack(fill_value=0),
        places.groupby("market").size().to_dict(),
    )
    m.sold = pyo.Set(m.market, initialize=lambda m, t: [at[t, n] for n in range(sold[t])])
    m.owner = pyo.Param(m.goods, initialize=goods["firm"].to_dict(), within=pyo.Any)
    m.place = pyo.Param(m.goods, initialize=places.to_dict())
    m.column, m.people, m.trait, m.shelf = (
        pyo.Set(initialize=list(each.columns.unique(n)))
        for each in (people, shelves)
        for n in (0, 1)
    )
    m.random, shape = pyo.Set(initialize=list(random)), (len(m.market), -1)
    m.D = Array(
        m.market, m.column, m.people, values=people.to_numpy().reshape(*shape, len(m.people))
    )
    m.x = Array(m.market, m.trait, m.shelf, values=shelves.to_numpy().reshape(*shape, len(m.shelf)))
    m.offered = Array(m.market, m.shelf, values=shelves["share"] > 0)
    m.price = pyo.Var(initialize=-1 / goods.price.abs().mean(), doc="β of price")
    m.beta = pyo.Var([k for k in linear if k != "price"], initialize=0.0)
    m.sigma = pyo.Var(m.random, initialize=lambda m, k: 0.5 / (goods[k].abs().mean() or 1))
    m.pi = pyo.Var([(k, d) for k in random for d in random[k]], initialize=0.0)
    m.quality = pyo.Var(m.goods, initialize=0.0)
    m.prices = pyo.Var(m.goods, initialize=goods["price"].to_dict())
    m.prices.fix()
    beta = {"price": m.price, **m.beta}

    def taste(m: Any, t: str, i: int, k: str) -> Any:
        own = m.sigma[k] * m.D[t, f"draw_{k}", i]
        return own + sum(m.pi[k, d] * m.D[t, d, i] for d in random[k])

    def total(m: Any, t: str, i: int) -> Any:
        return 1 + sum(m.offered[t, n] * pyo.exp(utility(m, t, n, i)) for n in m.shelf)

    def common(m: Any, t: str, n: int) -> Any:
        return m.quality[t, at[t, n]] + sum(beta[k] * trait(m, t, n, k) for k in beta)

    m.paid = Formula(m.market, m.shelf, rule=lambda m, t, n: m.prices[t, at[t, n]])
    m.common = Formula(m.market, m.shelf, rule=common)
    m.taste = Formula(m.market, m.people, m.random, rule=taste)
    m.total = Formula(m.market, m.people, rule=total)
    m.share = Formula(m.goods, rule=lambda m, t, j: sum(sales(m, t, j, i) for i in m.people))
    m.own_elasticity = Formula(m.goods, rule=lambda m, t, j: elasticity(m, t, j, j))
    inversion = Inversion(m.quality, m.share, goods.share)
    return Model(m, parameters=[m.price, m.beta, m.sigma, m.pi], inversions=[inversion])


def trait(m: Any, t: str, n: int, k: str) -> Any:
    """The characteristic k of the product at place n of the shelf."""
    return m.paid[t, n] if k == "price" else m.x[t, k, n]


def utility(m: Any, t: str, n: int, i: int) -> Any:
    return m.common[t, n] + sum([m.taste[t, i, k] * trait(m, t, n, k) for k in m.random])


def odds(m: Any, t: str, j: str, i: int) -> Any:
    return pyo.exp(utility(m, t, m.place[t, j], i))


def sales(m: Any, t: str, j: str, i: int) -> Any:
    return m.D[t, "weight", i] * odds(m, t, j, i) / m.total[t, i]


def pull(m: Any, t: str, j: str, i: int) -> Any:
    """Consumer i's purchases of j, times that consumer's coefficient on price."""
    return sales(m, t, j, i) * (m.price + (m.taste[t, i, "price"] if "price" in m.random else 0))


def elasticity(m: Any, t: str, j: str, k: str) -> Any:
    """Of the share of j, to the price of k."""
    terms = (pull(m, t, j, i) * (int(j == k) - odds(m, t, k, i) / m.total[t, i]) for i in m.people)
    return sum(terms) * m.prices[t, k] / m.share[t, j]


def elasticities(m: Any) -> pd.DataFrame:
    pairs, table = [(t, j, k) for t, j in m.goods for k in m.sold[t]], pyo.ConcreteModel()
    table.cells = Formula(pairs, rule=lambda _, t, j, k: elasticity(m, t, j, k))
    keys = pd.MultiIndex.from_tuples(pairs, names=["market", "product", "price_of"])
    return pd.DataFrame({"elasticity": evaluate(list(table.cells.values()))}, keys)


def merger(lab: Any) -> Any:
    """Some firms merge, and all firms set Bertrand-Nash prices at the same marginal costs."""
    m = (buyers := demand(lab.result.subject.inputs)).pyomo
    firms, merging = sorted(set(m.owner.values())), set(map(str, lab.inputs.option("firms", [])))
    if len(merging) < 2 or not merging <= set(firms):
        raise InputError(f"Give options.firms two or more of these firms: {listing(firms)}.")
    if evaluate(list(lab.result.model.pyomo.own_elasticity.values())).max() >= 0:
        raise InputError("Some demand rises with its price, so no prices maximise profits.")
    m.prices.unfix()
    m.firm, m.cost = pyo.Set(initialize=firms), pyo.Var(m.goods, initialize=0.0)
    m.cares = pyo.Param(m.firm, m.firm, initialize=lambda m, f, g: int(f == g), mutable=True)
    m.margin = pyo.Expression(m.goods, rule=lambda m, t, j: m.prices[t, j] - m.cost[t, j])
    owned = {(t, f): [j for j in m.sold[t] if m.owner[t, j] == f] for t in m.market for f in firms}

    def gain(m: Any, t: str, f: str, i: int) -> Any:  # Firm f's expected profit from consumer i.
        return sum(m.margin[t, j] * odds(m, t, j, i) for j in owned[t, f]) / m.total[t, i]

    def pricing(m: Any, t: str, j: str) -> Any:
        """The first-order condition, in the form that Morrow and Skerlos (2011) iterate on."""
        f, slope = m.owner[t, j], sum(pull(m, t, j, i) for i in m.people)
        won = sum(
            m.cares[f, g] * m.gain[t, g, i] * pull(m, t, j, i) for g in m.firm for i in m.people
        )
        return m.prices[t, j] == m.cost[t, j] + (won - m.share[t, j]) / slope

    m.gain = Formula(m.market, m.firm, m.people, rule=gain)
    with templates():
        m.pricing = pyo.Constraint(m.goods, rule=pricing)
    inversions = [*buyers.inversions, Inversion(m.cost, m.prices, m.prices.extract_values())]
    motion = LawOfMotion(m.prices, m.pricing)
    model = Model(m, parameters=buyers.parameters.values(), motion=motion, inversions=inversions)
    if negative := (solve(model, lab.result.solution.parameter_values)["cost"] < 0).sum():
        lab.inputs.note_once(f"{negative} of {len(m.cost):,} implied marginal costs are negative.")
    mean = sum(m.prices.values()) / len(m.goods)
    outcomes = {"price": m.prices, "share": m.share, "margin": m.margin, "mean_price": mean}
    change = Change(set={"cares": dict.fromkeys(permutations(sorted(merging), 2), 1.0)})
    return lab.baseline(model, outcomes).run(change, jump=lab.may_jump)


def read(inputs: Inputs, linear: list[str], random: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The products; and a row of consumers for each market, filled up with some of no weight."""
    numbers = sorted({"share", *linear, *random} - {"constant"})
    goods = inputs.table("products", keys=["market", "product"], text="firm", numbers=numbers)
    numbers = sorted({"weight", *(str(d) for k in random for d in [f"draw_{k}", *random[k]])})
    people = inputs.table("consumers", text="market", numbers=numbers)
    people = inputs.drop("consumers", people, ~people.market.isin(goods.market), "nothing is sold")
    inputs.require("consumers", people.weight >= 0, "weight", "it is {}, but cannot be negative")
    inputs.require("products", goods.share > 0, "share", "it is {}, but must be positive")
    weight = goods.market.map(people.groupby("market").weight.sum())
    is_whole, inside = weight.between(0.99, 1.01), goods.groupby("market").share.transform("sum")
    inputs.require("products", is_whole, "market", "{} needs consumers whose weights add up to 1")
    inputs.require("products", inside < weight, "market", "the shares in {} leave no outside good")
    people = people.set_index(["market", people.groupby("market").cumcount()]).unstack(fill_value=0)
    return goods.assign(constant=1.0).set_index(["market", "product"]), people
