"""Cheaper trade, and how much of its gain comes through migration and entry: section 4.3."""

import pandas as pd

from mpec import Bundle, Change, InputError, Lab
from mpec.models.cities.counterfactual import ENTRY, MIGRATION, baseline_of, counterfactual_model
from mpec.models.cities.economy import Economy

# The rows of the paper's Table 8, each with the parts that add up to it.
ROWS = {
    "benchmark": ["total"],
    "no migration": ["direct", "entry"],
    "no entry": ["direct", "migration"],
    "neither": ["direct"],
}
COLUMNS = ("real_wage", "real_income", "welfare")


def internal_trade(economy: Economy, lab: Lab) -> Bundle:
    """Cut the cost of trade between cities by 10%, and split the gain into migration and entry."""
    factor = _factor(lab)
    # Foreign trade pays both costs, and is to stay as dear as it was.
    return _split(lab, {"trade_cost": factor, "border_cost": 1 / factor}, economy)


def international_trade(economy: Economy, lab: Lab) -> Bundle:
    """Cut the cost of foreign trade by 10%, and split the gain into migration and entry."""
    if economy.world is None:
        raise InputError(
            f"{lab.result.folder} has no foreign trade to make cheaper. Add [world] to its run."
        )
    return _split(lab, {"border_cost": _factor(lab)}, economy)


def _factor(lab: Lab) -> float:
    if not (cut := lab.inputs.option("cut", 0.1)) < 1:
        raise InputError(f"{lab.run.path}: 'options.cut' is {cut:g}. Give a share: 0.1 for 10%.")
    return 1 - cut


def _split(lab: Lab, factors: dict[str, float], economy: Economy) -> Bundle:
    if economy.world is None:
        del factors["border_cost"]
    channels = {"migration": MIGRATION, "entry": ENTRY}
    model = counterfactual_model(lab.result.model, economy, ["entry"])
    found = baseline_of(model, economy, lab).decompose(
        change=Change(scale=factors), channels=channels, jump=lab.may_jump
    )
    parts = found.totals["pct"].xs("one at a time", level="method").unstack("name")
    parts = parts[[f"national_{name}" for name in COLUMNS]].add_suffix("_pct")
    table = pd.DataFrame({row: parts.loc[names].sum() for row, names in ROWS.items()}).T
    title = "The gains, with migration and entry at work or held at their baseline"
    return Bundle(found, tables={"channels": (title, table.rename_axis("case"))})
