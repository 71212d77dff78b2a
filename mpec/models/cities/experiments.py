"""The counterfactuals of the paper's section 4, as `docs/china-experiments.md` describes them.

They run on a model with levers (see `economy`), and measure welfare by city and for the nation. In
turn: what migration did (4.1); the large cities' barriers and best sizes (4.2); cheaper trade, and
how much of its gain comes through migration and entry (4.3).
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, suggestion
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.results import Bundle, Experiment
from mpec.models.cities.economy import Economy
from mpec.models.cities.evidence import migration_iv, untargeted_fit
from mpec.models.cities.model import equilibrium_model
from mpec.study.lab import Lab

LEVERS = ("entry", "quota", "mobility")
# What to `hold` in a `Change`, so that no firm enters or leaves, or so that nobody moves anew.
ENTRY = {"entrants": "free_entry"}
MIGRATION = {"population": "migration", "stay_rate": "staying"}
# A relative change below this is the solver's rounding.
UNCHANGED = 1e-9
STAY, MOVE = {"mobility": 0.0}, {"mobility": 1.0}
LOCAL = ("population", "real_wage", "real_income", "congestion", "welfare")
NATIONAL = ("real_wage", "real_income", "congestion", "welfare", "expected_utility")
CITIES_AT_EACH_END = 10
LARGE_CITIES, MOST_OWN_BARRIERS = 4, 8
# A city that lets in fewer than this share of its migrants has an all but infinite barrier.
FEWEST_ADMITTED = 0.1
QUOTA_NOTE = (
    "The city sets its size, and its barrier adjusts to keep it. Where a larger size goes with a "
    "higher barrier, no fixed barrier would keep it there."
)
# The rows of the paper's Table 8, each with the parts that add up to it.
TRADE_ROWS = {
    "benchmark": ["total"],
    "no migration": ["direct", "entry"],
    "no entry": ["direct", "migration"],
    "neither": ["direct"],
}
TRADE_COLUMNS = ("real_wage", "real_income", "welfare")


def quota(city: str) -> dict[str, str]:
    """What to `hold`, so that the city's barrier adjusts to give it a chosen population."""
    return {f"population.{city}": "no_quota"}


def counterfactual_model(
    solved: Model, economy: Economy, levers: Collection[str] = LEVERS
) -> Model:
    """The model for experiments on `economy`, with the parameters and the values in `solved`.

    Each lever costs time: the three together make a step about 2.5 times as slow.
    """
    model = equilibrium_model(economy, solved.parameter_values(), levers=levers)
    old, new = solved.pyomo, model.pyomo
    # It normalises an estimate, and would forbid an experiment to change one barrier.
    new.del_component("barrier_level")
    for family in old.component_objects(pyo.Var):
        for index, variable in family.items():
            new.component(family.name)[index].set_value(variable.value, skip_validation=True)
    if "entry" in levers:
        entrants = [old.component(f"entrants_{sector}")[place] for sector, place in new.entrants]
        for variable, value in zip(new.entrants.values(), evaluate(entrants).tolist(), strict=True):
            variable.set_value(value)
    return model


def baseline_of(model: Model, economy: Economy, lab: Lab) -> Baseline:
    """The lab's baseline on this `model`, with the cities' own measures."""
    return lab.baseline(model, partial(measures, economy), summary)


