import io
import math

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from rasterio.warp import transform

from geography import Ferry, MapError, Mode, Survey, cost_surface, market_access, pictures, routes
from tests.geography.maps import EARTH, layer, towns
from tests.geography.test_terrain import DEGREE, ISLANDS, WEST_EAST, lines

BEND = shapely.LineString([(-1, 0), (0, 1), (1, 0)])


@pytest.mark.parametrize("engine", ["marching", "lattice", "network"])
def test_a_route_follows_the_road_and_has_its_length(engine):
    survey = Survey(WEST_EAST, Mode([layer(BEND, cost=2)], 10.0), cell_km=1, engine=engine)
    route = routes(survey, [("B", "A")]).iloc[0]
    assert route.geometry.hausdorff_distance(BEND) < 0.03
    assert route.geometry.coords[0] == pytest.approx((1, 0), abs=1e-6)
    assert route.km == pytest.approx(EARTH.geometry_length(BEND) / 1000, rel=0.02)
    assert route["distance"] == pytest.approx(2 * route.km, rel=0.02)
    with pytest.raises(MapError, match="no place 'Z'"):
        routes(survey, [("A", "Z")])


def test_a_route_takes_the_ferry_or_has_no_shape():
    ferry = Ferry(lines((0.52, 0), (0, 0.3), (-0.52, 0)), cost=1)
    sailed, stuck = (
        routes(Survey(WEST_EAST, Mode([ISLANDS], 1.0, ferries), cell_km=1), [("A", "B")]).iloc[0]
        for ferries in ([ferry], [])
    )
    whole = shapely.LineString([(-1, 0), (-0.52, 0), (0, 0.3), (0.52, 0), (1, 0)])
    assert shapely.frechet_distance(sailed.geometry.simplify(0.02), whole) < 0.02
    assert (stuck.geometry, stuck["distance"]) == (None, math.inf)


def test_a_surface_read_back_from_its_geotiff_has_the_distance_at_any_point():
    ferry = Ferry(lines((-0.52, 0), (0.52, 0)), cost=0.5)
    survey = Survey(WEST_EAST, Mode([ISLANDS], 2.0, [ferry]), cell_km=1)
    with rasterio.open(io.BytesIO(cost_surface(survey, "A").geotiff())) as file:
        points = zip(*transform("EPSG:4326", file.crs, [-1, 1.4, 0], [0.9, 0, 0.5]), strict=True)
        found = [value[0] for value in file.sample(points)]
    expected = [2 * 0.9 * 110.57, DEGREE * (2 * 0.48 + 0.5 * 1.04 + 2 * 0.88), math.nan]
    assert found == pytest.approx(expected, rel=0.01, nan_ok=True)


def test_market_access_sums_the_other_places_discounted_by_cost():
    costs = pd.DataFrame([[1, 9, 9], [2, 1, math.inf], [4, 2, 1]], list("ABC"), list("ABC"))
    sizes = pd.Series({"C": 32, "B": 8, "A": 81})
    assert market_access(costs, sizes, 2).tolist() == pytest.approx([2 + 2, 1 + 8, 1])
    with pytest.raises(MapError, match="A has no size"):
        market_access(costs, sizes.drop("A"), 2)
    assert market_access(costs - np.eye(3), sizes, 2).equals(market_access(costs, sizes, 2))
    with pytest.raises(MapError, match="nothing to go from A to C"):
        market_access(costs.replace(4, 0), sizes, 2)


def test_pictures_show_the_road_the_places_and_every_pair():
    places = towns((-1, 0), (1, 0), (0, 0.5)).rename({"A": r"$\broken$"})
    survey = Survey(places, Mode([layer(BEND)], 10.0), cell_km=0.15)
    network = pictures.draw_network(survey)
    assert np.unique(network.axes[0].images[0].get_array()).tolist() == [1, 10]
    assert len(network.axes[0].lines[0].get_xdata()) == 3

    coarse = Survey(places, survey.mode, cell_km=2)
    isochrones = pictures.draw_isochrones(cost_surface(coarse, "B"), places)
    matrix = pd.DataFrame(coarse.one_way, places.index, places.index)
    scatter = pictures.draw_against_distance({"road": matrix}, places)
    assert scatter.axes[0].lines[0].get_xdata()[0] == pytest.approx(2 * DEGREE, rel=1e-4)
    for figure in (network, isochrones, scatter):
        figure.savefig(io.BytesIO(), format="png", dpi=30)
