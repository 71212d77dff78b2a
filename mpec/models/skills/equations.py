"""The equilibrium, over industries t, regions r and types of worker i.

Each industry has these parameters. With one industry they have no index for it.

    technology           θ, of effective labour L = (Σi Hi^θ)^(1/θ). Above 1 it is submodular.
    match_tail           k, the Pareto shape of the quality of a match
    human_capital        mi, by type. That of the last type is 1.
    skill_effect         γi, by control z and type: human capital is mi exp(Σ γi z)
    labour_elasticity    αL, with materials_elasticity αM and capital_elasticity αK
    output_effect        of each control on log output
    revenue_level        the mean of log revenue

In a region, type i has the frequency a and the wage w. A firm pays f units of labour for each
search, and keeps the workers whose match is good enough. With β = θ + k − kθ > 0 it hires every
type. Wages clear each market, and firms enter until they expect no profit:

    appeal(i)     = (a(i) m(i)^k w(i)^(1 − k))^(θ/β)
    wage_share(i) = appeal(i) / Σ appeal
    unit cost c   = ((Σ appeal)^(β/θ) / (f (k − 1)))^(1/(1 − k))                        (2.10)
    a(i) w(i)     = demand(i) × income × Σt spending(t) sales(t) αL(t) wage_share(t, i) (3.6)
    firms a head  ∝ spending(t) × sales(t) × income × c(t)^(−αL(t))                     (3.7)

Income a head is the numeraire, and so fixes the prices of capital and materials. `demand` is 1 in
the paper. Here it stands for the employers that the data leave out. In an experiment it keeps its
pattern across types, and `demand_scale` moves so that the region's wage bill stays the same share
of labour's income, as it does in the paper (appendix A.1).

`sales` is 1 in the paper too, so a region's mean wage is fixed. With a trade elasticity ε, buyers
turn to the regions whose costs fall, and spend as much on each industry as before:

    sales(t)      ∝ (c(t) / its baseline)^(−ε αL(t))
"""

from collections.abc import Mapping
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.algebra.lowering import rule_values
from mpec.algebra.templates import Formula, templates
from mpec.equilibrium.inversion import Inversion
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import index_text
from mpec.errors import InputError
from mpec.models.skills.data import INDUSTRY_LIMITS, MARGIN, Options, Regions, read_industries
from mpec.study.inputs import Inputs
from mpec.study.parts.options import one_of

# The families that a model may estimate, in the order of its results.
PARAMETERS = (
    *("technology", "match_tail", "human_capital", "skill_effect", "materials_elasticity"),
    *("capital_elasticity", "labour_elasticity", "output_effect", "revenue_level", "income"),
)
# The name of a family, and its indices other than the industry.
Term: TypeAlias = tuple[str, ...]
# Each control's value by industry, region and type.
Controls: TypeAlias = dict[str, dict[tuple[str, str, str], float]]


def own(family: Any, industry: Any, *index: Any) -> Any:
    """An industry's member of a family of parameters."""
    key = _key(family.model(), industry, index)
    return family[key] if key else family


def parameter(m: Any, industry: str, term: Term) -> Any:
    """An industry's parameter, by its term."""
    return own(m.component(term[0]), industry, *term[1:])


def set_values(m: Any, industry: str, values: Mapping[Term, float]) -> None:
    """Set an industry's parameters. A value outside its bounds is moved to the nearer one."""
    for term, value in values.items():
        member = parameter(m, industry, term)
        low, high = member.bounds
        value = value if low is None else max(value, low)
        member.set_value(float(value if high is None else min(value, high)))


def name_of(m: Any, industry: str, term: Term) -> str:
    """The name of an industry's term in results, such as `technology.Textile`."""
    key = _key(m, industry, term[1:])
    return f"{term[0]}.{index_text(key)}" if key else term[0]


def _key(m: Any, industry: Any, index: tuple[Any, ...]) -> tuple[Any, ...]:
    return (industry, *index) if len(m.industries) > 1 else index


def values_of(family: Any, *levels: str) -> pd.Series:
    """The present values of an indexed component, by these `levels` of its index."""
    keys = list(family)
    values = rule_values(family.model(), lambda _, *key: family[key], keys)
    return pd.Series(values, pd.Index(keys).set_names(levels))


def _by_industry(m: Any, *sets: Any, **settings: Any) -> Any:
    return pyo.Var(*_key(m, m.industries, sets), **settings)


