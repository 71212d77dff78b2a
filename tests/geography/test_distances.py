import logging
import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import geography.survey
from geography import CostRaster, Layer, MapError, Mode, distances
from geography.survey import DRAWINGS
from tests.geography.maps import EARTH, between, layer, road, towns, travel

ALL_ENGINES = pytest.mark.parametrize("engine", ["marching", "lattice", "network"])


@pytest.mark.parametrize("bearing", [0, 7, 15, 22.5, 30, 45, 60, 90, 135, 200])
@pytest.mark.parametrize("off_network", [1.45, 10.0, math.inf])
@ALL_ENGINES
def test_a_road_has_its_length_at_any_angle_and_latitude(bearing, off_network, engine):
    start = (110.0, 80 - 0.7 * bearing)
    end = travel(start, bearing, 500)
    found = between(
        towns(start, end), [layer(road(start, end))], off_network, cell_km=2, engine=engine
    )
    assert found.loc["A", "B"] == pytest.approx(500, rel=0.02)


@ALL_ENGINES
def test_turning_a_road_does_not_change_its_distance(engine):
    def along(bearing):
        ends = (110.0, 30.0), travel((110.0, 30.0), bearing, 200)
        return between(towns(*ends), [layer(road(*ends))], 10.0, cell_km=2, engine=engine)

    lengths = [along(bearing).loc["A", "B"] for bearing in (0, 22.5, 45)]
    assert max(lengths) < 1.02 * min(lengths)


@ALL_ENGINES
@settings(max_examples=15)
@given(st.floats(-180, 180), st.floats(-89, 89), st.floats(0, 360), st.floats(100, 9000))
def test_open_ground_gives_the_geodesic_anywhere_on_earth(engine, lon, lat, bearing, km):
    places = towns((lon, lat), travel((lon, lat), bearing, km))
    found = between(places, [], 3.0, cell_km=km / 150, engine=engine)
    assert found.loc["A", "B"] == pytest.approx(3 * km, rel=0.012)


@ALL_ENGINES
def test_a_river_drawn_as_a_narrow_polygon_does_not_vanish(engine):
    start, end = (0.0, 0.0), travel((0.0, 0.0), 45, 500)
    found = between(
        towns(start, end), [layer(road(start, end).buffer(0.002))], cell_km=2, engine=engine
    )
    assert found.loc["A", "B"] == pytest.approx(500, rel=0.02)


@ALL_ENGINES
def test_a_road_may_cross_the_date_line(engine):
    halves = [shapely.LineString([(178, 0), (180, 0)]), shapely.LineString([(-180, 0), (-178, 0)])]
    found = between(towns((178, 0), (-178, 0)), [layer(*halves)], cell_km=2, engine=engine)
    assert found.loc["A", "B"] == pytest.approx(4 * 111.32, rel=0.01)


@ALL_ENGINES
def test_a_route_refracts_onto_a_road_as_snells_law_says(engine):
    start = (0.0, 0.0)
    end = travel(start, 90, 400)
    highway = layer(road(travel(start, 270, 50), end))
    found = between(towns(travel(start, 0, 100), end), [highway], 2.0, cell_km=0.5, engine=engine)
    assert found.loc["A", "B"] == pytest.approx(400 + 100 * math.sqrt(2**2 - 1), rel=0.01)


@ALL_ENGINES
def test_a_route_takes_a_cheap_detour_beyond_the_places(engine):
    start, corner, end = (10.0, 0.0), (10.5, 2.0), (11.0, 0.0)
    detour = shapely.LineString([start, corner, end])
    found = between(towns(start, end), [layer(detour)], cell_km=0.5, engine=engine)
    assert found.loc["A", "B"] == pytest.approx(EARTH.geometry_length(detour) / 1000, rel=0.04)


@ALL_ENGINES
def test_the_cheapest_of_overlapping_layers_counts_in_any_order(engine):
    start, end = (10.0, 50.0), travel((10.0, 50.0), 70, 300)
    layers = [layer(road(start, end), cost=cost) for cost in (2.5, 6)]
    for ordered in (layers, layers[::-1]):
        found = between(towns(start, end), ordered, cell_km=2, engine=engine)
        assert found.loc["A", "B"] == pytest.approx(750, rel=0.015)


