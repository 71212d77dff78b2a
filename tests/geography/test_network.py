"""The network engine against closed forms and brute force, on maps drawn in kilometres."""

import math
from itertools import combinations

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine
from scipy.sparse.csgraph import floyd_warshall

from geography import (
    CostRaster,
    Elevation,
    Ferry,
    Layer,
    MapError,
    Mode,
    Survey,
    cost_surface,
    routes,
)
from geography.maps.grid import geodesic_km
from tests.geography.maps import EARTH, layer, road, towns
from tests.geography.plane import PLANE, drawn, line, pixels, places, raster, shapes


def survey(layers, sites, off_network=math.inf, **options):
    given = (
        [drawn(lines, cost) for cost, lines in layers.items()] if type(layers) is dict else layers
    )
    of_mode = {
        k: options.pop(k) for k in ("elevation", "year", "snap_cost", "ferries") if k in options
    }
    return Survey(places(sites), Mode(given, off_network, **of_mode), workers=1, **options)


def between(*given, **options):
    return survey(*given, **options).matrix[1, 0]


def there_and_back(*given, **options):
    return survey(*given, **options).matrix[[1, 0], [0, 1]]


def about(value):
    return pytest.approx(value, rel=2e-4, abs=1e-3)


def test_lengths_are_true_far_from_the_centre_of_the_projection():
    ends, far = [(60, 50), (75, 62)], [(110, 30), (120, 20), (115, 10)]
    km = EARTH.inv(*ends[0], *ends[1])[2] / 1000
    along = Survey(towns(*ends, *far), Mode([layer(road(*ends), cost=2)], math.inf))
    assert along.matrix[1, 0] == pytest.approx(2 * km, rel=1e-5)
    # A leg is straight on the projection, where a geodesic is slightly bent.
    assert 3 * km < Survey(towns(*ends, *far), Mode([], 3)).matrix[1, 0] < 3.001 * km


@pytest.mark.parametrize("cell_km", [None, 0.1, 20])
@pytest.mark.parametrize("off_network", [10, math.inf])
def test_a_winding_road_has_its_length_at_any_cell_size(cell_km, off_network):
    x = np.linspace(-50, 50, 2001)
    winding = line(*zip(x, 1.5 * np.sin(x * 1.3), strict=True))
    ends = shapely.get_coordinates(winding)[[0, -1]] / 1000
    assert between({1: [winding]}, ends, off_network, cell_km=cell_km) == about(
        winding.length / 1000
    )


def test_lines_meet_where_they_cross():
    layers = {1: [line((-30, 0), (30, 0))], 2: [line((0, -40), (0, 40))]}
    assert between(layers, [(-30, 0), (0, 40)]) == about(30 + 80)


@pytest.mark.parametrize("options", [{"bridge": "yes"}, {"tunnel": "yes"}, {"layer": 1}])
def test_a_line_on_another_level_meets_others_only_at_its_ends(options):
    ground = drawn([line((-10, 0), (10, 0), (10, 10), (-3, 10))], 1)
    over = Layer(shapes([line((0, -10), (0, 10))], **options), 1)
    assert between([ground, over], [(-10, 0), (0, -10)]) == about(20 + 10 + 10 + 20)


def test_streets_meet_only_at_the_nodes_that_they_share():
    across, ends = line((-10, 0), (0, 0), (10, 0)), [(-10, 0), (0, 20)]
    for street, km in ((line((0, -9), (0, 0), (0, 20)), 30), (line((0, -9), (0, 20)), math.inf)):
        assert between([drawn([across, street], 1, junctions="nodes")], ends) == about(km)


def test_a_site_on_one_street_is_no_way_through_to_another_beside_it():
    streets = [line((0, 0), (10, 0), (10, 0.001), (0, 0.001))]
    sites = [(0, 0), (0, 0.001), (1, 0)]
    assert between([drawn(streets, 1, junctions="nodes")], sites) == about(20.001)


def test_a_tunnel_cannot_be_entered_from_the_ground_above_it():
    tunnel = Layer(shapes([line((-30, 0), (30, 0))], tunnel="yes"), 1)
    assert between([tunnel], [(-25, 1), (30, 0)], 5) == about(5 * math.hypot(5, 1) + 60)


