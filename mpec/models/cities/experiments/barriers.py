"""The large cities' barriers, and their best sizes: section 4.2."""

from typing import Any

import numpy as np
import pandas as pd

from mpec import Bundle, Change, Experiment, InputError, Lab
from mpec.errors import suggestion
from mpec.models.cities.counterfactual import baseline_of, counterfactual_model, measures, quota
from mpec.models.cities.economy import Economy

LARGE_CITIES, MOST_OWN_BARRIERS = 4, 8
# A city that lets in fewer than this share of its migrants has an all but infinite barrier.
FEWEST_ADMITTED = 0.1
QUOTA_NOTE = (
    "The city sets its size, and its barrier adjusts to keep it. Where a larger size goes with a "
    "higher barrier, no fixed barrier would keep it there."
)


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
