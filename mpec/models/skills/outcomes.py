"""What a result and an experiment report, with the applications of the paper's section 6.

`unit_cost` is in a unit of its industry's own, and `relative_cost` is over its geometric mean.
`firm_density` is firms a head, over the nation's.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.errors import InputError
from mpec.estimation.regression.regress import regress
from mpec.models.skills.data import LABOUR_MEASURES, Firms, Options
from mpec.models.skills.equations import name_of, own, parameter, values_of
from mpec.models.skills.moments import log_firm_cost, log_revenue, predicted

Columns: TypeAlias = dict[str, dict[str, Any]]
FACTORS = ("labour", "capital", "materials")


def place_outcomes(m: Any) -> Columns:
    """The outcomes that a result reports of each region."""

    def relative(t: str, r: str) -> Any:
        return pyo.exp(m.log_cost[t, r] - m.mean_log_cost[t])

    return _columns(m, "relative_cost", relative) | _levels(m)


def experiment_outcomes(m: Any) -> dict[str, Any]:
    """The outcomes to compare. The relative cost would move where nothing has changed."""
    nation = {name_of(m, t, ("national_firms",)): m.national_firms[t] for t in m.industries}
    return _levels(m) | nation


def _levels(m: Any) -> Columns:
    columns = _columns(m, "unit_cost", lambda t, r: pyo.exp(m.log_cost[t, r]))
    columns |= _columns(m, "firm_density", lambda t, r: m.firms[t, r] / m.national_firms[t])
    for i in m.types:
        columns[f"wage.{i}"] = {r: m.wage[r, i] for r in m.regions if (r, i) in m.markets}
    # In the paper's closure it cannot move.
    return columns | ({"mean_wage": m.mean_earnings} if hasattr(m, "baseline_sales") else {})


def _columns(m: Any, name: str, rule: Callable[[str, str], Any]) -> Columns:
    return {name_of(m, t, (name,)): {r: rule(t, r) for r in m.regions} for t in m.industries}


def market_tables(m: Any) -> dict[str, pd.DataFrame]:
    """Whom each industry hires in each region, and Table 4."""
    share = values_of(m.wage_share, "industry", "region", "type")
    workers = share / [m.wage[r, i].value for _, r, i in share.index]
    workers /= workers.groupby(["industry", "region"]).transform("sum")
    costs = np.exp(values_of(m.log_cost, "industry", "region")).groupby("industry", sort=False)
    ratio = costs.quantile(0.75) / costs.quantile(0.25)
    return {
        "hiring": pd.DataFrame({"wage_share": share, "worker_share": workers}),
        "cost_ratios": pd.DataFrame({"cost": ratio, "productivity": ratio ** _labour(m)}),
    }


def firm_tables(m: Any, firms: Firms, options: Options) -> dict[str, pd.DataFrame]:
    """The firms' productivities, and those of Tables 5, 6, 7, A.10 and A.11 that the data allow."""
    table = firms.table
    labour = _labour(m).reindex(table.index, level="industry")
    surprise = np.log(table["revenue"]) - predicted(m, log_revenue, table.index)
    cost = predicted(m, log_firm_cost, table.index)
    productivity = {"unit_cost": (1 - labour) * surprise}
    elasticities = {
        (t, "unit_cost"): {x: parameter(m, t, (f"{x}_elasticity",)).value for x in FACTORS}
        for t in m.industries
    }
    for measure in table.filter(LABOUR_MEASURES):
        productivity[measure] = pd.Series(np.nan, table.index)
        for t, rows in table.groupby("industry", sort=False):
            elasticities[t, measure], residuals = _conventional(rows, measure, options)
            productivity[measure].update(residuals)

    by_firm = {f"productivity_{name}": column for name, column in productivity.items()}
    relative = cost - cost.groupby("industry").transform("mean")
    tables = {
        "productivity": pd.DataFrame({"log_relative_cost": relative} | by_firm),
        "labour_measures": _framed(elasticities, "industry", "measure"),
    }
    if "population" in firms.regions.table:
        tables["location"] = _location(m, firms, options)
    if options.outcomes:
        tables["performance"] = _performance(table, productivity, options)
    return tables


