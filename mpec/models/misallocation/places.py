"""The places of a run and the costs between them: the user's own, China's, or made up."""

from functools import cache

import numpy as np
import pandas as pd

import mpec
from mpec.errors import listing
from mpec.files.run_file import open_places
from mpec.models.misallocation import simulation
from mpec.models.misallocation.paper import Paper
from mpec.study.parts.connection import require_connected
from mpec.study.parts.options import within

REQUIRED = ("initial_population", "population", "output")
POSITIVE, OPTIONAL = ("firms", "labour_share"), ("industry_share", "lon", "lat")
CHINA, PERSONS = "china-2005", 1e4
# The paper's populations are of 2007, between the censuses of 2000 and 2010.
WAY_TO_2010 = 0.7


def read_places(inputs: mpec.Inputs) -> pd.DataFrame:
    columns = [*REQUIRED, *(name for name in POSITIVE + OPTIONAL if inputs.has("places", name))]
    rows = inputs.table("places", keys="id", numbers=columns)
    for name in columns:
        inputs.require("places", np.isfinite(rows[name]), name, "it is {}, but must be finite")
        if name not in OPTIONAL:
            inputs.require("places", rows[name] > 0, name, "it is {}, but must be positive")
    if "labour_share" in rows:
        inputs.require("places", rows["labour_share"] < 1, "labour_share", "it is {}, not below 1")
    return rows.set_index("id")


def read_costs(inputs: mpec.Inputs, places: pd.Index) -> pd.DataFrame:
    """T, as [destination, origin]."""
    if not inputs.has("costs"):
        inputs.notes.append("There is no table of costs, so all places are equally far apart.")
        return pd.DataFrame(1.0, places, places)
    rows = inputs.table("costs", keys=["origin", "destination"], numbers="cost")
    inputs.require("costs", rows["cost"] > 0, "cost", "it is {}, but must be positive")
    at_home = rows["origin"] == rows["destination"]
    inputs.require("costs", ~at_home | (rows["cost"] == 1), "cost", "it is {}, but is 1 at home")
    return _cost_matrix(rows, places)


def _cost_matrix(rows: pd.DataFrame, places: pd.Index) -> pd.DataFrame:
    matrix = rows.pivot(index="destination", columns="origin", values="cost")
    matrix = matrix.reindex(index=places, columns=places).mask(np.eye(len(places), dtype=bool), 1.0)
    if missing := [f"{places[j]} to {places[i]}" for i, j in np.argwhere(matrix.isna())]:
        raise mpec.InputError(
            f"The table 'costs' has no cost from {listing(missing, 3)}. Give a row for every two "
            "places, in both directions."
        )
    require_connected(matrix)
    return matrix


def shipped_places(
    inputs: mpec.Inputs, paper: Paper, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """China's prefectures if there are outside data, or else made-up places; and their costs."""
    count = within(inputs, "places", int(paper.figure("text", "places")), 1)

    @cache
    def both() -> tuple[pd.DataFrame, pd.DataFrame]:
        if inputs.data:
            places, costs = _china(inputs, count)
            inputs.notes.append(
                f"Real: the populations of China's {count} most urban prefectures, and the costs "
                "between them. Simulated: their output, which these data lack."
            )
        else:
            places, costs = simulation.country(count, seed)
            inputs.notes.append(
                f"Simulated: all {count} places, with their people, output and costs. With "
                "--data, the run uses China's prefectures."
            )
        pairs = costs.rename_axis(index="destination", columns="origin").stack()
        output = simulation.output(places["population"], seed)
        return places.assign(output=output).rename_axis("id"), pairs.rename("cost").reset_index()

    places = inputs.kept("places", lambda: both()[0])
    return places, _cost_matrix(inputs.kept("costs", lambda: both()[1]), places.index)


def _china(inputs: mpec.Inputs, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The prefectures with the most urban people, with the costs of the cities model's run."""
    run = mpec.load_run(CHINA, data=inputs.data)
    table = open_places(run)
    before, after = (PERSONS * table.positive(name) for name in ("population", "cpop2010"))
    columns = {
        "initial_population": before,
        "population": before * (after / before) ** WAY_TO_2010,
        "lon": table.numbers("lon"),
        "lat": table.numbers("lat"),
    }
    if count > len(before):
        raise mpec.InputError(f"'options.places' is {count}, but {table.path} has {len(before)}.")
    chosen = table.positive("upop2000").rank(method="first", ascending=False) <= count
    places = pd.DataFrame(columns).set_axis(table.keys("id"))[chosen.to_numpy()]
    costs = mpec.compute_costs(run, cache=inputs.cache, pool=inputs.pool).costs
    assert costs is not None
    return places, costs.loc[places.index, places.index]
