"""Link the rest of the world to a country through its ports (Ma and Tang, section 3.1.2)."""

import geopandas as gpd
import numpy as np
import pandas as pd

from geography.costs import MODE_ELASTICITY, ModeCost, mean_cost
from geography.distance import check_places
from geography.errors import MapError
from geography.grid import DEGREES, geodesic_km


def coastal_places(
    places: pd.DataFrame, ports: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float
) -> list[str]:
    """For each port, the nearest place, if that is within `within_km` of it."""
    check_places(places)
    points = ports.geometry.to_crs(DEGREES).representative_point().get_coordinates().to_numpy()
    km = geodesic_km(points, places[["lon", "lat"]].to_numpy())
    served = km.argmin(axis=1)[km.min(axis=1) <= within_km]
    if len(served) == 0:
        raise MapError(
            f"No port is within {within_km:g} km of a place. Check the ports, or raise within_km."
        )
    return list(places.index[np.unique(served)])


def link_world(
    costs: pd.DataFrame,
    world: str,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float,
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """`costs` with one more place, `world`, which is reached only by sea from a coastal place.

    An inland place pays the cost to its cheapest coastal place, times the cost of the sea leg.
    """
    if world in costs.index:
        raise MapError(f"The rest of the world has the id of a place, {world}. Give it another.")
    leg = mean_cost(-elasticity * sea.logarithm(np.array([sea_distance])), elasticity)
    linked = costs.reindex(index=[*costs.index, world], columns=[*costs.columns, world])
    linked.loc[world] = leg * costs.loc[coastal].min(axis=0)
    linked[world] = leg * costs[coastal].min(axis=1)
    linked.loc[world, world] = 1.0
    return linked
