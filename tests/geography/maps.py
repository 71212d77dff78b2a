"""Small maps whose distances are known in closed form."""

import geopandas as gpd
import pandas as pd
import pyproj
import shapely

from geography import Layer, Mode, distances

EARTH = pyproj.Geod(ellps="WGS84")


def towns(*points):
    return pd.DataFrame(points, list("ABCDEFGH")[: len(points)], ["lon", "lat"])


def layer(*shapes, cost=1.0, **options):
    return Layer(gpd.GeoSeries(shapes, crs="EPSG:4326"), cost, "roads", **options)


def travel(start, bearing, km):
    return EARTH.fwd(*start, bearing, 1000 * km)[:2]


def road(start, end):
    return shapely.LineString([start, *EARTH.npts(*start, *end, 40), end])


def between(places, layers, off_network=10.0, **options):
    found = distances(places, {"road": Mode(layers, off_network)}, workers=1, **options)
    return found.matrices["road"]
