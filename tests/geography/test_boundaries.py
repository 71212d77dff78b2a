import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

from geography import MapError
from geography.boundaries import Crosswalk


def table(*rows, **options):
    columns = ["old", "new", "size"][: len(rows[0])]
    return Crosswalk.from_table(pd.DataFrame(rows, columns=columns), **options)


def units(**shapes):
    return gpd.GeoSeries(shapes, crs="EPSG:4326")


def people(*rows):
    lon, lat, count = zip(*rows, strict=True)
    points = gpd.points_from_xy(lon, lat)
    return gpd.GeoDataFrame({"population": count}, geometry=points, crs="EPSG:4326")


def square(values, ids):
    return pd.DataFrame(values, list(ids), list(ids))


SPLIT = table(("A", "x", 1), ("A", "y", 3), ("B", "z", 0), weight="size")
WHOLE = units(A=box(0, 0, 4, 1))
HALVES = units(x=box(0, 0, 1, 1), y=box(1, 0, 4, 1))


def test_counties_add_up_to_cities_and_ids_stay_text():
    walk = table(("011", "01"), ("012", "01"), ("021", "02"))
    assert walk.totals(pd.Series({"021": 5, "011": 1, "012": 2})).to_dict() == {"01": 3, "02": 5}


def test_the_stayers_of_a_split_unit_do_not_become_migrants():
    flows = SPLIT.flows(square([[100, 8], [4, 50]], "AB"))
    assert flows.to_numpy().tolist() == [[25, 0, 2], [0, 75, 6], [1, 3, 50]]


def test_movers_between_merged_units_become_stayers():
    assert table(("A", "x"), ("B", "x")).flows(square([[9, 1], [2, 8]], "AB")).loc["x", "x"] == 20


@pytest.mark.parametrize("dtype", ["float64", "Int64"])
def test_a_missing_value_spoils_only_what_it_is_part_of(dtype):
    totals = SPLIT.totals(pd.DataFrame({"a": [None, 2], "b": [4, None]}, ["A", "B"], dtype=dtype))
    np.testing.assert_array_equal(totals, [[np.nan, 1], [np.nan, 3], [2, np.nan]])
    flows = SPLIT.flows(square([[None, 8], [4, 50]], "AB").astype(dtype))
    np.testing.assert_array_equal(flows, [[np.nan, 0, 2], [0, np.nan, 6], [1, 3, 50]])


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6))
def test_everyone_is_counted_once_at_each_end(seed, olds, news):
    random = np.random.default_rng(seed)
    rows = [(f"o{k % olds}", f"n{random.integers(news)}", random.uniform(1, 9)) for k in range(12)]
    walk = table(*rows, weight="size")
    flows = square(random.uniform(0, 99, (olds, olds)), walk.shares.columns)
    rebuilt = walk.flows(flows.iloc[random.permutation(olds), random.permutation(olds)])
    assert rebuilt.to_numpy().sum() == pytest.approx(flows.to_numpy().sum())
    assert np.trace(rebuilt) >= np.trace(flows) - 1e-9
    for axis in (0, 1):
        np.testing.assert_allclose(rebuilt.sum(axis=axis), walk.totals(flows.sum(axis=axis)))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_an_even_population_stays_even_on_any_map(seed):
    random, land = np.random.default_rng(seed), box(0, 0, 1e5, 1e5)
    seeds = shapely.multipoints(random.uniform(0, 1e5, (2, 6, 2)))
    cells = (shapely.voronoi_polygons(each, extend_to=land).geoms for each in seeds)
    old, new = (gpd.GeoSeries(list(each), crs="EPSG:3035").intersection(land) for each in cells)
    walk = Crosswalk.from_polygons(old, new, sliver=1e-4)
    np.testing.assert_allclose(walk.totals(old.area), new.area, rtol=2e-3)
    assert walk.totals(old.area).sum() == pytest.approx(land.area)


def test_areas_are_those_on_the_globe():
    new = units(south=box(0, 0, 1, 30), north=box(0, 30, 1, 90))
    walk = Crosswalk.from_polygons(units(A=box(0, 0, 1, 90)), new)
    assert walk.shares["A"].tolist() == pytest.approx([0.5, 0.5], abs=0.003)


