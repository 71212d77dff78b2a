"""Places from a map, or from a table in any coordinate system."""

import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import mpec
from mpec.files.points import open_points
from mpec.files.sections import Points

IDS, SITES = ["01001", "Zürich", "=A"], np.array([[-86.6, 32.5], [-90.0, 40.0], [-120.0, 47.0]])
ALBERS = "EPSG:5070"


@pytest.fixture
def towns():
    columns = {"code": IDS, "people": [1.5, None, 3], "kind": ["port", "", "port"]}
    return gpd.GeoDataFrame(columns, geometry=shapely.points(SITES), crs=4326).to_crs(ALBERS)


def opened(path, columns=(), **keys):
    entry = Points(file=path.name, columns={"id": "code", **dict(columns)}, **keys)
    return open_points(path, entry, "id")


def sites(table):
    return np.column_stack([table.numbers("lon"), table.numbers("lat")])


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "zip"])
@pytest.mark.parametrize("radius", [0, 5000])
def test_a_map_is_a_table_with_lon_and_lat(towns, suffix, radius, tmp_path):
    path = tmp_path / f"towns.{suffix}"
    towns = towns.set_geometry(towns.buffer(radius)) if radius else towns
    if suffix == "zip":
        (tmp_path / "in").mkdir()
        towns.to_file(tmp_path / "in/towns.shp")
        shutil.make_archive(tmp_path / "towns", "zip", tmp_path / "in")
    else:
        towns.to_file(path)
    table = opened(path)
    assert list(table.keys("id")) == IDS
    assert sites(table) == pytest.approx(SITES, abs=1e-4)
    assert table.numbers("people", may_be_empty=True).fillna(-1).tolist() == [1.5, -1, 3]
    with pytest.raises(
        mpec.InputError, match=r"feature 2 \(Zürich\), column 'people': it is empty"
    ):
        table.numbers("people")
    assert sites(opened(path, where={"kind": "p*"})) == pytest.approx(SITES[::2], abs=1e-4)


def test_a_place_with_no_shape_is_refused_unless_it_is_left_out(towns, tmp_path):
    towns.loc[1, "geometry"] = None
    towns.to_file(path := tmp_path / "towns.gpkg")
    with pytest.raises(mpec.InputError, match=r"feature 2, .*has no shape.*`without`"):
        opened(path)
    assert len(sites(opened(path, without={"id": "Zürich"}))) == 2


def test_the_key_of_a_geopackage_may_be_the_id(towns, tmp_path):
    towns.assign(id=[7, 8, 20]).to_file(path := tmp_path / "towns.gpkg", FID="id")
    assert list(opened(path, {"id": "id"}).keys("id")) == ["7", "8", "20"]


def test_attributes_give_the_positions_only_if_they_are_named(towns, tmp_path, caplog):
    towns.assign(LON=1.0, LAT=2.0).to_file(path := tmp_path / "towns.gpkg")
    assert sites(opened(path)) == pytest.approx(SITES)
    assert "differs from them" in caplog.text
    assert (sites(opened(path, {"lon": "LON", "lat": "LAT"})) == [1, 2]).all()


@pytest.mark.parametrize(
    ("headers", "columns"),
    [
        (["X", "Y"], {}),
        (["lon", "lat"], {}),
        (["east", "north"], {"x": "east", "y": "north"}),
        (["east", "north"], {"lon": "east", "lat": "north"}),
        (["lon", "lat"], {"x": "lon", "y": "lat"}),
    ],
)
def test_a_table_may_be_in_any_coordinate_system(towns, headers, columns, tmp_path):
    table = towns.get_coordinates().set_axis(headers, axis=1).assign(code=IDS)
    table.to_csv(path := tmp_path / "towns.csv", sep=";", decimal=",", index=False)
    assert sites(opened(path, columns, crs=ALBERS)) == pytest.approx(SITES, abs=1e-9)


@pytest.mark.parametrize(
    ("x", "y", "crs", "message"),
    [
        (10, 50, ALBERS, "look like degrees"),
        (9e9, 5e6, "EPSG:32632", r"line 2 \(A\), column 'x': .* nowhere on Earth"),
        (5e5, 5e6, "EPSG:4326", "nowhere on Earth"),
        (5e5, 5e6, "EPSG:99", "is unknown"),
        ("", 5e6, ALBERS, "it is empty"),
    ],
)
def test_coordinates_that_do_not_suit_their_system_are_refused(x, y, crs, message, tmp_path):
    (path := tmp_path / "towns.csv").write_text(f"code,x,y\nA,{x},{y}\n")
    with pytest.raises(mpec.InputError, match=message):
        opened(path, crs=crs)


def test_swapped_coordinates_are_warned_of(tmp_path, caplog):
    (path := tmp_path / "towns.csv").write_text("code,x,y\nA,5500000,500000\n")
    opened(path, crs="EPSG:32632")
    assert "far outside the area" in caplog.text


def test_a_model_on_a_map_of_places_needs_only_its_folder(command, tmp_path):
    run = mpec.init_run("cities", tmp_path / "run").run
    given = pd.read_csv(run.with_name("places.csv"), dtype={"id": str})
    given = given.drop(columns=["lon", "lat"], errors="ignore")
    squares = [shapely.box(k, 0, k + 1, 1) for k in range(len(given))]
    gpd.GeoDataFrame(given, geometry=squares, crs=4326).to_file(run.with_name("places.gpkg"))
    command("solve", run, "--out", tmp_path / "table")
    command("solve", run, "--out", tmp_path / "map", "--set", "places.file=places.gpkg")
    shutil.rmtree(run.parent)
    command("audit", tmp_path / "map", "--quick")
    table, drawn = (pd.read_csv(tmp_path / name / "places.csv") for name in ("table", "map"))
    assert table.equals(drawn)
    atlas = pd.read_csv(tmp_path / "map/inputs/atlas/places.csv")
    assert atlas["lon"].to_numpy() == pytest.approx(np.arange(len(given)) + 0.5)