def measures(economy: Economy, m: Any) -> dict[str, Any]:
    """The outcomes by city, and for the nation as means over its people. Sizes are in persons."""
    cities, persons = economy.cities, economy.national_population

    def total(terms: Any) -> Any:
        return SumExpression([terms(i) for i in cities])

    def mean(quantity: Any) -> Any:
        return total(lambda i: m.population[i] * quantity[i])

    income = total(lambda i: m.earnings[i] * m.population[i])
    # The logit's inclusive value, which nets out the costs of moving and counts tastes.
    expected = {i: m.utility[i] - m.taste_scale * pyo.log(m.stay_rate[i]) for i in cities}
    found = {
        "welfare": m.utility,
        "population": {i: persons * m.population[i] for i in cities},
        "real_wage": {i: m.real_wage[i] for i in cities},
        "congestion": m.crowding,
        "real_income": m.real_income,
        "expected_utility": expected,
        "firms": {i: persons * m.operating[i] for i in cities},
        "national_welfare": mean(m.utility),
        "national_real_wage": mean(m.real_wage),
        "national_congestion": mean(m.crowding),
        "national_real_income": mean(m.real_income),
        "national_expected_utility": total(lambda i: m.initial_population[i] * expected[i]),
        "migration_rate": total(lambda i: (1 - m.stay_rate[i]) * m.initial_population[i]),
        "internal_trade": total(lambda i: m.spending_t[i] - m.home_sales[i] - m.exports[i])
        / income,
    }
    if economy.world:
        found["openness"] = total(lambda i: m.exports[i] + m.imports[i]) / income
    return found


def summary(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, float]:
    """How many cities gain welfare, and how many lose it."""
    change = (after["welfare"] - before["welfare"]) / np.abs(before["welfare"])
    winners, losers = change > UNCHANGED, change < -UNCHANGED
    return {"winners": int(winners.sum()), "losers": int(losers.sum())}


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
    return table.drop(table.index[CITIES_AT_EACH_END:-CITIES_AT_EACH_END])


