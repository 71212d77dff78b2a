"""Which places have the larger frictions: Table 1."""

import numpy as np
import pandas as pd

import mpec
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.paper import Paper

WEALTH = "log_output_per_head"
SPREADS = ("output_tax_spread", "labour_tax_spread")
LINKS = ("output_tax_correlation", "labour_tax_correlation")
# The sets of regressors in panel (b).
EXPLAINING = (
    *((name,) for name in SPREADS + LINKS),
    SPREADS,
    LINKS,
    *zip(SPREADS, LINKS, strict=True),
    SPREADS + LINKS,
)


def covariates(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Regress the frictions on what places are like, and output per head on the frictions."""
    traits = _traits(economy)
    taxes = pd.DataFrame(
        [each.as_taxes() for each in economy.frictions.values()], list(economy.frictions)
    )
    data, columns, notes = traits.join(taxes), dict[str, pd.Series](), list[str]()
    if (usable := len(data.dropna())) <= traits.shape[1] + 1:
        raise mpec.InputError(
            f"{lab.result.folder} has {usable} places with every measure of frictions, too few to "
            f"regress on {traits.shape[1]} traits. Estimate with more places."
        )
    for name in taxes:
        fit = mpec.regress(f"{name} ~ {' + '.join(traits)}", data)
        columns |= {name: fit.table["estimate"], f"{name}_std_error": fit.table["std_error"]}
        columns[name]["adjusted_r_squared"] = _adjusted(fit)
        notes += fit.notes
    slopes = pd.DataFrame(columns).reindex([*traits, "adjusted_r_squared"]).rename_axis("term")

    formulas = [" + ".join(names) for names in EXPLAINING]
    shares = {each: mpec.regress(f"{WEALTH} ~ {each}", data).r_squared for each in formulas}
    explained = pd.Series(shares).rename_axis("frictions").to_frame("r_squared")
    tables = {
        "covariates": ("Least squares, with robust errors", paper.beside(slopes, "table 1a")),
        "explained": ("Log output per head, explained", paper.beside(explained, "table 1b")),
    }
    return mpec.Bundle(tables=tables, notes=tuple(notes))


def _traits(economy: Economy) -> pd.DataFrame:
    """Those that differ between places. Remoteness is the mean cost of reaching the others."""
    places, others = economy.places, len(economy.places) - 1
    traits = {
        WEALTH: np.log(places["output"] / places["population"]),
        "log_population": np.log(places["population"]),
        **places.filter(["industry_share", "labour_share"]),
        "remoteness": (economy.costs.sum() - 1) / others,
    }
    return pd.DataFrame({name: x for name, x in traits.items() if x.nunique() > 1})


def _adjusted(fit: mpec.Regression) -> float:
    count = fit.observations
    return 1 - (1 - fit.r_squared) * (count - 1) / (count - len(fit.table))
