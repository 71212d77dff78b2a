"""What the model predicts of each firm, and the likelihoods that fit this to the data.

The paper's two regressions have coefficients that are functions of the parameters:

    ln hired(i) = (θ ln a(i) − k ln w(i) + kθ (ln m(i) + Σ γ(i) z)) / β + a firm's effect   (4.1)
    ln revenue  = (αM ln M + αK ln K − αL ln c + Σ effect × z) / (1 − αL) + a constant      (4.5)

If `hired` is a wage bill and not a number of workers, the coefficient of ln w is 1 − k/β.

Predictions are rules of the firm j, its industry t and its region r, and are evaluated on arrays. A
firm differs from the typical one of its industry and region only by its controls (4.2).
"""

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra.lowering import rule_values
from mpec.algebra.templates import Formula
from mpec.estimation.likelihoods import Gaussian, Multinomial
from mpec.models.skills.data import Firms, Options
from mpec.models.skills.equations import (
    Term,
    declare_production,
    equilibrium,
    log_unit_cost,
    name_of,
    own,
)

# The power of the wage in what each kind of share measures, beside a number of workers.
WAGE_POWER = {"workers": 0, "wage_bill": 1}
FREQUENCY, WAGE, COST = ("frequency_coefficient",), ("wage_coefficient",), ("cost_coefficient",)
# The family of parameters that each family of coefficients is paired with.
PARAMETER_OF = {
    "frequency_coefficient": "technology",
    "wage_coefficient": "match_tail",
    "type_coefficient": "human_capital",
    "skill_coefficient": "skill_effect",
    "control_coefficient": "output_effect",
    "materials_coefficient": "materials_elasticity",
    "capital_coefficient": "capital_elasticity",
    "cost_coefficient": "labour_elasticity",
}
# Data with no noise have no spread to estimate, and would have an infinite weight. A few cells at
# the starting values tell whether they are such.
LEAST_SPREAD, CELLS_TRIED = 1e-4, 500


def _declare_coefficients(m: Any, options: Options) -> None:
    """Expressions by industry. The equilibrium has `frequency_coefficient` already."""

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


def terms(types: list[str], options: Options) -> tuple[list[Term], list[Term]]:
    """The coefficients of the regressions of hires and of revenue, but for the constant."""
    hiring: list[Term] = [FREQUENCY, WAGE, *(("type_coefficient", i) for i in types[:-1])]
    hiring += [("skill_coefficient", z, i) for z in options.firm_controls for i in types[:-1]]
    hiring += [("skill_coefficient", z, i) for z in options.region_controls for i in types]
    controls = [("control_coefficient", name) for name in options.revenue_controls]
    return hiring, [("materials_coefficient",), ("capital_coefficient",), COST, *controls]


def coefficients(m: Any, industry: str, options: Options) -> dict[str, Any]:
    """The expressions of both regressions' coefficients, by their names in results."""
    both = chain(*terms(list(m.types), options))
    return {name_of(m, industry, each): m.component(each[0])[industry, *each[1:]] for each in both}


def equilibrium_with_firms(firms: Firms, options: Options) -> Any:
    """The Pyomo model of the equilibrium, with the data of each firm."""
    table, controls = firms.table, list(options.firm_controls)
    m = equilibrium(firms.regions, firms.spending, options, firms.mean_controls(controls))
    declare_production(m, options)
    _declare_coefficients(m, options)

    def typical_hiring(m: Any, t: str, r: str, i: str) -> Any:
        return m.log_appeal[t, r, i] + power * pyo.log(m.wage[r, i] / m.wage_unit)

    power = WAGE_POWER[options.shares] - 1
    m.typical_hiring = Formula(m.industries, m.markets, rule=typical_hiring)
    m.firm_ids = pyo.Set(initialize=list(table.index.get_level_values("firm")))
    # Lists and not Sets, as a template cannot sum over a Set that is empty.
    m.firm_controls, m.revenue_controls = controls, options.revenue_controls
    m.control_gap = _deviations(m, table[controls], ["industry", "region"])
    m.revenue_control = _deviations(m, table[options.revenue_controls], ["industry"])
    m.log_input = _deviations(m, np.log(table[["materials", "capital"]]), ["industry"])
    weights = 1 / firms.log_hired.groupby("firm").transform("size")
    weights = weights.droplevel(["industry", "region"]).to_dict()
    m.type_weight = pyo.Param(m.firm_ids, m.types, initialize=weights, default=0.0)
    m.mean_hiring = Formula(list(table.index), rule=_mean_hiring)
    return m


def _log_hiring(m: Any, j: Any, t: Any, r: Any, i: Any) -> Any:
    """Log hires, but for an effect of the firm, which is the same for all its types."""
    return m.typical_hiring[t, r, i] + _shift(m, j, t, i)


