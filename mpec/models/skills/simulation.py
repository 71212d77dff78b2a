"""Simulate regions and firms, by default as in the paper's Table A.1.

Wages and frequencies are drawn. Given its capital and materials, each firm hires the effective
labour L that maximises output(L) − c ω L, where c is its region's unit cost and ω its own premium.
"""

import math
from functools import cache
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from mpec.algebra import evaluate
from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.files.sections import Finite, NotNegative, Positive, Section
from mpec.models.skills.data import MARGIN, ONLY_INDUSTRY, Firms, Options, Regions, firms_of
from mpec.models.skills.equations import Term, equilibrium, log_unit_cost, set_values, values_of
from mpec.models.skills.moments import WAGE_POWER
from mpec.study.inputs import Inputs

CONTROL = "log_control"
OUTCOMES = ("survived", "growth", "exports")
# What a unit of log productivity adds to each outcome. The paper simulates none of them.
OUTCOME_SLOPE = 0.2

Elasticity = Annotated[float, Field(ge=MARGIN, le=1 - MARGIN)]


class Design(Section):
    """The entries of `[options.simulation]`. Each spread is a standard deviation of logs."""

    seed: Annotated[int, Field(ge=0)] = 0
    regions: Annotated[int, Field(ge=2, le=10_000)] = 200
    firms: Annotated[int, Field(ge=1, le=1000)] = 20
    technology: Positive = 2.0
    match_tail: Annotated[Finite, Field(ge=1 + MARGIN)] = 1.5
    human_capital: list[Positive] = Field(default=[4, 8, 12, 16, 20], min_length=2)
    wages: list[Positive] = Field(default=[12, 24, 36, 48, 60])
    frequencies: list[Positive] = Field(default=[0.4, 0.3, 0.15, 0.1, 0.05])
    regional_spread: NotNegative = 1 / 3
    materials_elasticity: Elasticity = 1 / 6
    capital_elasticity: Elasticity = 1 / 3
    labour_elasticity: Elasticity = 1 / 2
    control_coefficient: Finite = math.pi
    premium_spread: NotNegative = 0.1
    error_spread: Positive = 0.5
    # Beyond the paper: errors in the regions' wages, and hires that are a sample of so many.
    wage_error_spread: NotNegative = 0.0
    sampled_workers: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _is_an_economy(self) -> Self:
        if not len(self.human_capital) == len(self.wages) == len(self.frequencies):
            raise ValueError("Give human_capital, wages and frequencies one entry for each type")
        if self.technology * (self.match_tail - 1) > self.match_tail - MARGIN:
            raise ValueError("Firms hire every type only if θ + k − kθ > 0. Lower one of the two")
        return self

    @property
    def types(self) -> list[str]:
        return [str(number + 1) for number in range(len(self.wages))]

    @property
    def of_equilibrium(self) -> dict[Term, float]:
        """The true parameters that the equilibrium depends on."""
        truth: dict[Term, float] = {
            (name,): getattr(self, name)
            for name in ("technology", "match_tail", "labour_elasticity")
        }
        for each, level in zip(self.types, self.human_capital, strict=True):
            truth["human_capital", each] = level / self.human_capital[-1]
        return truth

    def truth(self, options: Options) -> dict[Term, float]:
        """The true value of every parameter that is estimated with these options."""
        effect = self.control_coefficient * (1 - self.labour_elasticity)
        truth = self.of_equilibrium
        truth["materials_elasticity",] = self.materials_elasticity
        truth["capital_elasticity",] = self.capital_elasticity
        return truth | {("output_effect", name): effect for name in options.output_controls}


def simulated_firms(inputs: Inputs, design: Design, options: Options) -> Firms:
    """The firms of a design, which the result folder keeps with their regions."""
    drawn = cache(lambda: simulate(design, options.shares))
    regions = Regions(inputs.kept("regions", lambda: drawn()[0]))
    firms = firms_of(inputs.kept("firms", lambda: drawn()[1]).reset_index(), regions)
    known = {"output_controls": [CONTROL], "outcomes": OUTCOMES}
    options.require_among(known, "The simulation")
    inputs.notes.append("The regions and firms are simulated.")
    return firms


