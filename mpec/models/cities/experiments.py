"""The counterfactuals of the paper's section 4, as `docs/cities.md` describes them.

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
from mpec.arrays import Floats
from mpec.equilibrium.model import Model
from mpec.errors import InputError, suggestion
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change
from mpec.experiments.outcomes import Relative, Values
from mpec.experiments.results import Bundle, Experiment, Sweep
from mpec.models.cities.economy import Economy
from mpec.models.cities.evidence import migration_iv, untargeted_fit
from mpec.models.cities.model import equilibrium_model
from mpec.study.lab import Lab

LEVERS = ("entry", "quota", "mobility", "size")
# What to `hold` in a `Change`, so that no firm enters or leaves, or so that nobody moves anew.
ENTRY = {"entrants": "free_entry"}
MIGRATION = {"population": "migration", "stay_rate": "staying"}
# A relative change below this is the solver's rounding.
UNCHANGED = 1e-9
STAY, MOVE = {"mobility": 0.0}, {"mobility": 1.0}
# The outcome that leads every table.
GAIN = "equivalent_variation"
LOCAL = (GAIN, "population", "real_wage", "real_income", "congestion", "welfare")
NATIONAL = (GAIN, "real_wage", "real_income", "congestion", "welfare", "expected_utility")
# How the columns of `Experiment.statistics` end, once they hold percentages.
PERCENT_COLUMNS = {"value": "pct", "lower": "pct_lower", "upper": "pct_upper"}
CITIES_AT_EACH_END = 10
LARGE_CITIES, MOST_OWN_BARRIERS = 4, 8
# A city that lets in fewer than this share of its migrants has an all but infinite barrier.
FEWEST_ADMITTED = 0.1
# With utility in logs, congestion has taken most of a city's income by this multiple of its size.
LARGEST_MULTIPLE = 3.0
# Equilibria × cities². Workers pay for their start from about China's, 4 × 12 × 279², in 15 s.
LONG_SWEEPS = 3_500_000
QUOTA_NOTE = (
    "The city sets its size, and its barrier adjusts to keep it. Where a larger size goes with a "
    "higher barrier, no fixed barrier would keep it there."
)
# The rows of the paper's Table 8, each with the channels that are at work in it.
TRADE_ROWS: dict[str, list[str]] = {
    "benchmark": ["migration", "entry"],
    "no migration": ["entry"],
    "no entry": ["migration"],
    "neither": [],
}
TRADE_COLUMNS = (GAIN, "real_wage", "real_income", "welfare")


def quota(city: str) -> dict[str, str]:
    """What to `hold`, so that the city's barrier adjusts to give it a chosen population."""
    return {f"population.{city}": "no_quota"}


