"""Years and changes of mode, from a run file."""

import json
import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import mpec
from geography import ModeCost
from mpec.study.costs import RunMaps

# Ash is at (0, 0) and Bay at (2, 0), where a degree is this many kilometres.
DEGREE = 111.3195
MODEL = """\
model = "cities"
[parameters]
taste_scale = 0.05
migration_cost = 0.15
congestion = 0.3
[places]
file = "places.csv"
"""
RAIL = """\
[geography.modes.rail]
off_network = 10
layers = [{ file = "lines.gpkg", cost = 1, opened = "built" }]
"""
FREIGHT = """\
[geography.modes.road]
off_network = 10
[geography.modes.freight]
combines = ["road", "rail"]
transfers = [{ file = "stations.csv", between = ["road", "rail"], cost = 50 }]
"""
YEARS = "--set", "geography.years={ from = 1880, to = 1900, step = 10 }"
PRICED = "--set", "geography.modes.freight.variable_cost=1e-4"


@pytest.fixture
def rail(run):
    lines = shapely.linestrings([[(0, 0), (1, 0)], [(1, 0), (2, 0)]])
    lines = gpd.GeoDataFrame({"built": [1885, 1900]}, geometry=lines, crs=4326)
    lines.to_file(run.with_name("lines.gpkg"))
    run.write_text(MODEL + RAIL)
    return run


@pytest.fixture
def freight(rail):
    stations = "lon,lat,fee,since\n0,0,,\n1,0,5,1880\n2,0,20,1901-05-01\n1,0.5,0,\n"
    rail.with_name("stations.csv").write_text(stations)
    rail.write_text(MODEL + RAIL + FREIGHT)
    return rail


def ash_to_bay(path):
    return pd.read_csv(path).query("origin == 'Ash' and destination == 'Bay'")


def test_one_run_gives_each_year_with_market_access_and_changes(command, rail, out):
    places = pd.read_csv(rail.with_name("places.csv"), dtype=str)
    people = {f"pop_{year}": [0, year, 0, 0] for year in (1880, 1890, 1900)}
    places.assign(**people).to_csv(rail.with_name("places.csv"), index=False)
    outputs = 'geography.outputs={ market_access = 1, population = "pop_{year}" }'
    said = command("costs", rail, "--out", out, *YEARS, "--set", outputs)
    assert "distances in 1900" in said
    found, km = ash_to_bay(out / "distances.csv"), DEGREE * np.array([20, 11, 2])
    assert list(found) == ["origin", "destination", "mode", "year", "distance"]
    assert found["distance"].tolist() == pytest.approx(km, rel=1e-3)
    changes = ash_to_bay(out / "distance_changes.csv")
    assert changes[["from_year", "year"]].to_numpy().tolist() == [[1880, 1890], [1890, 1900]]
    assert changes["log_change"].tolist() == pytest.approx(np.diff(np.log(km)), rel=1e-3)
    by_place = pd.read_csv(out / "distance_changes_by_place.csv")
    assert ",".join(by_place) == "mode,from_year,year,id,mean_log_change,gained,lost"
    access = pd.read_csv(out / "market_access.csv").query("id == 'Ash'")
    assert access["market_access"].tolist() == pytest.approx(access["year"] / km, rel=1e-3)
    gains = access["network_log_change"].iloc[1:]
    assert gains.tolist() == pytest.approx(list(-changes["log_change"]))


def test_a_combined_mode_is_priced_in_each_year_and_its_parts_are_not(command, freight, out):
    outputs = 'geography.outputs={ routes = [["Ash", "Bay"]], market_access = 5 }'
    said = command("costs", freight, "--out", out, *YEARS, *PRICED, "--set", outputs)
    assert "rail at 1 of its 4 stations" in said
    record = json.loads((out / "costs.json").read_text())
    assert record["unserved"] == {"freight": {"rail": ["line 5 of stations.csv"]}}
    assert list(record["prices"]) == ["freight"]
    km = DEGREE * np.array([20, 11, 2]) + [0, 100, 100]
    costs = math.gamma(1 + 1 / 17.65) * np.exp(1e-4 * km)
    assert ash_to_bay(out / "costs.csv")["cost"].tolist() == pytest.approx(costs, rel=1e-4)
    changes = ash_to_bay(out / "cost_changes.csv")["log_change"]
    assert changes.tolist() == pytest.approx(1e-4 * np.diff(km), rel=1e-3)
    route = gpd.read_file(out / "routes.geojson").loc[0, ["km_road", "km_rail", "changes"]]
    assert route.tolist() == pytest.approx([0, 2 * DEGREE, 2], rel=1e-4)
    assert gpd.read_file(out / "stretches.geojson")["part"].tolist() == ["road", "rail", "road"]

    command("costs", freight, "--out", out, *YEARS, "--set", 'geography.outputs.format="matrix"')
    matrix = pd.read_csv(out / "distances-freight-1890.csv", index_col=0)
    assert matrix.loc["Bay", "Ash"] == pytest.approx(km[1], rel=1e-3)