def true_values(model: Model, functions: dict[str, Any], truth: dict[Term, float]) -> pd.Series:
    """The true values of a simulation's parameters, and of these functions of them."""
    with model.restored():
        set_values(model.pyomo, ONLY_INDUSTRY, truth)
        named = model.parameters | functions
        return pd.Series(evaluate(list(named.values())), list(named))


def simulate(design: Design, shares: str = "workers") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables of regions and of firms by id, with the columns of a user's files."""
    random, shape = np.random.default_rng(design.seed), (design.regions, len(design.types))
    ids = pd.Index([f"R{n + 1:0{len(str(shape[0]))}}" for n in range(shape[0])], name="id")
    wage = random.lognormal(np.log(design.wages), design.regional_spread, shape)
    frequency = random.lognormal(np.log(design.frequencies), design.regional_spread, shape)
    frequency /= frequency.sum(axis=1, keepdims=True)

    table = _wide(design, ids, frequency=frequency, wage=wage).assign(population=1.0)
    m = equilibrium(Regions(table), pd.Series({ONLY_INDUSTRY: 1.0}), Options())
    set_values(m, ONLY_INDUSTRY, design.of_equilibrium)
    log_cost = evaluate([log_unit_cost(m, ONLY_INDUSTRY, x) for x in m.total_appeal.values()])
    wage_share, earnings = (
        values_of(m.wage_share, "industry", "region", "type").to_numpy().reshape(shape),
        frequency * wage,
    )
    demand = earnings / wage_share / np.exp(np.log(earnings.sum(axis=1)).mean())

    home = np.arange(len(ids)).repeat(design.firms)
    firms = _firms(design, random, log_cost[home], wage_share[home], wage[home], shares)
    firms.insert(0, "region", ids[home])
    observed = wage * random.lognormal(0, design.wage_error_spread, shape)
    return table.assign(**_wide(design, ids, wage=observed, demand=demand)), firms


def _firms(
    design: Design,
    random: np.random.Generator,
    log_cost: Floats,
    wage_share: Floats,
    wage: Floats,
    shares: str,
) -> pd.DataFrame:
    count, alpha = len(log_cost), design.labour_elasticity
    materials, capital = random.lognormal(1, 1, (2, count))
    control, error = random.normal(size=count), random.normal(0, design.error_spread, count)
    premium = random.lognormal(0, design.premium_spread, (count, 1))
    # Table A.2 gives the control's coefficient and the error's spread in log revenue.
    capacity = np.exp((1 - alpha) * (design.control_coefficient * control + error))
    capacity *= materials**design.materials_elasticity * capital**design.capital_elasticity
    price = premium[:, 0] * np.exp(log_cost - log_cost.mean())
    revenue = capacity * (alpha * capacity / price) ** (alpha / (1 - alpha))

    pay = wage * premium
    hired = alpha * revenue[:, None] * wage_share * pay ** (WAGE_POWER[shares] - 1)
    if sampled := design.sampled_workers:
        total = hired.sum(axis=1, keepdims=True)
        hired = total * random.multinomial(sampled, hired / total) / sampled
    else:
        hired *= random.lognormal(0, design.error_spread, hired.shape)
    workers = hired / pay ** WAGE_POWER[shares]

    ids = pd.Index([f"F{n + 1:0{len(str(count))}}" for n in range(count)], name="id")
    accounts = {"revenue": revenue, "materials": materials, "capital": capital, CONTROL: control}
    labour = {"employment": workers.sum(axis=1), "wage_bill": (workers * pay).sum(axis=1)}
    outcomes = _outcomes(random, (1 - alpha) * error - alpha * np.log(premium[:, 0]))
    return _wide(design, ids, hired=hired).assign(**accounts, **labour, **outcomes)


def _outcomes(random: np.random.Generator, productivity: Floats) -> dict[str, Floats]:
    edge, count = OUTCOME_SLOPE * productivity, len(productivity)
    survived, exports = random.random((2, count)) < [0.7 + edge, 0.3 + edge]
    growth = np.where(survived, edge + random.normal(0, 0.3, count), np.nan)
    return dict(zip(OUTCOMES, (1.0 * survived, growth, 1.0 * exports), strict=True))


def _wide(design: Design, ids: pd.Index, **stems: Floats) -> pd.DataFrame:
    names = [f"{stem}_{each}" for stem in stems for each in design.types]
    return pd.DataFrame(np.hstack(list(stems.values())), ids, names)
