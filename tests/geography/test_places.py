"""The point that stands for a place's shape."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from geography import MapError, Mode, Survey, distances, place_points

CRESCENT = shapely.Point(0, 0).buffer(1).difference(shapely.Point(0.3, 0).buffer(0.9))


def point_of(shape, crs="EPSG:4326"):
    return place_points(gpd.GeoSeries([shape], crs=crs)).iloc[0].to_numpy()


def km_apart(first, second):
    return pyproj.Geod(ellps="WGS84").inv(*first, *second)[2] / 1000


@pytest.mark.parametrize("centre", [(10, 50), (180, -17), (-179.5, 65), (0, 90), (33, -89)])
def test_a_polygon_stands_for_its_centroid_anywhere_on_earth(centre):
    local = pyproj.CRS(proj="laea", lon_0=centre[0], lat_0=centre[1], datum="WGS84")
    # Its centroid is the centre, and most of its corners are along one side.
    ragged = [(x, -1e5) for x in np.linspace(-2e5, 2e5, 200)]
    triangle = shapely.Polygon([*ragged, (0, 2e5)])
    assert km_apart(point_of(triangle, local), centre) < 0.1


def test_a_unit_that_is_cut_at_the_date_line_is_one_unit():
    halves = shapely.MultiPolygon([shapely.box(179, -1, 180, 1), shapely.box(-180, -1, -179, 1)])
    assert km_apart(point_of(halves), (180, 0)) < 0.01
    torn = shapely.Polygon([(179, -1), (-178, -1), (-178, 1), (179, 1)])
    assert km_apart(point_of(torn), (-179.5, 0)) < 0.01


def test_a_crescent_stands_for_the_middle_of_its_thickest_stretch():
    assert not CRESCENT.contains(CRESCENT.centroid)
    assert point_of(CRESCENT) == pytest.approx([-0.8, 0], abs=0.03)


def test_islands_stand_for_the_largest():
    islands = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(5, 0, 6.2, 1.2)])
    assert point_of(islands) == pytest.approx([5.6, 0.6], abs=0.01)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=3, max_size=9))
def test_the_point_is_in_the_shape_however_it_is_drawn(corners):
    shape = shapely.Polygon(np.array(corners) / 10 + [20, 40])
    assert shapely.make_valid(shape).distance(shapely.Point(point_of(shape))) < 1e-6


def test_distances_are_between_the_points_of_a_map_of_places():
    squares = [shapely.box(x, 49.9, x + 0.2, 50.1) for x in (9.9, 10.9)]
    places = gpd.GeoDataFrame(index=["A", "B"], geometry=squares, crs=4326).to_crs(3857)
    ground, km = Mode([], 1.0), km_apart((10, 50), (11, 50))
    assert distances(places, {"foot": ground}).matrices["foot"].loc["A", "B"] == pytest.approx(
        km, rel=1e-4
    )
    assert Survey(places, ground).matrix[0, 1] == pytest.approx(km, rel=1e-4)


def test_points_and_columns_are_kept_as_they_are():
    shapes = [shapely.Point(0.1, 0.7, np.nan), shapely.MultiPoint([(0, 0), (1, 1), (5, 5)])]
    places = gpd.GeoDataFrame({"people": [1, 2]}, ["A", "B"], geometry=shapes, crs="EPSG:4326")
    wanted = pd.DataFrame({"people": [1, 2], "lon": [0.1, 1], "lat": [0.7, 1]}, ["A", "B"])
    pd.testing.assert_frame_equal(place_points(places), wanted)
    assert list(place_points(places.assign(lon=3, lat=4))["lon"]) == [3, 3]


@pytest.mark.parametrize(
    ("shape", "crs", "message"),
    [
        (None, "EPSG:4326", "A has no shape"),
        (shapely.Polygon(), "EPSG:4326", "A has no shape"),
        (shapely.LineString([(0, 0), (1, 1)]), "EPSG:4326", "A is a line"),
        (CRESCENT, None, "no coordinate system"),
        (shapely.Point(5e5, 4e6), "EPSG:4326", "not longitudes"),
    ],
)
def test_what_is_no_place_is_refused(shape, crs, message):
    with pytest.raises(MapError, match=message):
        place_points(gpd.GeoSeries([shape], ["A"], crs=crs))