def barriers(economy: Economy, lab: Lab) -> Bundle:
    """Set the large cities' barriers to the national level: all at once, and each alone."""
    values = lab.result.model.parameter_values()
    level = lab.inputs.option("barrier", values.get("mean_barrier", 1.0))
    cities = _chosen(economy, lab)
    baseline = baseline_of(counterfactual_model(lab.result.model, economy, ()), economy, lab)

    def removed(*names: str) -> Experiment:
        change = Change(set={f"barrier.{name}": level for name in names})
        return baseline.run(change, jump=lab.may_jump)

    together = removed(*cities)
    cases = {city: removed(city) if len(cities) > 1 else together for city in cities}
    rows = {
        city: {"barrier": values[f"barrier.{city}"], **_row(case, city), "jumped": case.jumped}
        for city, case in cases.items()
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("city")
    tables = {"each_city": (f"Setting one barrier to {level:g}", table)}
    return Bundle(together, cases if len(cities) > 1 else {}, tables)


def city_size(economy: Economy, lab: Lab) -> Bundle:
    """The size of one city that is best for the nation, and the size that is best for itself."""
    city = _known(economy, lab, "city", lab.inputs.option("city", _large(economy, lab)[0]))
    bounds, held = _sizes(economy, lab, city), Change(hold=quota(city))
    baseline = baseline_of(counterfactual_model(lab.result.model, economy, ["quota"]), economy, lab)
    best = {
        aim: baseline.optimise(outcome, {f"population.{city}": bounds}, held)
        for aim, outcome in [("national", "national_welfare"), ("local", f"welfare.{city}")]
    }
    barrier = lab.result.model.parameter_values()[f"barrier.{city}"]
    rows = {
        aim: {
            "barrier": barrier * found.levels[f"gate.{city}"],
            **_row(found, city),
            "is_optimum": found.optimality is not None,
        }
        for aim, found in best.items()
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("best_for")
    tables = {"best_sizes": (f"The best sizes of {city}", table)}
    return Bundle(best["national"], {"local": best["local"]}, tables, notes=(QUOTA_NOTE,))


def city_size_sweep(economy: Economy, lab: Lab) -> Bundle:
    """Local and national welfare as each large city's size varies."""
    cities, steps = _chosen(economy, lab), lab.inputs.option("steps", 12)
    if steps < 2:
        raise InputError(f"{lab.run.path}: 'options.steps' is {steps}. Give 2 or more.")
    model, cases, curves = counterfactual_model(lab.result.model, economy, ["quota"]), {}, {}
    m, outcomes = model.pyomo, measures(economy, model.pyomo)
    for city in cities:
        shown: dict[str, Any] = {
            "local_welfare": outcomes["welfare"][city],
            "national_welfare": outcomes["national_welfare"],
            "barrier": m.barrier[city] * m.gate[city],
            "persons": outcomes["population"][city],
        }
        sizes = np.geomspace(*_sizes(economy, lab, city), steps)
        cases[city] = swept = lab.baseline(model, shown).sweep(
            f"population.{city}", sizes, Change(hold=quota(city)), jump=lab.may_jump
        )
        curves[city] = swept.table.rename_axis("share")
    columns = [
        "persons",
        "barrier",
        "local_welfare_pct",
        "national_welfare_pct",
        "status",
        "jumped",
    ]
    table = pd.concat(curves, names=["city"]).reindex(columns=columns)
    return Bundle(None, cases, {"sizes": ("Welfare by size", table)}, notes=(QUOTA_NOTE,))


def _row(result: Experiment, city: str) -> dict[str, float]:
    own = result.places.loc[city]
    names = ["population_baseline", "population", "population_pct", "real_wage_pct"]
    row = own[[*names, "congestion_pct", "welfare_pct"]].to_dict()
    return row | {"national_welfare_pct": result.totals.loc["national_welfare", "pct"]}


def _sizes(economy: Economy, lab: Lab, city: str) -> tuple[float, float]:
    """The least and the most that a quota may allow, as shares of the nation."""
    m = lab.result.model.pyomo
    now, stayers = m.population[city].value, m.stay_rate[city].value * m.initial_population[city]
    largest = lab.inputs.option("largest_share", (1 + 4 * now) / 5)
    if not now < largest < 1:
        raise InputError(
            f"{lab.run.path}: 'options.largest_share' is {largest:g}. Give a share of the nation "
            f"above {city}'s own, {now:.3g}, and below 1."
        )
    return stayers + FEWEST_ADMITTED * (now - stayers), largest


def _large(economy: Economy, lab: Lab) -> list[str]:
    """The few cities with barriers of their own, or else the largest."""
    values = lab.result.model.parameter_values()
    own = [city for city in economy.cities if values[f"barrier.{city}"] != 1]
    if 0 < len(own) <= MOST_OWN_BARRIERS:
        return own
    return list(economy.population.nlargest(LARGE_CITIES).index)


def _chosen(economy: Economy, lab: Lab) -> list[str]:
    cities = lab.inputs.option("cities", _large(economy, lab))
    if not cities:
        raise InputError(f"{lab.run.path}: 'options.cities' is empty. Name a city.")
    return [_known(economy, lab, "cities", city) for city in dict.fromkeys(cities)]


def _known(economy: Economy, lab: Lab, option: str, city: str) -> str:
    if city not in economy.cities:
        raise InputError(
            f"{lab.run.path}: 'options.{option}' names '{city}', which is not a city. "
            f"{suggestion(city, economy.cities)}"
        )
    return city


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
    parts = parts[[f"national_{name}" for name in TRADE_COLUMNS]].add_suffix("_pct")
    table = pd.DataFrame({row: parts.loc[names].sum() for row, names in TRADE_ROWS.items()}).T
    title = "The gains, with migration and entry at work or held at their baseline"
    return Bundle(found, tables={"channels": (title, table.rename_axis("case"))})


# Each is a function of an `Economy` and a `Lab`.
EXPERIMENTS = {
    "no-migration": no_migration,
    "migration-without-trade": migration_without_trade,
    "barriers": barriers,
    "city-size": city_size,
    "city-size-sweep": city_size_sweep,
    "internal-trade": internal_trade,
    "international-trade": international_trade,
    "migration-iv": migration_iv,
    "untargeted-fit": untargeted_fit,
}
