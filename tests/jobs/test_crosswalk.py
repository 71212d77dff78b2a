"""`mpec crosswalk`, on squares whose overlaps are known."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import shapely

MAPS = ("crosswalk", "old.shp", "new.gpkg", "--old-id", "CODE")


@pytest.fixture(autouse=True)
def files(in_an_empty_folder):
    """The unit 01 goes a quarter to X and the rest to Y. The unit 02, in two features, to Y."""

    def draw(file, ids, edges, crs):
        boxes = [shapely.box(west, 0, east, 1) for west, east in edges]
        gpd.GeoDataFrame(ids, geometry=boxes, crs=4326).to_crs(crs).to_file(file)

    draw("old.shp", {"CODE": ["01", "02", "02"]}, [(0, 4), (4, 5), (5, 6)], 3857)
    draw("new.gpkg", {"id": ["X", "Y"]}, [(0, 1), (1, 6)], 4326)
    Path("totals.csv").write_text("id,name,people,jobs\n2,Bay,50,\n1,Ash,100,40\n")
    Path("flows.csv").write_text("origin,destination,trips\n01,01,80\n01,02,20\n02,02,7\n02,01,4\n")


def read(name, *keys):
    table = pd.read_csv(f"results/crosswalk/{name}.csv", dtype=dict.fromkeys(keys, str))
    return table.set_index(list(keys))


def test_two_maps_move_totals_and_flows(command):
    said = command(*MAPS, "--totals", "totals.csv", "--flows", "flows.csv")
    assert "2 old units go to 2 new ones. Of the old, 1 had to be split" in said
    assert "left out, as text: name" in said
    shares = {("01", "X"): 0.25, ("01", "Y"): 0.75, ("02", "Y"): 1}
    assert read("weights", "old", "new")["share"].to_dict() == pytest.approx(shares)
    totals = read("totals", "id")
    assert totals["people"].to_dict() == pytest.approx({"X": 25, "Y": 125})
    assert totals["jobs"].fillna(-1).to_dict() == pytest.approx({"X": 10, "Y": -1})
    trips = {("X", "X"): 20, ("X", "Y"): 5, ("Y", "X"): 1, ("Y", "Y"): 60 + 15 + 7 + 3}
    assert read("flows", "origin", "destination")["trips"].to_dict() == pytest.approx(trips)

    Path("results/crosswalk/weights.csv").rename("weights.csv")
    command("crosswalk", "weights.csv", "--totals", "totals.csv")
    pd.testing.assert_frame_equal(read("totals", "id"), totals)
    assert not Path("results/crosswalk/flows.csv").exists()


def test_people_split_a_unit_in_place_of_its_area(command):
    Path("towns.csv").write_text("lon,lat,n\n0.5,0.5,9\n3,0.5,1\n")
    command(*MAPS, "--population", "towns.csv", "--weight", "n")
    assert read("weights", "old", "new")["share"]["01", "X"] == pytest.approx(0.9)


def test_a_table_is_read_with_the_keys_of_any_table(command):
    Path("links.csv").write_text("was;is;n;year\n01;X;1,5;1990\n01;Y;0,5;1990\n01;Y;1;2000\n")
    keys = "--old-id", "was", "--new-id", "is", "--weight", "n", "--set", "old.where.year=1990"
    command("crosswalk", "links.csv", *keys)
    assert list(read("weights", "old", "new")["share"]) == [0.75, 0.25]


@pytest.mark.parametrize(
    ("words", "table", "message"),
    [
        (MAPS[:2], "", "Give the map of the new units"),
        (MAPS[:3], "", "old.shp has no column 'id'"),
        (MAPS[:3], "", "--old-id"),
        ((*MAPS, "--weight", "n"), "", "column of --population"),
        ((*MAPS, "--set", "old.layre=a"), "", "Did you mean 'layer'"),
        ((*MAPS, "--set", "new.where.id=X"), "", "Part of 01, 02 is outside every new unit"),
        ((*MAPS, "--totals", "t.csv"), "id,n\n01,1\n", "no row for 02"),
        ((*MAPS, "--totals", "t.csv"), "id,n\n01,1\n02,1\n03,1\n", "line 4 (03)"),
        ((*MAPS, "--totals", "t.csv"), "code,n\n01,1\n", "--set totals.columns.id=code"),
        ((*MAPS, "--flows", "t.csv"), "origin,destination,n\n01,02,1\n", "3 missing"),
        ((*MAPS, "--flows", "t.csv"), "origin,destination,a,b\n01,02,1,1\n", "flows.values=a"),
        (("crosswalk", "t.csv"), "old,new\nA,X\nA,Y\n", "no weight by which to split A"),
        (("crosswalk", "t.csv", "--sliver", 0.1), "old,new\nA,X\n", "is for two maps"),
    ],
)
def test_bad_input_exits_2_and_says_why(command, words, table, message):
    Path("t.csv").write_text(table)
    assert message in command(*words, status=2)