def test_a_one_way_line_is_left_or_gone_round():
    ends, street = [(0, 0), (10, 0)], Layer(shapes([line((0, 0), (10, 0))], oneway="yes"), 1)
    loop = drawn([line((10, 0), (10, 10), (0, 10), (0, 0))], 1)
    assert there_and_back([street], ends) == about([10, math.inf])
    assert there_and_back([street, loop], ends) == about([10, 30])
    assert there_and_back([street, loop], ends, 2) == about([10, 20])


def test_legs_lean_the_way_in_which_a_one_way_line_runs():
    street = Layer(shapes([line((90, 0), (-90, 0))], oneway="-1"), 1)
    found = there_and_back([street], [(-60, 10), (60, -20)], 2)
    assert found == about([120 + 30 * math.sqrt(3), 2 * math.hypot(120, 30)])


def test_a_ferry_keeps_the_direction_of_the_roads_to_it():
    roads = Layer(shapes([line((0, 0), (20, 0)), line((50, 0), (80, 0))], oneway="yes"), 1)
    first, second = (shapes([line((x, 0), (x + 10, 0))]) for x in (20, 40))
    middle = Layer(shapes([line((30, 0), (40, 0))], oneway="yes"), 1)
    found = survey(
        [roads, middle], [(0, 0), (80, 0)], ferries=[Ferry(first, 2, 1), Ferry(second, 2)]
    )
    assert found.matrix[[1, 0], [0, 1]] == about([101, math.inf])
    assert floyd_warshall(found.graph)[[0, 1], [1, 0]] == about([101, math.inf])
    assert routes(found, [("A", "B"), ("B", "A")]).km.fillna(0).tolist() == about([80, 0])


@pytest.mark.parametrize("order", [1, -1])
def test_the_cheapest_of_overlapping_lines_counts(order):
    layers = [(3, [line((0, 0), (60, 80))]), (1, [line((12, 16), (30, 40))])]
    assert between(dict(layers[::order]), [(0, 0), (60, 80)]) == about(3 * 70 + 30)


def test_the_cheaper_side_of_a_ring_is_taken():
    ring = {1: [line((0, 0), (10, 0), (10, 10), (0, 10), (0, 0))]}
    assert survey(ring, [(1, 0), (0, 2), (9, 0)]).matrix[:, 0] == about([0, 3, 8])


@pytest.mark.parametrize(("join_km", "distance"), [(1.1, 9 + 2 + 20), (0.9, math.inf)])
def test_a_loose_end_joins_a_line_within_reach(join_km, distance):
    layers = {1: [line((0, 10), (0, 1))], 2: [line((-10, 0), (10, 0))]}
    assert between(layers, [(0, 10), (10, 0)], join_km=join_km) == about(distance)


def test_a_later_layer_undoes_no_join():
    layers = [drawn([line((-20, 0), (0, 0)), line((0.3, 0), (20, 0))], 1)]
    later = drawn([line((0, 0), (-9, 20), (9, 20), (0.3, 0))], 1)
    assert between([*layers, later], [(-20, 0), (20, 0)], join_km=0.5) == about(40)


def test_dead_ends_stay_apart_and_are_counted(caplog):
    streets = {1: [line((0, 0), (10, 0), (10, 0.3), (0, 0.3))]}
    assert between(streets, [(0, 0), (0, 0.3)]) == about(20.3)
    assert "2 of the lines' loose ends" in caplog.text


@pytest.mark.parametrize(("options", "gap"), [({"join_km": 3}, 2), ({"off_network": 4}, 8)])
def test_a_gap_in_a_ring_does_not_force_a_detour(options, gap):
    ring = line((1, 0), (30, 0), (30, 30), (-30, 30), (-30, 0), (-1, 0))
    assert between({1: [ring]}, [(-20, 0), (20, 0)], **options) == about(38 + gap)


def test_legs_refract_as_snells_law_says():
    found = between({1: [line((-90, 0), (90, 0))]}, [(-60, 10), (60, -20)], 2)
    assert found == about(120 + 30 * math.sqrt(2**2 - 1))