def test_a_layer_in_metres_gives_the_distances_of_one_in_degrees():
    start, end = (10.0, 50.0), (14.0, 52.0)
    degrees = layer(road(start, end))
    metres = Layer(degrees.shapes.to_crs("EPSG:3857"), 1.0)
    first, second = (between(towns(start, end), [each], cell_km=2) for each in (degrees, metres))
    assert second.loc["A", "B"] == pytest.approx(first.loc["A", "B"], rel=0.002)


@ALL_ENGINES
def test_a_layer_that_covers_no_cell_is_named_among_others(engine):
    ends = (10.0, 50.0), (11.0, 51.0)
    near = layer(road(*ends))
    # Degrees that claim to be metres lie off Africa.
    astray = Layer(near.shapes.set_crs("EPSG:3857", allow_override=True), 1.0, name="canals")
    with pytest.raises(MapError, match="The layer canals covers no cell"):
        between(towns(*ends), [near, astray], cell_km=2, engine=engine)


@ALL_ENGINES
def test_ships_sail_around_the_land(engine):
    sea = layer(shapely.box(0.0, -1, 1.0, 1), outside=True)
    found = between(towns((-1, 0), (2, 0)), [sea], math.inf, cell_km=1, engine=engine)
    around = EARTH.line_length([-1, 0, 1, 2], [0, 1, 1, 0]) / 1000
    assert found.loc["A", "B"] == pytest.approx(around, rel=0.015)


@ALL_ENGINES
def test_islands_are_infinitely_far_apart_and_are_named(caplog, engine):
    islands = layer(shapely.box(0, 0, 1, 1), shapely.box(2, 0, 3, 1))
    places = towns((0.2, 0.5), (0.8, 0.5), (2.5, 0.5), (1.5, 0.5))
    with caplog.at_level(logging.WARNING):
        found = distances(places, {"road": Mode([islands], math.inf)}, cell_km=2, engine=engine)
    assert found.components("road") == [["A", "B"], ["C"], ["D"]]
    assert found.matrices["road"].loc["A"].tolist() == pytest.approx(
        [0, 0.6 * 111.32, math.inf, math.inf], rel=0.01
    )
    assert "Cut off from A: C; D" in caplog.text


@ALL_ENGINES
def test_places_within_one_cell_keep_their_distance(engine):
    places = towns((0, 0), travel((0, 0), 30, 3), (1, 1))
    assert between(places, [], 2.0, cell_km=10, engine=engine).loc["A", "B"] == pytest.approx(
        6, rel=0.01
    )


