import math

import numpy as np
import pandas as pd
import pyproj
import pytest
from rasterio.transform import Affine
from scipy.ndimage import gaussian_filter, label
from skimage.draw import line

from geography import MapError
from geography.engines.marching import march
from geography.maps.grid import Region
from geography.maps.images import CostRaster

# Within 200 km of its centre, this projection's kilometres are true ones.
PLANE = pyproj.CRS(proj="aeqd", lon_0=110, lat_0=30, datum="WGS84")
SIDE = 400
KILOMETRES = Affine(1000, 0, -200_000, 0, -1000, 200_000)


def ground(cost=10.0):
    return np.full((SIDE, SIDE), cost)


def laid(costs, start, end, cell_km):
    """The raster on a grid, and the distance between two (row, column) of its pixels."""
    rows, columns = np.array([start, end]).T + 0.5
    lon, lat = pyproj.Proj(PLANE)(1000 * (columns - 200), 1000 * (200 - rows), inverse=True)
    return on_grid(CostRaster(costs, KILOMETRES, PLANE), lon, lat, cell_km)


def on_grid(raster, lon, lat, cell_km):
    places = pd.DataFrame({"lon": lon, "lat": lat})
    region = Region.around(places, 300)
    grid = region.grid([region.project(raster.footprint(), cell_km)], cell_km)
    costs, ends = raster.on_grid(grid), grid.positions(places)
    lengths = np.where(np.isnan(costs), np.inf, costs) * grid.cell_lengths
    return costs, march(lengths, ends[0], ends[1:])[0]


@pytest.mark.parametrize("end", [(30, 370), (120, 370), (370, 370)])
@pytest.mark.parametrize("around", [1.3, 10.0, math.inf, math.nan])
@pytest.mark.parametrize("cell_km", [2, 5])
def test_a_road_one_pixel_wide_has_its_length(end, around, cell_km):
    costs, km = ground(around), math.dist((30, 30), end)
    costs[line(30, 30, *end)] = 1
    cells, found = laid(costs, (30, 30), end, cell_km)
    assert found == pytest.approx(km, rel=0.03)
    assert 2.8 < (cells == 1).sum() * cell_km / km < 4.5


def test_large_pixels_that_meet_at_corners_are_a_road_or_a_wall():
    coarse = Affine(0.05, 0, 0, 0, -0.05, 1)
    road, wall = np.full((40, 40), math.inf), np.ones((40, 40))
    np.fill_diagonal(road, 1)
    np.fill_diagonal(wall, math.inf)
    _, found = on_grid(CostRaster(road, coarse, "EPSG:4326"), [0.125, 1.875], [0.875, -0.875], 1)
    assert found == pytest.approx(1.75 * math.hypot(111.32, 110.57), rel=0.02)
    assert on_grid(CostRaster(wall, coarse, "EPSG:4326"), [0.5, 1.5], [-0.5, 0.5], 1)[1] == math.inf


def test_a_road_is_found_on_noisy_ground():
    costs = 10 * np.random.default_rng(0).lognormal(0, 0.4, (SIDE, SIDE))
    costs[line(30, 30, 200, 370)] = 1
    assert laid(costs, (30, 30), (200, 370), 4)[1] == pytest.approx(math.hypot(170, 340), rel=0.02)


@pytest.mark.parametrize("cell_km", [1, 2.5, 7])
def test_a_thin_wall_stops_a_road_unless_it_has_a_gate(cell_km):
    costs = ground()
    costs[200, 20:380] = 1
    costs[line(0, 100, 399, 300)] = math.inf
    assert laid(costs, (200, 30), (200, 370), cell_km)[1] == math.inf
    costs[200, 20:380] = 1
    assert laid(costs, (200, 30), (200, 370), cell_km)[1] == pytest.approx(340, rel=0.03)


@pytest.mark.parametrize("thickness", [1, 3, 8, 11, 13, 17, 22])
def test_a_slanting_wall_of_any_thickness_stops_a_road(thickness):
    costs, (rows, columns) = ground(), np.indices((SIDE, SIDE))
    costs[200] = 1
    costs[(columns - rows >= 0) & (columns - rows < thickness)] = math.inf
    assert laid(costs, (200, 30), (200, 370), 3)[1] == math.inf


def test_a_narrow_gorge_leads_through_a_broad_barrier():
    costs = ground(1.0)
    costs[:, 150:250] = math.inf
    costs[line(100, 100, 300, 300)] = 1
    assert laid(costs, (100, 100), (300, 300), 4)[1] == pytest.approx(200 * 2**0.5, rel=0.03)


def test_a_sharp_corner_of_a_wall_does_not_leak():
    costs = ground()
    costs[line(0, 150, 300, 200)] = costs[line(0, 250, 300, 200)] = math.inf
    assert laid(costs, (50, 200), (380, 200), 4)[1] == math.inf


