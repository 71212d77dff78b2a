import math
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from geography import (
    MapError,
    ModeCost,
    coastal_places,
    link_world,
    long_form,
    market_access,
    mode_choice_costs,
    mode_shares,
)
from geography.ports import coastal_ports, ports_used

MODES = {"road": ModeCost(2e-4, 0.05), "rail": ModeCost(1e-4, 0.2)}


def matrix(rows):
    places = list("ABC")[: len(rows)]
    return pd.DataFrame(rows, places, places, dtype=float)


def pair(distance):
    return matrix([[0, distance], [distance, 0]])


def test_cost_and_shares_are_those_of_traders_who_each_take_the_cheapest_mode():
    shocks = -np.random.default_rng(0).gumbel(size=(2, 400_000)) / 17.65
    paid = np.exp(np.array([[2e-4 * 900 + 0.05], [1e-4 * 700 + 0.2]]) + shocks)
    found = {"road": pair(900), "rail": pair(700)}
    costs = mode_choice_costs(found, MODES)
    assert costs.loc["A", "B"] == pytest.approx(paid.min(axis=0).mean(), rel=1e-3)
    assert costs.loc["A", "A"] == 1
    by_rail = paid.argmin(axis=0).mean()
    assert mode_shares(found, MODES).loc["A", "rail"] == pytest.approx(by_rail, abs=3e-3)


def test_a_mode_with_no_way_is_not_used_and_no_way_at_all_is_infinite():
    alone = mode_choice_costs({"road": pair(900)}, {"road": MODES["road"]})
    assert mode_choice_costs({"road": pair(900), "rail": pair(math.inf)}, MODES).equals(alone)
    closed = mode_choice_costs({"road": pair(math.inf), "rail": pair(math.inf)}, MODES)
    assert closed.loc["A", "B"] == math.inf


def test_each_direction_has_its_own_cost_and_a_place_has_shares_of_what_comes_and_goes():
    # From A to B there is only the road, and from B to A only the railway.
    found = {"road": matrix([[0, math.inf], [900, 0]]), "rail": matrix([[0, 700], [math.inf, 0]])}
    costs, mean = mode_choice_costs(found, MODES), math.gamma(1 + 1 / 17.65)
    there, back = mean * math.exp(0.23), mean * math.exp(0.27)
    assert [costs.loc["B", "A"], costs.loc["A", "B"]] == pytest.approx([there, back])
    by_road = there**-17.65 / (there**-17.65 + back**-17.65)
    assert mode_shares(found, MODES)["road"].tolist() == pytest.approx([by_road, by_road])
    access = market_access(costs, pd.Series({"A": 10, "B": 1000}), 5)
    assert access.to_dict() == pytest.approx({"A": 1000 / there**5, "B": 10 / back**5})


def test_some_origins_and_destinations_are_priced_as_if_no_other_pair_had_a_way():
    random = np.random.default_rng(0)
    whole = {mode: matrix(random.uniform(100, 900, (3, 3))) for mode in MODES}
    some = {mode: each.loc[["C", "B"], ["B", "A"]] for mode, each in whole.items()}
    rest = {mode: each.reindex_like(whole[mode]).fillna(math.inf) for mode, each in some.items()}
    costs = mode_choice_costs(some, MODES)
    pd.testing.assert_frame_equal(costs, mode_choice_costs(whole, MODES).loc[*costs.axes])
    pd.testing.assert_frame_equal(mode_shares(some, MODES).sort_index(), mode_shares(rest, MODES))
    assert market_access(costs, pd.Series({"B": 7, "C": 1}), 1)["B"] == 1 / costs.loc["C", "B"]
    with pytest.raises(MapError, match="both to and from A, C"):
        link_world(costs, "World", ["B"], MODES["road"], 100)


def test_a_missing_distance_or_mode_is_refused():
    with pytest.raises(MapError, match="distance by rail is missing"):
        mode_choice_costs({"road": pair(1), "rail": pair(math.nan)}, MODES)
    with pytest.raises(MapError, match="Give every mode both"):
        mode_choice_costs({"road": pair(1)}, MODES)


def test_an_inland_place_reaches_the_world_through_its_cheapest_port():
    costs = matrix([[1, 1.5, 1.4], [1.5, 1, 1.2], [1.1, 1.3, 1]])
    linked = link_world(costs, "World", ["A", "B"], ModeCost(1e-4, 0.1), 5000, elasticity=2)
    leg = math.sqrt(math.pi) / 2 * math.exp(0.6)
    assert linked.loc["World"].tolist() == pytest.approx([leg, leg, 1.2 * leg, 1])
    assert linked["World"].tolist() == pytest.approx([leg, leg, 1.1 * leg, 1])


def test_a_coastal_place_uses_another_port_if_the_shorter_voyage_pays_for_the_detour():
    costs = matrix([[1, 1.5, 1.4], [1.1, 1, 1.2], [1.1, 1.3, 1]])
    km = pd.Series({"B": 5000, "A": 7000})
    voyage = (["A", "B"], ModeCost(1e-4, 0.1), km, 2)
    far, near = (math.sqrt(math.pi) / 2 * math.exp(power) for power in (0.8, 0.6))
    linked = link_world(costs, "World", *voyage)
    assert linked.loc["World"].tolist() == pytest.approx([1.1 * near, near, 1.2 * near, 1])
    assert linked["World"].tolist() == pytest.approx([far, near, 1.3 * near, 1])
    used = ports_used(costs, *voyage)
    assert used.to_dict("list") == {"exports": list("BBB"), "imports": list("ABB")}


def test_a_place_cut_off_from_the_coast_uses_no_port():
    used = ports_used(matrix([[1, math.inf], [math.inf, 1]]), ["A"], MODES["road"], 100)
    assert used.loc["A"].tolist() == ["A", "A"]
    assert used.loc["B"].isna().all()


@pytest.mark.parametrize("km", [{"A": 1}, {"A": 1, "B": -1}, {"A": 1, "B": math.inf}])
def test_every_coastal_place_needs_a_sea_distance(km):
    with pytest.raises(MapError, match="sea distance of B is missing"):
        link_world(pair(2), "World", ["A", "B"], MODES["road"], pd.Series(km))


def test_a_coastal_place_sails_from_the_nearest_port_that_serves_it():
    places = pd.DataFrame({"lon": [0, 0.3, 5], "lat": [0, 0, 0]}, list("ABC"))
    ports = gpd.GeoSeries.from_xy([4, 0.9, 0.2], [0.1, 0, 0], crs="EPSG:4326")
    found = coastal_ports(places, ports, within_km=120)
    assert found.to_dict("index") == {"B": {"lon": 0.2, "lat": 0}, "C": {"lon": 4, "lat": 0.1}}


def test_a_port_serves_its_nearest_place_if_that_is_near():
    places = pd.DataFrame({"lon": [0, 0.3, 5], "lat": [0, 0, 0]}, list("ABC"))
    ports = gpd.GeoSeries.from_xy([0.2, 4], [0, 0], crs="EPSG:4326").to_crs("EPSG:3857")
    assert coastal_places(places, ports, within_km=50) == ["B"]
    assert coastal_places(places, ports, within_km=120) == ["B", "C"]
    with pytest.raises(MapError, match="No port is within 5 km"):
        coastal_places(places, ports, within_km=5)


def test_long_form_reads_rows_as_destinations():
    table = long_form(matrix([[1, 2], [3, 1]]), "cost").set_index(["origin", "destination"])
    assert table.loc[("B", "A"), "cost"] == 2


def test_geography_does_not_import_mpec():
    code = "import sys, geography; sys.exit('mpec' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
