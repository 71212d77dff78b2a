"""A made-up country with a coast, a river, roads and railways, drawn from a seed."""

import io
import logging
from functools import lru_cache

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, distance_matrix

from mpec.arrays import Floats
from mpec.files.tables import csv_text

log = logging.getLogger(__name__)

# Drawn in kilometres, on an empty part of the South Atlantic.
PLANE = "+proj=aeqd +lon_0=-25 +lat_0=-35 +datum=WGS84 +units=km"
WIDTH, HEIGHT = 1800.0, 1400.0
LARGEST_CITY = 12e6
# The slope of log population on log rank.
SIZE_SLOPE = -0.7
PORTS = 5


@lru_cache(maxsize=1)  # A run reads them several times.
def country_files(seed: int, cities: int) -> dict[str, bytes]:
    """The contents of `places.csv` and of each map, by file. Cities are named by rank in size."""
    log.info("Simulating a country of %d cities from seed %d", cities, seed)
    random = np.random.default_rng(seed)
    coast_phase, river_phase = random.uniform(0, 2 * np.pi, 2)

    def coast(y: Floats) -> Floats:
        return np.column_stack([WIDTH + 120 * np.sin(y / 250 + coast_phase), y])

    def river(x: Floats) -> Floats:
        return np.column_stack([x, HEIGHT / 2 + 150 * np.sin(x / 300 + river_phase)])

    ports = coast(HEIGHT * (np.arange(PORTS) + random.uniform(0.2, 0.8, PORTS)) / PORTS)
    riverside = river(WIDTH * np.array([0.3, 0.5, 0.7]))
    sites = _scatter(random, np.vstack([ports, riverside]), cities)
    # Cities on the water tend to be the larger.
    on_water = np.arange(cities) < len(ports) + len(riverside)
    sites = sites[np.argsort(random.uniform(size=cities) * np.where(on_water, 0.3, 1))]
    population = LARGEST_CITY * np.arange(1, cities + 1) ** SIZE_SLOPE

    shore = coast(np.linspace(-300, HEIGHT + 300, 100))
    land = shapely.Polygon([*shore, (-300, HEIGHT + 300), (-300, -300)])
    shapes = {
        "land": [land],
        "river": [shapely.LineString(river(np.linspace(200, WIDTH + 150, 100))) & land],
        "roads": _local_roads(sites),
        "expressways": _shortest_network(sites[: cities // 4]),
        "railways": _shortest_network(sites[: cities // 2]),
        "ports": shapely.points(ports),
    }
    points = gpd.GeoSeries(shapely.points(sites), crs=PLANE).to_crs("EPSG:4326")
    places = {
        "id": [f"City{rank:02}" for rank in range(1, cities + 1)],
        "lon": points.x.round(4),
        "lat": points.y.round(4),
        "population": population.round(-3).astype(int),
    }
    files = {"places.csv": csv_text(pd.DataFrame(places)).encode()}
    for name, drawn in shapes.items():
        in_degrees = gpd.GeoSeries(drawn, crs=PLANE).segmentize(20).to_crs("EPSG:4326")
        # By way of memory, as GDAL does not say when a disk is full.
        in_degrees.to_file(buffer := io.BytesIO(), driver="GeoJSON", layer=name)
        files[f"{name}.geojson"] = buffer.getvalue()
    return files


def _scatter(random: np.random.Generator, sites: Floats, count: int) -> Floats:
    """Add sites inland, each the loneliest of a few candidates so that none crowd."""
    while len(sites) < count:
        candidates = random.uniform((0, 0), (WIDTH - 130, HEIGHT), (4, 2))
        sites = np.vstack([sites, candidates[distance_matrix(candidates, sites).min(1).argmax()]])
    return sites


def _local_roads(sites: Floats) -> list[shapely.LineString]:
    """Join neighbours, leaving out the longest side of every triangle."""
    sides, longest = set(), set()
    for corners in np.sort(Delaunay(sites).simplices).tolist():
        three = [(corners[0], corners[1]), (corners[0], corners[2]), (corners[1], corners[2])]
        sides.update(three)
        longest.add(
            max(three, key=lambda side: float(np.hypot(*(sites[side[0]] - sites[side[1]]))))
        )
    return [shapely.LineString(sites[list(side)]) for side in sorted(sides - longest)]


def _shortest_network(sites: Floats) -> list[shapely.LineString]:
    tree = minimum_spanning_tree(distance_matrix(sites, sites))
    return [shapely.LineString(sites[list(ends)]) for ends in zip(*tree.nonzero(), strict=True)]