def equilibrium(
    regions: Regions, spending: pd.Series, options: Options, controls: pd.DataFrame | None = None
) -> Any:
    """The Pyomo model. `controls` are those of the typical firm, by industry and region."""
    wages, population = regions.markets("wage"), regions.table.get("population", 1.0)
    population = pd.Series(population, regions.table.index)

    m = pyo.ConcreteModel(name="skills")
    m.industries = pyo.Set(initialize=list(spending.index))
    m.regions = pyo.Set(initialize=list(regions.table.index))
    m.types = pyo.Set(initialize=regions.types)
    m.markets = pyo.Set(initialize=list(wages.index))
    m.types_in = pyo.Set(m.regions, initialize=lambda m, r: list(wages[r].index))
    m.spending = pyo.Param(m.industries, initialize=spending.to_dict(), doc="σ")
    m.population = pyo.Param(m.regions, initialize=(population / population.sum()).to_dict())
    m.observed_wage = pyo.Param(m.markets, initialize=wages.to_dict())
    # Wages are raised to high powers, which would underflow in a currency of small units.
    m.wage_unit = pyo.Param(initialize=float(np.exp(np.log(wages).mean())))
    changeable = {"mutable": True, "within": pyo.PositiveReals}
    m.search_cost = pyo.Param(initialize=1.0, doc="f", **changeable)
    supply = regions.frequency.stack().dropna().to_dict()
    m.supply = pyo.Param(m.markets, initialize=supply, **changeable)
    m.workforce = Formula(m.regions, rule=lambda m, r: sum(m.supply[r, i] for i in m.types_in[r]))
    m.frequency = Formula(m.markets, rule=lambda m, r, i: m.supply[r, i] / m.workforce[r])
    m.wage = pyo.Var(m.markets, within=pyo.PositiveReals, initialize=wages.to_dict())

    _declare_technology(m, options)
    with templates():
        _declare_hiring(m, _typical_controls(m, regions, options, controls))
        _declare_sales(m, options.trade_elasticity)
        _declare_markets(m, regions, options)
        _declare_entry(m)
    return m


def _declare_technology(m: Any, options: Options) -> None:
    """The parameters that the equilibrium depends on."""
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
    """Declare the parameters that only the revenue of a firm depends on."""
    m.materials_elasticity = _by_industry(m, initialize=0.3)
    m.capital_elasticity = _by_industry(m, initialize=0.3)
    m.output_effect = _by_industry(m, options.revenue_controls, initialize=0.0)
    m.revenue_level = _by_industry(m, initialize=0.0)


def _typical_controls(
    m: Any, regions: Regions, options: Options, of_firms: pd.DataFrame | None
) -> Controls:
    cells = [(t, r, i) for t in m.industries for r, i in m.markets]
    controls = {}
    for name, column in ({} if of_firms is None else of_firms.to_dict()).items():
        controls[name] = {(t, r, i): column[t, r] for t, r, i in cells}
    for name in options.region_controls:
        column = regions.markets(name).to_dict()
        controls[name] = {(t, r, i): column[r, i] for t, r, i in cells}
    return controls


def log_unit_cost(m: Any, t: Any, total_appeal: Any) -> Any:
    """The logarithm of c, for a firm whose types have this total appeal."""
    k = own(m.match_tail, t)
    pool = pyo.log(total_appeal) / m.frequency_coefficient[t]
    return pyo.log(m.wage_unit) + (pool - pyo.log(m.search_cost * (k - 1))) / (1 - k)


def _declare_hiring(m: Any, controls: Controls) -> None:
    @m.Expression(m.industries, doc="β")
    def variety(m: Any, t: str) -> Any:
        theta, k = own(m.technology, t), own(m.match_tail, t)
        return theta + k - k * theta

    m.every_type_is_hired = pyo.Constraint(m.industries, rule=lambda m, t: m.variety[t] >= MARGIN)
    m.frequency_coefficient = pyo.Expression(
        m.industries, rule=lambda m, t: own(m.technology, t) / m.variety[t]
    )

    def log_appeal(m: Any, t: str, r: str, i: str) -> Any:
        shift = sum([own(m.skill_effect, t, name, i) * z[t, r, i] for name, z in controls.items()])
        skill, k = pyo.log(own(m.human_capital, t, i)) + shift, own(m.match_tail, t)
        supply, wage = pyo.log(m.frequency[r, i]), pyo.log(m.wage[r, i] / m.wage_unit)
        return m.frequency_coefficient[t] * (supply + k * skill + (1 - k) * wage)

    def total_appeal(m: Any, t: str, r: str) -> Any:
        return sum(pyo.exp(m.log_appeal[t, r, i]) for i in m.types_in[r])

    def wage_share(m: Any, t: str, r: str, i: str) -> Any:
        return pyo.exp(m.log_appeal[t, r, i]) / m.total_appeal[t, r]

    m.log_appeal = Formula(m.industries, m.markets, rule=log_appeal)
    m.total_appeal = Formula(m.industries, m.regions, rule=total_appeal)
    m.wage_share = Formula(m.industries, m.markets, rule=wage_share)
    m.log_cost = pyo.Var(m.industries, m.regions, initialize=0.0)
    m.mean_log_cost = pyo.Var(m.industries, initialize=0.0)

    @m.Constraint(m.industries, m.regions)
    def cost_minimisation(m: Any, t: str, r: str) -> Any:
        return m.log_cost[t, r] == log_unit_cost(m, t, m.total_appeal[t, r])

    @m.Constraint(m.industries)
    def mean_cost(m: Any, t: str) -> Any:
        return m.mean_log_cost[t] == sum(m.log_cost[t, r] for r in m.regions) / len(m.regions)