def _conventional(
    rows: pd.DataFrame, measure: str, options: Options
) -> tuple[dict[str, Any], pd.Series]:
    """Output elasticities and productivity, if workers were perfect substitutes."""
    columns = {"y": "revenue", "labour": measure, "capital": "capital", "materials": "materials"}
    data = pd.DataFrame({name: _log(rows[column]) for name, column in columns.items()})
    controls = _safely_named(rows, options.revenue_controls)
    try:
        fit = regress(f"y ~ {' + '.join([*FACTORS, *controls])}", data.assign(**controls))
    except InputError as error:
        return {"note": str(error)}, pd.Series(dtype=float)
    found = fit.table["estimate"].reindex(FACTORS).to_dict()
    return found | {"note": " ".join(fit.notes)}, fit.residuals


def _location(m: Any, firms: Firms, options: Options) -> pd.DataFrame:
    """Log value added a head on the log unit cost, over the regions where an industry has firms."""
    regions, found = firms.regions.table, dict[tuple[str, str], Any]()
    outcome = "value_added" if "value_added" in firms.table else "revenue"
    # A total with a firm missing from it would be too low.
    by_market = firms.everyone[outcome].groupby(["industry", "region"])
    totals = by_market.agg(lambda each: each.sum(skipna=False))
    controls = _safely_named(regions, options.location_controls)
    costs = values_of(m.log_cost, "industry", "region")
    terms = dict(zip(controls, options.location_controls, strict=True))
    for t in m.industries:
        data = pd.DataFrame({"y": _log(totals[t] / regions["population"]), "log_cost": costs[t]})
        data = data.assign(**controls).loc[totals[t].index]
        rows = _regressed(data, {"log_cost": "log_cost"} | terms)
        found |= {(t, term): {"outcome": outcome} | row for term, row in rows.items()}
    return _framed(found, "industry", "term")


def _performance(
    table: pd.DataFrame, productivity: Mapping[str, pd.Series], options: Options
) -> pd.DataFrame:
    """Each outcome on each measure of productivity, within regions and industries."""
    found = {}
    for outcome in options.outcomes:
        for measure, column in productivity.items():
            data = pd.DataFrame({"y": table[outcome], "x": column}).reset_index()
            rows = _regressed(data, {"x": measure}, " | region + industry", options.clusters)
            found[outcome, measure] = rows[measure]
    return _framed(found, "outcome", "measure")


def _regressed(
    data: pd.DataFrame, terms: Mapping[str, str], effects: str = "", cluster: str | None = None
) -> dict[str, dict[str, Any]]:
    """A row for each term, under its name. If there is no fit, its note says why."""
    try:
        fit = regress(f"y ~ {' + '.join(terms)}{effects}", data, cluster=cluster)
    except InputError as error:
        unknown = {"estimate": np.nan, "std_error": np.nan, "note": str(error)}
        return dict.fromkeys(terms.values(), unknown)
    note = " ".join(fit.notes)
    about = {"observations": fit.observations, "r_squared": fit.r_squared, "note": note}
    rows = fit.table[["estimate", "std_error"]].reindex(list(terms)).rename(terms)
    return {name: row | about for name, row in rows.to_dict("index").items()}


def _safely_named(table: pd.DataFrame, names: Sequence[str]) -> dict[str, pd.Series]:
    """A formula is run as code, so a file's headers stay out of it."""
    return {f"control_{number + 1}": table[name] for number, name in enumerate(names)}


def _framed(rows: Mapping[tuple[str, str], Mapping[str, Any]], *keys: str) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=keys))
    return table.fillna({"note": ""})


def _labour(m: Any) -> pd.Series:
    elasticities = {t: own(m.labour_elasticity, t).value for t in m.industries}
    return pd.Series(elasticities).rename_axis("industry")


def _log(values: pd.Series) -> pd.Series:
    return np.log(values.where(values > 0))