@ALL_ENGINES
def test_many_processes_give_the_distances_of_one(monkeypatch, engine):
    monkeypatch.setattr("geography.engines.PARALLEL_WORK", 1)
    places = towns((0, 0), (1, 1), (2, 0))
    modes = {"road": Mode([layer(road((0, 0), (2, 0)))], 10)}
    one, two = (
        distances(places, modes, cell_km=4, engine=engine, workers=count).table()
        for count in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
    assert len(one) == 6


class TestCache:
    places = towns((0, 0), (1, 1))

    @pytest.fixture
    def marches(self, monkeypatch):
        calls, all_pairs = [], geography.survey.all_pairs
        monkeypatch.setattr(
            geography.survey, "all_pairs", lambda *given: calls.append(1) or all_pairs(*given)
        )
        return calls

    def distance(self, cache, cost=1.0, places=places):
        roads = [layer(road((0, 0), (1, 1)), cost=cost)]
        return between(places, roads, cell_km=4, cache=cache).iloc[0, 1]

    def test_only_a_change_of_content_marches_again(self, tmp_path, marches):
        first = self.distance(tmp_path)
        assert self.distance(tmp_path) == first
        assert len(marches) == 1
        assert self.distance(tmp_path, cost=2) == pytest.approx(2 * first, rel=0.01)
        assert self.distance(tmp_path, places=towns((0, 0), (0.99, 0.99))) < first
        assert len(marches) == 3

    def test_a_map_is_drawn_only_if_something_in_it_is_new(self, tmp_path, monkeypatch):
        line, lake = road((0, 0), (1, 1)), shapely.box(0.7, 0.7, 1.05, 1.05)
        plain, ground = Mode([layer(line)], 10.0), Affine(1, 0, -1, 0, -1, 2)
        rasters = [(2.0, ground), (3.0, ground), (3.0, Affine(1, 0, 0.5, 0, -1, 2))]
        modes = [
            plain,
            Mode([layer(line)], 9.0),
            Mode([layer(line, cost=2.0)], 10.0),
            Mode([layer(road((0, 0), (0.8, 1)))], 10.0),
            Mode([Layer(gpd.GeoSeries([line], crs=4807), 1.0, "roads")], 10.0),
            Mode([layer(lake, cost=3.0)], 10.0),
            Mode([layer(lake, cost=3.0, outside=True)], 10.0),
            Mode([layer(shapely.box(0.95, 0.95, 1.5, 1.5), cost=math.inf)], 10.0),
            plain.closing(layer(road((0, 1), (1, 0))).shapes),
            plain.closing(layer(road((0, 1), (1, 0))).shapes, within_km=30),
            *(Mode([CostRaster(np.full((3, 3), x), at, "EPSG:4326")], 10.0) for x, at in rasters),
        ]
        cases = [{"modes": {"road": mode}} for mode in modes]
        cases += [{"cell_km": 5}, {"engine": "lattice"}, {"join_km": 1}]
        cases += [{"origins": ["B"]}, {"places": towns((0, 0), (1, 0.9))}]
        cases += [{"modes": {"road": modes[7]}, "snap_km": 1}]
        usual = {"places": self.places, "modes": {"road": plain}, "cell_km": 4, "workers": 1}

        def measured(cache):
            found = (distances(**usual | case, cache=cache) for case in cases)
            return [(x.matrices["road"].iloc[0, -1], x.snapped_km, x.engines) for x in found]

        fresh = measured(None)
        assert measured(tmp_path) == fresh
        monkeypatch.setattr(geography.survey, "cost_raster", None)
        monkeypatch.setattr(geography.Survey, "_network", None)
        assert measured(tmp_path) == fresh

    def test_a_map_that_is_too_fine_for_its_grid_warns_each_time(self, tmp_path, caplog):
        lane = [layer(road((-0.01, -1), (-0.01, 2)), road((0.01, -1), (0.01, 2)), cost=math.inf)]
        for count in (1, 2):
            between(self.places, lane, cell_km=4, cache=tmp_path, engine="raster")
            assert caplog.text.count("A place lies between barriers") == count

    def test_a_damaged_entry_is_rebuilt_wherever_the_damage(self, tmp_path):
        first = self.distance(tmp_path)
        (entry,) = tmp_path.glob("*.npz")
        whole = entry.read_bytes()
        for at in range(0, len(whole), 13):
            for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
                entry.write_bytes(damaged)
                assert self.distance(tmp_path) == first

    def test_a_killed_run_resumes_without_repeating_finished_places(self, tmp_path, monkeypatch):
        places, origins, march = (
            towns((0, 0), (1, 1), (1, 0), (0, 1)),
            [],
            geography.engines.marching.march,
        )
        options = {"cell_km": 4, "engine": "marching"}
        whole = between(places, [], **options)

        def dying_once(costs, origin, destinations):
            origins.append(tuple(origin))
            if len(origins) == 3:
                raise KeyboardInterrupt
            return march(costs, origin, destinations)

        monkeypatch.setattr(geography.engines.marching, "march", dying_once)
        with pytest.raises(KeyboardInterrupt):
            between(places, [], cache=tmp_path, **options)
        assert between(places, [], cache=tmp_path, **options).equals(whole)
        assert (len(origins), len(set(origins))) == (5, 4)
        assert {path.suffix or path.name for path in tmp_path.iterdir()} == {".npz", DRAWINGS}

    def test_a_cache_that_cannot_be_written_only_warns(self, tmp_path, caplog):
        (tmp_path / "file").touch()
        assert self.distance(tmp_path / "file") == self.distance(None)
        assert "not cached" in caplog.text


@pytest.mark.parametrize(
    ("places", "options", "message"),
    [
        (towns((30, 110), (31, 111)), {}, "A has lon = 30 and lat = 110"),
        (towns((0, 0), (np.nan, 1)), {}, "B has lon = nan"),
        (towns((60, 50), (61, 51)), {}, "The layer roads covers no cell"),
        (towns((0, 0), (1, 1)), {"cell_km": 0.001, "engine": "raster"}, "Raise cell_km to 0.019"),
        (towns((0, 0), (1, 1), (170, 0)), {}, "C is 17,.* km from the centre"),
        (towns((0, 0), (1, 1)).set_axis(["A", "A"]), {}, "A is listed twice"),
    ],
)
def test_bad_places_and_grids_are_refused(places, options, message):
    with pytest.raises(MapError, match=message):
        between(places, [layer(road((0, 0), (1, 1)))], **{"cell_km": 2} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: layer(), "has no shapes"),
        (lambda: layer(shapely.Point(0, 0)), "only points"),
        (lambda: layer(road((0, 0), (1, 1)), cost=0), "positive cost"),
        (lambda: layer(road((0, 0), (1, 1)), outside=True), "no outside"),
        (lambda: layer(shapely.LineString([(0, 0), (5e5, 3e6)])), "says that it is in degrees"),
        (lambda: Layer(gpd.GeoSeries([road((0, 0), (1, 1))]), 1), "no coordinate system"),
        (
            lambda: between(
                towns((0, 0), (1, 1)), [layer(road((0, 0), (1, 1)), cost=120)], cell_km=4
            ),
            "more than the ground",
        ),
    ],
)
def test_bad_layers_are_refused(make, message):
    with pytest.raises(MapError, match=message):
        make()


