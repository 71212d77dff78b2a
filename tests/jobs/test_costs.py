import math

import geopandas as gpd
import pandas as pd
import pytest
import shapely

RUN = """\
model = "cities"
[places]
file = "places.csv"
[geography]
cell_km = 1.0
[geography.modes.road]
off_network = 10.0
layers = [{ file = "roads.shp", cost = 1.0, where = { class = "高速" } }]
[parameters]
taste_scale = 0.05
migration_cost = 0.15
congestion = 0.3
"""
PRICED = ("--set", "geography.modes.road.variable_cost=1e-4")
# From Ash to Bay, two degrees along the equator.
KM = 2 * 111.3195


@pytest.fixture
def mapped(run):
    lines = [shapely.LineString([(0, 0), (2, 0)]), shapely.LineString([(0, 0), (1, 1.5)])]
    roads = gpd.GeoDataFrame({"class": ["高速", "planned"]}, geometry=lines, crs="EPSG:4326")
    roads.to_crs("EPSG:3857").to_file(run.with_name("roads.shp"))
    run.write_text(RUN, encoding="utf-8")
    return run


def pairs(path):
    return pd.read_csv(path, dtype={"origin": str, "destination": str}, index_col=[0, 1])


def test_distances_follow_only_the_chosen_roads(command, mapped, out):
    command("costs", mapped, "--out", out)
    found = pairs(out / "distances.csv")
    assert list(found) == ["mode", "distance"]
    assert len(found) == 12
    assert found.loc[("Ash", "Bay"), "distance"] == pytest.approx(KM, rel=0.01)
    assert found.loc[("Ash", "Cove"), "distance"] > 1500
    assert not (out / "costs.csv").exists()


def test_mode_parameters_give_costs_that_solve_to_the_same_as_the_maps(command, mapped, out, edit):
    command("costs", mapped, "--out", out, *PRICED)
    expected = math.gamma(1 + 1 / 17.65) * math.exp(1e-4 * KM)
    assert pairs(out / "costs.csv").loc[("Ash", "Bay"), "cost"] == pytest.approx(expected, rel=1e-3)

    command("solve", mapped, "--out", out, *PRICED)
    from_maps = (out / "places.csv").read_text()
    edit(
        mapped,
        RUN[RUN.index("[geography]") : RUN.index("[param")],
        '[costs]\nfile="out/costs.csv"\n',
    )
    command("solve", mapped, "--out", out)
    assert (out / "places.csv").read_text() == from_maps


def test_an_unreachable_place_is_infinitely_far(command, mapped, out):
    said = command("costs", mapped, "--out", out, "--set", "geography.modes.road.off_network=inf")
    assert "Cut off from Ash: Cove; 0101" in said
    assert "Ash,Cove,road,inf\n" in (out / "distances.csv").read_text()


def test_a_map_with_no_coordinate_system_needs_one_in_the_run(command, mapped, out):
    mapped.with_name("roads.prj").unlink()
    assert "roads.shp does not say what its" in command("costs", mapped, "--out", out, status=2)
    setting = "geography.modes.road.layers.0.crs=EPSG:"
    assert "says that it is in degrees" in command(
        "costs", mapped, "--set", f"{setting}4326", status=2
    )
    command("costs", mapped, "--out", out, "--set", f"{setting}3857")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("run.toml", "高速", "planed", "Did you mean 'planned'"),
        ("run.toml", "class", "clas", "no attribute 'clas'"),
        ("run.toml", "roads.shp", "places.csv", "has no shapes"),
        ("run.toml", "roads.shp", "run.toml", "cannot be read as a map"),
        ("run.toml", "cost = 1.0", "cots = 1.0", "layers.0.cots' is unknown. Did you mean 'cost'"),
        ("run.toml", "cell_km = 1.0", "cell_km = 0", "should be greater than 0"),
        ("run.toml", "cell_km = 1.0", "cell_km = 0.001", "Raise cell_km"),
        ("run.toml", "off_network", "fixed_cost = 0.1\noff_network", "has no variable_cost"),
        ("places.csv", "6000000,0,0", "6000000,0,100", "line 2 (Ash), column 'lat'"),
    ],
)
def test_a_bad_map_exits_2_and_names_it(command, mapped, out, edit, file, old, new, message):
    edit(mapped.with_name(file), old, new)
    assert message in command("costs", mapped, "--out", out, status=2)