def _declare_sales(m: Any, elasticity: float) -> None:
    """What each region sells in each industry, over its baseline."""
    m.wage_level = pyo.Var(m.regions, within=pyo.PositiveReals, initialize=1.0)
    if not elasticity:
        m.sales = pyo.Param(m.industries, m.regions, initialize=1.0)
        return
    m.baseline_cost = pyo.Var(m.industries, m.regions, initialize=0.0)
    m.sales_scale = pyo.Var(m.industries, initialize=0.0)
    m.baseline_sales = pyo.Constraint(
        m.industries, m.regions, rule=lambda m, t, r: m.baseline_cost[t, r] == m.log_cost[t, r]
    )

    @m.Expression(m.industries, m.regions)
    def sales(m: Any, t: str, r: str) -> Any:
        dearer = own(m.labour_elasticity, t) * (m.log_cost[t, r] - m.baseline_cost[t, r])
        return pyo.exp(m.sales_scale[t] - elasticity * dearer)

    @m.Constraint(m.industries)
    def sales_add_up(m: Any, t: str) -> Any:
        before = sum(m.population[r] * m.wage_level[r] for r in m.regions)
        return sum(m.population[r] * m.wage_level[r] * m.sales[t, r] for r in m.regions) == before


def _declare_markets(m: Any, regions: Regions, options: Options) -> None:
    is_given = f"demand_{m.types.first()}" in regions.table and options.wages == "clearing"
    demand = regions.markets("demand").to_dict() if is_given else 1.0
    m.demand = pyo.Var(m.markets, within=pyo.PositiveReals, initialize=demand)
    m.demand_scale = pyo.Var(m.regions, within=pyo.PositiveReals, initialize=1.0)
    m.income = pyo.Var(within=pyo.PositiveReals, initialize=1.0)

    def payroll(m: Any, t: str, r: str) -> Any:
        return m.income * m.spending[t] * m.sales[t, r] * own(m.labour_elasticity, t)

    m.payroll = Formula(m.industries, m.regions, rule=payroll)
    m.labour_income = Formula(
        m.regions, rule=lambda m, r: sum(m.payroll[t, r] for t in m.industries)
    )
    m.earnings = Formula(m.markets, rule=lambda m, r, i: m.frequency[r, i] * m.wage[r, i])
    m.mean_earnings = Formula(
        m.regions, rule=lambda m, r: sum(m.earnings[r, i] for i in m.types_in[r])
    )
    m.modelled_earnings = Formula(
        m.markets, rule=lambda m, r, i: m.earnings[r, i] / (m.demand[r, i] * m.demand_scale[r])
    )

    @m.Constraint(m.markets)
    def market_clearing(m: Any, r: str, i: str) -> Any:
        paid = sum(m.payroll[t, r] * m.wage_share[t, r, i] for t in m.industries)
        return pyo.log(m.modelled_earnings[r, i]) == pyo.log(paid)

    m.baseline_scale = pyo.Constraint(m.regions, rule=lambda m, r: m.demand_scale[r] == 1)

    @m.Constraint(m.regions)
    def mean_wage(m: Any, r: str) -> Any:
        return pyo.log(m.wage_level[r]) == pyo.log(m.mean_earnings[r] / m.labour_income[r])

    @m.Constraint(m.regions, doc="A region's workers must earn labour's share of income.")
    def wage_bill(m: Any, r: str) -> Any:
        earned = sum(m.modelled_earnings[r, i] for i in m.types_in[r])
        return pyo.log(earned) == pyo.log(m.labour_income[r])

    m.wage_bill.deactivate()
    if options.wages == "clearing":
        m.demand.fix()
    else:
        # The markets then tell what demand is, and it absorbs the level of income.
        m.income.fix()
        m.exact_wages = pyo.Constraint(
            m.markets, rule=lambda m, r, i: pyo.log(m.wage[r, i] / m.observed_wage[r, i]) == 0
        )


