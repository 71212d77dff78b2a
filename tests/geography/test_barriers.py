"""Walls and slow strips count in full on cells of any size, at any angle and offset."""

import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from rasterio.transform import Affine
from shapely.affinity import rotate, scale, translate

from geography import CostRaster, Layer, Mode
from geography.engines.lattice import Lattice
from geography.engines.marching import march
from geography.engines.search import Search
from geography.maps.barriers import coverage, edges_of
from geography.maps.grid import Grid, snap
from geography.maps.raster import cost_raster

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
# So near its centre, this projection's kilometres are true ones.
PLANE = pyproj.CRS(proj="aeqd", lon_0=110, lat_0=30, datum="WGS84")
SEEDS = range(4)
BRIDGE = shapely.LineString([(-10, 0), (10, 0)])


class Scene:
    """A map whose barrier lies along x = 0, turned and shifted at random."""

    def __init__(self, seed, cell_km=1.0):
        self.random = np.random.default_rng(seed)
        self.angle = (0, 45)[seed] if seed < 2 else self.random.uniform(0, 180)
        self.shift = self.random.uniform(0, 1, 2)
        self.grid = Grid(PLANE, -26_000 * cell_km, 26_000 * cell_km, (52, 52), cell_km)
        self.warnings = []

    def placed(self, shape):
        turned = translate(rotate(shape, self.angle, (0, 0)), *self.shift)
        return scale(turned, 1000, 1000, origin=(0, 0))

    def layer(self, cost, *shapes, **options):
        return Layer(gpd.GeoSeries(list(map(self.placed, shapes)), crs=PLANE), cost, **options)

    def between(self, layers, *points, ground=1.0):
        """The distances from the first of `points` to the others, by marching and the lattice."""
        points = shapely.get_coordinates([self.placed(shapely.Point(p)) for p in points])
        positions = self.grid.at(points)
        mode = Mode(layers, ground)
        table = pd.concat(
            each.traits.assign(shape=each.geometry.to_numpy(), layer=number)
            for number, each in enumerate(mode.vectors or [self.layer(1, BRIDGE)])
        )
        drawing = cost_raster(self.grid, mode, table, [], positions)
        self.warnings += drawing.warnings
        sites = snap(self.grid, drawing.costs, drawing.positions, 0)[0]
        marched = march(drawing.costs * self.grid.cell_lengths, sites[0], sites)
        searched = Search(Lattice(self.grid, drawing.costs, sites).graph, sites).from_origin(0)
        return np.array([marched, searched])[:, 1:].T

    def pixels(self, cost):
        """A raster of 1 km pixels, within the grid, which a chain of `cost` crosses entirely."""
        side = max(20, int(44 * self.grid.cell_km))
        south, east = np.indices((side, side)) + 0.5 - side / 2
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        across = (east - self.shift[0]) * cos - (south + self.shift[1]) * sin
        costs = np.where(np.abs(across) < max(abs(cos), abs(sin)) / 2, cost, 1)
        return CostRaster(costs, Affine(1000, 0, -500 * side, 0, -1000, 500 * side), PLANE)


def assert_tolls(found, toll):
    """The stated errors in the cost of crossing a strip, by marching and by the lattice."""
    assert np.all(np.abs(found / toll - 1) < [0.08, 0.12]), found


SCENES = [Scene(seed) for seed in SEEDS]


def band(west, east, reach=200):
    return shapely.box(west, -reach, east, reach)


def upright(x, south=-200, north=200):
    return shapely.LineString([(x, south), (x, north)])


def test_coverage_is_the_area_of_a_polygon_in_each_cell():
    ring = shapely.Point(3.3, 4.1).buffer(3.9).difference(shapely.Point(4, 4).buffer(1.7))
    rows, columns = np.indices((7, 9))
    areas = shapely.area(
        shapely.intersection(ring, shapely.box(columns, rows, columns + 1, rows + 1))
    )
    assert coverage(edges_of(np.array([ring]))[0], (7, 9)) == pytest.approx(areas, abs=1e-9)


@pytest.mark.parametrize("width", [0.001, 0.3, 1.4, 3.2, 7.5])
def test_a_slow_polygon_or_a_gap_in_fast_ones_costs_its_width_times_its_cost(width):
    for seed in SEEDS:
        scene, toll = Scene(seed), (60, 300, 10_000)[seed % 3]
        strip = scene.layer(1 + toll / width, band(0, width))
        assert_tolls(scene.between([strip], (-12, 0), (18, 0)) - 30, toll)
        if 0.02 < width < 4:
            banks = scene.layer(1, band(-200, 0), band(width, 200))
            assert_tolls(scene.between([banks], (-12, 0), (18, 0), ground=strip.cost) - 30, toll)


@pytest.mark.parametrize("scene", SCENES)
def test_a_place_or_a_road_beside_a_slow_strip_stays_on_its_side(scene):
    layers = [scene.layer(30_000, band(0, 0.01)), scene.layer(0.5, upright(-0.2))]
    same, other = scene.between(layers, (-0.05, 0), (-0.05, 20), (2, 0))
    assert same == pytest.approx(10, rel=0.1)
    assert_tolls(other, 300)


