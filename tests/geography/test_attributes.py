"""What the columns of a layer say of its shapes."""

import datetime
from math import inf, nan

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from geography import Ferry, Layer, MapError


def lines(**columns):
    count = len(next(iter(columns.values())))
    shapes = [shapely.LineString([(0, row), (1, row)]) for row in range(count)]
    return gpd.GeoDataFrame(columns, geometry=shapes, crs="EPSG:4326")


def directions(layer):
    traits = layer.traits
    return list((traits.backward == inf).astype(int) - (traits.forward == inf))


@pytest.mark.parametrize(
    "values, expected",
    [
        (["yes", " Yes ", "1", "true", "-1", "no", "", None], [1, 1, 1, 1, -1, 0, 0, 0]),
        ([True, False], [1, 0]),
        (["FT", "TF", None], [1, -1, 0]),
        ([True, None, False], [1, 0, 0]),
        ([1.0, -1.0, 0.0, nan], [1, -1, 0, 0]),
        (pd.array([1, None], "Int64"), [1, 0]),
        (pd.Categorical(["B", "F", "T"]), [0, 1, -1]),
    ],
)
def test_directions_are_read_as_people_write_them(values, expected, caplog):
    assert directions(Layer(lines(oneway=values), 2)) == expected
    assert directions(Layer(lines(ONEWAY=values), 2)) == expected
    assert directions(Layer(lines(way=values), 2, oneway="way")) == expected
    assert not any(directions(Layer(lines(oneway=values), 2, oneway=False)))
    assert not caplog.text


def test_a_roundabout_is_one_way_unless_it_says_otherwise():
    table = lines(junction=["roundabout"] * 3 + ["jughandle"], oneway=[None, "no", "-1", None])
    assert directions(Layer(table, 1)) == [1, 0, -1, 0]
    assert not any(directions(Layer(table, 1, oneway=False)))


def test_letters_that_may_be_true_and_false_give_a_warning(caplog):
    Layer(lines(oneway=["F"], fclass=["motorway"]), 1)
    assert not caplog.text
    Layer(lines(oneway=["T", "F"]), 1)
    assert "If they mean false and true" in caplog.text


@pytest.mark.parametrize("key, tag", [("oneway",) * 2, ("bridge",) * 2, ("level", "layer")])
def test_an_unknown_value_stops_only_a_column_that_was_named(key, tag, caplog):
    table, fault = lines(**{tag: ["0", "maybe"]}), f"row 1 has {tag} = 'maybe'"
    assert Layer(table, 1).traits.equals(Layer(table.geometry, 1).traits)
    assert fault in caplog.text
    with pytest.raises(MapError, match=fault):
        Layer(table, 1, **{key: tag})


def test_bridges_and_tunnels_leave_the_ground():
    table = lines(
        bridge=["yes", "viaduct", "no", None, None, "T", "F"],
        tunnel=[None, None, "yes", "building_passage", None, "F", "F"],
        layer=[None, "2", None, None, "-1", "0", "0"],
    )
    traits = Layer(table, 1).traits
    assert list(traits.level) == [1, 2, -1, 0, -1, 1, 0]
    assert list(traits.is_raised) == [True, True, True, False, False, True, False]


@pytest.mark.parametrize("names", [["roads", "tracks"], ["1990", "2000"]])
def test_the_names_of_merged_layers_are_no_levels(names, caplog):
    assert list(Layer(lines(layer=names), 1).traits.level) == [0, 0]
    assert not caplog.text


def test_tags_are_found_where_gdal_puts_them():
    tags = ['"bridge"=>"yes","oneway"=>"-1"', '"cycleway:oneway"=>"yes"', None]
    layer = Layer(lines(other_tags=tags), 1)
    assert directions(layer) == [-1, 0, 0]
    assert list(layer.traits.level) == [1, 0, 0]


def test_traits_follow_the_shapes_that_are_present_and_areas_have_no_direction():
    table = lines(oneway=["yes", "yes", "-1", "yes"], toll=[1, 2, 3, 4]).set_axis([7] * 4)
    table.geometry = [None, shapely.box(0, 0, 1, 1), *table.geometry[2:]]
    traits = Layer.by_cost(table, "toll").traits
    assert traits[["forward", "backward"]].to_numpy().tolist() == [[2, 2], [inf, 3], [4, inf]]


