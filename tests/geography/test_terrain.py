"""Obstacles, bridges, ferries, snapping and changes to the network, by every engine."""

import math

import geopandas as gpd
import numpy as np
import pytest
import shapely
from rasterio.transform import from_origin

from geography import CostRaster, Ferry, Layer, MapError, Mode, Survey, distances
from tests.geography.maps import EARTH, between, layer, road, towns

ALL_ENGINES = pytest.mark.parametrize("engine", ["marching", "lattice", "network"])
DEGREE = 111.3195
WEST_EAST = towns((-1, 0), (1, 0))
ISLANDS = layer(
    shapely.box(-1.5, -1, -0.5, 1), shapely.box(0.5, -1, 1.5, 1), cost=math.inf, outside=True
)


def lines(*points):
    return gpd.GeoSeries([shapely.LineString(points)], crs="EPSG:4326")


def across(mode, places=WEST_EAST, **options):
    return (
        distances(places, {"road": mode}, **{"cell_km": 0.5} | options).matrices["road"].iloc[0, 1]
    )


@ALL_ENGINES
@pytest.mark.parametrize("foot", [(0, -1), (0.6, -1)])
def test_a_route_goes_round_a_wall(engine, foot):
    wall = layer(shapely.LineString([foot, (0, 0.5)]), cost=math.inf)
    around = EARTH.line_length([-1, 0, 1], [0, 0.5, 0]) / 1000
    assert across(Mode([wall], 1.0), engine=engine) == pytest.approx(around, rel=0.02)


@ALL_ENGINES
def test_a_route_refracts_at_a_boundary_as_fermat_says(engine):
    marsh = layer(shapely.box(0, -3, 3, 3), cost=3.0)
    crossings = np.linspace(-1, 1, 2001)
    least = min(
        EARTH.line_length([-1, 0], [-1, y]) + 3 * EARTH.line_length([0, 1], [y, 1])
        for y in crossings
    )
    found = across(Mode([marsh], 1.0), towns((-1, -1), (1, 1)), cell_km=1, engine=engine)
    assert found == pytest.approx(least / 1000, rel=0.01)


@ALL_ENGINES
def test_only_a_bridge_or_a_ferry_joins_two_islands(engine):
    bridge = layer(road((-0.6, 0), (0.6, 0)), cost=2.0)
    ferry = Ferry(lines((0.52, 0), (0, 0.3), (-0.52, 0)), cost=1.5, boarding=40)
    sailed = EARTH.geometry_length(ferry.shapes[0]) / 1000
    assert across(Mode([ISLANDS], 3.0), engine=engine) == math.inf
    assert across(Mode([ISLANDS, bridge], 3.0), engine=engine) == pytest.approx(
        DEGREE * (0.8 * 3 + 1.2 * 2), rel=0.01
    )
    assert across(Mode([ISLANDS], 3.0, [ferry]), engine=engine) == pytest.approx(
        DEGREE * 0.96 * 3 + 40 + 1.5 * sailed, rel=0.01
    )


def test_a_ferry_cannot_be_boarded_midway_and_two_can_be_taken_in_turn():
    passing = Ferry(lines((-3, 0), (3, 0)), cost=0.1)
    assert across(Mode([], 1.0, [passing]), cell_km=2) == pytest.approx(2 * DEGREE, rel=0.01)
    hops = [Ferry(lines(*ends), 0.1, 5) for ends in ([(-1, 0), (-0.1, 0)], [(1, 0), (0.1, 0)])]
    expected = DEGREE * (1.8 * 0.1 + 0.2) + 10
    assert across(Mode([], 1.0, hops), cell_km=1) == pytest.approx(expected, rel=0.01)


@ALL_ENGINES
def test_a_city_just_offshore_is_snapped_and_reported(engine, caplog):
    places, land = towns((-1, 0), (-0.48, 0), (0, 0)), [ISLANDS]
    found = distances(places, {"road": Mode(land, 1.0)}, cell_km=1, snap_km=5, engine=engine)
    assert found.snapped_km["road"] == pytest.approx({"B": 0.02 * DEGREE}, abs=1.2)
    # On cells the move is free.
    km = (0.52 if engine == "network" else 0.5) * DEGREE
    assert found.matrices["road"].loc["A"].tolist() == pytest.approx([0, km, math.inf], rel=0.02)
    priced = Mode(land, 1.0, snap_cost=10)
    found = across(priced, places, cell_km=1, snap_km=5, engine=engine)
    assert found == pytest.approx(0.7 * DEGREE, abs=12)
    assert "moved off impassable ground: B" in caplog.text
    assert "Cut off from A: C" in caplog.text


@ALL_ENGINES
def test_a_line_can_be_added_and_removed(engine):
    detour = layer(shapely.LineString([(-1, 0), (0, 1), (1, 0)]))
    before, shortcut = Mode([detour], 10.0), layer(road((-1, 0), (1, 0)))
    built = before.adding(shortcut)
    assert across(built, engine=engine) == pytest.approx(2 * DEGREE, rel=0.01)
    restored = built.removing(shortcut.shapes)
    assert across(restored, engine=engine) == pytest.approx(across(before, engine=engine), rel=0.01)


@ALL_ENGINES
def test_removing_a_line_leaves_those_that_cross_it(engine):
    crossing = layer(road((0, -1), (0, 1)))
    mode = Mode([layer(road((-1, 0), (1, 0))), crossing], math.inf)
    assert across(mode.removing(crossing.shapes), engine=engine) == pytest.approx(
        2 * DEGREE, rel=0.01
    )
    with pytest.raises(MapError, match="close it there instead"):
        across(mode.removing(lines((0.5, -1), (0.5, 1))), engine=engine)