@pytest.mark.parametrize("scene", SCENES)
def test_a_slow_river_counts_in_full_at_its_mouth_and_not_under_a_bridge(scene):
    sea = scene.layer(math.inf, shapely.box(-200, 5, 200, 200))
    layers = [scene.layer(3000, shapely.box(0, -200, 0.1, 5)), sea]
    assert_tolls(scene.between(layers, (-10, 0), (10, 0)) - 20, 300)
    layers.append(scene.layer(0.5, BRIDGE))
    assert scene.between(layers, (-10, 0), (10, 0)) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("scene", SCENES)
def test_two_kinds_of_slow_ground_leave_no_cheap_seam(scene):
    layers = [scene.layer(10, band(-200, 0)), scene.layer(11, band(0, 200))]
    assert scene.between(layers, (0, -20), (0, 20)).min() > 0.98 * 400


@pytest.mark.parametrize("kind", ["line", "polygon", "sea", "gap"])
def test_nothing_passes_a_wall_but_a_line_that_crosses_it(kind):
    for seed in SEEDS:
        scene = Scene(seed)
        width = 0.03 if seed % 2 else scene.random.uniform(0.03, 4)
        shores = band(-200, 0), band(width, 200)
        wall = {
            "line": scene.layer(math.inf, upright(width / 2)),
            "polygon": scene.layer(math.inf, band(0, width)),
            "sea": scene.layer(math.inf, *shores, outside=True),
            "gap": scene.layer(1, *shores),
        }[kind]
        ground = math.inf if kind == "gap" else 1
        banks = scene.layer(0.5, upright(-0.02), upright(width + 0.3))
        points = (-0.01, 0), (-0.01, 20), (width + 0.01, 0), (10, 0)
        for layers, cost in (([wall], 1), ([wall, banks], 0.5)):
            same, *others = scene.between(layers, *points, ground=ground)
            assert same == pytest.approx(20 * cost, rel=0.1)
            assert np.isinf(others).all()
        bridged = scene.between([wall, scene.layer(0.5, BRIDGE)], (-10, 0), (10, 0), ground=ground)
        assert bridged == pytest.approx(10, rel=0.1)
        assert scene.warnings == []


def test_the_start_and_the_end_of_a_march_do_not_jump_a_diagonal_wall():
    costs = np.ones((12, 12))
    np.fill_diagonal(costs, np.inf)
    origin, facing = np.array([5.55, 5.45]), np.array([[5.45, 5.55], [2, 8]])
    assert np.isinf(march(costs, origin, facing)).all()
    costs[11, 11] = 1
    assert march(costs, origin, facing)[0] > 14


def test_marching_runs_along_a_channel_that_is_all_but_free():
    costs = np.ones((40, 40))
    costs[6:10] = 1e-9
    assert march(costs, np.array([20.0, 4]), np.array([[20.0, 35]])) == pytest.approx(21, rel=0.03)


def test_what_is_hemmed_in_by_walls_is_warned_of():
    scene = Scene(2)
    layers = [scene.layer(math.inf, upright(0), upright(0.5)), scene.layer(0.5, upright(0.2))]
    scene.between(layers, (0.2, 0), (10, 0))
    assert [text[:14] for text in scene.warnings] == ["A line runs be", "A place lies b"]


@pytest.mark.parametrize("cell_km", [1 / 3, 1, 1.7, 4, 10])
def test_a_chain_of_pixels_is_a_wall_or_costs_a_pixel_to_cross(cell_km):
    far = 4 + 4 * cell_km
    for seed in SEEDS:
        scene, points = Scene(seed, cell_km), [(-far, 0), (far, 0), (-1.5, 0)]
        wall = scene.pixels((math.inf, math.nan)[seed % 2])
        other, same = scene.between([wall], *points, ground=math.inf)
        assert np.isinf(other).all()
        assert same == pytest.approx(far - 1.5, abs=3 * cell_km)
        other, same = scene.between([scene.pixels(255)], *points, ground=math.inf)
        assert other - 2 * far == pytest.approx(254, rel=0.15)
        assert same == pytest.approx(far - 1.5, abs=3 * cell_km)


@pytest.mark.parametrize("scene", [Scene(seed, 2.5) for seed in SEEDS])
def test_pixels_with_no_data_cost_what_is_under_them(scene):
    found = scene.between([scene.pixels(math.nan)], (-20, 0), (20, 0), ground=255)
    assert found - 40 == pytest.approx(254, rel=0.15)


def test_each_shape_has_its_own_cost_and_what_cells_ignore_is_named():
    scene = Scene(2)
    shapes = [upright(0, -20, 0), upright(0, 0, 20), band(-200, 0), band(0, 200)]
    table = gpd.GeoDataFrame(
        {"cost": [1, 3, 10, 20], "oneway": ["yes", "no"] * 2, "bridge": ["no", "yes"] * 2},
        geometry=list(map(scene.placed, shapes)),
        crs=PLANE,
    )
    roads = Layer.by_cost(table[:2], "cost", name="roads", junctions="nodes")
    assert scene.between([roads], (0, 20), (0, -20), ground=50) == pytest.approx(80, rel=0.06)
    fields = Layer.by_cost(table[2:][["cost", "geometry"]], "cost")
    assert scene.between([fields], (-15, 0), (15, 0), ground=50) == pytest.approx(450, rel=0.02)
    (warning,) = scene.warnings
    assert "in roads these are ignored: one-way lines; bridges, tunnels and levels; junc" in warning