def counterfactual_model(
    solved: Model, economy: Economy, levers: Collection[str] = LEVERS
) -> Model:
    """The model for experiments on `economy`, with the parameters and the values in `solved`.

    Each lever costs time: all together make a step about 2.5 times as slow.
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


def equivalent_variation(economy: Economy, utility: Any, real_income: Any) -> Any:
    """An outcome whose percentage is the share of baseline `real_income` that a change is worth.

    In levels utility rises one for one with real income, so that is the change in `utility` over
    it. In logs it is the change in the exponential of utility.
    """
    return pyo.exp(utility) if economy.log_utility else Relative(utility, real_income)


def measures(economy: Economy, m: Any) -> dict[str, Any]:
    """The outcomes by city, and for the nation as means over its people. Sizes are in persons."""
    cities, persons = economy.cities, economy.national_population

    def total(terms: Any) -> Any:
        return SumExpression([terms(i) for i in cities])

    def mean(quantity: Any) -> Any:
        return total(lambda i: m.population[i] * quantity[i])

    income = total(lambda i: m.earnings[i] * m.labour[i])
    # The logit's inclusive value, which nets out the costs of moving and counts tastes.
    expected = {i: m.utility[i] - m.taste_scale * pyo.log(m.stay_rate[i]) for i in cities}
    real_income, gain = mean(m.real_income), partial(equivalent_variation, economy)

    def by_origin(quantity: Any) -> Any:
        return total(lambda i: m.initial_population[i] * quantity[i])

    def shown(utility: Any) -> Any:
        """A logarithm has no percentage change, so utility in logs is shown as an income."""
        return pyo.exp(utility) if economy.log_utility else utility

    def sold_inland(i: str) -> Any:
        """As the rest of a share, so that little trade is not taken for a base near zero."""
        return m.spending_t[i] * (1 - (m.home_sales[i] + m.exports[i]) / m.spending_t[i])

    found = {
        GAIN: {i: gain(m.utility[i], m.real_income[i]) for i in cities},
        f"{GAIN}_by_origin": {i: gain(m.prospects[i], m.real_income[i]) for i in cities},
        "population": {i: persons * m.population[i] for i in cities},
        "real_wage": {i: m.real_wage[i] for i in cities},
        "congestion": m.crowding,
        "real_income": m.real_income,
        "welfare": {i: shown(m.utility[i]) for i in cities},
        "expected_utility": {i: shown(expected[i]) for i in cities},
        "firms": {i: getattr(m, "labour_unit", persons) * m.operating[i] for i in cities},
        f"national_{GAIN}": gain(by_origin(m.prospects), real_income),
        "national_welfare": shown(mean(m.utility)),
        "national_real_wage": mean(m.real_wage),
        "national_congestion": mean(m.crowding),
        "national_real_income": real_income,
        "national_expected_utility": shown(by_origin(expected)),
        "migration_rate": total(lambda i: (1 - m.stay_rate[i]) * m.initial_population[i]),
        "internal_trade": total(sold_inland) / income,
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
    model = counterfactual_model(lab.result.model, economy, ["mobility", "entry"])
    undone, at_home = baseline_of(model, economy, lab).advance(Change(set=STAY), jump=lab.may_jump)
    cases = {
        name: at_home.run(Change(set=MOVE | dividends, hold=ENTRY), jump=lab.may_jump)
        for name, dividends in [("fixed-entry", {}), ("no-dividends", {"dividend_share": 0.0})]
    }
    effects = {"free-entry": _effects(undone, backwards=True)}
    effects |= {name: _effects(case, backwards=False) for name, case in cases.items()}
    by_group = pd.concat({name: each[0] for name, each in effects.items()}, names=["case"])
    national = pd.DataFrame({name: each[1] for name, each in effects.items()}).T
    tables = {
        "effects": ("The effect of migration on cities, as means over them", by_group),
        "national": ("The effect of migration on the nation", national.rename_axis("case")),
        "winners_and_losers": (
            "The cities that gain and lose most from migration",
            _ends(economy, undone),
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
    baseline = baseline_of(
        counterfactual_model(lab.result.model, economy, ["mobility"]), economy, lab
    )
    # With nobody moving there is one equilibrium, so a jump on the way to it changes nothing.
    at_home = baseline.advance(Change(set=STAY), jump=True)[1]
    closed = at_home.advance(Change(scale={"trade_cost": factor}))[1]
    note = f"The changes are from no migration, with all shipping {factor:g} times as dear."
    return Bundle(closed.run(Change(set=MOVE), jump=lab.may_jump), notes=(note,))


def _effects(result: Experiment, backwards: bool) -> tuple[pd.DataFrame, pd.Series]:
    """Migration's effects on the cities that it makes larger and smaller, and on the nation."""
    sign, places = -1 if backwards else 1, result.places
    growth = sign * places["population_pct"].to_numpy() / 100
    groups = {"receiving": growth > UNCHANGED, "sending": growth < -UNCHANGED}

    def means(percent: Values) -> dict[tuple[str, str], float]:
        return {
            (group, name): percent[name].to_numpy()[chosen].mean() if chosen.any() else np.nan
            for group, chosen in groups.items()
            for name in LOCAL
        } | {("nation", name): percent[f"national_{name}"] for name in NATIONAL}

    found, gains = result.statistics(means, backwards=backwards), sign * places["welfare_pct"] > 0
    rows = {
        group: _columns(found.loc[group]) | {"cities": chosen.sum(), "winners": gains[chosen].sum()}
        for group, chosen in groups.items()
    }
    rate = result.totals.loc["migration_rate", "baseline" if backwards else "value"]
    national = pd.Series(_columns(found.loc["nation"]) | {"migration_rate": rate})
    return pd.DataFrame.from_dict(rows, "index").rename_axis("group"), national


def _columns(percentages: pd.DataFrame) -> dict[str, float]:
    """One row from a table by outcome of each `value`, with any intervals."""
    return {
        f"{name}_{column}": row[key]
        for name, row in percentages.iterrows()
        for key, column in PERCENT_COLUMNS.items()
        if key in row
    }


