import io
import itertools
import math

import numpy as np
import pandas as pd
import pyproj
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import label
from scipy.sparse.csgraph import shortest_path

from geography import MapError
from geography.engines.marching import march
from geography.maps.grid import Region, reproject
from geography.maps.scans import Scan

EARTH = pyproj.Geod(ellps="WGS84")
ALBERS = pyproj.Proj(proj="aea", lon_0=105, lat_1=25, lat_2=47, datum="WGS84")
RED, BLUE, PAPER = "#d02020", "#2050c0", "#f4eedc"
LEGEND = {RED: 1.0, BLUE: 2.5}
SIZE, KEY = (1100, 900), (20, 780, 220, 880)
TOWNS = pd.DataFrame(
    [(100, 37), (108, 38.5), (117, 37), (101, 31), (109, 32), (118, 30), (105, 25), (114, 24.5)],
    columns=["lon", "lat"],
)
ROADS = {
    RED: [(0, 1), (1, 4), (4, 5), (4, 6)],
    BLUE: [(1, 2), (0, 3), (3, 4), (2, 5), (6, 7), (5, 7)],
}


def on_sheet(lon, lat):
    """(column, row) at 2 km a pixel, on a sheet turned by 3°."""
    x, y = ALBERS(lon, lat)
    middle = complex(*ALBERS(109, 31.5))
    turned = (x + 1j * np.asarray(y) - middle) * np.exp(1j * math.radians(3)) / 2000
    return np.column_stack([SIZE[0] / 2 + turned.real, SIZE[1] / 2 - turned.imag])


def graticule(meridians=4, parallels=4):
    lon, lat = np.meshgrid(np.linspace(100, 118, meridians), np.linspace(25, 38, parallels))
    column, row = on_sheet(lon.ravel(), lat.ravel()).round().T
    return pd.DataFrame({"column": column, "row": row, "lon": lon.ravel(), "lat": lat.ravel()})


def winding(start, end):
    share = np.linspace(0, 1, 80)[:, None]
    first, last = TOWNS.to_numpy()[[start, end]]
    bend = 0.06 * np.sin(2 * np.pi * share) * (last - first)[::-1] * [1, -1]
    return (first + share * (last - first) + bend).T


def printed(seed=0):
    """The network as a noisy JPEG with a label on every road, drawn large to soften its edges."""
    random = np.random.default_rng(seed)
    sheet = Image.new("RGB", (2 * SIZE[0], 2 * SIZE[1]), PAPER)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(28)
    paths = [(c, 2 * on_sheet(*winding(*ends)) + 0.5) for c in (BLUE, RED) for ends in ROADS[c]]
    for colour, path in paths:
        pen.line(path.ravel().tolist(), colour, 8 if colour == RED else 6, joint="curve")
    for _, path in paths:
        at = tuple(path[random.integers(20, 60)])
        pen.text(at, "Hubei", "#202020", font, "mm", stroke_width=5, stroke_fill=PAPER)
    pen.line([80, 1640, 400, 1640], RED, 8)
    noisy = np.asarray(sheet.reduce(2)) + random.normal(0, 8, (*SIZE[::-1], 3))
    Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=70
    )
    return np.asarray(Image.open(file))


@pytest.fixture(scope="module")
def pixels():
    return printed()


def errors(scan, cell_km):
    """Against shortest paths on the vector network, with land too dear to be of use."""
    edges = np.zeros((len(TOWNS), len(TOWNS)))
    for colour, roads in ROADS.items():
        for ends in roads:
            edges[ends] = LEGEND[colour] * EARTH.line_length(*winding(*ends)) / 1000
    region = Region.around(TOWNS, 200)
    grid = region.grid([region.project(scan.footprint(), cell_km)], cell_km)
    costs, positions = np.fmin(scan.on_grid(grid), 50) * grid.cell_lengths, grid.positions(TOWNS)
    found = np.array([march(costs, origin, positions) for origin in positions])
    pairs = ~np.eye(len(TOWNS), dtype=bool)
    return found[pairs] / shortest_path(edges, directed=False)[pairs] - 1


