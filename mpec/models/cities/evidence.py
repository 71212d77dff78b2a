"""Named experiments that set the baseline beside a user's own observations on the cities.

`untargeted_fit` is the paper's Figure 3. `migration_iv` gives the regressions of its Table 6, with
a simulated inflow as the instrument for the observed one. That simulation knows only the initial
populations and the costs between cities. It has no foreign trade and no barriers, and its
parameters are not estimates, so no observed flow shapes it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from mpec.algebra.lowering import rule_values
from mpec.audit.findings import CAUTION
from mpec.audit.validation import ROUNDING, correlation_and_gap
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError, listing, suggestion
from mpec.estimation.first_stage import WEAK_F
from mpec.estimation.regression.regress import regress
from mpec.experiments.results import Bundle
from mpec.models.cities.economy import Economy
from mpec.models.cities.equations import migrants
from mpec.models.cities.model import equilibrium_model, outcomes
from mpec.study.lab import Lab
from mpec.study.places import ENDS

CITIES, FLOWS, GROUPS = "cities", "flows", "groups"
FIT_NOTE = (
    "Each figure compares logs of shares, so units and overall growth do not matter. The benchmark "
    "knows only the initial populations: a city's share of them, or the product of two for a flow."
)
# The paper's footnote 20.
INSTRUMENT_PARAMETERS = {
    "taste_scale": 0.003,
    "entry_cost": 2.0,
    "trade_cost": 1.5,
    "congestion_elasticity": 3.0,
    "congestion": 150.0,
}
MIGRATION_COSTS = {"migration_cost_before": 0.5, "migration_cost_after": 0.02}
BEFORE, AFTER = "_before", "_after"


def untargeted_fit(economy: Economy, lab: Lab) -> Bundle:
    """Compare the baseline with observed populations, GDP and flows, beside a naive benchmark."""
    by_place = _places(economy, lab) if lab.inputs.has(CITIES) else {}
    flows = {FLOWS: _flows(economy, lab)} if lab.inputs.has(FLOWS) else {}
    if not by_place | flows:
        raise InputError(
            f"The experiment {lab.run.name} needs data to compare with. Add --set "
            f"tables.{CITIES}=FILE, with id and population or gdp; or --set tables.{FLOWS}=FILE, "
            "with origin, destination and persons."
        )
    shares = {name: _shares(name, table, lab) for name, table in (by_place | flows).items()}
    fit = pd.DataFrame.from_dict({name: _fit(each) for name, each in shares.items()}, "index")
    tables = {"fit": ("The fit to untargeted data", fit.rename_axis("quantity"))}
    if by_place:
        wide = pd.concat([shares[name].add_prefix(f"{name}_") for name in by_place], axis=1)
        tables["places"] = ("Shares by city", wide.rename_axis("id"))
    if flows:
        tables["flows"] = ("Shares of all moves", shares[FLOWS])
    totals = fit["correlation"].add_suffix("_correlation").to_dict()
    matched = fit.index[fit["log_gap"] < ROUNDING] if lab.result.model.inversions else []
    notes = [
        f"The data on {name} are no test: the model is backed out of them." for name in matched
    ]
    return Bundle(tables=tables, totals=totals, notes=(FIT_NOTE, *notes))


def _places(economy: Economy, lab: Lab) -> dict[str, pd.DataFrame]:
    solved = outcomes(lab.result.model, economy).loc[economy.cities]
    predicted = {"population": solved["population"], "gdp": solved["population"] * solved["wage"]}
    names = [name for name in predicted if lab.inputs.has(CITIES, name)] or ["population"]
    data = _by_city(economy, lab, CITIES, names)
    return {
        name: pd.DataFrame(
            {"data": data[name], "model": predicted[name], "benchmark": economy.population}
        )
        for name in names
    }


def _flows(economy: Economy, lab: Lab) -> pd.DataFrame:
    """Between different cities, or different groups of them."""
    groups = _groups(economy, lab)
    rows = lab.inputs.table(FLOWS, keys=ENDS, numbers="persons", may_be_empty=True)
    rows = _about(lab, FLOWS, rows, ENDS, groups.unique())
    good = rows["persons"].isna() | ((rows["persons"] >= 0) & np.isfinite(rows["persons"]))
    lab.inputs.require(FLOWS, good, "persons", "it is {}, but must be finite and not negative")
    data = rows[rows["origin"] != rows["destination"]].set_index(ENDS)["persons"]

    m, pairs = lab.result.model.pyomo, pd.MultiIndex.from_product([economy.cities] * 2, names=ENDS)
    origins, destinations = map(pairs.get_level_values, ENDS)
    sizes = economy.population
    predicted = pd.DataFrame(
        {
            "model": rule_values(m, lambda m, origin, to: migrants(m, to, origin), list(pairs)),
            "benchmark": sizes[origins].to_numpy() * sizes[destinations].to_numpy(),
        }
    )
    predicted = predicted.groupby([groups[origins].to_numpy(), groups[destinations].to_numpy()])
    return data.rename("data").to_frame().join(predicted.sum().rename_axis(ENDS))


def _groups(economy: Economy, lab: Lab) -> pd.Series:
    if not lab.inputs.has(GROUPS):
        return pd.Series(economy.cities, economy.cities)
    groups = lab.inputs.table(GROUPS, keys="id", text="group", numbers=()).set_index("id")["group"]
    if absent := [city for city in economy.cities if city not in groups.index]:
        raise InputError(
            f"{lab.run.path}: the table '{GROUPS}' has no row for {listing(absent)}. Add one."
        )
    return groups[economy.cities]


def _shares(name: str, table: pd.DataFrame, lab: Lab) -> pd.DataFrame:
    usable = table[(table > 0).all(axis=1)]
    if len(usable) < 3:
        raise InputError(
            f"{lab.run.path}: the data have {len(usable)} positive values of {name} to compare. "
            "Give three or more."
        )
    if count := len(table) - len(usable):
        lab.inputs.notes.append(f"Left out {count:,} values of {name}, as missing or zero.")
    return usable / usable.sum()


def _fit(shares: pd.DataFrame) -> dict[str, float]:
    found: dict[str, float] = {"observations": len(shares)}
    for column, prefix in (("model", ""), ("benchmark", "benchmark_")):
        fit = correlation_and_gap(shares["data"], shares[column], in_logs=True)
        found[f"{prefix}correlation"], found[f"{prefix}log_gap"] = fit
    return found


def migration_iv(economy: Economy, lab: Lab) -> Bundle:
    """Regress cities' growth on their inflows, with the model's inflows as the instrument."""
    observed = _observed(economy, lab) if lab.inputs.has(CITIES) else None
    if observed and economy.observed_population is not None:
        # This economy's own populations may be from after the growth, which they would then reveal.
        earlier = np.exp(observed[1]["log_initial_population"])
        unit = (earlier / economy.population).median()
        economy = replace(economy, population=earlier.fillna(economy.population * unit))
    places = pd.DataFrame({"instrument": _instrument(economy, lab), "remoteness": _remote(economy)})
    places = places.rename_axis("id")
    tables = {"places": ("The simulated inflow, as a change in log population", places)}
    if observed is None:
        note = (
            f"Only the instrument is computed. For the regressions, add --set tables.{CITIES}=FILE."
        )
        return Bundle(tables=tables, notes=(note,))
    table, notes = _regressions(*observed, places)
    title = "Changes in logs, regressed on the change in log population, with robust errors"
    inflow = table.xs("inflow", level="term").drop(columns=["p_value", "low", "high"])
    tables = {"inflow": (title, inflow), "regressions": ("Every coefficient", table)} | tables
    return Bundle(tables=tables, notes=notes)


def _instrument(economy: Economy, lab: Lab) -> pd.Series:
    values = {name: lab.inputs.option(name, value) for name, value in INSTRUMENT_PARAMETERS.items()}
    costs = [lab.inputs.option(name, value) for name, value in MIGRATION_COSTS.items()]
    # Built afresh, since cities that were held to observed outcomes would not move.
    closed = Economy(
        economy.population, economy.costs, entrepreneur_share=economy.entrepreneur_share
    )
    sizes = []
    with lab.run.blamed():
        model = equilibrium_model(closed, values)
        for cost in costs:
            model.set_parameters({"migration_cost": cost})
            try:
                solve(model)
            except SolveError as error:
                raise InputError(
                    f"the economy behind the instrument has no equilibrium to trust at a "
                    f"migration cost of {cost:g}. {error} Its defaults suit China: give "
                    "other `options`, such as a larger taste_scale and a smaller congestion."
                ) from None
            sizes.append(outcomes(model, closed)["population"])
    return np.log(sizes[1] / sizes[0])


def _remote(economy: Economy) -> pd.Series:
    """The mean cost of reaching a person in another city."""
    count = len(economy.cities)
    others = economy.population.to_numpy()[:, None] * (1 - np.eye(count))
    costs = economy.cost_between()[:count, :count]
    return pd.Series((others * costs).sum(axis=0) / others.sum(axis=0), economy.cities)


def _observed(economy: Economy, lab: Lab) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The changes in logs, with `population` among them, and the logs of the controls."""
    names = [name.casefold() for name in lab.inputs.columns(CITIES)]
    changing = [name.removesuffix(AFTER) for name in names if name.endswith(AFTER)]
    changing = list(dict.fromkeys(["population", *changing]))
    initial = [name.removesuffix(BEFORE) for name in names if name.endswith(BEFORE)]
    controls = ["population", *(name for name in initial if name not in changing)]
    columns = [name + end for name in changing for end in (BEFORE, AFTER)]
    logs = np.log(_by_city(economy, lab, CITIES, [*columns, *(x + BEFORE for x in controls[1:])]))
    if len(changing) < 2:
        raise InputError(
            f"{lab.run.path}: the table '{CITIES}' has no outcome. Give it two columns such as "
            f"firms{BEFORE} and firms{AFTER}."
        )
    changes = {name: logs[name + AFTER] - logs[name + BEFORE] for name in changing}
    levels = {f"log_initial_{name}": logs[name + BEFORE] for name in controls}
    return pd.DataFrame(changes), pd.DataFrame(levels)