def _ends(economy: Economy, undone: Experiment) -> pd.DataFrame:
    """The two `from_` columns add up to `welfare_pct`."""
    places = undone.places
    table = undone.statistics(lambda percent: percent[GAIN].to_dict(), backwards=True)
    table = table.rename(columns=PERCENT_COLUMNS).add_prefix(f"{GAIN}_").rename_axis("id")

    def points(name: str, base: str = "welfare") -> pd.Series:
        return 100 * (places[f"{name}_baseline"] - places[name]) / places[base].abs()

    from_real_wage = points("real_wage", "real_wage" if economy.log_utility else "welfare")
    table = table.assign(
        population_pct=points("population", "population"),
        welfare_pct=points("welfare"),
        from_real_wage=from_real_wage,
        from_congestion=points("welfare") - from_real_wage,
    ).sort_values(f"{GAIN}_pct", ascending=False)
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
        city: _row(case, city, values[f"barrier.{city}"]) | {"jumped": case.jumped}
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
        aim: _row(found, city, barrier * found.levels[f"gate.{city}"])
        | {"is_optimum": found.optimality is not None}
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
    sizes = [(city, np.geomspace(*_sizes(economy, lab, city), steps)) for city in cities]
    model, pool = counterfactual_model(lab.result.model, economy, ["quota"]), lab.pool
    is_long = len(cities) > 1 and len(cities) * steps * len(economy.cities) ** 2 > LONG_SWEEPS
    # The draws of a bootstrap, and a cluster's workers, are kept busy within each sweep.
    if pool is None or pool.scheduler or lab.settings.intervals == "bootstrap" or not is_long:
        swept = dict(enumerate(_swept((economy, lab, model), each) for each in sizes))
    else:
        swept = dict(pool.map(_swept, (economy, lab, model), sizes))
    cases = {city: swept[number] for number, city in enumerate(cities)}
    curves = {city: each.table.rename_axis("share") for city, each in cases.items()}
    table = pd.concat(curves, names=["city"])
    gains = [f"{who}_{what}_pct" for what in (GAIN, "welfare") for who in ("local", "national")]
    ends = [f"{name}_{end}" for name in gains for end in ("lower", "upper")]
    columns = [*gains[:2], "persons", "barrier", *gains[2:], "status", "jumped"]
    table = table.reindex(columns=columns).join(table.filter(ends))
    return Bundle(None, cases, {"sizes": ("Welfare by size", table)}, notes=(QUOTA_NOTE,))


def _swept(shared: tuple[Economy, Lab, Model], task: tuple[str, Floats]) -> Sweep:
    (economy, lab, model), (city, sizes) = shared, task
    m, outcomes = model.pyomo, measures(economy, model.pyomo)
    shown: dict[str, Any] = {
        f"local_{GAIN}": outcomes[GAIN][city],
        f"national_{GAIN}": outcomes[f"national_{GAIN}"],
        "local_welfare": outcomes["welfare"][city],
        "national_welfare": outcomes["national_welfare"],
        "barrier": m.barrier[city] * m.gate[city],
        "persons": outcomes["population"][city],
    }
    held = Change(hold=quota(city))
    return lab.baseline(model, shown).sweep(f"population.{city}", sizes, held, jump=lab.may_jump)


def _row(result: Experiment, city: str, barrier: float) -> dict[str, float]:
    own = result.places.loc[city]

    def local(*names: str) -> dict[str, float]:
        columns = [f"{name}_{end}" for name in names for end in PERCENT_COLUMNS.values()]
        return dict(own.filter(columns))

    levels = {"barrier": barrier} | dict(own[["population_baseline", "population"]])
    row = local(GAIN) | _national(result.totals, GAIN) | levels
    row |= local("population", "real_wage", "congestion", "welfare")
    return row | _national(result.totals, "welfare")


def _national(totals: pd.DataFrame, *names: str) -> dict[str, float]:
    percentages = totals.loc[[f"national_{name}" for name in names]].filter(like="pct")
    return _columns(percentages.rename(columns={x: key for key, x in PERCENT_COLUMNS.items()}))


def _sizes(economy: Economy, lab: Lab, city: str) -> tuple[float, float]:
    """The least and the most that a quota may allow, as shares of the nation."""
    m = lab.result.model.pyomo
    now, stayers = m.population[city].value, m.stay_rate[city].value * m.initial_population[city]
    most = min((1 + 4 * now) / 5, LARGEST_MULTIPLE * now if economy.log_utility else 1.0)
    largest = lab.inputs.option("largest_share", most)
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
    rows = {
        row: _national(found.cases[frozenset(at_work)], *TRADE_COLUMNS)
        for row, at_work in TRADE_ROWS.items()
    }
    table = pd.DataFrame.from_dict(rows, "index")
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
