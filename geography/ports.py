"""Link the rest of the world to a country through its ports (Ma and Tang, section 3.1.2)."""

import math

import geopandas as gpd
import numpy as np
import pandas as pd

from geography.costs import MODE_ELASTICITY, ModeCost, mean_cost
from geography.errors import MapError
from geography.grid import DEGREES, geodesic_km
from geography.layers import located
from geography.sites import check_places


def coastal_places(
    places: pd.DataFrame, ports: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float
) -> list[str]:
    """For each port, the nearest place, if that is within `within_km` of it."""
    return list(coastal_ports(places, ports, within_km).index)


def coastal_ports(
    places: pd.DataFrame, ports: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float
) -> pd.DataFrame:
    """By coastal place, the lon and lat of the nearest of the ports that serve it."""
    check_places(places)
    harbours = located(ports, "The map of the ports").to_crs(DEGREES)
    points = harbours.representative_point().get_coordinates().to_numpy()
    km = geodesic_km(points, places[["lon", "lat"]].to_numpy())
    found = pd.DataFrame(points, columns=["lon", "lat"])
    found = found.assign(place=km.argmin(axis=1), km=km.min(axis=1))
    found = found[found["km"] <= within_km].sort_values(["place", "km", "lon", "lat"])
    if found.empty:
        raise MapError(
            f"No port is within {within_km:g} km of a place. Check the ports, or raise within_km."
        )
    found = found.drop_duplicates("place")
    return found[["lon", "lat"]].set_axis(places.index[found["place"]])


def link_world(
    costs: pd.DataFrame,
    world: str,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float | pd.Series,
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """`costs` with one more place, `world`, which is reached only by sea from a coastal place.

    `sea_distance` is one number, or one for each coastal place. Every place, on the coast or not,
    pays the least, over coastal places, of the cost to there times the cost of the sea leg.
    """
    if world in costs.index:
        raise MapError(f"The rest of the world has the id of a place, {world}. Give it another.")
    exports, imports = _through_ports(costs, coastal, sea, sea_distance, elasticity)
    linked = costs.reindex(index=[*costs.index, world], columns=[*costs.columns, world])
    linked.loc[world] = exports.min(axis=1, skipna=False)
    linked[world] = imports.min(axis=1, skipna=False)
    linked.loc[world, world] = 1.0
    return linked


def ports_used(
    costs: pd.DataFrame,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float | pd.Series,
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """The coastal place through which `link_world` sends each place's `exports` and `imports`.

    It is missing for a place that can reach none.
    """
    exports, imports = (
        paid.idxmin(axis=1).where(np.isfinite(paid.min(axis=1, skipna=False)))
        for paid in _through_ports(costs, coastal, sea, sea_distance, elasticity)
    )
    return pd.DataFrame({"exports": exports, "imports": imports})


def _through_ports(
    costs: pd.DataFrame,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float | pd.Series,
    elasticity: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cost to the world and from it, for each place (rows) by each coastal place (columns)."""
    if len(coastal) == 0:
        raise MapError("No place is coastal, so none can reach the world. Name at least one.")
    if unknown := [str(place) for place in coastal if place not in costs.index]:
        raise MapError(f"There are no costs for the coastal {', '.join(unknown)}. Check the ids.")
    if isinstance(sea_distance, pd.Series) and sea_distance.index.has_duplicates:
        twice = sea_distance.index[sea_distance.index.duplicated()][0]
        raise MapError(f"{twice} has two sea distances. Give it one.")
    km = pd.to_numeric(pd.Series(sea_distance, coastal), errors="coerce").astype(float)
    if (bad := ~km.between(0, math.inf, inclusive="left")).any():
        raise MapError(
            f"The sea distance of {', '.join(map(str, km.index[bad]))} is missing, negative or "
            "infinite. Give one for every coastal place."
        )
    legs = mean_cost(-elasticity * sea.logarithm(km.to_numpy()[None]), elasticity)
    return costs.loc[coastal].T * legs, costs[coastal] * legs