def _regressions(
    changes: pd.DataFrame, controls: pd.DataFrame, places: pd.DataFrame
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    controls = controls.join(places["remoteness"])
    # A formula is run as code, so a user's headers stay out of it.
    terms = {f"control{number}": name for number, name in enumerate(controls)}
    rows = controls.set_axis(list(terms), axis=1).join(places["instrument"])
    rows["inflow"] = changes["population"]
    found, notes = {}, []
    for outcome in changes.columns.drop("population"):
        for kind, given in (("none", "1"), ("all", " + ".join(terms))):
            formulas = {"OLS": f"y ~ inflow + {given}", "IV": f"y ~ {given} | inflow ~ instrument"}
            for method, formula in formulas.items():
                fit = regress(formula, rows.assign(y=changes[outcome]))
                strength = np.nan if fit.first_stage_f is None else fit.first_stage_f
                table = fit.table.assign(cities=fit.observations, first_stage_f=strength)
                found[outcome, method, kind] = table.rename(terms | {"Intercept": "constant"})
                where = f"{outcome}, {'with' if kind == 'all' else 'without'} controls"
                notes += [f"{where}: {note}" for note in fit.notes]
                if strength < WEAK_F:
                    notes.append(
                        f"{CAUTION}For {where}, the instrument is weak (F = {strength:.3g}), "
                        "so neither the IV estimate nor its error can be trusted."
                    )
    names = ["outcome", "method", "controls"]
    return pd.concat(found, names=names), tuple(dict.fromkeys(notes))


def _by_city(economy: Economy, lab: Lab, name: str, columns: list[str]) -> pd.DataFrame:
    """Positive numbers from the table `name`, with a row for every city. What is absent is NaN."""
    rows = lab.inputs.table(name, keys="id", numbers=columns, may_be_empty=True)
    rows = _about(lab, name, rows, ["id"], economy.cities)
    for column in columns:
        good = rows[column].isna() | ((rows[column] > 0) & np.isfinite(rows[column]))
        lab.inputs.require(
            name, good, column, "it is {}. Give a positive number, or leave it empty"
        )
    return rows.set_index("id").reindex(economy.cities)


def _about(
    lab: Lab, name: str, rows: pd.DataFrame, keys: list[str], known: Iterable[str]
) -> pd.DataFrame:
    """The rows that the option `exclude` does not name. Each must be about a known place."""
    known, excluded = list(known), [str(each) for each in lab.inputs.option("exclude", [])]
    for key in keys:
        lab.inputs.require(name, rows[key].notna(), key, "it is empty. Fill it in")
        good = rows[key].isin([*known, *excluded])
        if not good.all():
            hint = suggestion(rows[key][~good].iloc[0], known).replace("{", "{{").replace("}", "}}")
            complaint = f"the model has no '{{}}'. {hint} Or list it in options.exclude"
            lab.inputs.require(name, good, key, complaint)
    named = [each for each in excluded if rows[keys].eq(each).any(axis=None)]
    unwanted = rows[keys].isin(excluded).any(axis=1)
    return lab.inputs.drop(name, rows, unwanted, f"options.exclude names {listing(named)}")
