import heapq
import itertools
import math
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geography import (
    Combined,
    CombinedSurvey,
    Layer,
    MapError,
    Mode,
    Transfer,
    distances,
    distances_by_year,
    routes,
    stretches,
)
from tests.geography.maps import EARTH, layer, towns

# Along the equator.
DEGREE = 111.3195
WAGON = Mode([], 10)
RAILWAY = shapely.LineString([(0, 0), (3, 0)])
ENDS = towns((-0.1, 0), (3.1, 0))


def halts(*lon, lat=0.0, **columns):
    return pd.DataFrame({"lon": lon, "lat": lat, **columns}, [f"at {x}" for x in lon])


def freight(stations, rail=None, cost=50, **options):
    parts = {"wagon": WAGON, "rail": rail or Mode([layer(RAILWAY)], 2)}
    return Combined(parts, [Transfer(["wagon", "rail"], cost, stations)], **options)


def measured(places, mode, **options):
    return distances(places, {"freight": mode}, workers=1, **options).matrices["freight"]


@pytest.mark.parametrize("cost", [0, 50, 2000])
def test_the_railway_is_taken_between_stations_if_it_pays(cost):
    found = measured(ENDS, freight(halts(1, 3), cost=cost), snap_km=500)
    expected = min((12 + 2) * DEGREE + 2 * cost, 32 * DEGREE)
    assert found.to_numpy() == pytest.approx(np.array([[0, expected], [expected, 0]]), rel=1e-4)


def test_each_part_may_have_its_own_engine():
    engines = {"wagon": "network", "rail": "marching"}
    survey = CombinedSurvey(ENDS, freight(halts(1, 3)), engine=engines, cell_km=2, workers=1)
    assert survey.matrix[1, 0] == pytest.approx(14 * DEGREE + 100, rel=0.005)
    assert survey.engine == "marching + network"


def test_no_one_walks_to_a_line_or_between_lines_while_on_the_railway(caplog):
    stations = pd.concat([halts(0, lat=0.05), halts(1, 3)])
    found = distances(ENDS, {"freight": freight(stations)}, snap_km=100)
    assert found.matrices["freight"].loc["B", "A"] == pytest.approx(14 * DEGREE + 100, rel=1e-4)
    assert found.unserved == {"freight": {"rail": ["at 0 of the stations"]}}
    assert "rail at 1 of its 3 stations" in caplog.text
    assert measured(ENDS, freight(stations, station_km=6)).loc["B", "A"] < 6 * DEGREE + 100
    assert "moving 1 of its 3 stations: at 0 of the stations (5.5 km)" in caplog.text

    pieces = [shapely.LineString([(x, 0), (x + 1.49, 0)]) for x in (0, 1.51)]
    broken = freight(halts(0, 3), Mode([layer(*pieces)], 2))
    assert measured(ENDS, broken).loc["B", "A"] == pytest.approx(32 * DEGREE, rel=1e-4)


def test_a_part_on_open_ground_flies_between_its_stations():
    with pytest.raises(MapError, match="name it in open_ground"):
        freight(halts(0, 3), Mode([], 1))
    air = freight(halts(0, 3), Mode([], 1), open_ground=["wagon", "rail"])
    assert measured(ENDS, air).loc["B", "A"] == pytest.approx(5 * DEGREE + 100, rel=1e-4)


def test_trips_start_and_end_on_the_ends_and_pay_to_change_between():
    places = towns((0, 0), (3, 0), (3.1, 0))
    usual = measured(places, freight(None))["A"] - [0, 3 * DEGREE, 4 * DEGREE]
    assert usual.tolist() == pytest.approx([0, 100, 100], abs=0.05)
    either = measured(places, freight(None, ends=["wagon", "rail"]))["A"]
    assert either.tolist() == pytest.approx([0, 3 * DEGREE, 4 * DEGREE + 50], abs=0.05)


@pytest.mark.parametrize(
    "rail", [layer(shapely.LineString([(0, 1), (3, 1)])), layer(RAILWAY, opened=1900)]
)
def test_a_place_with_no_railway_is_no_way_from_the_wagon_to_the_water(rail):
    parts = {"wagon": WAGON, "rail": Mode([rail], 10), "water": Mode([layer(RAILWAY)], 10)}
    transfers = [Transfer(["wagon", "rail"], 1), Transfer(["rail", "water"], 1)]
    mode = Combined(parts, transfers, year=1890)
    assert measured(towns((0, 0), (3, 0)), mode).loc["B", "A"] == pytest.approx(30 * DEGREE, 1e-4)


def test_routes_give_each_stretch_and_each_change():
    yards = gpd.GeoDataFrame(
        {"fee": [7, None]}, ["West", "East"], geometry=shapely.points([(1, 0), (3, 0)]), crs=4326
    ).to_crs(3857)
    yards.geometry = yards.buffer(300)
    mode = freight(yards)
    mode = replace(mode, transfers=[replace(mode.transfers[0], cost_column="fee", name="yards")])
    survey = CombinedSurvey(ENDS, mode, name="freight")
    (route,) = routes(survey, [("A", "B")]).itertuples()
    assert (route.changes, route.change_cost) == (2, 57)
    assert route.distance == pytest.approx(survey.matrix[1, 0], rel=1e-12)
    km = [route.km_wagon, route.km_rail, route.km]
    assert km == pytest.approx(DEGREE * np.array([1.2, 2, 3.2]), rel=1e-4)
    steps = stretches(survey, [("B", "A")])
    assert steps["part"].tolist() == ["wagon", "rail", "wagon"]
    assert steps["station"].tolist()[1:] == ["East of yards", "West of yards"]
    assert steps["change_cost"].tolist() == [0, 50, 7]
    assert steps["distance"].tolist() == pytest.approx(DEGREE * np.array([1, 2, 11]), rel=1e-4)