@ALL_ENGINES
def test_a_closure_breaks_a_line_however_small_it_is(engine):
    places, line = towns((-0.7, -0.7), (0.7, 0.7)), [layer(road((-0.7, -0.7), (0.7, 0.7)))]
    spot = gpd.GeoSeries.from_xy([0], [0], crs="EPSG:4326")
    assert across(Mode(line, math.inf).closing(spot), places, engine=engine) == math.inf
    km = EARTH.inv(-0.7, -0.7, 0.7, 0.7)[2] / 1000
    wide = Mode(line, 10.0).closing(spot, within_km=10)
    assert across(wide, places, engine=engine) == pytest.approx(km + 9 * 20, rel=0.03)
    with pytest.raises(MapError, match="touches no line"):
        across(Mode(line, 10.0).closing(spot.translate(0.5)), places, engine=engine)


@ALL_ENGINES
def test_areas_lie_on_the_ground_in_order_and_impassable_ones_on_top(engine):
    land, swamp = layer(shapely.box(-2, -1, 2, 1)), layer(shapely.box(0, -2, 0.5, 2), cost=5)
    lake = layer(shapely.box(0, -2, 0.5, 2), cost=math.inf)
    assert across(Mode([land, swamp], math.inf), engine=engine) == pytest.approx(
        4 * DEGREE, rel=0.01
    )
    assert across(Mode([lake, land], math.inf), engine=engine) == math.inf


@ALL_ENGINES
@pytest.mark.parametrize(("gap", "expected"), [(0.007, math.inf), (0.0, 2 * DEGREE)])
def test_a_strait_narrower_than_a_cell_parts_the_land_but_a_border_does_not(engine, gap, expected):
    shores = shapely.box(-2, -1, 0.001, 1), shapely.box(0.001 + gap, -1, 2, 1)
    sea = layer(*shores, cost=math.inf, outside=True)
    assert across(Mode([sea], 1.0), cell_km=2, engine=engine) == pytest.approx(expected, rel=0.01)


def test_each_class_has_its_own_cost_and_none_may_be_left_out():
    halves = [road((-1, 0), (0, 0)), road((0, 0), (1, 0))]
    table = gpd.GeoDataFrame({"kind": [1.0, 2.0]}, geometry=halves, crs="EPSG:4326")
    layers = Layer.by_class(table, "kind", {"1": 2.5, 2: 6, 3: 9})
    assert across(Mode(layers, 10.0)) == pytest.approx(8.5 * DEGREE, rel=0.01)
    with pytest.raises(MapError, match="kind = '2' has no cost"):
        Layer.by_class(table, "kind", {1: 2.5})


@ALL_ENGINES
def test_a_cost_raster_is_the_ground_under_the_roads(engine):
    costs = np.where(np.arange(40) < 20, 4.0, np.nan) * np.ones((40, 1))
    ground = CostRaster(costs, from_origin(-2, 2, 0.1, 0.1), "EPSG:4326")
    mode = Mode([ground, layer(road((-0.5, 0), (0, 0)))], 2.0)
    assert across(mode, cell_km=1, engine=engine) == pytest.approx(DEGREE * (2 + 0.5 + 2), rel=0.02)


def test_the_lattice_agrees_with_marching_on_a_random_country():
    random = np.random.default_rng(0)
    wanders = random.uniform(0, 4, (14, 1, 2)) + np.cumsum(random.normal(0, 0.25, (14, 25, 2)), 1)
    layers = [
        layer(*shapely.linestrings(wanders[:6]), cost=2.5),
        layer(*shapely.linestrings(wanders[6:]), cost=4.0),
        layer(shapely.Point(2, 2).buffer(0.4), cost=math.inf),
    ]
    places = towns(*random.uniform(0, 4, (8, 2)))
    options = {"cell_km": 1, "margin_km": 50, "snap_km": 60}
    marched, fast = (between(places, layers, engine=e, **options) for e in ("marching", "lattice"))
    errors = np.abs(fast / marched - 1).to_numpy()[~np.eye(8, dtype=bool)]
    assert np.median(errors) < 0.01
    assert errors.max() < 0.03


def test_a_passage_too_crooked_for_the_lattice_is_marched(caplog):
    survey = Survey(WEST_EAST, Mode([], 1.0), cell_km=2, engine="lattice")
    costs, (middle, _) = survey.costs, np.array(survey.costs.shape) // 2
    costs[:, 40:70] = math.inf
    for column in range(40, 70):  # A corridor one cell wide, in tight switchbacks.
        rows = slice(middle - 3, middle + 4) if column % 2 else middle + 3 - 6 * (column % 4 == 0)
        costs[rows, column] = 1
    assert 2 * DEGREE < survey.one_way[1, 0] < math.inf
    assert "too crooked" in caplog.text


def test_a_large_plain_grid_gets_the_lattice_and_a_small_or_rough_one_marching():
    def engine(cell_km, *layers):
        return Survey(
            towns((0, 0), (1, 1)), Mode(layers, 1.0), cell_km=cell_km, engine="raster"
        ).engine

    noise = np.random.default_rng(0).uniform(1, 5, (600, 600))
    rough = CostRaster(noise, from_origin(0, 1, 1 / 600, 1 / 600), "EPSG:4326")
    assert [engine(1), engine(0.1), engine(0.1, rough)] == ["marching", "lattice", "marching"]