def test_roads_meet_at_a_sharp_angle_on_impassable_ground():
    costs = ground(math.inf)
    costs[line(20, 150, 300, 200)] = costs[line(20, 250, 300, 200)] = 1
    assert laid(costs, (20, 150), (300, 200), 3)[1] == pytest.approx(math.hypot(280, 50), rel=0.02)


@pytest.mark.parametrize("blur", [0, 1, 3, 12])
@pytest.mark.parametrize("cell_km", [1, 5])
def test_rough_ground_keeps_its_mean_cost(blur, cell_km):
    noise = gaussian_filter(np.random.default_rng(1).normal(size=(SIDE, SIDE)), blur)
    costs = np.exp(0.5 * noise / noise.std())
    cells, _ = laid(costs, (30, 30), (370, 370), cell_km)
    assert np.nanmean(cells) == pytest.approx(costs.mean(), rel=0.02)


def test_broad_areas_keep_their_size():
    costs, (rows, columns) = ground(), np.indices((SIDE, SIDE))
    for value, column in ((1, 70), (math.inf, 200), (math.nan, 330)):
        costs[np.hypot(rows - 200, columns - column) < 50] = value
    cells, _ = laid(costs, (30, 30), (370, 370), 3)
    areas = 9 * np.array([(cells < 5.5).sum(), np.isinf(cells).sum()])
    assert areas == pytest.approx(math.pi * 50**2, rel=0.03)
    assert 9 * np.isfinite(cells).sum() == pytest.approx(np.isfinite(costs).sum(), rel=0.02)


def test_a_cost_of_zero_is_free_and_is_warned_of(caplog):
    costs = ground()
    costs[:, 100:200] = 0
    assert laid(costs, (200, 50), (200, 250), 1)[1] == pytest.approx(1000, rel=0.01)
    assert "costs 0 in 40000 of its pixels" in caplog.text


def crooked_line(seed):
    """From the top of a small raster to its bottom, one pixel wide."""
    columns = np.random.default_rng(seed).integers(5, 75, 5)
    drawn = np.zeros((81, 80), bool)
    for leg in range(4):
        drawn[line(20 * leg, columns[leg], 20 * leg + 20, columns[leg + 1])] = True
    return drawn


@pytest.mark.parametrize("dear", [50.0, math.inf, math.nan])
def test_sealing_closes_the_corners_of_a_barrier_and_not_those_of_a_road(dear):
    for drawn in map(crooked_line, range(30)):
        wall = CostRaster(np.where(drawn, dear, 1), KILOMETRES, PLANE).sealed(under=50)
        sides = label(wall == 1, np.ones((3, 3)))[0]
        assert sides[40, 0] != sides[40, -1]
        assert (wall != 1).sum() < 2 * drawn.sum()
        road = CostRaster(np.where(drawn, 1, dear), KILOMETRES, PLANE)
        assert np.array_equal(road.sealed(under=50) == 1, drawn)
        assert road.thin_ways(4)[drawn].mean() > 0.95


@pytest.mark.parametrize("costs", [(math.inf, 60), (60, 60), (60, 30)])
def test_sealing_closes_two_barriers_where_they_cross(costs):
    for top, bottom, left, right in np.random.default_rng(0).integers(10, 40, (40, 4)):
        given = np.full((50, 50), 5.0)
        given[line(0, top, 49, bottom)], given[line(left, 0, right, 49)] = costs
        sides = label(CostRaster(given, KILOMETRES, PLANE).sealed(5) == 5, np.ones((3, 3)))[0]
        assert len(np.unique(sides[::49, ::49])) == 4


@pytest.mark.parametrize("spread", [0.3, 2])
def test_sealing_leaves_noise_alone(spread):
    noise = np.random.default_rng(0).lognormal(0, spread, (SIDE, SIDE))
    raster = CostRaster(noise, KILOMETRES, PLANE)
    assert (raster.sealed(under=1) != raster.costs).mean() < 0.005


@pytest.mark.parametrize("west", [-180, 0])
def test_a_raster_of_the_world_covers_the_date_line(west):
    world = CostRaster(np.full((180, 360), 2), Affine(1, 0, west, 0, -1, 90), "EPSG:4326")
    assert on_grid(world, [178, -178], [0, 0], 5)[1] == pytest.approx(8 * 111.32, rel=0.01)


@pytest.mark.parametrize(
    ("cost", "crs", "message"),
    [
        (-1, PLANE, "costs -1 at row 0"),
        (-math.inf, PLANE, "positive"),
        (math.nan, PLANE, "no costs"),
        (1, None, "coordinate system"),
        (1, "EPSG:4326", "not longitudes"),
    ],
)
def test_a_bad_raster_is_refused(cost, crs, message):
    with pytest.raises(MapError, match=message):
        CostRaster(ground(cost), KILOMETRES, crs)
