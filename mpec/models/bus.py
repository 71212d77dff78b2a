"""Rust (1987): each month, keep a bus's engine or replace it. The Bellman equation is a constraint.

A bus in mileage state x costs c(x) = 0.001 θ11 x a month to maintain. A new engine costs RC, and
puts it back in state 0. Both choices have logit shocks. The bus then moves up j states with the
chance θ3j. With EV(x) the expected value of going on from x,

    EV(x) = Σj θ3j log(exp(β EV(x + j) − c(x + j)) + exp(β EV(0) − RC)).

At β = 0.9999 the level of EV is in the thousands, barely pinned down, and of no consequence for
choices. So the unknowns are value(x) = EV(x) − EV(0), and gain = (1 − β) EV(0).
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.estimation.likelihoods import Multinomial
from mpec.study.figures import Chart, ResultView
from mpec.study.inputs import Inputs
from mpec.study.study import Study

__all__ = ["build"]

# Few engines are replaced in any one state, so the data are pooled over this many.
POOLED = 10
# Where RC starts. Its unit is the shocks' scale, so it suits any data.
FIRST_COST = 5.0


def build(inputs: Inputs) -> Study:
    """The study of the buses in `inputs`, with the likelihood of their choices and moves."""
    discount, states = inputs.option("discount", 0.9999), inputs.option("states", 90)
    if not (0 <= discount < 1 and states >= 2):
        raise InputError("The bus model needs 0 <= options.discount < 1, and 2 states or more.")
    months = read_months(inputs, states)
    jumps = months["increment"].value_counts().sort_index()

    m = pyo.ConcreteModel(name="bus")
    m.states, m.jumps = pyo.RangeSet(0, states - 1), pyo.Set(initialize=jumps.index.tolist())
    m.replacement_cost = pyo.Var(initialize=FIRST_COST, doc="RC")
    m.maintenance_cost = pyo.Var(initialize=1.0, doc="θ11")
    frequency = (jumps / jumps.sum()).to_dict()
    m.jump_chance = pyo.Var(m.jumps, within=pyo.PositiveReals, initialize=frequency, doc="θ3")
    m.value, m.gain = pyo.Var(m.states, initialize=0.0), pyo.Var(initialize=0.0)
    m.value[0].fix(0)

    @m.Expression(m.states, ["keep", "replace"])
    def appeal(m: Any, x: int, choice: str) -> Any:
        keeping = discount * m.value[x] - 0.001 * m.maintenance_cost * x
        return pyo.exp(keeping if choice == "keep" else -m.replacement_cost)

    m.either = pyo.Expression(m.states, rule=lambda m, x: sum(m.appeal[x, :]))

    @m.Constraint(m.states)
    def bellman(m: Any, x: int) -> Any:
        onward = (m.jump_chance[j] * pyo.log(m.either[min(x + j, states - 1)]) for j in m.jumps)
        return m.value[x] + m.gain == sum(onward)

    # The last chance is no parameter: this equation determines it.
    m.chances_add_up = pyo.Constraint(expr=sum(m.jump_chance.values()) == 1)
    parameters = [m.replacement_cost, m.maintenance_cost, *list(m.jump_chance.values())[:-1]]

    # A choice that nobody made in a state is a count of zero, not a missing cell.
    counts = months.groupby("state")["replace"].agg(keep=lambda r: sum(1 - r), replace="sum")
    choices = counts.rename_axis(columns="choice").stack()

    def start(given: dict[str, float], targets: dict[str, float]) -> dict[str, float]:
        """The maintenance cost at which engines would be replaced at the mileage that they are."""
        mileage = max(months.loc[months["replace"] == 1, "state"].mean(), 1)
        # A new engine saves the upkeep of that mileage for half its life, or the horizon if less.
        saved = mileage / (2 * months["increment"].mean() / mileage + 1 - discount)
        return {"maintenance_cost": 1000 * given.get("replacement_cost", FIRST_COST) / saved}

    return Study(
        Model(m, parameters=parameters),
        likelihood=[
            Multinomial(m.appeal, choices, within="state", name="choices"),
            Multinomial(m.jump_chance, jumps, name="increments"),
        ],
        places={
            "replacement_chance": {x: m.appeal[x, "replace"] / m.either[x] for x in m.states},
            "value": m.value,
        },
        figures=figures,
        start=start,
    )


def read_months(inputs: Inputs, states: int) -> pd.DataFrame:
    """A row for each bus and month: its state, how far it has just moved, and the choice."""
    columns, groups = ["state", "increment", "replace"], inputs.option("groups", [])
    labels = ["group"] if groups else []
    months = inputs.table("buses", text=labels, numbers=columns, may_be_empty=True)
    for group in map(str, groups):
        if not (months["group"] == group).any():
            raise InputError(f"No bus is in group {group}. Correct options.groups.")
    if groups:
        others = ~months["group"].isin(list(map(str, groups)))
        months = inputs.drop("buses", months, others, "their group is not in options.groups")
    for column in columns:
        months = inputs.drop("buses", months, months[column].isna(), f"they have no {column}")
        most = 1 if column == "replace" else states - 1
        complaint = f"it is {{}}, but must be a whole number from 0 to {most}"
        inputs.require("buses", months[column].isin(range(most + 1)), column, complaint)
    if months["replace"].nunique() < 2:
        raise InputError(
            "The buses' engines are never replaced, or always, so no finite cost fits. Add buses."
        )
    return months[columns].astype(int)


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of the chance of replacement and of the value function."""
    states = result.places.rename(int).sort_index()
    axes = result.axes("mileage state", "chance of replacement in a month, %")
    axes.plot(states.index, 100 * states["replacement_chance"], label="model")
    if not result.has("fitted/choices.csv"):
        yield Chart("When engines are replaced", axes)
    else:
        cells = result.table("fitted/choices.csv")
        months = cells.pivot(index="state", columns="choice", values="data")
        months = months.assign(all=months["keep"] + months["replace"])
        months = months.assign(mileage=months.index * months["all"])
        pooled = months.groupby(months.index // POOLED).sum()
        share = pooled["replace"] / pooled["all"]
        error = np.sqrt(share * (1 - share) / pooled["all"])
        mileage = pooled["mileage"] / pooled["all"]
        axes.errorbar(mileage, 100 * share, 100 * error, fmt="o", linewidth=1, label="data")
        axes.legend(loc="upper left")
        caption = f"The data are pooled over {POOLED} states, with one binomial standard error."
        yield Chart("When engines are replaced", axes, caption, "fit")

    axes = result.axes("mileage state", "value, less that of a new engine")
    axes.plot(states.index, states["value"])
    caption = "The solution of the Bellman equation, EV(x) − EV(0)."
    yield Chart("The value of going on", axes, caption)


# A copy of this model from release 0.1 imports `figures` from a module of that name.
if __name__ == "mpec.models.bus":
    sys.modules[f"{__name__}.figures"] = sys.modules[__name__]
