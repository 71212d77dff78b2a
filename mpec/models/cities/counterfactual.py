"""The model that experiments run on, and what they measure."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from mpec import Baseline, Model
from mpec.algebra import evaluate
from mpec.models.cities.economy import Economy
from mpec.models.cities.model import build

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
    model = build(economy, solved.parameter_values(), levers=levers)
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
