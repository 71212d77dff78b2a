"""Distances between regions: a table, or averages over their members (Pei's equation 40)."""

from collections.abc import Mapping, Sequence

import numpy as np
from pyproj import Geod

import mpec
from mpec.arrays import Floats
from mpec.models.trade.tables.grid import Grid


def read_distances(
    inputs: mpec.Inputs, regions: Sequence[str], sizes: Mapping[str, float]
) -> Floats | None:
    """None if the run gives none. `sizes` weigh the members of a group against each other."""
    if inputs.has("distances"):
        table = Grid(inputs, "distances", ["importer", "exporter"])
        away = table.keys["importer"] != table.keys["exporter"]
        table.require(~away | (table.numbers("distance") > 0), "distance", "'{}' must be positive")
        axes, needed = dict.fromkeys(table.keys, regions), ~np.eye(len(regions), dtype=bool)
        return table.array("distance", None, axes, needed=needed)
    if not inputs.has("region_groups", "lon"):
        return None
    places = inputs.table(
        "region_groups", keys="region", text="group", numbers=["lon", "lat"], may_be_empty=True
    )
    for name, limit in (("lon", 180), ("lat", 90)):
        inputs.require("region_groups", ~(places[name].abs() > limit), name, "{} is not in degrees")
    places = places[places["region"].isin(list(sizes))].dropna()
    weights = (
        np.equal.outer(list(regions), places["group"].tolist())
        * places["region"].map(sizes).to_numpy()
    )
    for at in np.flatnonzero(weights.sum(axis=1) == 0)[:1]:
        raise mpec.InputError(
            f"In {inputs.path('region_groups')}, no member of {regions[at]} has a lon and a lat. "
            "Give them, or give the table `distances`."
        )
    weights = weights / weights.sum(axis=1, keepdims=True)
    lon, lat = (np.meshgrid(places[name], places[name]) for name in ("lon", "lat"))
    metres = Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2]
    return weights @ metres @ weights.T / 1000
