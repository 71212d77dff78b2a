import math
from itertools import combinations

import networkx as nx
import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import floyd_warshall

from geography import MapError
from geography.engines.network import Network

# Positions are in kilometres from its centre, where the scale is 1 to within 1e-4.
PLANE = pyproj.CRS(proj="stere", lon_0=110, lat_0=30, datum="WGS84")


def line(*points):
    return shapely.LineString(1000 * np.array(points, float))


def network(layers, sites, off_network=math.inf, barriers=(), crs=PLANE, **options):
    return Network(
        [(np.array(shapes, object), cost) for cost, shapes in layers.items()],
        1000 * np.array(sites, float),
        crs,
        off_network=off_network,
        barriers=np.array(barriers, object),
        **{"join_km": 0, "snap_km": 0} | options,
    )


def between(*given, **options):
    return network(*given, **options).from_origin(0)[1]


def about(value):
    return pytest.approx(value, rel=2e-4, abs=1e-3)


def test_lengths_are_true_far_from_the_centre_of_the_projection():
    earth, ends = pyproj.Geod(ellps="WGS84"), (60, 50, 75, 62)
    degrees = np.array([ends[:2], *earth.npts(*ends, 300), ends[2:]])
    points = np.column_stack(pyproj.Proj(PLANE)(*degrees.T)) / 1000
    km = earth.inv(*ends)[2] / 1000
    assert between({2: [line(*points)]}, points[[0, -1]]) == pytest.approx(2 * km, rel=1e-6)
    assert between({}, points[[0, -1]], 3) == pytest.approx(3 * km, rel=1e-6)


def test_lines_meet_where_they_cross():
    layers = {1: [line((-30, 0), (30, 0))], 2: [line((0, -40), (0, 40))]}
    assert between(layers, [(-30, 0), (0, 40)]) == about(30 + 80)


@pytest.mark.parametrize("order", [1, -1])
def test_the_cheapest_of_overlapping_lines_counts(order):
    layers = [(3, [line((0, 0), (60, 80))]), (1, [line((12, 16), (30, 40))])]
    assert between(dict(layers[::order]), [(0, 0), (60, 80)]) == about(3 * 70 + 30)


def test_the_cheaper_side_of_a_ring_is_taken():
    ring = {1: [line((0, 0), (10, 0), (10, 10), (0, 10), (0, 0))]}
    assert network(ring, [(1, 0), (0, 2), (9, 0)]).from_origin(0) == about([0, 3, 8])


@pytest.mark.parametrize(("join_km", "distance"), [(1.1, 9 + 2 + 20), (0.9, math.inf)])
def test_a_loose_end_joins_a_line_within_reach(join_km, distance):
    layers = {1: [line((0, 10), (0, 1))], 2: [line((-10, 0), (10, 0))]}
    assert between(layers, [(0, 10), (10, 0)], join_km=join_km) == about(distance)


@pytest.mark.parametrize(("options", "gap"), [({"join_km": 3}, 2), ({"off_network": 4}, 8)])
def test_a_gap_in_a_ring_does_not_force_a_detour(options, gap):
    ring = line((1, 0), (30, 0), (30, 30), (-30, 30), (-30, 0), (-1, 0))
    assert between({1: [ring]}, [(-20, 0), (20, 0)], **options) == about(38 + gap)


def test_legs_refract_as_snells_law_says():
    found = between({1: [line((-90, 0), (90, 0))]}, [(-60, 10), (60, -20)], 2)
    assert found == about(120 + 30 * math.sqrt(2**2 - 1))


def test_a_site_passes_over_a_stub_and_a_dear_road_for_a_cheap_one():
    stubs = [line((-80 + k / 10, 21), (-80 + k / 10, 21.1)) for k in range(40)]
    layers = {1: [line((-90, 0), (90, 0)), *stubs], 9: [line((-90, 20), (90, 20))]}
    assert between(layers, [(-80, 20), (80, 0)], 10) == about(160 + 20 * math.sqrt(99))


def test_neighbours_walk_straight_to_each_other():
    assert between({1: [line((-90, 0), (90, 0))]}, [(0, 30), (3, 34)], 10) == about(50)


def test_pieces_are_linked_at_their_closest_approach():
    layers = {1: [line((-50, 50), (0, 2), (50, 50)), line((-61, 0), (60, 0))]}
    found = between(layers, [(-50, 50), (60, 0)], 10)
    assert found == about(math.hypot(50, 48) + 20 + 60)


def test_only_sites_near_a_line_are_snapped():
    found = network({2: [line((0, 0), (50, 0))]}, [(10, 3), (40, -1), (20, 6)], snap_km=5)
    assert found.from_origin(0) == about([0, 60, math.inf])
    assert found.from_origin(2).tolist() == [math.inf, math.inf, 0]
    assert found.snapped_km == about([3, 1, 0])
    assert found.route(0, 2).shape == (0, 2)


@pytest.mark.parametrize("off_network", [10, math.inf])
def test_sites_need_no_lines_and_may_coincide(off_network):
    found = network({1: []}, [(0, 0), (0, 0), (3, 4)], off_network)
    assert found.from_origin(0) == about([0, 0, 5 * off_network])
    assert found.route(0, 1).tolist() == [[0, 0]]