def test_classes_keep_their_attributes():
    table = lines(kind=["a", "b", "a"], oneway=["yes", "-1", "no"], built=[1900, 1910, 0])
    a, b = Layer.by_class(table, "kind", {"a": 1, "b": 2}, opened="built")
    assert (directions(a), directions(b)) == ([1, 0], [-1])
    assert list(a.traits.opened) == [1900, -inf]


def test_speeds_become_minutes_and_missing_ones_take_the_fallback():
    table = lines(limit=["60", "30 mph", None, "0", "DE:urban"], kind=list("ccaab"))
    by_class = Layer.by_speed(table, "limit", {"a": 20, "b": 10}, "kind")
    assert list(by_class.traits.forward) == pytest.approx([1, 60 / 48.28032, 3, 3, 6])
    assert list(Layer.by_speed(table, "limit", 15).traits.backward[2:]) == [4, 4, 4]
    with pytest.raises(MapError, match=r"row 2 \(like 3, 4\) has no speed"):
        Layer.by_speed(table, "limit")
    with pytest.raises(MapError, match="kind = 'b' has no speed"):
        Layer.by_speed(table, "limit", {"a": 20}, "kind")


@pytest.mark.parametrize("value", [0, -1, inf, "1,5", "dear"])
def test_a_cost_must_be_a_positive_number(value):
    with pytest.raises(MapError, match="row 1 has toll"):
        Layer.by_cost(lines(toll=[2, value]), "toll", missing=1)


@pytest.mark.parametrize(
    "value",
    [
        *(1905, 1905.0, "1905", "1905-06-30", "30/06/1905", "6/30/1905", "30 June 1905"),
        *("June 30, 1905", "June 1905", datetime.date(1905, 6, 30), pd.Timestamp("1905-06-30")),
    ],
)
def test_years_are_read_from_numbers_text_and_dates(value):
    table = lines(built=[value, None], shut=[0, 1950])
    traits = Layer(table, 1, opened="built", closed="shut").traits
    assert (list(traits.opened), list(traits.closed)) == ([1905, -inf], [inf, 1950])


@pytest.mark.parametrize("value", ["before 1905", "1890s", "1905-1910", 19050630, -9999, "6/30/05"])
def test_a_doubtful_year_is_refused(value):
    with pytest.raises(MapError, match="row 0 has shut"):
        Layer(lines(shut=[value]), 1, closed="shut")


def test_a_line_cannot_close_before_it_opens():
    with pytest.raises(MapError, match="row 0 closed in 1900, before it opened in 1950"):
        Layer(lines(built=[1950], shut=[1900]), 1, opened="built", closed="shut")


def test_codes_of_classes_are_no_levels_unless_they_are_named(caplog):
    table = lines(LAYER=[1, 2, 2], kind=list("abb"))
    assert not Layer(table, 1).traits.level.any()
    assert 'level = "LAYER"' in caplog.text
    assert list(Layer(table, 1, level="LAYER").traits.level) == [1, 2, 2]
    by_class = Layer.by_class(table.assign(LAYER=[2, 0, 0]), "kind", {"a": 1, "b": 1})
    assert [list(each.traits.level) for each in by_class] == [[2], [0, 0]]


def test_9999_means_never_closed_and_short_years_are_doubted(caplog):
    table = lines(year=["9999", "9999-12-31", "85"])
    assert list(Layer(table, 1, closed="year").traits.closed) == [inf, inf, 85]
    assert "row 2 has year = 85" in caplog.text
    for opened in ("year", 9999):
        with pytest.raises(MapError, match="9999"):
            Layer(table, 1, opened=opened)


def test_directions_that_are_not_followed_give_a_warning(caplog):
    Ferry(lines(oneway=["yes"]), 1)
    Layer(lines(oneway=["FT", "N", "Both"]), 1)
    for words in ("ferries run both ways", "If it means closed", "'Both'"):
        assert words in caplog.text