@pytest.mark.parametrize(("gap", "error"), [(0.02, 2e-4), (0.5, 2e-4), (2, 2e-3), (30, 7.5e-3)])
def test_a_route_steps_between_the_middles_of_two_lines(gap, error):
    layers = {1: [line((-90, 0), (90, 0)), line((-90, gap), (90, gap))]}
    found = between(layers, [(-90, 0), (0, 0), (90, gap)][::2], 3)
    assert found == pytest.approx(180 + gap * math.sqrt(8), rel=error)


def test_a_site_passes_over_a_stub_and_a_dear_road_for_a_cheap_one():
    stubs = [line((-80 + k / 10, 21), (-80 + k / 10, 21.1)) for k in range(40)]
    layers = {1: [line((-90, 0), (90, 0)), *stubs], 9: [line((-90, 20), (90, 20))]}
    assert between(layers, [(-80, 20), (80, 0)], 10) == about(160 + 20 * math.sqrt(99))


def test_neighbours_walk_straight_to_each_other():
    assert between({1: [line((-90, 0), (90, 0))]}, [(0, 30), (3, 34)], 10) == about(50)


def test_pieces_are_linked_at_their_closest_approach():
    layers = {1: [line((-50, 50), (0, 0.5), (50, 50)), line((-61, 0), (60, 0))]}
    found = between(layers, [(-50, 50), (60, 0)], 10)
    assert found == about(math.hypot(50, 49.5) + 0.5 * math.sqrt(99) + 60)


@pytest.mark.parametrize(("snap_cost", "distance"), [(None, 68), (0, 60), (10, 100)])
def test_only_sites_near_a_line_are_snapped_and_they_pay_for_it(snap_cost, distance):
    sites = [(10, 3), (40, -1), (20, 6), (10, 3)]
    found = survey({2: [line((0, 0), (50, 0))]}, sites, snap_km=5, snap_cost=snap_cost)
    assert found.matrix[:, 0] == about([0, distance, math.inf, 0])
    assert found.matrix[:, 2].tolist() == [math.inf, math.inf, 0, math.inf]
    assert found.snapped_km.tolist() == about([3, 1, math.inf, 3])
    assert found.overland_route(0, 2).shape == (0, 2)


@pytest.mark.parametrize("site", [(10, 3), (10, 3.5)])
def test_a_site_snaps_to_the_main_network_and_not_to_a_stub(site):
    layers = {1: [line((0, 0), (50, 0)), line((9.8, 3.5), (10.2, 3.5))]}
    assert between(layers, [site, (50, 0)]) == about(40 + site[1])


def test_a_site_snaps_past_a_one_way_street_that_cannot_be_left():
    trap = Layer(shapes([line((10, 0), (10, 1))], oneway="yes"), 1)
    found = there_and_back([drawn([line((0, 0), (50, 0))], 1), trap], [(10.1, 1), (50, 0)])
    assert found == about([40.9, 40.9])


@pytest.mark.parametrize(("street", "km"), [(0.2, 0.2 + 40 + 0.22), (2, 0.02 + 40)])
def test_a_site_snaps_to_a_tunnel_unless_a_street_is_almost_as_near(street, km):
    tunnel = Layer(shapes([line((0, 0), (50, 0))], tunnel="yes"), 1)
    above = drawn([line((0, street + 0.02), (50, street + 0.02), (50, 0))], 1)
    assert between([tunnel, above], [(10, 0.02), (50, 0)]) == about(km)


@pytest.mark.parametrize("miss", [0, 0.09, 0.11, 0.4])
def test_a_closure_that_just_misses_its_line_makes_a_short_break(miss):
    spot = shapes([shapely.Point(0, 1000 * miss)])
    mode = Mode([drawn([line((-20, 0), (20, 0))], 1)], 11).closing(spot)
    assert 40.5 < Survey(places([(-20, 0), (20, 0)]), mode, cell_km=2).matrix[1, 0] < 46.5


def test_a_snapped_site_is_no_bridge():
    layers = {1: [line((0, 0), (50, 0)), line((0, 3), (50, 3))]}
    assert between(layers, [(0, 0), (50, 3), (25, 1)], snap_km=2) == math.inf


