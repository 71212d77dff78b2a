"""Rebuild a model from a result folder, at the solution in its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.equilibrium.model import Model
from mpec.errors import InputError, listing
from mpec.files.results import read_record
from mpec.files.run_file import STORED_RUN, Run, load_run
from mpec.files.tables import Table
from mpec.files.text import require_file
from mpec.jobs.inputs import read_economy
from mpec.models.cities import Economy, build, parameters
from mpec.models.cities.outcomes import COLUMNS, load_outcomes


@dataclass(frozen=True)
class Stored:
    """`estimates` is empty for the result of a solve."""

    record: dict[str, Any]
    run: Run
    economy: Economy
    model: Model
    places: pd.DataFrame
    estimates: dict[str, float]


def open_result(folder: Path) -> Stored:
    record = read_record(folder)
    require_file(folder / STORED_RUN)
    run = load_run(folder / STORED_RUN)
    economy, estimates = read_economy(run), {}
    if record.get("job") == "estimate":
        estimates = read_columns(folder / "parameters.csv", "name", ["estimate"])[
            "estimate"
        ].to_dict()
    with run.blamed():
        model = build(economy, run.settings.parameters)
    try:
        model.set_parameters(estimates)
        model.check_parameters()
        parameters.check(model.parameter_values())
    except InputError as error:
        raise InputError(f"{folder / 'parameters.csv'}: {error}") from None
    places = read_columns(folder / "places.csv", "id", list(COLUMNS))
    load_outcomes(model, economy, places.reindex(economy.places))
    return Stored(record, run, economy, model, places, estimates)


def read_columns(path: Path, key: str, names: list[str]) -> pd.DataFrame:
    """Numbers by key. An empty cell is NaN, which no check passes."""
    table = Table(path)
    columns = {name: table.numbers(name, may_be_empty=True) for name in names}
    return pd.DataFrame(columns).set_axis(table.keys(key))


def disagreement(shown: pd.DataFrame, computed: pd.DataFrame, tolerance: float) -> str:
    """The largest relative difference between two tables, in words; empty if within tolerance."""
    if len(odd := shown.index.symmetric_difference(computed.index)):
        return f"it has a row too many or too few: {listing(odd)}"
    shown = shown.loc[computed.index, computed.columns]
    gaps = ((shown - computed).abs() / computed.abs().clip(lower=1e-12)).fillna(float("inf"))
    row, column = gaps.stack().idxmax()
    if gaps.loc[row, column] <= tolerance:
        return ""
    return (
        f"{column} of {row} is {shown.loc[row, column]:.10g}, but should be "
        f"{computed.loc[row, column]:.10g}"
    )
