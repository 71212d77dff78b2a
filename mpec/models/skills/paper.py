"""The experiment `paper`: Table A.2 for a run with firms, and Tables 2, 4 and 5 for industries.

To first order, with s an industry's mean shares of the wage bill, its unit cost differs by

    Δ log c = Σ s Δ log w − Σ s (Δ log a + k Δ log m) / (k − 1).

The first part is its *wage* term, and all the rest its *supply* term. Table 5 regresses on log c
over n regions, so its errors tell of those costs: the constant's over the slope's is about the mean
of log c, and the slope's is in proportion to 1 / (√n × the standard deviation of log c).
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mpec.errors import InputError, listing
from mpec.experiments.results import Bundle
from mpec.files.shipped import shipped_folder
from mpec.models.skills.data import INDUSTRY_LIMITS
from mpec.models.skills.equations import parameter, values_of
from mpec.models.skills.estimation import NoTechnology, behind_hiring
from mpec.models.skills.moments import FREQUENCY, WAGE, WAGE_POWER
from mpec.models.skills.outcomes import market_tables
from mpec.study.figures import ResultView
from mpec.study.lab import Lab
from mpec.study.parts.comparison import beside_paper

# Table A.2 rounds its predictions by no more than this.
ROUNDING = 1e-3
# A correlation over fewer industries says nothing.
FEWEST_INDUSTRIES = 3


def paper(lab: Lab) -> Bundle:
    """Set this run beside the paper: its simulation if there are firms, or else its unit costs."""
    if not lab.result.subject.inputs.has("industries"):
        return _simulation(lab)
    m, whole = lab.result.model.pyomo, _printed("industries")
    printed = whole.loc[[t for t in m.industries if t in whole.index and _has(m, whole.loc[t])]]
    if len(printed) < FEWEST_INDUSTRIES:
        raise InputError(
            f"The table of industries has {len(printed)} of the paper's, and a comparison needs "
            f"{FEWEST_INDUSTRIES}. Give them the ids and the parameters that they have in the run "
            "skills-provinces."
        )
    if len(printed) < len(whole):
        lab.inputs.notes.append(
            f"Only {len(printed)} industries have the paper's ids and parameters, so every column "
            f"is of those alone: {listing(printed.index)}."
        )
    printed["level"] = printed["location_constant_error"] / printed["location_error"]
    printed["spread"] = 1 / (printed["location_error"] * np.sqrt(printed["regions"]))

    def measure(options: dict[str, Any]) -> dict[str, float]:
        return _of_costs(lab.variant(options).result.model.pyomo, printed)

    published = _ratios(printed["cost_ratio"], printed["productivity_ratio"], printed)
    published["spread_with_table_5"] = printed["cost_ratio"].corr(printed["spread"], "spearman")
    choices = {"printed human capital": {"human_capital": "coefficients"}}
    shares = "Table 2, and what the printed first stage gives by each kind of share"
    tables = beside_paper(published, choices, measure)
    return Bundle(tables={**tables, "shares": (shares, _shares(printed))})


def _printed(name: str) -> pd.DataFrame:
    return pd.read_csv(shipped_folder("data") / f"cheng-morrow-tacharoen-{name}.csv", index_col=0)


def _has(m: Any, printed: pd.Series) -> bool:
    """Whether the industry of that name has its printed parameters. A name alone may be chance."""
    ours = [parameter(m, str(printed.name), (name,)).value for name in INDUSTRY_LIMITS]
    return np.allclose(ours, printed[list(INDUSTRY_LIMITS)])


def _simulation(lab: Lab) -> Bundle:
    view, printed = ResultView(lab.result.folder), _printed("simulation")
    if not (view.has("intervals.csv") and view.has("two_stage.csv")):
        raise InputError(
            f"{view.folder} lacks the joint or the two-stage estimate, which this experiment "
            "compares. Run `mpec estimate`, with data that give both."
        )
    level = lab.result.run.settings.estimation.level
    if lab.settings.level not in (None, level):
        raise InputError(f"The intervals are the estimate's, at {level:g}. Leave `level` out.")
    staged, joint = (view.table(f"{x}.csv").set_index("name") for x in ("two_stage", "intervals"))

    def measure(options: dict[str, Any]) -> pd.DataFrame:
        if not options:
            return joint.reindex(staged.index).rename(columns={"estimate": "value"})
        value, width = staged["estimate"], ndtri((1 + level) / 2) * staged["std_error"]
        return pd.DataFrame({"value": value, "lower": value - width, "upper": value + width})

    truth = staged.reindex(index=printed.index, columns=["truth"])["truth"]
    is_papers = np.allclose(truth, printed["predicted"], 0, ROUNDING)
    choices = {"two stages": {"estimator": "two-stage"}}
    tables = beside_paper(printed["estimate"] if is_papers else {}, choices, measure)
    tables["comparison"].table["truth"] = staged.get("truth", np.nan)
    notes = () if is_papers else ("The paper's Table A.2 is left out, as it has other firms.",)
    return Bundle(tables=tables, notes=notes)


def _ratios(cost: pd.Series, productivity: pd.Series, printed: pd.DataFrame) -> dict[str, float]:
    """The findings of Table 4, from each industry's two ratios."""
    found = {"rank_with_table_4": cost.corr(printed["cost_ratio"], "spearman")}
    found["rank_with_match_tail"] = cost.corr(printed["match_tail"], "spearman")
    for name, ratios in {"cost_ratio": cost, "productivity_ratio": productivity}.items():
        found |= {f"{each}_{name}": ratios.agg(each) for each in ("min", "median", "max")}
    return found | cost.add_prefix("cost_ratio.").to_dict()


def _of_costs(m: Any, printed: pd.DataFrame) -> dict[str, float]:
    tables = market_tables(m)
    costs = values_of(m.log_cost, "industry", "region").unstack("industry")[printed.index]
    ratios, hiring = tables["cost_ratios"].loc[printed.index], tables["hiring"].unstack("type")
    means = hiring.fillna(0).groupby("industry").mean().loc[printed.index]
    wages = np.log(values_of(m.wage, "region", "type").unstack()) @ means["wage_share"].T
    found = {
        "level_with_table_5": costs.mean().corr(printed["level"]),
        "level_miss": (costs.mean() - printed["level"]).std(),
        "spread_with_table_5": costs.std().corr(printed["spread"], "spearman"),
        "wage_term": wages.std().median(),
        "supply_term": (costs - wages).std().median(),
        "terms_correlation": wages.corrwith(costs - wages).median(),
    }
    for each in ("median", "max"):
        found |= means["worker_share"].agg(each).add_prefix(f"{each}_share.").to_dict()
    return _ratios(ratios["cost"], ratios["productivity"], printed) | found


def _shares(printed: pd.DataFrame) -> pd.DataFrame:
    """An industry that has no technology by one kind of share has empty cells."""
    table = printed.filter(regex="^(match_tail|technology)").rename_axis("industry")
    for shares in WAGE_POWER:
        for t, row in printed.iterrows():
            with suppress(NoTechnology):
                found = behind_hiring({each: row[each[0]] for each in (WAGE, FREQUENCY)}, shares)
                for (name,), value in found.items():
                    table.loc[t, f"{name}_by_{shares}"] = value
    return table
