"""The frictions against what places are like: the paper's Tables 1, A.2, D.1 and D.2."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import linregress

from mpec.errors import InputError, listing
from mpec.estimation.regression.regress import regress
from mpec.experiments.results import Bundle
from mpec.models.misallocation.data import OTHER_REGION, Paper
from mpec.models.misallocation.economy import MEANS, TAXES, WEDGES, Economy, taxes_of
from mpec.study.inputs import Inputs
from mpec.study.lab import Lab

# In the order in which Table D.1 adds them.
TRAITS = ["log_output_per_head", "log_population", "industry_share", "labour_share", "remoteness"]
SPREADS, LINKS = TAXES[::2], TAXES[1::2]
# The sets of regressors in panel (b) of Table 1: each tax alone, by kind, by wedge, and all.
EXPLAINING = [[x] for x in SPREADS + LINKS]
EXPLAINING += [SPREADS, LINKS, TAXES[:2], TAXES[2:], SPREADS + LINKS]
UNMOVED = (
    "In means.csv the correlations have a slope of 1 by construction: μ moves none of the other "
    "moments, and only scales a tax."
)
Regressions = dict[str, tuple[pd.Series, pd.DataFrame]]


def covariates(economy: Economy, paper: Paper, lab: Lab) -> Bundle:
    """Regress the frictions on what places are like, and output per head on the frictions."""
    traits, taxes = _traits(economy), taxes_of(economy.frictions)
    if (usable := len(taxes.dropna())) < (fewest := max(traits.shape[1], len(TAXES)) + 2):
        raise InputError(
            f"{lab.result.folder} has {usable} places with every measure of frictions, and the "
            f"regressions need {fewest}. Estimate with more places."
        )
    formulas, data = [" + ".join(names) for names in EXPLAINING], traits.join(taxes)
    shares = {each: regress(f"{TRAITS[0]} ~ {each}", data).r_squared for each in formulas}
    explained = pd.Series(shares).rename_axis("frictions").to_frame("r_squared")
    slopes = partial(_side_by_side, lab.inputs.notes)
    on_traits = {name: (taxes[name], traits) for name in taxes}
    in_turn = {
        f"{name}_{TRAITS.index(last) + 1}": (taxes[name], traits.loc[:, :last])
        for name in taxes
        for last in traits
    }
    tables = {
        "covariates": ("Least squares, with robust errors", slopes(on_traits), "table 1a"),
        "explained": ("Log output per head, explained", explained, "table 1b"),
        "controls": ("With the controls added in turn", slopes(in_turn), "table D.1"),
    }
    if len((regions := _regions(economy, lab.inputs)).unique()) > 1:
        base = OTHER_REGION if OTHER_REGION in regions.values else regions.mode()[0]
        dummies = pd.get_dummies(regions, dtype=float).drop(columns=base)
        by_region = slopes({name: (taxes[name], dummies) for name in taxes})
        tables["regions"] = f"By region, against {base}", by_region, "table A.2"
    else:
        lab.inputs.notes.append("Table A.2 needs two regions or more. Give tables.regions.")
    if economy.has_means:
        with_means = _against_zero_means(economy, taxes)
        lab.inputs.notes.append(UNMOVED)
        tables["means"] = "The estimates with means, against those without", with_means, "table D.2"
    else:
        lab.inputs.notes.append("Table D.2 needs an estimate with options.means = true.")
    return Bundle(tables={x: (title, paper.beside(*rest)) for x, (title, *rest) in tables.items()})


def _side_by_side(notes: list[str], fits: Regressions) -> pd.DataFrame:
    """A column of slopes and one of errors for each regression, of an outcome on regressors."""
    columns, terms = dict[str, pd.Series](), list[str]()
    for label, (outcome, regressors) in fits.items():
        # A formula is code, and a region's name comes from a file.
        names = {x: x if x in TRAITS else f"term_{n}" for n, x in enumerate(regressors, 1)}
        data = regressors.rename(columns=names).assign(outcome=outcome)
        fit = regress(f"outcome ~ {' + '.join(names.values())}", data)
        table = fit.table.rename({x: n for n, x in names.items()})
        columns |= {label: table["estimate"], f"{label}_std_error": table["std_error"]}
        unexplained = (1 - fit.r_squared) * (fit.observations - 1)
        columns[label]["adjusted_r_squared"] = 1 - unexplained / (fit.observations - len(table))
        notes += fit.notes
        terms += names
    rows = [*dict.fromkeys(terms), "adjusted_r_squared"]
    return pd.DataFrame(columns).reindex(rows).rename_axis("term")


def _traits(economy: Economy) -> pd.DataFrame:
    """The traits that differ between places. Remoteness is the mean cost of reaching the others."""
    places = economy.places
    traits = places.assign(
        log_output_per_head=np.log(places["output"] / places["population"]),
        log_population=np.log(places["population"]),
        remoteness=(economy.costs.sum() - 1) / (len(places) - 1),
    ).filter(TRAITS)
    return traits.loc[:, traits.nunique() > 1]


def _regions(economy: Economy, inputs: Inputs) -> pd.Series:
    """Each place's region: from the experiment's table `regions`, or else China's."""
    if not inputs.has("regions"):
        return economy.places.get("region", pd.Series())
    given = inputs.table("regions", keys="id", text="region", numbers=()).set_index("id")["region"]
    if len(absent := economy.places.index.difference(given.index)):
        raise InputError(f"{inputs.path('regions')} has no region for {listing(absent)}. Add it.")
    return given[economy.places.index]


def _against_zero_means(economy: Economy, taxes: pd.DataFrame) -> pd.DataFrame:
    """Table D.2, with the paper's classical errors. The other estimates are the same without μ."""
    frictions, zeros = economy.frictions, dict.fromkeys(MEANS, 0.0)
    baseline = taxes_of({place: each._replace(**zeros) for place, each in frictions.items()})
    pairs = {name: (baseline[name], taxes[name]) for name in SPREADS + LINKS}
    rows = [(1 - each.mean(0, 1, 0), each.mean(0, 0, 1) - 1) for each in frictions.values()]
    means = pd.DataFrame(rows, taxes.index, WEDGES)
    for wedge, spread in zip(WEDGES, SPREADS, strict=True):
        pairs[f"{wedge}_tax_mean"] = taxes[spread], means[wedge]
    columns = {}
    for name, (x, y) in pairs.items():
        if x.nunique() < 2:  # A tax that is the same everywhere has no slope.
            continue
        fit, free = linregress(x.dropna(), y.dropna()), x.count() - 2
        columns[name] = fit.slope, fit.intercept, 1 - (1 - fit.rvalue**2) * (free + 1) / free
        columns[f"{name}_std_error"] = fit.stderr, fit.intercept_stderr, np.nan
    terms = pd.Index(["regressor", "constant", "adjusted_r_squared"], name="term")
    return pd.DataFrame(columns, terms)