def test_a_site_is_not_snapped_past_a_closure():
    mode = Mode([drawn([line((0, 0), (50, 0))], 1)], math.inf).closing(
        shapes([shapely.Point(2000, 0)])
    )
    assert Survey(places([(0, 0), (50, 0)]), mode).matrix[1, 0] == math.inf


@pytest.mark.parametrize(("year", "km"), [(1899, math.inf), (1900, 30), (1910, 10), (1920, 30)])
def test_a_line_is_there_from_its_opening_until_its_closing(year, km):
    lines = [line((0, 0), (0, 10), (10, 10), (10, 0)), line((0, 0), (10, 0))]
    dated = shapes(lines, built=[1900, 1910], gone=[0, 1920])
    layers = [Layer(dated, 1, opened="built", closed="gone")]
    assert between(layers, [(0, 0), (10, 0)], year=year) == about(km)


@pytest.mark.parametrize(
    ("year", "km", "moved"), [(1900, 45, 5), (1910, 45, 1), (1915, 45, 1), (1920, math.inf, 1)]
)
def test_a_site_keeps_its_way_to_an_older_line_when_a_nearer_one_opens(year, km, moved):
    lines = [line((0, 0), (50, 0)), line((-30, 6), (30, 6))]
    dated = shapes(lines, built=[1900, 1910], gone=[1920, 0])
    found = survey([Layer(dated, 1, opened="built", closed="gone")], [(10, 5), (50, 0)], year=year)
    assert [found.matrix[1, 0], found.snapped_km["A"]] == about([km, moved])


def test_a_ferry_that_nobody_takes_changes_no_distance():
    random = np.random.default_rng(0)
    layers = {1: [line(*random.uniform(-40, 40, (3, 2))) for _ in range(5)]}
    sites, ferry = random.uniform(-40, 40, (40, 2)), Ferry(shapes([line((0, 0), (300, 0))]), 99)
    assert (
        survey(layers, sites, 3, ferries=[ferry]).matrix
        <= survey(layers, sites, 3).matrix * (1 + 1e-9)
    ).all()


@pytest.mark.parametrize("off_network", [10, math.inf])
def test_sites_need_no_lines_and_may_coincide(off_network):
    found = survey([], [(0, 0), (0, 0), (3, 4)], off_network)
    assert found.matrix[:, 0] == about([0, 0, 5 * off_network])


@pytest.mark.parametrize("off_network", [10, math.inf])
@pytest.mark.parametrize("wall", [line((0, -999), (0, 999)), shapely.box(-0.5, -999e3, 0.5, 999e3)])
def test_only_a_line_crosses_a_barrier(wall, off_network):
    banks = [line((side, 0), (side, 40)) for side in (-1, 1)]
    sites, options = [(-1, 0), (1, 0)], {"join_km": 3, "snap_km": 3}
    assert between({1: banks, math.inf: [wall]}, sites, off_network, **options) == math.inf
    bridged = {1: [*banks, line((-1, 40), (1, 40))], math.inf: [wall]}
    assert between(bridged, sites, off_network, **options) == about(82)


