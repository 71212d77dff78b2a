"""Driving in Porto Alegre and walking over Sicily, against separately written searches."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

import mpec
from geography import distances, read_streets

TOWNS = pd.DataFrame(
    {
        "Palermo": (13.33, 38.10),
        "Catania": (15.05, 37.52),
        "Enna": (14.28, 37.57),
        "Agrigento": (13.58, 37.32),
        "Ragusa": (14.73, 36.93),
        "Randazzo": (14.95, 37.88),
        "Salemi": (12.80, 37.82),
        "Etna": (15.00, 37.73),
    },
    ["lon", "lat"],
).T
# The search over Sicily has so many nodes to a pixel's side, and steps of up to so many nodes.
FINER, REACH = 2, 3


def measured(folder, places, mode):
    run = f'[places]\nfile = "{places.as_posix()}"\n[geography.modes.own]\n{mode}\n'
    (folder / "run.toml").write_text(run, encoding="utf-8")
    return mpec.compute_costs(mpec.load_run(folder / "run.toml")).distances.matrices["own"]


def test_driving_times_in_porto_alegre(data, tmp_path):
    folder = data / "maps/porto_alegre"
    streets = f'layers = [{{ file = "{folder.as_posix()}/poa_osm.pbf", profile = "driving" }}]'
    found = measured(tmp_path, folder / "places.csv", streets).stack()
    expected = pd.read_csv(folder / "expected_minutes.csv", index_col=["destination", "origin"])
    assert len(expected) == 30 * 29
    assert found[expected.index].to_numpy() == pytest.approx(expected["minutes"], rel=0.001)


def test_walking_in_porto_alegre_is_symmetric_and_no_faster_than_the_straight_line(data):
    folder = data / "maps/porto_alegre"
    places = pd.read_csv(folder / "places.csv", index_col="id")
    mode = read_streets(folder / "poa_osm.pbf", "walking")
    found = distances(places, {"foot": mode}, workers=1).matrices["foot"].to_numpy()
    first, last = np.triu_indices(len(places), 1)
    points = places.to_numpy()
    km = pyproj.Geod(ellps="WGS84").inv(*points[first].T, *points[last].T)[2] / 1000
    detours = found[first, last] / 60 * 5.0367 / km
    assert found == pytest.approx(found.T)
    assert detours.min() > 0.999
    assert np.median(detours) < 1.3


def searched_hours(path, towns, finer=FINER, reach=REACH):
    """Tobler's hours as [destination, origin], by Dijkstra's method on a finer grid of heights."""
    with rasterio.open(path) as file:
        pixels, transform, crs = file.read(1).astype(float), file.transform, file.crs
    is_land = ~np.isnan(pixels)
    nearest = ndimage.distance_transform_edt(~is_land, return_distances=False, return_indices=True)
    pixels = pixels[tuple(nearest)]
    # The nodes, in pixels from the middle of the first pixel.
    is_node = is_land.repeat(finer, 0).repeat(finer, 1)
    cells = np.argwhere(is_node)
    nodes = (cells + 0.5) / finer - 0.5
    numbers = np.full(is_node.shape, -1)
    numbers[is_node] = np.arange(len(cells))
    numbers = np.pad(numbers, reach, constant_values=-1)

    def lon_lat(points):
        x, y = rasterio.transform.xy(transform, *points.T)
        return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)

    lon, lat = lon_lat(nodes)
    pixel_km = transform.a / 1000 / pyproj.Proj(crs).get_factors(lon, lat).meridional_scale
    edges = []
    for step in np.argwhere(np.ones((reach + 1, 2 * reach + 1))) - (0, reach):
        if np.gcd(*step) != 1 or tuple(step) == (0, -1):
            continue
        shares = np.linspace(0, 1, 2 * np.abs(step).max() + 1)
        along = [numbers[tuple(np.rint(cells + reach + x * step).astype(int).T)] for x in shares]
        kept = np.min(along, axis=0) >= 0
        points = nodes[kept] + shares[:, None, None] * step / finer
        heights = ndimage.map_coordinates(pixels, points.T, order=1, mode="nearest")
        km = (pixel_km[kept] * np.hypot(*step) / finer / (len(shares) - 1))[:, None]
        slopes = np.diff(heights) / 1000 / km
        for sign, tail, head in ((1, 0, -1), (-1, -1, 0)):
            hours = (km / (6 * np.exp(-3.5 * np.abs(sign * slopes + 0.05)))).sum(axis=1)
            edges.append((hours, along[tail][kept], along[head][kept]))
    hours, tails, heads = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_array((hours, (tails, heads)), (len(nodes),) * 2)
    sites = [np.hypot(lon - x, lat - y).argmin() for x, y in towns.to_numpy()]
    places = pd.DataFrame({"lon": lon[sites], "lat": lat[sites]}, towns.index)
    return places, dijkstra(graph, indices=sites)[:, sites].T


def test_walking_times_over_sicily(data, tmp_path):
    path = data / "maps/sicily/SICILY_1000m.tif"
    places, expected = searched_hours(path, TOWNS)
    places.to_csv(tmp_path / "places.csv", index_label="id")
    mode = f'off_network = "walking_hours"\nelevation = {{ file = "{path.as_posix()}" }}'
    found = measured(tmp_path, tmp_path / "places.csv", mode)
    assert found.loc["Etna", "Catania"] > 1.2 * found.loc["Catania", "Etna"]
    assert found.to_numpy() == pytest.approx(expected, rel=0.03)
