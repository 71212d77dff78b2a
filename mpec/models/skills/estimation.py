"""The two-stage estimate of every industry, which is also where the joint one starts."""

from typing import Any

import numpy as np
import pandas as pd

import mpec
from mpec.estimation.variance import FEW_CLUSTERS
from mpec.models.skills.coefficients import NoTechnology
from mpec.models.skills.firms import Firms
from mpec.models.skills.options import Options
from mpec.models.skills.parameters import own, parameter, set_values
from mpec.models.skills.two_stage import TwoStage, UnhiredType

HEADLINE = ["technology", "match_tail", "labour_elasticity"]


def estimate_in_two_stages(
    inputs: mpec.Inputs, m: Any, firms: Firms, options: Options
) -> pd.DataFrame | None:
    """Leaves the estimates in the model, and gives their table. None if no industry has any."""
    draws, seed = inputs.option("draws", 200), inputs.option("seed", 0)
    if draws < 0 or draws == 1 or seed < 0:
        raise mpec.InputError(
            f"options.draws is {draws} and options.seed is {seed}. Ask for no draws or at least "
            "2, from a seed of 0 or more."
        )
    found = {}
    for t, revenue in firms.table["revenue"].groupby("industry", sort=False):
        own(m.revenue_level, t).set_value(float(np.log(revenue).mean()))
        where = f" of {t}" * (len(m.industries) > 1)
        try:
            found[where] = estimate = TwoStage(m, firms, t, options)
        except NoTechnology as error:
            failure = f"There is no two-stage estimate{where}: {error}."
            # Market clearing may determine what the observed wages alone do not.
            if options.wages != "clearing":
                remedy = (
                    "Merge that type with another in both tables"
                    if isinstance(error, UnhiredType)
                    else "Check options.shares and the controls, add regions"
                )
                raise mpec.InputError(
                    f"{failure} {remedy}, or leave the industry out of options.industries."
                ) from None
            inputs.notes.append(failure)
        else:
            set_values(m, t, estimate.parameters)
            inputs.notes += _cautions(m, t, estimate, where)
    if not found:
        return None
    table = pd.concat([each.table() for each in found.values()])
    inputs.notes.append(_summary(table))
    if draws:
        drawn = inputs.kept("two_stage_draws", lambda: _draws(inputs, found, draws, seed))
        table["bootstrap_error"] = drawn.std().where(table["std_error"].notna())
    return table


def _summary(table: pd.DataFrame) -> str:
    # With several industries no row has these names, and the list would be too long.
    rows = table.filter(HEADLINE, axis="index").itertuples()
    figures = ", ".join(f"{name} {value:.4g} ({error:.2g})" for name, value, error in rows)
    return f"The paper's two-stage estimate is in two_stage.csv{figures and ': '}{figures}."


def _cautions(m: Any, industry: str, estimate: TwoStage, where: str) -> list[str]:
    notes = [
        f"The two-stage {term[0]}{where} is {value:.3g}, beyond what the equilibrium allows. The "
        f"model starts from {start:.3g}."
        for term, value in estimate.parameters.items()
        if (start := parameter(m, industry, term).value) != value
    ]
    if estimate.clusters < FEW_CLUSTERS:
        notes.append(
            f"The two-stage estimate{where} has only {estimate.clusters} clusters, so its errors "
            "may be too small. It has none unless they outnumber its coefficients."
        )
    return notes


def _draws(inputs: mpec.Inputs, found: dict[str, TwoStage], draws: int, seed: int) -> pd.DataFrame:
    # A stream of its own, so that it does not repeat the noise of data simulated from this seed.
    random, tables = np.random.default_rng([seed, *b"two-stage"]), []
    for where, estimate in found.items():
        tables.append(estimate.bootstrap(draws, random))
        if failed := tables[-1].iloc[:, 0].isna().sum():
            inputs.notes.append(
                f"{failed} of the {draws} two-stage draws{where} give no technology, and are left "
                "out. They are the extreme ones, so the bootstrap errors are too small."
            )
    return pd.concat(tables, axis=1)
