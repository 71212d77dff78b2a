"""The parameters of each industry.

    technology           θ, of effective labour L = (Σi Hi^θ)^(1/θ). Above 1 it is submodular.
    match_tail           k, the Pareto shape of the quality of a match
    human_capital        mi, by type. That of the last type is 1.
    skill_effect         γi, by control z and type: human capital is mi exp(Σ γi z)
    labour_elasticity    αL, with materials_elasticity αM and capital_elasticity αK
    output_effect        of each control on log output
    revenue_level        the mean of log revenue

With one industry they have no index for it: `technology`, and not `technology.Textile`.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import pyomo.environ as pyo

from mpec.equilibrium.names import index_text
from mpec.models.skills.options import Options

# The name of a family, and its indices other than the industry.
Term: TypeAlias = tuple[str, ...]

# The unit cost is not defined at k = 1 or β = 0, nor a firm's size at αL = 1.
MARGIN = 0.01


def declare_technology(m: Any, options: Options) -> None:
    """What the equilibrium depends on."""
    m.technology = _by_industry(m, within=pyo.PositiveReals, initialize=1.0)
    m.match_tail = _by_industry(m, bounds=(1 + MARGIN, None), initialize=2.0)
    m.human_capital = _by_industry(m, m.types, within=pyo.PositiveReals, initialize=1.0)
    m.skill_effect = _by_industry(m, options.skill_controls, m.types, initialize=0.0)
    m.labour_elasticity = _by_industry(m, bounds=(MARGIN, 1 - MARGIN), initialize=0.3)
    # Hiring shows only how the types compare within a firm.
    for t in m.industries:
        own(m.human_capital, t, m.types.last()).fix()
        for control in options.firm_controls:
            own(m.skill_effect, t, control, m.types.last()).fix()


def declare_production(m: Any, options: Options) -> None:
    """What only the revenue of a firm depends on."""
    m.materials_elasticity = _by_industry(m, initialize=0.3)
    m.capital_elasticity = _by_industry(m, initialize=0.3)
    m.output_effect = _by_industry(m, options.revenue_controls, initialize=0.0)
    m.revenue_level = _by_industry(m, initialize=0.0)


def own(family: Any, industry: Any, *index: Any) -> Any:
    """An industry's member of a family of parameters."""
    key = _key(family.model(), industry, index)
    return family[key] if key else family


def parameter(m: Any, industry: str, term: Term) -> Any:
    return own(m.component(term[0]), industry, *term[1:])


def set_values(m: Any, industry: str, values: Mapping[Term, float]) -> None:
    """A value outside its bounds is moved to the nearer one."""
    for term, value in values.items():
        member = parameter(m, industry, term)
        low, high = member.bounds
        value = value if low is None else max(value, low)
        member.set_value(float(value if high is None else min(value, high)))


def name_of(m: Any, industry: str, term: Term) -> str:
    """As results name it."""
    key = _key(m, industry, term[1:])
    return f"{term[0]}.{index_text(key)}" if key else term[0]


def _key(m: Any, industry: Any, index: tuple[Any, ...]) -> tuple[Any, ...]:
    return (industry, *index) if len(m.industries) > 1 else index


def _by_industry(m: Any, *sets: Any, **settings: Any) -> Any:
    return pyo.Var(*_key(m, m.industries, sets), **settings)
