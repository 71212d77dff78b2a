"""What migration did, found by undoing it: section 4.1, and the start of section 4.3."""

from collections.abc import Mapping

import pandas as pd

from mpec import Bundle, Change, Experiment, Lab, solve
from mpec.models.cities.counterfactual import ENTRY, UNCHANGED, baseline_of, counterfactual_model
from mpec.models.cities.economy import Economy

STAY, MOVE = {"mobility": 0.0}, {"mobility": 1.0}
LOCAL = ("population", "real_wage", "real_income", "congestion", "welfare")
NATIONAL = ("real_wage", "real_income", "congestion", "welfare", "expected_utility")
EACH_END = 10


def no_migration(economy: Economy, lab: Lab) -> Bundle:
    """Send every migrant home; then let them move again, with firm entry fixed.

    The paper tells it the other way round, as the effect of migration, and so do the tables
    `effects`, `national` and `winners_and_losers`.
    """
    model = counterfactual_model(lab.result.model, economy, ["mobility"])
    undone = baseline_of(model, economy, lab).run(Change(set=STAY), jump=lab.may_jump)
    undone.load(model)
    at_home = baseline_of(counterfactual_model(model, economy, ["mobility", "entry"]), economy, lab)
    cases = {
        name: at_home.run(Change(set=MOVE | dividends, hold=ENTRY), jump=lab.may_jump)
        for name, dividends in [("fixed-entry", {}), ("no-dividends", {"dividend_share": 0.0})]
    }
    levels = {"free-entry": _levels(undone, backwards=True)}
    levels |= {name: _levels(case) for name, case in cases.items()}
    by_group = {name: _by_group(*each[:2]) for name, each in levels.items()}
    national = {name: _national(*each[2:]) for name, each in levels.items()}
    tables = {
        "effects": (
            "The effect of migration on cities, as means over them",
            pd.concat(by_group, names=["case"]),
        ),
        "national": (
            "The effect of migration on the nation",
            pd.DataFrame(national).T.rename_axis("case"),
        ),
        "winners_and_losers": (
            "The cities that gain and lose most from migration, in points of their welfare",
            _ends(*levels["free-entry"][:2]),
        ),
    }
    note = (
        "places.csv and the totals go from the baseline to no migration, so their signs are the "
        "opposite of migration's effects. The other tables start from no migration."
    )
    return Bundle(undone, cases, tables, notes=(note,))


def migration_without_trade(economy: Economy, lab: Lab) -> Bundle:
    """The effect of migration when cities all but cease to trade."""
    factor = lab.inputs.option("factor", 5.0)
    model = counterfactual_model(lab.result.model, economy, ["mobility"])
    solve(model, STAY)
    baseline_of(model, economy, lab).run(Change(scale={"trade_cost": factor})).load(model)
    moved = baseline_of(model, economy, lab).run(Change(set=MOVE), jump=lab.may_jump)
    note = f"The changes are from no migration, with all shipping {factor:g} times as dear."
    return Bundle(moved, notes=(note,))


def _levels(
    result: Experiment, backwards: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series, pd.Series]:
    """The cities without migration and with it, and then the totals."""
    order = slice(None, None, -1 if backwards else 1)
    first = result.places[[f"{name}_baseline" for name in LOCAL]].set_axis(LOCAL, axis=1)
    places = (first, result.places[list(LOCAL)])[order]
    totals = (result.totals["baseline"], result.totals["value"])[order]
    return places[0], places[1], totals[0], totals[1]


def _by_group(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    percent = (100 * (after - before) / before.abs()).add_suffix("_pct")
    growth = percent["population_pct"] / 100
    groups: Mapping[str, pd.Series] = {
        "receiving": growth > UNCHANGED,
        "sending": growth < -UNCHANGED,
    }
    rows = {
        name: {"cities": chosen.sum(), "winners": (percent["welfare_pct"][chosen] > 0).sum()}
        | percent[chosen].mean().to_dict()
        for name, chosen in groups.items()
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("group")


def _national(before: pd.Series, after: pd.Series) -> dict[str, float]:
    percent = 100 * (after - before) / before.abs().where(before != 0)
    found = {f"{name}_pct": percent[f"national_{name}"] for name in NATIONAL}
    return found | {"migration_rate": after["migration_rate"]}


def _ends(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    points = 100 * (after - before).div(before["welfare"].abs(), axis=0)
    table = pd.DataFrame(
        {
            "welfare_pct": points["welfare"],
            "from_real_wage": points["real_wage"],
            "from_congestion": -points["congestion"],
            "population_pct": 100 * (after["population"] / before["population"] - 1),
        }
    ).sort_values("welfare_pct", ascending=False)
    return table.drop(table.index[EACH_END:-EACH_END])