def test_a_pair_with_no_way_has_no_stretch():
    mode = Combined(
        {"rail": Mode([layer(RAILWAY)], math.inf), "wagon": Mode([layer(RAILWAY)], 10)},
        [Transfer(["rail", "wagon"], 1)],
    )
    survey = CombinedSurvey(towns((0, 0), (3, 1)), mode)
    assert routes(survey, [("A", "B")])["distance"].tolist() == [math.inf]
    assert stretches(survey, [("A", "B")]).empty


def test_stations_open_and_close():
    stations = halts(0, 1, 3, built=[1900, 0, 1880], shut=[1950, None, None])
    transfer = Transfer(["wagon", "rail"], 0, stations, opened="built", closed="shut")
    mode = replace(freight(stations), transfers=[transfer])
    found = distances_by_year(ENDS, {"freight": mode}, [1879, 1880, 1900, 1950]).matrices("freight")
    degrees = [matrix.loc["B", "A"] / DEGREE for matrix in found.values()]
    assert degrees == pytest.approx([32, 14, 5, 14], rel=1e-4)
    assert measured(ENDS, mode).equals(found[1950])


def test_the_cache_tells_one_cost_of_changing_from_another(tmp_path, monkeypatch):
    first, second = (
        measured(ENDS, freight(halts(1, 3), cost=cost), cache=tmp_path) for cost in (50, 60)
    )
    assert (second - first).loc["B", "A"] == pytest.approx(20)
    monkeypatch.setattr("geography.combined.all_pairs", None)
    assert measured(ENDS, freight(halts(1, 3)), cache=tmp_path).equals(first)


def random_map(seed):
    """Three networks of one-way and two-way links among the same points, and their stations."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, 1, (9, 2))
    links, parts = [], {}
    for name, cost in {"road": 5, "rail": 1, "water": 0.5}.items():
        order = random.permutation(9)
        pairs = [*itertools.pairwise(order), *random.permutation(9)[:4].reshape(2, 2)]
        oneway = random.random(len(pairs)) < 0.3
        lines = gpd.GeoDataFrame(
            {"oneway": oneway}, geometry=shapely.linestrings(points[np.array(pairs)]), crs=4326
        )
        off_network = math.inf if name == "road" else 6
        parts[name] = Mode([Layer(lines, cost, junctions="nodes")], off_network)
        for (a, b), is_one_way in zip(pairs, oneway, strict=True):
            weight = cost * EARTH.inv(*points[a], *points[b])[2] / 1000
            links += [((name, a), (name, b), weight), ((name, b), (name, a), weight)][
                : 2 - is_one_way
            ]
    transfers = []
    for between in (["road", "rail"], ["road", "rail", "water"], ["rail", "water"]):
        chosen, fees = random.permutation(9)[:3], random.uniform(0, 40, 3)
        at = pd.DataFrame(points[chosen], columns=["lon", "lat"]).assign(fee=fees)
        transfers.append(Transfer(between, at=at, cost_column="fee"))
        for (a, b), k in itertools.product(itertools.permutations(between, 2), range(3)):
            links.append(((a, chosen[k]), (b, chosen[k]), fees[k]))
    return towns(*points[:6]), Combined(parts, transfers), links


def searched(links, start):
    spent, waiting = {}, [(0, start)]
    while waiting:
        cost, here = heapq.heappop(waiting)
        if here not in spent:
            spent[here] = cost
            for _, there, weight in (link for link in links if link[0] == here):
                heapq.heappush(waiting, (cost + weight, there))
    return spent


@pytest.mark.parametrize("seed", range(3))
def test_random_maps_agree_with_a_separate_search(seed):
    places, mode, links = random_map(seed)
    found = measured(places, mode)
    each = [searched(links, ("road", origin)) for origin in range(6)]
    expected = [[spent.get(("road", end), math.inf) for spent in each] for end in range(6)]
    assert found.to_numpy() == pytest.approx(np.array(expected), rel=1e-4)

    matrix = found.to_numpy()
    assert (matrix <= (matrix[:, :, None] + matrix).min(axis=1) + 1e-9).all()
    dearer = [replace(x, at=x.at.assign(fee=x.at["fee"] * 1.5)) for x in mode.transfers]
    assert (measured(places, replace(mode, transfers=dearer)) >= found - 1e-9).all(axis=None)
    some = measured(places, mode, origins=["C", "A", "B"], destinations=["E", "A"])
    pd.testing.assert_frame_equal(some, found.loc[["E", "A"], ["C", "A", "B"]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: freight(halts(1, 3), cost=-1), "zero or more"),
        (lambda: freight(halts(1, 3), cost=None), "zero or more"),
        (lambda: freight(halts(1, 3), ends=["road"]), "'road' is not one of the modes"),
        (lambda: freight(halts(1, math.nan)), "at nan .*not on Earth"),
        (lambda: freight(gpd.GeoSeries([RAILWAY], crs=4326)), "is a line"),
        (lambda: replace(freight(None), transfers=[]), "No trip can reach the mode 'rail'"),
        (lambda: Transfer(["rail", "rail"], 1), "different modes"),
        (lambda: Transfer(["a", "b"], at=halts(1, fee="x"), cost_column="fee"), "fee = 'x'"),
        (lambda: Transfer(["a", "b"], at=halts(1, fee=None), cost_column="fee"), "has no cost"),
        (lambda: measured(ENDS, freight(halts(90, 91))), "near the places"),
        (lambda: measured(ENDS, freight(halts(1, 91))), "only one station"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(MapError, match=message):
        make()