@pytest.mark.parametrize(
    ("stations", "expected"),
    [
        ('file = "stations.csv", cost_column = "fee", opened = "since"', [1279.5, 292.6]),
        ('file = "shapes.gpkg"', [1324.5, 1324.5]),
        ("at_places = true", [322.6, 322.6]),
    ],
)
def test_stations_come_from_a_table_a_map_or_the_places(freight, edit, stations, expected):
    yards = gpd.GeoSeries(shapely.points([(0, 0), (1, 0)]), crs=4326).to_crs(3857).buffer(200)
    yards.to_file(freight.with_name("shapes.gpkg"))
    edit(freight, 'file = "stations.csv"', stations)
    edit(freight, "[geography.modes.rail]\noff_network = 10", "[geography.modes.rail]")
    edit(freight, "[geography.modes.road]", "[geography.modes.road]\nalone = true")
    freight.write_text(freight.read_text() + "[geography]\nyears = [1900, 1901]\n")
    years = mpec.compute_costs(mpec.load_run(freight)).years
    found = [each.distances.matrices["freight"].loc["Bay", "Ash"] for each in years.values()]
    assert found == pytest.approx(expected, rel=1e-3)
    assert list(years[1900].distances.matrices) == ["road", "freight"]


def test_a_model_takes_one_year_and_can_add_a_line_to_a_part(command, freight, out, tmp_path):
    assert "year = 1900" in command("solve", freight, "--out", out, *YEARS, *PRICED, status=2)
    command("solve", freight, "--out", out, *YEARS, *PRICED, "--set", "geography.year=1890")
    route = tmp_path / "route.geojson"
    gpd.GeoSeries([shapely.LineString([(1, 0), (2, 0)])], crs=4326).to_file(route)
    options = "--set", f"files.route={route}", "--set", "options.mode=rail"
    command("experiment", out, "new-route", "--out", tmp_path / "after", *options)
    best = pd.read_csv(tmp_path / "after/place_costs.csv", index_col="id").loc["Ash", "best_pct"]
    assert best == pytest.approx(100 * math.expm1(-9e-4 * DEGREE), rel=1e-3)


def test_prices_are_fitted_once_in_the_year_of_the_shares(rail, monkeypatch):
    fitted = []

    def prices(self, distances, *_):
        fitted.append(distances["rail"].loc["Bay", "Ash"])
        return {"rail": ModeCost(1e-4)}, None

    monkeypatch.setattr(RunMaps, "_prices", prices)
    choice = "[geography]\nyears = [1880, 1900]\nmode_choice.national_shares.rail = 1\n"
    rail.write_text(rail.read_text() + choice)
    with pytest.raises(mpec.InputError, match="the year of its shares"):
        mpec.load_run(rail)
    rail.write_text(rail.read_text() + "year = 1890\n")
    result = mpec.compute_costs(mpec.load_run(rail))
    assert fitted == pytest.approx([11 * DEGREE], rel=1e-3)
    assert [each.prices for each in result.years.values()] == [result.prices] * 2


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("years={ from = 1880, to = 1895, step = 10 }", "do not lead"),
        ("years={ from = 1880, to = 19000000000 }", "over 1000"),
        ("years=[1880, 1880]", "1880 is there twice"),
        ('years="1880-1900"', "give a list"),
        ('outputs={ market_access = 1, population = "p{year}" }', "Add year or years"),
        ("modes.rail.variable_cost=1", "alone = true"),
        ("modes.freight.off_network=1", "Give it to a part"),
        ("modes.rail.station_km=1", "List them in combines"),
        ('modes.freight.combines=["road", "rial"]', "combines 'rial'"),
        ('modes.freight.ends="water"', "in the mode 'freight': 'water' is not one"),
        ('modes.freight.transfers=[{ between = ["road", "rail"], cost = 1 }]', "at_places"),
    ],
)
def test_bad_settings_are_named(command, freight, out, setting, message):
    said = command("costs", freight, "--out", out, "--set", f"geography.{setting}", status=2)
    assert message in said


def test_check_asks_a_model_for_its_year(command, rail):
    assert "year = 1900" in command("check", rail, *YEARS, status=2)


def test_costs_of_several_years_are_told_to_choose_one(command, run):
    rows = "origin,destination,year,cost\nAsh,Bay,1880,2\nAsh,Bay,1890,3\n"
    run.with_name("dated.csv").write_text(rows)
    run.write_text(MODEL + '[costs]\nfile = "dated.csv"')
    assert "where.year" in command("check", run, status=2)


def test_hours_are_not_added_to_minutes(command, freight):
    paces = {"road": "walking_hours", "rail": "walking_minutes"}
    words = [f"--set=geography.modes.{mode}.off_network={pace}" for mode, pace in paces.items()]
    assert "add hours to minutes" in command("check", freight, *words, status=2)


def test_a_column_that_cannot_be_read_stops_only_a_run_that_names_it(command, rail, out):
    line = {"type": "LineString", "coordinates": [[0, 0], [2, 0]]}
    tags = [{"oneway": each, "bridge": "yes"} for each in ([False, True], False)]
    features = [{"type": "Feature", "geometry": line, "properties": each} for each in tags]
    collection = {"type": "FeatureCollection", "features": features}
    rail.with_name("lists.json").write_text(json.dumps(collection))

    def said(keys, status=0):
        layers = f'geography.modes.rail.layers=[{{ file = "lists.json", cost = 1{keys} }}]'
        return command("costs", rail, "--out", out, "--set", layers, status=status)

    assert "counts as empty" in (found := said(""))
    assert "put 2 on other levels. To ignore them, set bridge = false" in found
    assert "lists.json" not in said(", oneway = false, bridge = false")
    assert "cannot be read" in said(', oneway = "oneway"', status=2)