def _declare_entry(m: Any) -> None:
    """Firms enter until they expect no profit. Their unit is the same throughout an industry."""
    m.firms = pyo.Var(m.industries, m.regions, within=pyo.PositiveReals, initialize=1.0)
    m.national_firms = pyo.Var(m.industries, within=pyo.PositiveReals, initialize=1.0)

    @m.Constraint(m.industries, m.regions)
    def free_entry(m: Any, t: str, r: str) -> Any:
        log_entry_cost = own(m.labour_elasticity, t) * m.log_cost[t, r]
        revenue = m.spending[t] * m.sales[t, r] * m.income
        return pyo.log(m.firms[t, r]) + log_entry_cost == pyo.log(revenue)

    @m.Constraint(m.industries)
    def firms_add_up(m: Any, t: str) -> Any:
        total = sum(m.population[r] * m.firms[t, r] for r in m.regions)
        return pyo.log(m.national_firms[t]) == pyo.log(total)


def model_of(m: Any) -> Model:
    """The `Model` of `m`, once that holds the parameters to start from."""
    # Income starts where the markets clear on average.
    earned = values_of(m.modelled_earnings, "region", "type").groupby("region").sum()
    excess = np.log(earned / values_of(m.labour_income, "region"))
    m.income.set_value(m.income.value * float(np.exp(excess.mean())))
    families = [m.component(name) for name in PARAMETERS]
    members = [each for family in families if family is not None for each in family.values()]
    # A region's wage level is given to the economy, and is the one that needs no scaling of demand.
    inversions = [Inversion(m.wage_level, m.baseline_scale)]
    if hasattr(m, "exact_wages"):
        inversions.append(Inversion(m.demand, m.exact_wages))
    if hasattr(m, "baseline_sales"):
        inversions.append(Inversion(m.baseline_cost, m.baseline_sales))
    parameters = [x for x in members if not x.fixed]
    return Model(m, parameters=parameters, checks=[m.wage_bill], inversions=inversions)


def equilibrium_of_industries(inputs: Inputs, regions: Regions, options: Options) -> Any:
    """The Pyomo model, with the parameters of the table `industries`."""
    options.require_among({"region_controls": options.region_controls}, "A run with no firms")
    is_given = one_of(inputs, "human_capital", ("average", "coefficients")) == "coefficients"
    dummies = {f"type_coefficient_{i}": i for i in regions.types[:-1] if is_given}
    pairs = product(options.region_controls, regions.types)
    controls = {(z, i): f"skill_coefficient_{z}_{i}" for z, i in pairs}
    rows = read_industries(inputs, [*dummies, *controls.values()])
    m = equilibrium(regions, rows["spending"] / rows["spending"].sum(), options)
    scales = {}
    for t, row in rows.iterrows():
        set_values(m, t, {(name,): row[name] for name in INDUSTRY_LIMITS})
        scales[t] = scale = row["match_tail"] * m.frequency_coefficient[t]()
        set_values(m, t, {("skill_effect", *key): row[x] / scale for key, x in controls.items()})
    found = rows[list(dummies)].rename(columns=dummies) if is_given else _clearing_on_average(m)
    for t, row in found.iterrows():
        set_values(m, t, {("human_capital", i): np.exp(x / scales[t]) for i, x in row.items()})
    if not is_given:
        inputs.notes.append(
            "Human capital is not estimated. It is set so that in the average region each "
            "industry hires the types as they occur."
        )
    if not (is_given or controls):
        inputs.notes.append(
            "With no options.region_controls either, costs differ by little but wages, so do not "
            "rank the industries by cost_ratios.csv. docs/skills.md says why."
        )
    return m


def _clearing_on_average(m: Any) -> pd.DataFrame:
    """The coefficients by industry and type that leave no mean log excess of supply over hires.

    Human capital must still be 1. Regions that lack the last type have none to measure.
    """
    shares = values_of(m.wage_share, "industry", "region", "type")
    excess = np.log(values_of(m.earnings, "region", "type") / shares).unstack("type")
    means = excess.sub(excess.pop(m.types.last()), axis=0).groupby("industry").mean()
    if len(apart := means.columns[means.isna().any()]):
        raise InputError(
            f"No region has both the types {apart[0]} and {m.types.last()}, so their "
            "human capital cannot be compared. Put a type that most regions have last."
        )
    return means
