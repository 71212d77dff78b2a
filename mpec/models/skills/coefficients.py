"""The coefficients of the paper's two regressions, and the parameters behind them.

    ln hired(i) = (θ ln a(i) − k ln w(i) + kθ (ln m(i) + Σ γ(i) z)) / β + a firm's effect   (4.1)
    ln revenue  = (αM ln M + αK ln K − αL ln c + Σ effect × z) / (1 − αL) + a constant      (4.5)

If `hired` is a wage bill and not a number of workers, the coefficient of ln w is 1 − k/β.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

import mpec
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import Term, name_of, own

# The power of the wage in what each kind of share measures, beside a number of workers.
WAGE_POWER = {"workers": 0, "wage_bill": 1}
FREQUENCY, WAGE, COST = ("frequency_coefficient",), ("wage_coefficient",), ("cost_coefficient",)
# The family of parameters that each family of coefficients is paired with.
PARAMETER_OF = {
    "frequency_coefficient": "technology",
    "wage_coefficient": "match_tail",
    "type_coefficient": "human_capital",
    "skill_coefficient": "skill_effect",
    "materials_coefficient": "materials_elasticity",
    "capital_coefficient": "capital_elasticity",
    "cost_coefficient": "labour_elasticity",
    "control_coefficient": "output_effect",
}


class NoTechnology(mpec.InputError):
    """The data give no coefficients, or ones that no technology of the model has."""


def declare_coefficients(m: Any, options: Options) -> None:
    """As expressions by industry. The equilibrium has `frequency_coefficient` already."""

    def of_skill(t: str, log_skill: Any) -> Any:
        return own(m.match_tail, t) * m.frequency_coefficient[t] * log_skill

    def of_revenue(family: Any, *sets: Any, sign: int = 1) -> Any:
        def rule(m: Any, t: str, *index: str) -> Any:
            return sign * own(family, t, *index) / (1 - own(m.labour_elasticity, t))

        return pyo.Expression(m.industries, *sets, rule=rule)

    @m.Expression(m.industries)
    def wage_coefficient(m: Any, t: str) -> Any:
        return WAGE_POWER[options.shares] - own(m.match_tail, t) / m.variety[t]

    @m.Expression(m.industries, m.types)
    def type_coefficient(m: Any, t: str, i: str) -> Any:
        return of_skill(t, pyo.log(own(m.human_capital, t, i)))

    @m.Expression(m.industries, options.skill_controls, m.types)
    def skill_coefficient(m: Any, t: str, control: str, i: str) -> Any:
        return of_skill(t, own(m.skill_effect, t, control, i))

    m.materials_coefficient = of_revenue(m.materials_elasticity)
    m.capital_coefficient = of_revenue(m.capital_elasticity)
    m.cost_coefficient = of_revenue(m.labour_elasticity, sign=-1)
    m.control_coefficient = of_revenue(m.output_effect, options.revenue_controls)


def hiring_terms(types: list[str], options: Options) -> list[Term]:
    return [
        FREQUENCY,
        WAGE,
        *(("type_coefficient", i) for i in types[:-1]),
        *(("skill_coefficient", z, i) for z in options.firm_controls for i in types[:-1]),
        *(("skill_coefficient", z, i) for z in options.region_controls for i in types),
    ]


def revenue_terms(options: Options) -> list[Term]:
    controls = [("control_coefficient", name) for name in options.revenue_controls]
    return [("materials_coefficient",), ("capital_coefficient",), COST, *controls]


def coefficients(m: Any, industry: str, options: Options) -> dict[str, Any]:
    """The expressions of both regressions' coefficients, by their names in results."""
    terms = [*hiring_terms(list(m.types), options), *revenue_terms(options)]
    return {name_of(m, industry, each): m.component(each[0])[industry, *each[1:]] for each in terms}


def paired(term: Term) -> Term:
    return (PARAMETER_OF[term[0]], *term[1:])


def behind_hiring(found: Mapping[Term, float], shares: str) -> dict[Term, float]:
    """The parameters that give the first stage's coefficients."""
    supply, price = found[FREQUENCY], WAGE_POWER[shares] - found[WAGE]
    if not (supply > 0 and price > 1):
        raise NoTechnology(
            f"the coefficients of frequency and wage are {supply:.3g} and {found[WAGE]:.3g}, but "
            f"with shares of {shares.replace('_', ' ')} the model needs one above 0 and one below "
            f"{WAGE_POWER[shares] - 1}"
        )
    skill = supply + price - 1  # This is kθ/β.
    values = {term: value / skill for term, value in found.items()}
    values |= {term: np.exp(values[term]) for term in found if term[0] == "type_coefficient"}
    values |= {FREQUENCY: skill / price, WAGE: skill / supply}
    return {paired(term): value for term, value in values.items()}


def behind_revenue(found: Mapping[Term, float]) -> dict[Term, float]:
    """The parameters that give the second stage's coefficients."""
    multiplier = 1 - found[COST]  # This is 1 / (1 − αL).
    if not multiplier > 0:
        raise NoTechnology(
            f"the coefficient of the unit cost is {found[COST]:.3g}, but the model needs one "
            "below 1"
        )
    values = {**found, COST: -found[COST]}
    return {paired(term): value / multiplier for term, value in values.items()}
