"""Maps drawn in kilometres from the centre of a projection, whose scale there is 1 to 1e-4."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.transform import Affine

from geography import CostRaster, Layer

PLANE = pyproj.CRS(proj="stere", lon_0=110, lat_0=30, datum="WGS84")


def line(*points):
    return shapely.LineString(1000 * np.array(points, float))


def shapes(geometry, **columns):
    return gpd.GeoDataFrame(geometry=list(geometry), crs=PLANE).assign(**columns)


def drawn(geometry, cost, **options):
    return Layer(shapes(geometry), cost, **options)


def places(points):
    lon, lat = pyproj.Proj(PLANE)(*(1000 * np.array(points, float).T), inverse=True)
    return pd.DataFrame({"lon": lon, "lat": lat}, [chr(65 + k) for k in range(len(lon))])


def pixels(side):
    """The transform and the projection of a square of so many pixels of 1 km."""
    return Affine(1000, 0, -500 * side, 0, -1000, 500 * side), PLANE


def raster(costs):
    return CostRaster(costs, *pixels(len(costs)))