@ALL_ENGINES
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3460", "EPSG:3832"])
def test_a_line_across_the_date_line_is_whole_and_goes_nowhere_else(engine, crs):
    ends = (179.0, -17.0), (-179.0, -17.0)
    line = Layer(gpd.GeoSeries([shapely.LineString(ends)], crs="EPSG:4326").to_crs(crs), 1.0)
    km = EARTH.line_length([179, -179], [-17, -17]) / 1000
    along = between(towns(*ends), [line], math.inf, cell_km=1, engine=engine)
    assert along.loc["A", "B"] == pytest.approx(km, rel=0.02)
    beyond = between(towns(ends[0], (178.0, -17.0)), [line], cell_km=1, engine=engine)
    assert beyond.loc["A", "B"] == pytest.approx(10 * km / 2, rel=0.02)


@pytest.mark.parametrize(
    ("shape", "crs", "ends"),
    [
        (shapely.box(179.5, -1, -179.5, 1), "EPSG:4326", [(179.6, 0), (-179.6, 0)]),
        (shapely.Point(0, 0).buffer(4e5), "EPSG:3413", [(10, 89), (-160, 89)]),
        (shapely.box(-180, -90, 180, 90), "EPSG:4326", [(10, 0), (11, 1)]),
        # A bow tie, with both places in one of its loops.
        (shapely.Polygon([(-9, -9), (9, 9), (9, -9), (-9, 9)]), "EPSG:4326", [(1, 0), (2, 0.5)]),
    ],
)
def test_an_awkward_polygon_covers_its_own_side(shape, crs, ends):
    area = Layer(gpd.GeoSeries([shape], crs=crs), 2.0)
    found = between(towns(*ends), [area], cell_km=2, margin_km=50)
    assert found.loc["A", "B"] == pytest.approx(
        2 * EARTH.inv(*ends[0], *ends[1])[2] / 1000, rel=0.01
    )
