import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from pyproj import Geod
from shapely import LineString, box

from geography import MapError
from geography.ports import by_partner, partner_trade, trade_weighted
from geography.sea import sea_distances, sea_inputs


def shapes(*parts):
    return gpd.GeoSeries(list(parts), crs="EPSG:4326")


def ports(**positions):
    return pd.DataFrame(positions, ["lon", "lat"], dtype=float).T


def length(*points):
    return Geod(ellps="WGS84").line_length(*zip(*points, strict=True)) / 1000


def sail(start, end, *land, canals=(), **settings):
    found = sea_distances(
        ports(Start=start),
        ports(End=end),
        shapes(*land),
        canals=shapes(*canals),
        **{"cell_degrees": 1, **settings},
    )
    return found.loc["Start", "End"]


# Two of the coarse cells that keep these tests quick: what a sharp turn may add.
CORNER_KM = 222
ISLET = box(0, -80, 1, -79)
# Far thinner than a cell. The one on the date line stops a ship going round the other way.
WALL, BACK_WALL = box(0, -90, 0.02, 90), box(179.98, -90, 180, 90)


def test_open_sea_routes_are_geodesics_even_across_the_date_line():
    starts = ports(A=(170, 5), B=(140, 35), C=(-175, -30), D=(181, 50), E=(150, 60))
    ends = ports(F=(-170, -5), G=(-120, 33), H=(160, 20), I=(178, 48))
    found = sea_distances(starts, ends, shapes(ISLET), canals=shapes())
    direct = [[length(start, end) for end in ends.to_numpy()] for start in starts.to_numpy()]
    ratios = found.loc[starts.index, ends.index].to_numpy() / direct
    assert ratios.min() > 0.9999
    assert ratios.max() < 1.02


def test_a_route_bends_round_a_cape():
    expected = length((-10, 0), (0, 20), (10, 0))
    assert sail((-10, 0), (10, 0), box(0, -90, 0.02, 20)) == pytest.approx(expected, rel=0.02)


def test_land_on_the_date_line_is_in_the_way():
    expected = length((170, 0), (180, 20), (-170, 0))
    for wall in box(179.98, -90, 180, 20), box(-180, -90, -179.98, 20):
        assert expected < sail((170, 0), (-170, 0), wall) < expected + CORNER_KM


def test_a_strait_far_narrower_than_a_cell_is_open():
    land = box(0, -90, 0.5, 10), box(0, 10.05, 0.5, 90)
    expected = length((-10, 0), (0, 10), (0.5, 10), (10, 0))
    assert expected < sail((-10, 0), (10, 0), *land) < expected + CORNER_KM
    assert expected < sail((-10, 0), (10, 0), *land, cell_degrees=0.25) < 1.02 * expected


def test_a_canal_opens_an_isthmus_only_if_it_reaches_the_water():
    route = (-10, 0), (10, 0), box(-2, -90, 2, 90)
    expected = length((-10, 0), (-2, 5), (2, 5), (10, 0))
    canal = LineString([(-2.1, 5), (2.1, 5)])
    assert sail(*route, canals=[canal]) == pytest.approx(expected, rel=0.02)
    assert sail(*route) > length((-10, 0), (-10, 71), (10, 71), (10, 0))
    with pytest.raises(MapError, match=r"canal ends on land, at lon = 1\.9"):
        sail(*route, canals=[LineString([(-2.1, 5), (1.9, 5)])])


def test_no_route_crosses_the_polar_ice():
    with pytest.raises(MapError, match="open sea is more than"):
        sail((-10, 0), (10, 0), box(0, -62, 0.02, 73), BACK_WALL)


def test_a_port_joins_the_ocean_and_not_a_lake_and_pays_for_the_way_there():
    island = box(0, -5, 10, 5).difference(box(1, -1, 3, 1))
    found = sail((2, 0), (-10, 0), island, snap_km=250)
    assert 0 < found - length((2, 0), (-10, 0)) < CORNER_KM / 2
    with pytest.raises(MapError, match=r"snap_km = 100 from Start \(2\d\d km\)"):
        sail((2, 0), (-10, 0), island)


def test_a_port_is_no_distance_from_itself():
    assert sail((0.2, 0), (0.2, 0), box(0, -5, 10, 5)) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ports": ports(Pole=(0, 80))}, "position of Pole"),
        ({"partners": ports(Lost=(math.nan, 0))}, "position of Lost"),
        ({"ports": pd.concat([ports(A=(0, 0))] * 2)}, "A is listed twice"),
        ({"canals": None}, "no land at Suez or Panama"),
        ({"land": shapes()}, "no polygons"),
        ({"land": shapes(ISLET.boundary)}, "not polygons"),
        ({"land": gpd.GeoSeries([ISLET])}, "not known to be in degrees"),
        ({"land": shapes(box(170, 0, 190, 1))}, "beyond ±180"),
        ({"cell_degrees": 0}, "cell_degrees is 0"),
        ({"snap_km": math.nan}, "snap_km is nan"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"ports": ports(A=(5, 0)), "partners": ports(B=(9, 0)), "land": shapes(ISLET)}
    with pytest.raises(MapError, match=message):
        sea_distances(**{**given, "canals": shapes(), **change})


def test_every_input_changes_the_arrays_for_the_cache():
    given = {"ports": ports(A=(5, 0)), "partners": ports(B=(9, 0)), "land": shapes(ISLET)}
    changes = [
        {},
        {"ports": ports(A=(6, 0))},
        {"partners": ports(B=(8, 0))},
        {"land": shapes(WALL)},
        {"canals": shapes()},
        {"cell_degrees": 0.5},
        {"snap_km": 5},
    ]
    keys = [np.concatenate(sea_inputs(**given | change), axis=None).tobytes() for change in changes]
    assert len(set(keys)) == len(changes)
    assert np.concatenate(sea_inputs(**given), axis=None).tobytes() == keys[0]


PARTNERS = pd.DataFrame({"partner": list("UJU"), "trade": [3, 1, 3]}, ["West", "Bay", "East"])
KM = pd.DataFrame({"East": [300, 500], "West": [100, 300], "Bay": [40, 80]}, ["A", "B"])


def test_a_partner_s_ports_are_averaged_and_its_trade_counts_once():
    found = trade_weighted(by_partner(KM, PARTNERS), partner_trade(PARTNERS))
    assert found.to_dict() == pytest.approx({"A": (3 * 200 + 40) / 4, "B": (3 * 400 + 80) / 4})


@pytest.mark.parametrize("bad", [math.nan, -1, math.inf, "far"])
def test_a_bad_distance_or_trade_is_named(bad):
    table = KM.assign(East=[300, bad])
    with pytest.raises(MapError, match="distance to East from B is missing"):
        by_partner(table, PARTNERS)
    with pytest.raises(MapError, match="distance to East from B is missing"):
        trade_weighted(table, PARTNERS["trade"])
    with pytest.raises(MapError, match="trade of Bay is missing"):
        trade_weighted(KM, pd.Series({"West": 1, "Bay": bad, "East": 1}))


def test_distances_and_trade_must_agree_on_the_partners():
    trade = PARTNERS["trade"]
    with pytest.raises(MapError, match="no trade for Bay"):
        trade_weighted(KM, trade.drop("Bay"))
    with pytest.raises(MapError, match="no column of distances for Bay"):
        trade_weighted(KM.drop(columns="Bay"), trade)
    with pytest.raises(MapError, match="No partner has any trade"):
        trade_weighted(KM, 0 * trade)
    with pytest.raises(MapError, match="ports of U differ in trade"):
        partner_trade(PARTNERS.assign(trade=[1, 1, 2]))
