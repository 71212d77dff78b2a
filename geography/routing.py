"""The cheapest paths themselves."""

from collections.abc import Iterable

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from geography.errors import MapError
from geography.grid import DEGREES
from geography.sites import site_number
from geography.survey import Survey


def routes(survey: Survey, pairs: Iterable[tuple[str, str]]) -> gpd.GeoDataFrame:
    """A line for each (origin, destination), with its mode, distance and length in `km`.

    A pair with no way between has no geometry.
    """
    overland = (survey.one_way + survey.one_way.T) / 2
    distances = survey.crossings.shorten(overland)
    to_degrees = pyproj.Transformer.from_crs(survey.region.crs, DEGREES, always_xy=True)
    rows = []
    for origin, destination in pairs:
        first, last = (site_number(survey.places, place) for place in (origin, destination))
        if first == last:
            raise MapError(f"A route from {origin} to itself has no length. Give two places.")
        parts = [
            np.column_stack(to_degrees.transform(*survey.overland_route(*leg).T))
            if isinstance(leg, tuple)
            else leg
            for leg in survey.crossings.legs(overland, first, last)
        ]
        points = np.vstack([np.empty((0, 2)), *parts])
        points[:, 0] = np.unwrap(points[:, 0], period=360)  # Else the date line would tear it.
        line = shapely.LineString(points) if len(points) > 1 else None
        km = pyproj.Geod(ellps="WGS84").geometry_length(line) / 1000 if line else np.nan
        rows.append((origin, destination, survey.name, distances[last, first], km, line))
    columns = ["origin", "destination", "mode", "distance", "km", "geometry"]
    return gpd.GeoDataFrame(rows, columns=columns, geometry="geometry", crs=DEGREES)
