"""How well the baseline fits data that it was not estimated on: the paper's Figure 3."""

import numpy as np
import pandas as pd

from mpec import Bundle, InputError, Lab
from mpec.algebra import evaluate
from mpec.errors import listing
from mpec.models.cities.economy import Economy
from mpec.models.cities.equations import migrants
from mpec.models.cities.experiments.observed import about, by_city
from mpec.models.cities.outcomes import outcomes
from mpec.models.cities.predictions import ENDS

CITIES, FLOWS, GROUPS = "cities", "flows", "groups"
NOTE = (
    "Each figure compares logs of shares, so units and overall growth do not matter. The benchmark "
    "knows only the initial populations: a city's share of them, or the product of two for a flow."
)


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
    return Bundle(tables=tables, totals=totals, notes=(NOTE,))


def _places(economy: Economy, lab: Lab) -> dict[str, pd.DataFrame]:
    solved = outcomes(lab.result.model, economy).loc[economy.cities]
    predicted = {"population": solved["population"], "gdp": solved["population"] * solved["wage"]}
    names = [name for name in predicted if lab.inputs.has(CITIES, name)] or ["population"]
    data = by_city(economy, lab, CITIES, names)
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
    rows = about(lab, FLOWS, rows, ENDS, groups.unique())
    good = rows["persons"].isna() | ((rows["persons"] >= 0) & np.isfinite(rows["persons"]))
    lab.inputs.require(FLOWS, good, "persons", "it is {}, but must be finite and not negative")
    data = rows[rows["origin"] != rows["destination"]].set_index(ENDS)["persons"]

    m, pairs = lab.result.model.pyomo, pd.MultiIndex.from_product([economy.cities] * 2, names=ENDS)
    origins, destinations = map(pairs.get_level_values, ENDS)
    sizes = economy.population
    predicted = pd.DataFrame(
        {
            "model": evaluate([migrants(m, destination, origin) for origin, destination in pairs]),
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
    logs = np.log(shares)
    found: dict[str, float] = {"observations": len(logs)}
    for column, prefix in (("model", ""), ("benchmark", "benchmark_")):
        with np.errstate(invalid="ignore"):
            found[f"{prefix}correlation"] = logs["data"].corr(logs[column])
        found[f"{prefix}log_gap"] = np.sqrt(((logs["data"] - logs[column]) ** 2).mean())
    return found
