from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

from geography import MapError
from geography.maps.grid import geodesic_km
from geography.ports import by_partner, partner_trade, trade_weighted
from geography.sea import sea_distances

PARTNERS = pd.read_csv(Path(__file__).parents[2] / "data/china-trade-partners.csv", index_col="id")
PORTS = pd.DataFrame(
    {"Shanghai": (121.49, 31.22), "Tianjin": (117.46, 39.01), "Lisbon": (-9.15, 38.7)},
    ["lon", "lat"],
).T


@pytest.fixture(scope="module")
def land(data):
    return gpd.read_file(data / "china/upstream/ne_50m_land.json").geometry


@pytest.fixture(scope="module")
def km(land):
    return sea_distances(PORTS, PARTNERS, land)


def length(*points):
    points = pd.DataFrame(points).to_numpy(float)
    return geodesic_km(points[:-1], points[1:]).trace()


def test_no_route_is_shorter_than_its_geodesic(km):
    direct = geodesic_km(PORTS.to_numpy(), PARTNERS[["lon", "lat"]].to_numpy())
    assert (km.to_numpy() >= direct).all()


def test_the_pacific_is_crossed_almost_on_the_geodesic(km):
    direct = length(PORTS.loc["Shanghai"].tolist(), (-118.26, 33.73))
    assert km.loc["Shanghai", "Los Angeles"] < 1.03 * direct


def test_gibraltar_and_malacca_are_open(km):
    by_gibraltar = length(
        (-9.15, 38.7), (-9, 37), (-5.6, 36), (-2.1, 36.7), (0.3, 38.7), (-0.3, 39.4)
    )
    assert km.loc["Lisbon", "Valencia"] == pytest.approx(by_gibraltar, rel=0.05)
    by_malacca = length((103.72, 1.29), (103.4, 1.2), (100.5, 3.2), (93.5, 7.5), (80.3, 13.1))
    onward = km.loc["Shanghai", "Chennai"] - km.loc["Shanghai", "Singapore"]
    assert onward == pytest.approx(by_malacca, rel=0.03)


def test_without_the_canals_ships_go_round_the_capes(km, land):
    closed = sea_distances(PORTS, PARTNERS, land, canals=gpd.GeoSeries([]), cell_degrees=0.5)
    for port in "Rotterdam", "New York":
        assert closed.loc["Shanghai", port] > 1.25 * km.loc["Shanghai", port]
    assert closed.loc["Shanghai", "Sydney"] == pytest.approx(km.loc["Shanghai", "Sydney"], rel=0.02)


def test_the_caspian_is_not_open_sea(land):
    baku = pd.DataFrame({"lon": 49.9, "lat": 40.35}, ["Baku"])
    with pytest.raises(MapError, match="from Baku"):
        sea_distances(PORTS, baku, land, cell_degrees=1)


def test_the_head_of_the_bohai_sea_is_farther_from_the_world_than_shanghai(km):
    trade = partner_trade(PARTNERS)
    assert 90 < trade.sum() < 100
    mean = trade_weighted(by_partner(km, PARTNERS), trade)
    assert 500 < mean["Tianjin"] - mean["Shanghai"] < 1300