@pytest.mark.parametrize("count", [2, 60])
def test_routes_round_a_lake_are_within_the_stated_error(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.3
    sites = 30 * np.column_stack([np.cos(angles), np.sin(angles)])
    lake = shapely.Point(0, 0).buffer(20_000, quad_segs=200)
    apart = np.abs(np.angle(np.exp(1j * (angles[:, None] - angles))))
    shore = np.maximum(apart - 2 * math.acos(2 / 3), 0)
    expected = 60 * np.sin((apart - shore) / 2) + 20 * shore
    found = survey({math.inf: [lake]}, sites, 1).matrix
    assert ((0.9999 * expected <= found) & (found <= 1.015 * expected)).all()


def test_routes_over_a_smooth_raster_are_within_the_stated_error():
    # With a speed in proportion to y, distances are those of the hyperbolic half-plane.
    above = np.arange(120, 0, -1) - 0.5 + 40
    sites = np.random.default_rng(0).uniform(-40, 40, (12, 2))
    found = survey([raster(np.tile(100 / above[:, None], 120))], sites).matrix
    squares, y = ((sites[:, None] - sites) ** 2).sum(axis=2), sites[:, 1] + 100
    expected = 100 * np.arccosh(1 + squares / (2 * np.outer(y, y)))
    assert ((0.997 * expected <= found) & (found <= 1.015 * expected)).all()


def test_a_far_place_does_not_coarsen_a_short_detour():
    lake = shapely.Point(0, 0).buffer(1000, quad_segs=64)
    found = between({math.inf: [lake]}, [(-2, 0), (2, 0), (1000, 0)], 1)
    assert found == pytest.approx(2 * math.sqrt(3) + math.pi / 3, rel=2e-3)

    x = np.linspace(-5, 5, 300)
    middle = np.column_stack([x, 0.3 * np.sin(3 * x)])
    river, ends = {1: [line(*middle).buffer(150)]}, middle[[0, -1]]
    assert between(river, [*ends, (1000, 0)]) == pytest.approx(between(river, ends), rel=0.015)


def test_crowds_of_places_are_not_cut_off_from_each_other():
    town = np.random.default_rng(0).uniform(0, 1, (200, 2))
    found = survey([], [*town, *(town + np.array([6, 1])), (1000, 0)], 1)
    straight = geodesic_km(*[found.places.to_numpy()] * 2)
    assert ((0.9999 * straight <= found.matrix) & (found.matrix <= 1.03 * straight)).all()


def test_a_crowd_of_streets_does_not_hide_the_road_beyond_a_gap(monkeypatch):
    monkeypatch.setattr("geography.engines.network.legs.MOST_PORTALS", 50)
    roads = [line((-20, 0), (-1.5, 0)), line((1.5, 0), (20, 0))]
    alleys = [
        line((x * side, -0.2), (x * side, 0.2)) for x in np.linspace(1.6, 2, 60) for side in (1, -1)
    ]
    assert between({1: [*roads, *alleys]}, [(-20, 0), (20, 0), (1000, 0)], 10) == about(67)


@pytest.mark.parametrize("side", [1, 10, 80])
@pytest.mark.parametrize("far", [[], [(1000, 0)]])
def test_a_route_goes_round_a_dear_raster(side, far):
    dear = CostRaster(
        np.full((side, side), 100), Affine(2e4 / side, 0, -1e4, 0, -2e4 / side, 1e4), PLANE
    )
    found = between([dear], [(-11, 0), (11, 0), *far], 1)
    assert found == pytest.approx(20 + 2 * math.hypot(1, 10), rel=0.015)


def test_a_site_leaves_an_impassable_pixel_by_its_nearest_side():
    costs = CostRaster(np.array([[math.inf, 1.0]]), Affine(25e3, 0, -25e3, 0, -25e3, 12e3), PLANE)
    assert between([costs], [(-0.1, 0), (5, 0)]) == pytest.approx(5.1, rel=1e-3)


@pytest.mark.parametrize("inside", [-0.4, 0, 0.4])
def test_a_road_along_a_shore_is_joined_anywhere(inside):
    layers = {1: [line((-50, 0), (50, 0))], math.inf: [shapely.box(-6e4, -9e3, 6e4, inside)]}
    assert between(layers, [(-30, 1), (30, 1)], 10) == about(60 + 2 * math.sqrt(99))


def test_a_tunnel_in_pieces_is_one_tunnel():
    pieces = [line((-10, 0), (-3, 0)), line((4, 0), (-3, 0)), line((4, 0), (10, 0))]
    tunnel = Layer(shapes(pieces, tunnel="yes"), 1)
    assert between([tunnel], [(-10, 0), (4, 0.5)], 10) == about(20 + 10 * math.hypot(6, 0.5))
    assert between([tunnel, drawn([line((4, -20), (4, 20))], 1)], [(-10, 0), (4, 20)]) == math.inf
    hill = Elevation(np.tile(2000 - 90.0 * np.abs(np.arange(40) - 19.5), (40, 1)), *pixels(40))
    assert between([tunnel], [(-10, 0), (10, 0)], elevation=hill) == about(20)


def test_a_bridge_in_pieces_climbs_evenly_and_leaves_other_lines_their_slopes():
    hill = Elevation(np.tile(100.0 * np.arange(40), (40, 1)), *pixels(40))
    bridge = Layer(shapes([line((-5, 9), (1, 9)), line((1, 9), (5, 9))], bridge="yes"), 1)
    layers = [drawn([line((-5, 0), (5, 0))], 1), bridge]
    found = survey(layers, [(-5, 0), (5, 0), (-5, 9), (5, 9)], elevation=hill).matrix
    assert found[[1, 0, 3, 2], [0, 1, 2, 3]] == about([10 * tobler(0.1), 10 * tobler(-0.1)] * 2)


@pytest.mark.parametrize("gap", [0, 0.001])
def test_a_tunnel_that_branches_from_another_is_no_way_out_of_it(gap):
    tunnels = Layer(shapes([line((-10, 0), (10, 0)), line((0, gap), (0, 10))], tunnel="yes"), 1)
    assert between([tunnels], [(-10, 0), (0, -0.5)], 10) == about(10 * math.hypot(10, 0.5))
    y, x = np.abs(np.indices((40, 40)) - 19.5)
    hill = Elevation(np.maximum(800 - 100 * (x + y), 0), *pixels(40))
    assert between([tunnels], [(-10, 0), (0, 10)], elevation=hill) == about(20)


def test_a_short_line_serves_until_the_main_network_is_built():
    dated = shapes([line((0, 0), (9, 0)), line((-99, 4), (99, 4))], built=[1900, 1910])
    for year in (1900, 1910):
        found = between([Layer(dated, 1, opened="built")], [(0, 0.1), (9, 0.1)], year=year)
        assert found == about(9.2)


@pytest.mark.parametrize("side", [1, 20])
def test_a_site_leaves_an_impassable_raster_by_its_edge(side):
    found = between(
        [raster(np.full((side, side), math.inf))], [(side / 2 - 0.2, 0), (side / 2 + 1, 0)], 1
    )
    assert found == about(1.2)


def test_no_join_restores_a_stretch_that_was_removed():
    mode = Mode([drawn([line((-20, 0), (20, 0))], 1)], math.inf).removing(
        shapes([line((0, 0), (0.6, 0))])
    )
    assert Survey(places([(-20, 0), (20, 0)]), mode, join_km=1).matrix[1, 0] == math.inf


def test_a_surface_follows_the_bends_of_a_road():
    zigzag = line(*[(x / 10, x % 2 / 10) for x in range(-200, 201)])
    found = survey({1: [zigzag]}, [(-20, 0), (20, 0)], 10, cell_km=0.2)
    surface = cost_surface(found, "A")
    cell = np.rint(surface.grid.positions(found.places)[1]).astype(int)
    assert surface.distances[tuple(cell)] == pytest.approx(40 * math.sqrt(2), abs=1.5)


def test_a_very_dear_line_costs_a_cheap_one_no_digits():
    dear = [line((k, 5), (k, 900)) for k in range(50)]
    found = between({1e6: dear, 1e-6: [line((0, 0), (20, 0))]}, [(0, 0), (20, 0)])
    assert 1e6 * found == about(20)


def test_barriers_that_meet_at_a_corner_leave_no_gap():
    blocks = [shapely.box(0, 0, 2e4, 2e4), shapely.box(-2e4, -2e4, 0, 0)]
    found = between({math.inf: blocks}, [(-20, 20), (20, -20)], 1)
    assert found == pytest.approx(80, rel=1e-3)


def test_a_leg_bends_round_a_barrier_that_hides_the_best_entry():
    layers = {1: [line((-50, 0), (50, 0))], math.inf: [line((-4, 5), (4, 5))]}
    found = between(layers, [(0, 10), (50, 0)], 10)
    assert found == pytest.approx(10 * math.hypot(4, 5) + 5 * math.sqrt(99) + 46, rel=5e-3)


@pytest.mark.parametrize("metres", [1, 30, 900])
@pytest.mark.parametrize("cell_km", [0.1, 10])
def test_a_slow_strip_costs_its_width_however_thin(metres, cell_km):
    strip = shapely.affinity.rotate(shapely.box(0, -999e3, metres, 999e3), 20, (0, 0))
    ends = 20 * np.array([[-1], [1]]) * [math.cos(math.radians(20)), math.sin(math.radians(20))]
    found = between({50_000 / metres: [strip]}, ends, 1, cell_km=cell_km)
    # Projecting the strip changes its width by a centimetre or so.
    assert found == pytest.approx(90 - metres / 1000, abs=0.02 + 0.02 * 50 / metres)


@pytest.mark.parametrize("cell_km", [0.4, 1, 7])
@pytest.mark.parametrize(("value", "km"), [(math.inf, math.inf), (math.nan, math.inf), (100, 159)])
def test_one_column_of_pixels_counts_in_full_at_any_cell_size(cell_km, value, km):
    costs = np.ones((80, 80))
    costs[:, 37] = value
    assert between([raster(costs)], [(-30, 0.5), (30, 0.5)], cell_km=cell_km) == pytest.approx(
        km, rel=0.005
    )


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("value", [math.inf, 500])
def test_a_site_beside_a_diagonal_wall_stays_on_its_own_side(side, value):
    costs = np.ones((60, 60))
    np.fill_diagonal(costs, value)
    ends = side * np.array([(0.1, 0.1), (10, 10)])
    assert between([raster(costs)], ends) == pytest.approx(math.dist(*ends), abs=1.5)


def test_a_gate_and_a_road_of_single_pixels_are_found_among_coarser_nodes(monkeypatch):
    monkeypatch.setattr("geography.engines.network.pixels.FEW_NODES", 100)
    costs = np.full((200, 200), 10.0)
    costs[:, 100] = math.inf
    costs[np.arange(200) // 3 + 60, np.arange(200)] = 1
    found = between([raster(costs)], [(-89.5, 36.5), (90.5, -23.5)], cell_km=7)
    assert found == pytest.approx(math.hypot(180, 60), rel=0.02)


def tobler(slope):
    return math.exp(3.5 * (abs(slope + 0.05) - 0.05))


@pytest.mark.parametrize("off_network", [1, math.inf])
def test_a_slope_is_dearer_up_than_down_on_the_ground_and_on_a_line(off_network):
    hill = Elevation(np.tile(100.0 * np.arange(40), (40, 1)), *pixels(40))
    layers = [] if off_network == 1 else [drawn([line((-15, 0), (15, 0))], 1)]
    found = there_and_back(layers, [(-10, 0), (10, 0)], off_network, elevation=hill)
    assert found == pytest.approx([20 * tobler(0.1), 20 * tobler(-0.1)], rel=5e-3)


@pytest.mark.parametrize("limit", [0.072, 0.03, 0.005])
def test_ground_too_steep_for_the_table_is_climbed_in_zigzags_and_a_line_is_not(limit):
    hill = Elevation(
        np.tile(100.0 * np.arange(40), (40, 1)), *pixels(40), {-0.2: 1, 0: 1, limit: 1}
    )
    ends = [(-9.5, 0.5), (10.5, 0.5)]
    assert there_and_back([], ends, 1, elevation=hill) == about([20 * 0.1 / limit, 20])
    assert between({1: [line(*ends)]}, ends, elevation=hill) == math.inf


def test_a_walker_takes_a_very_steep_hill_at_toblers_best_slope_for_climbing():
    hill = Elevation(np.tile(600.0 * np.arange(20), (20, 1)), *pixels(20))
    found = between([], [(-4.5, 0.5), (5.5, 0.5)], 1, elevation=hill)
    assert found == about(10 * 0.6 * 3.5 * math.e)


def test_a_bridge_is_level_over_a_valley_and_the_sea_is_not_walked_on():
    heights = np.tile(300.0 * np.abs(np.arange(40) - 19.5), (40, 1))
    heights[:, 18:22] = np.nan
    valley, ends = Elevation(heights, *pixels(40)), [(-10, 0), (10, 0)]
    assert between([], ends, 1, elevation=valley) == math.inf
    bridge = Layer(shapes([line(*ends)], bridge="yes"), 1)
    assert between([bridge], ends, 1, elevation=valley) == about(20)


def test_a_surface_knows_up_from_down():
    hill = Elevation(np.tile(100.0 * np.arange(40), (40, 1)), *pixels(40))
    surface = cost_surface(survey([], [(0, 0), (1, 1)], 1, elevation=hill, cell_km=0.5), "A")
    cells = np.rint(surface.grid.positions(places([(15, 0), (-15, 0)]))).astype(int)
    expected = [15 * tobler(0.1), 15 * tobler(-0.1)]
    assert surface.distances[tuple(cells.T)] == pytest.approx(expected, rel=0.03)


def test_engines_that_draw_on_cells_refuse_an_elevation_and_need_a_cell():
    with pytest.raises(MapError, match="knows no direction"):
        survey(
            [],
            [(0, 0), (1, 1)],
            1,
            elevation=Elevation(np.ones((9, 9)), *pixels(9)),
            engine="lattice",
            cell_km=1,
        )
    with pytest.raises(MapError, match="Give cell_km"):
        survey([], [(0, 0), (1, 1)], 1, engine="marching")


@pytest.mark.parametrize(("origins", "destinations"), [("CA", "BDA"), ("DBA", "C")])
def test_some_origins_and_destinations_are_part_of_the_whole(origins, destinations):
    ring = Layer(shapes([line((0, 0), (10, 0), (10, 10), (0, 10), (0, 0))], oneway="yes"), 1)
    sites = [(0, 0), (4, 0), (10, 3), (5, 10)]
    found = survey([ring], sites, origins=list(origins), destinations=list(destinations))
    along = dict(zip("ABCD", (0, 4, 13, 25), strict=True))
    expected = [[(along[end] - along[start]) % 40 for start in origins] for end in destinations]
    assert found.matrix == about(np.array(expected))


def test_searching_from_many_origins_at_once_changes_no_digit(monkeypatch):
    random = np.random.default_rng(0)
    lines = [line(*random.uniform(-40, 40, (4, 2))) for _ in range(12)]
    layers = [Layer(shapes(lines, oneway=["yes", "no"] * 6), 1)]
    sites = random.uniform(-40, 40, (70, 2))
    alone = survey(layers, sites).matrix
    monkeypatch.setattr("geography.engines.search.CROWD", 1)
    assert np.array_equal(survey(layers, sites).matrix, alone)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_random_maps_agree_with_brute_force(seed):
    random = np.random.default_rng(seed)
    ends, costs = random.uniform(-40, 40, (7, 2, 2)), random.uniform(1, 4, 7)
    lines, is_one_way = [shapely.LineString(pair) for pair in ends], random.random(7) < 0.3
    stops = [(shapely.Point(pair[0]), [k]) for k, pair in enumerate(ends)]
    for pair in combinations(range(7), 2):
        if crossing := lines[pair[0]].intersection(lines[pair[1]]):
            stops.append((crossing, pair))

    def ride(k, start, end):
        km = lines[k].project(end) - lines[k].project(start)
        return math.inf if km < 0 and is_one_way[k] else costs[k] * abs(km)

    steps = [
        [min((ride(k, p, q) for k in {*on} & {*too}), default=np.inf) for q, too in stops]
        for p, on in stops
    ]
    table = shapes([line(*pair) for pair in ends], cost=costs, oneway=is_one_way)
    found = survey([Layer.by_cost(table, "cost")], ends[:, 0], snap_km=0)
    # Lines touch within 2 m, which can cut that much from a corner.
    expected = floyd_warshall(np.array(steps))[:7, :7]
    assert np.allclose(found.matrix.T, expected, rtol=2e-4, atol=0.01)


@settings(max_examples=8)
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
    found = survey({1: [line(*road.coords)]}, sites, 6)
    assert found.matrix[1, 0] <= 1.0002 * min(tried, 6 * math.dist(*sites))

    # Nor is it too low: the route is a real one, and costs that much.
    route = shapely.get_coordinates(routes(found, [("A", "B")]).to_crs(PLANE).geometry) / 1000
    assert route[[0, -1]] == about(sites)
    on_road = shapely.dwithin(shapely.points((route[1:] + route[:-1]) / 2), road, 2e-3)
    assert np.hypot(*np.diff(route, axis=0).T) @ np.where(on_road, 1, 6) == about(
        found.matrix[1, 0]
    )