def test_a_snapped_site_is_no_bridge():
    layers = {1: [line((0, 0), (50, 0)), line((0, 3), (50, 3))]}
    assert between(layers, [(0, 0), (50, 3), (25, 1)], snap_km=2) == math.inf


@pytest.mark.parametrize("off_network", [10, math.inf])
@pytest.mark.parametrize("wall", [line((0, -99), (0, 99)), shapely.box(-500, -99e3, 500, 99e3)])
def test_only_a_line_crosses_a_barrier(wall, off_network):
    banks = [line((side, 0), (side, 40)) for side in (-1, 1)]
    options = {"barriers": [wall], "join_km": 3, "snap_km": 3}
    sites = [(-1, 0), (1, 0)]
    assert between({1: banks}, sites, off_network, **options) == math.inf
    bridged = {1: [*banks, line((-1, 40), (1, 40))]}
    assert between(bridged, sites, off_network, **options) == about(82)


def test_a_barrier_that_hides_the_best_entry_leaves_the_others():
    found = between({1: [line((-50, 0), (50, 0))]}, [(0, 10), (50, 0)], 10, [line((-4, 5), (4, 5))])
    assert 10 * math.hypot(8, 10) + 42 < found < 10 * math.hypot(13, 10) + 37


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_random_maps_agree_with_brute_force(seed):
    random = np.random.default_rng(seed)
    ends, costs = random.uniform(-40, 40, (7, 2, 2)), random.uniform(1, 4, 7)
    drawn = [shapely.LineString(pair) for pair in ends]
    stops = [(shapely.Point(pair[0]), [k]) for k, pair in enumerate(ends)]
    for pair in combinations(range(7), 2):
        if crossing := drawn[pair[0]].intersection(drawn[pair[1]]):
            stops.append((crossing, pair))
    steps = [
        [
            min((costs[k] * p.distance(q) for k in {*on} & {*too}), default=np.inf)
            for q, too in stops
        ]
        for p, on in stops
    ]
    layers = {cost: [line(*pair)] for cost, pair in zip(costs, ends, strict=True)}
    found = network(layers, ends[:, 0])
    expected = floyd_warshall(np.array(steps))[:7, :7]
    assert np.array([found.from_origin(k) for k in range(7)]) == about(expected)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_no_entry_and_exit_on_a_winding_road_beats_the_route(seed):
    random = np.random.default_rng(seed)
    road = shapely.LineString(np.column_stack([np.arange(-40, 41, 10), random.uniform(-9, 9, 9)]))
    sites = random.uniform(-45, 45, (2, 2))
    along = np.linspace(0, road.length, 900)
    first, second = (
        6 * shapely.distance(road.interpolate(along), s) for s in shapely.points(sites)
    )
    tried = (first[:, None] + np.abs(along[:, None] - along) + second).min()
    found = network({1: [line(*road.coords)]}, sites, 6)
    distance = found.from_origin(0)[1]
    assert distance <= 1.0002 * min(tried, 6 * math.dist(*sites))
    assert found.from_origin(1)[0] == pytest.approx(distance)
    assert nx.dijkstra_path_length(found.graph, *found.site_nodes) == pytest.approx(distance)

    # Nor is it too low: the route is a real one, and costs that much.
    route = found.route(0, 1) / 1000
    assert route[[0, -1]] == about(sites)
    on_road = shapely.dwithin(shapely.points((route[1:] + route[:-1]) / 2), road, 1e-4)
    assert np.hypot(*np.diff(route, axis=0).T) @ np.where(on_road, 1, 6) == about(distance)


def test_the_key_changes_with_every_input_and_with_nothing_else():
    same = {"layers": {1: [line((0, 0), (1, 0), (2, 0), (3, 0))]}, "sites": [(0, 0), (1, 1)]}
    changes = [
        {"layers": {2: same["layers"][1]}},
        {"layers": {1: [line((0, 0), (1, 0)), line((2, 0), (3, 0))]}},
        {"sites": [(0, 0), (1, 2)]},
        {"off_network": 5},
        {"join_km": 1},
        {"snap_km": 1},
        {"barriers": [shapely.box(0, 0, 1, 1)]},
        {"barriers": [shapely.box(0, 0, 1, 1).boundary]},
        {"crs": pyproj.CRS("EPSG:3395")},
    ]
    keys = [str([a.tolist() for a in network(**same | each).key]) for each in [{}, {}, *changes]]
    assert keys[0] == keys[1]
    assert len(set(keys)) == len(changes) + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"layers": {1: [shapely.box(0, 0, 9, 9)]}}, "has polygons"),
        ({"layers": {0: [line((0, 0), (1, 1))]}}, "costs 0"),
        ({"sites": [(0, 0), (np.nan, 1)]}, "no position"),
        ({"off_network": np.nan}, "off_network is nan"),
        ({"join_km": -1}, "join_km -1"),
        ({"crs": pyproj.CRS("EPSG:4326")}, "not in metres"),
    ],
)
def test_bad_networks_are_refused(change, message):
    with pytest.raises(MapError, match=message):
        network(**{"layers": {}, "sites": [(0, 0), (1, 1)]} | change)