def test_population_outweighs_area_and_a_point_on_a_border_counts_once():
    points = people((0.5, 0.5, 70), (3, 0.5, 10), (1, 0.5, 20))
    walk = Crosswalk.from_polygons(WHOLE, HALVES, population=points)
    assert walk.shares["A"].tolist() == pytest.approx([0.8, 0.2])


def test_a_sliver_is_reported_and_a_small_new_unit_is_not_one(caplog):
    town = box(0.5, 0.5, 0.52, 0.52)
    new = units(x=box(0, 0, 1.004, 1) - town, y=box(1.004, 0, 4, 1), town=town)
    shares = Crosswalk.from_polygons(HALVES, new).shares
    assert shares["y"].tolist() == [0, 1, 0]
    assert shares.loc["town", "x"] == pytest.approx(0.02**2, rel=1e-3)
    assert "0.13%, of y" in caplog.text


def test_uncovered_territory_goes_where_it_is_told():
    walk = Crosswalk.from_polygons(WHOLE, HALVES[:1], outside="abroad")
    assert walk.shares["A"].to_dict() == pytest.approx({"x": 0.25, "abroad": 0.75})


@pytest.mark.parametrize(
    ("shape", "share"),
    [
        (shapely.Polygon([(0, 0), (2, 1), (2, 0), (0, 1)]), 1 / 2),
        (shapely.MultiPolygon([box(0, 0, 3, 1), box(2, 0, 4, 1)]), 1 / 4),
    ],
)
def test_an_invalid_polygon_is_repaired_with_all_its_territory(shape, share, caplog):
    walk = Crosswalk.from_polygons(units(A=shape), HALVES)
    assert walk.shares.loc["x", "A"] == pytest.approx(share, rel=1e-3)
    assert "invalid polygons in the old map: A" in caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: table(("A", "x"), ("A", "y")), "no weight by which to split A"),
        (lambda: table(("A", "x", 0.5), ("A", "y", 0.4), share="size"), "shares of A"),
        (lambda: table(("A", "x", 1), ("A", "y", None), weight="size"), "of A is missing"),
        (lambda: table(("A", "x"), ("B", None)), "column new is missing"),
        (lambda: table((11.0, "x")), "not text: 11.0"),
        (lambda: table(("A", "x"), weight="people"), "no column people"),
        (lambda: SPLIT.totals(pd.Series({"A": 1, "B": 2, "C": 3})), "lacks C"),
        (lambda: SPLIT.totals(pd.Series({"A": 1})), "Nothing is given for B"),
        (lambda: SPLIT.totals(pd.Series({"A": "many", "B": "few"})), "must be numbers"),
        (lambda: SPLIT.flows(square(np.eye(3), "ABA")), "A is listed twice"),
    ],
)
def test_bad_tables_are_refused(make, message):
    with pytest.raises(MapError, match=message):
        make()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"new": HALVES[:1]}, "Part of A is outside every new unit"),
        ({"new": units(x=box(9, 9, 10, 10))}, "Part of A is outside every new unit"),
        ({"new": units(x=box(0, 0, 2, 1), y=box(1, 0, 4, 1))}, "overlap in the new map: x and y"),
        ({"new": units(x=box(0, 0, 4, 1), y=box(5, 0, 6, 1))}, "goes to y"),
        ({"old": units(A=box(0, 0, 4, 1), B=None)}, "B has no area"),
        ({"old": units(A=box(179, 0, 181, 1))}, "A crosses the date line"),
        ({"old": gpd.GeoSeries({"A": box(0, 0, 4, 1)})}, "no coordinate system"),
        ({"population": people((9, 9, 5))}, "No people are in A"),
        ({"population": people((1, 1, np.nan))}, "Row 0 of the population"),
        ({"outside": "x"}, "id of a new unit"),
    ],
)
def test_bad_maps_are_refused(change, message):
    with pytest.raises(MapError, match=message):
        Crosswalk.from_polygons(**{"old": WHOLE, "new": HALVES} | change)