def _mean_hiring(m: Any, j: Any, t: Any, r: Any) -> Any:
    return sum(m.type_weight[j, i] * _log_hiring(m, j, t, r, i) for i in m.types_in[r])


def relative_hiring(m: Any, j: Any, t: Any, r: Any, i: Any) -> Any:
    """Log hires, less their mean over the types that the firm hires."""
    return _log_hiring(m, j, t, r, i) - m.mean_hiring[j, t, r]


def log_firm_cost(m: Any, j: Any, t: Any, r: Any) -> Any:
    """A firm's log unit cost of labour."""
    total = sum(pyo.exp(m.log_appeal[t, r, i] + _shift(m, j, t, i)) for i in m.types_in[r])
    return log_unit_cost(m, t, total)


def log_revenue(m: Any, j: Any, t: Any, r: Any) -> Any:
    """A firm's expected log revenue."""
    controls = [m.control_coefficient[t, z] * m.revenue_control[j, z] for z in m.revenue_controls]
    return (
        own(m.revenue_level, t)
        + m.materials_coefficient[t] * m.log_input[j, "materials"]
        + m.capital_coefficient[t] * m.log_input[j, "capital"]
        + m.cost_coefficient[t] * (log_firm_cost(m, j, t, r) - m.mean_log_cost[t])
        + sum(controls)
    )


def predicted(m: Any, rule: Callable[..., Any], keys: pd.Index) -> pd.Series:
    """A rule's values for these keys, at the values now in the model."""
    return pd.Series(rule_values(m, rule, list(keys)), keys)


def _shift(m: Any, j: Any, t: Any, i: Any) -> Any:
    return sum([m.skill_coefficient[t, z, i] * m.control_gap[j, z] for z in m.firm_controls])


def _deviations(m: Any, columns: pd.DataFrame, groups: list[str]) -> Any:
    """Each firm's values, less the means of its group."""
    gaps = (columns - columns.groupby(groups).transform("mean")).droplevel(["industry", "region"])
    values = {(j, name): gap for name in gaps for j, gap in gaps[name].items()}
    return pyo.Param(m.firm_ids, list(columns), initialize=values)


def likelihoods(m: Any, firms: Firms, options: Options) -> list[Any]:
    """The likelihoods of the joint estimate.

    Hires and revenues are fitted together, so revenue too says what the technology is. If wages are
    those that clear the markets, the observed ones are a third table, measured with error.
    """
    # Each industry has parameters of its own, so its firms make clusters of their own.
    clusters = ["industry", options.clusters]
    tables = [
        _multinomial(m, firms.hired, clusters)
        if options.hiring == "multinomial"
        else _gaussian(m, "hiring", relative_hiring, within_firms(firms.log_hired), clusters),
        _gaussian(m, "revenue", log_revenue, np.log(firms.table["revenue"]), clusters),
    ]
    if options.wages == "clearing":
        wages = firms.regions.markets("wage").rename_axis(["region", "type"])
        tables.append(Gaussian(m.wage, wages, name="wages", in_logs=True, clusters="region"))
    return tables


def within_firms(values: pd.Series) -> pd.Series:
    """Values by firm and type, less each firm's mean."""
    return values - values.groupby("firm").transform("mean")


def _gaussian(
    m: Any, name: str, rule: Callable[..., Any], observed: pd.Series, clusters: list[str]
) -> Gaussian:
    some = observed.iloc[:: 1 + len(observed) // CELLS_TRIED]
    residuals = some - predicted(m, rule, some.index)
    is_exact = residuals.groupby("industry").std().max() < LEAST_SPREAD
    std = LEAST_SPREAD if is_exact else None
    return Gaussian(rule, observed, name=name, std=std, clusters=clusters)


def _hiring(m: Any, *cell: Any) -> Any:
    return pyo.exp(_log_hiring(m, *cell))


def _multinomial(m: Any, hired: pd.Series, clusters: list[str]) -> Multinomial:
    """The likelihood of each firm's shares, so that large and small firms count alike."""
    shares = _shares(hired).dropna()
    # Shares do not say how many workers stand behind them. Their spread around the starting values
    # does, and sets the weight of this table against the others.
    fitted = _shares(predicted(m, _hiring, shares.index))
    dispersion = ((shares - fitted) ** 2).sum() / (fitted * (1 - fitted)).sum()
    dispersion = max(dispersion, LEAST_SPREAD**2)
    return Multinomial(
        _hiring, shares, name="hiring", within="firm", clusters=clusters, dispersion=dispersion
    )


def _shares(hired: pd.Series) -> pd.Series:
    return hired / hired.groupby("firm").transform("sum")