@pytest.mark.parametrize("cell_km", [4, 7])
def test_a_scan_gives_the_distances_of_the_network_that_it_shows(pixels, cell_km):
    scan = Scan(pixels, graticule(), LEGEND, close_gaps_px=60, ignore=[KEY])
    assert np.abs(errors(scan, cell_km)).max() < 0.05


def test_labels_cut_the_roads_unless_gaps_are_closed(pixels):
    assert np.median(errors(Scan(pixels, graticule(), LEGEND, ignore=[KEY]), 7)) > 0.5


def test_a_broken_or_extrapolated_network_is_reported(pixels, caplog):
    Scan(pixels, graticule(), LEGEND, close_gaps_px=60, ignore=[KEY])
    assert not caplog.text
    Scan(pixels, graticule().loc[[0, 1, 4, 5]], LEGEND)
    assert "in pieces" in caplog.text
    assert "far outside its control points" in caplog.text


def test_the_key_can_be_left_out(pixels):
    for ignore in ([], [KEY]):
        mask = Scan(pixels, graticule(), LEGEND, ignore=ignore).masks[RED]
        assert mask[800:840, 40:200].any() == (not ignore)


def pieces(*lines, ink=None):
    sheet = Image.new("RGB", SIZE, PAPER)
    pen = ImageDraw.Draw(sheet)
    for ends in lines:
        pen.line(ends, RED, 3)
    if ink:
        pen.rectangle(ink, "black")
    scan = Scan(np.asarray(sheet), graticule(), {RED: 1}, close_gaps_px=40)
    return label(scan.masks[RED], np.ones((3, 3)))[1]


def test_gaps_close_along_a_road_and_not_across_to_the_next():
    spans = itertools.product([(100, 200), (230, 330)], (100, 109))
    assert pieces(*[(left, row, right, row) for (left, right), row in spans]) == 2
    assert pieces((100, 100, 200, 100), (230, 109, 330, 109)) == 2
    assert pieces((100, 100, 200, 100), (260, 100, 330, 100)) == 2


def test_a_junction_is_restored_under_ink_but_a_dead_end_stays():
    roads = (100, 100, 200, 100), (225, 20, 225, 200)
    assert pieces(*roads) == 2
    assert pieces(*roads, ink=(201, 90, 220, 110)) == 1


def test_specks_are_not_roads():
    assert pieces((100, 100, 200, 100), (300, 300, 302, 300)) == 1


@pytest.mark.parametrize(
    ("side", "crs", "order", "km"), [(2, ALBERS.crs, 1, 1.5), (3, None, 2, 5), (5, None, 3, 1.5)]
)
def test_the_fit_places_the_towns(pixels, side, crs, order, km):
    scan = Scan(pixels, graticule(side, side), LEGEND, crs=crs)
    found = reproject(scan.fit.locate(on_sheet(*TOWNS.to_numpy().T)), scan.fit.crs, "EPSG:4326")
    assert EARTH.inv(*found.T, *TOWNS.to_numpy().T)[2].max() < 1000 * km
    assert scan.fit.order == order
    assert 0 < scan.residual_km < 3 * km


@pytest.mark.parametrize("wrong", [0, 5, 14])
def test_a_wrong_control_point_is_named(pixels, wrong):
    points = graticule()
    points.loc[wrong, "lon"] += 1
    with pytest.raises(MapError, match=f"The worst is {wrong} "):
        Scan(pixels, points, LEGEND)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"control_points": graticule().head(3)}, "at least 4"),
        ({"control_points": graticule(1, 6)}, "along a line"),
        ({"control_points": graticule().eval("row = 900 - row")}, "mirror"),
        ({"control_points": graticule().eval("row = 2 * row")}, "is outside"),
        ({"control_points": graticule().eval("lat = lon")}, "not on Earth"),
        ({"legend": {"#20c020": 1}}, "#20c020. The nearest are #"),
        ({"legend": {"red": 1}}, "#rrggbb"),
        ({"legend": {RED: 0}}, "positive"),
        ({"ignore": [(50, 50, 10, 10)]}, "covers no pixel"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_a_bad_scan_is_refused(pixels, change, message):
    with pytest.raises(MapError, match=message):
        Scan(pixels, **{"control_points": graticule(), "legend": LEGEND, **change})
