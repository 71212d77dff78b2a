"""A user's own observations on the cities, for an experiment."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mpec import Lab
from mpec.errors import listing, suggestion
from mpec.models.cities.economy import Economy


def by_city(economy: Economy, lab: Lab, name: str, columns: list[str]) -> pd.DataFrame:
    """Positive numbers from the table `name`, with a row for every city. What is absent is NaN."""
    rows = lab.inputs.table(name, keys="id", numbers=columns, may_be_empty=True)
    rows = about(lab, name, rows, ["id"], economy.cities)
    for column in columns:
        good = rows[column].isna() | ((rows[column] > 0) & np.isfinite(rows[column]))
        lab.inputs.require(
            name, good, column, "it is {}. Give a positive number, or leave it empty"
        )
    return rows.set_index("id").reindex(economy.cities)


def about(
    lab: Lab, name: str, rows: pd.DataFrame, keys: list[str], known: Iterable[str]
) -> pd.DataFrame:
    """The rows that the option `exclude` does not name. Each must be about a known place."""
    known, excluded = list(known), [str(each) for each in lab.inputs.option("exclude", [])]
    for key in keys:
        lab.inputs.require(name, rows[key].notna(), key, "it is empty. Fill it in")
        good = rows[key].isin([*known, *excluded])
        for stranger in rows[key][~good][:1]:
            hint = suggestion(stranger, known).replace("{", "{{").replace("}", "}}")
            complaint = f"the model has no '{{}}'. {hint} Or list it in options.exclude"
            lab.inputs.require(name, good, key, complaint)
    named = [each for each in excluded if rows[keys].eq(each).any(axis=None)]
    unwanted = rows[keys].isin(excluded).any(axis=1)
    return lab.inputs.drop(name, rows, unwanted, f"options.exclude names {listing(named)}")
