import math
import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import tomli_w
from PIL import Image, ImageDraw

import mpec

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
        ("run.toml", "cell_km = 1.0", 'cell_km = 0.001\nengine = "raster"', "Raise cell_km"),
        ("run.toml", "off_network", "fixed_cost = 0.1\noff_network", "has no variable_cost"),
        ("places.csv", "6000000,0,0", "6000000,0,100", "line 2 (Ash), column 'lat'"),
    ],
)
def test_a_bad_map_exits_2_and_names_it(command, mapped, out, edit, file, old, new, message):
    edit(mapped.with_name(file), old, new)
    assert message in command("costs", mapped, "--out", out, status=2)


def test_classes_take_their_costs_from_the_preset(command, mapped, out, edit):
    edit(
        mapped,
        'cost = 1.0, where = { class = "高速" }',
        'class = "class", cost = { "高速" = "expressway", planned = 3 }',
    )
    edit(mapped, "off_network = 10.0\n", "")
    assert "has no off_network" in command("costs", mapped, "--out", out, status=2)
    command("costs", mapped, "--out", out, "--set", "geography.preset=ma-tang")
    found = pairs(out / "distances.csv")["distance"]
    assert found["Ash", "Bay"] == pytest.approx(2.5 * KM, rel=0.01)
    assert found["Ash", "Cove"] == pytest.approx(3 * math.hypot(111.3, 1.5 * 110.6), rel=0.02)


def test_a_line_is_removed_or_made_a_ferry_from_the_run_file(command, mapped, out):
    road, fast = "geography.modes.road", 'file="roads.shp", where={class="高速"}'
    command("costs", mapped, "--out", out, "--set", f"{road}.remove=[{{{fast}}}]")
    assert pairs(out / "distances.csv")["distance"]["Ash", "Bay"] == pytest.approx(
        10 * KM, rel=0.01
    )
    command(
        "costs", mapped, "--out", out, "--set", f"{road}.ferries=[{{{fast}, cost=0.5, boarding=9}}]"
    )
    assert pairs(out / "distances.csv")["distance"]["Ash", "Bay"] == pytest.approx(
        KM / 2 + 9, rel=0.01
    )


def test_a_scan_and_a_raster_are_read_from_the_run_file(command, mapped, out, edit):
    # A hundred pixels to the degree, from 1° W and 3° N.
    sheet = Image.new("RGB", (500, 400), "white")
    ImageDraw.Draw(sheet).line([(100, 300), (300, 300)], "#d02020", width=3)
    sheet.save(mapped.with_name("sheet.png"))
    corners = [f"{c},{r},{c / 100 - 1},{3 - r / 100}" for c in (0, 490) for r in (0, 390)]
    mapped.with_name("points.csv").write_text("\n".join(["column,row,lon,lat", *corners]))
    where = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, -1, 0, -0.1, 3)}
    with rasterio.open(
        mapped.with_name("ground.tif"), "w", "GTiff", 50, 40, 1, dtype="uint8", **where
    ) as file:
        file.write(np.full((1, 40, 50), 4, "uint8"))
    scan = 'file = "sheet.png", control_points = "points.csv", legend = { "#d02020" = 2 }'
    scans = f"scans = [{{ {scan} }}]"
    edit(
        mapped,
        RUN[RUN.index("layers") : RUN.index("[param")],
        f'{scans}\nrasters = [{{ file = "ground.tif" }}]\n',
    )
    command("costs", mapped, "--out", out)
    found = pairs(out / "distances.csv")["distance"]
    assert found["Ash", "Bay"] == pytest.approx(2 * KM, rel=0.02)
    assert found["Cove", "0101"] == pytest.approx(4 * math.hypot(KM, 55.3), rel=0.02)


def test_the_outputs_asked_for_are_written_and_later_removed(command, mapped, out):
    wanted = '{routes=[["Ash", "Bay"]], surfaces=["Bay"], pictures=true, market_access=4}'
    command("costs", mapped, "--out", out, *PRICED, "--set", f"geography.outputs={wanted}")
    assert gpd.read_file(out / "routes.geojson")["km"][0] == pytest.approx(KM, rel=0.01)
    costs = pairs(out / "costs.csv")["cost"]["Ash"]
    access = pd.read_csv(out / "market_access.csv")["market_access"][0]
    assert access == pytest.approx(costs[1:] ** -4 @ [3e6, 2e6, 1e6])
    made = {
        "surface-road-Bay.tif",
        "isochrones-road-Bay.png",
        "network-road.png",
        "cost-against-distance.png",
    }
    assert made < {path.name for path in out.iterdir()}
    command("costs", mapped, "--out", out)
    assert {path.name for path in out.iterdir()} == {"distances.csv", "costs.json"}
    said = command("costs", mapped, "--set", 'geography.outputs.surfaces=["Bey"]', status=2)
    assert "Did you mean 'Bay'" in said


def test_the_world_is_reached_by_trade_weighted_sea_legs(command, mapped, out):
    mapped.with_name("partners.csv").write_text("id,trade\nNorth,3\nSouth,1\n")
    legs = "origin,destination,km\nAsh,North,1000\nAsh,South,5000\nBay,North,9000\nBay,South,9000\n"
    mapped.with_name("sea.csv").write_text(legs)
    ports = 'geography.ports={partners="partners.csv", sea_distances="sea.csv", mode="road"}'
    command("costs", mapped, "--out", out, *PRICED, "--set", ports, "--set", "world.population=1e9")
    costs, leg = pairs(out / "costs.csv")["cost"], math.gamma(1 + 1 / 17.65) * math.exp(0.2)
    assert costs["Ash", "World"] == pytest.approx(leg)
    assert costs["World", "Bay"] == pytest.approx(leg * costs["Ash", "Bay"])
    assert set(pd.read_csv(out / "ports.csv")["port"]) == {"Ash"}


def test_mode_costs_are_recovered_from_a_table_of_tonnes(command, tmp_path, out):
    smaller = ["simulation.cities=25", "geography.cell_km=20"]
    truth = mpec.compute_costs(mpec.load_run("demo", overrides=smaller))
    values = {"road": 2450, "rail": 408, "water": 489}
    (1e6 * truth.shares / pd.Series(values)).to_csv(tmp_path / "tonnes.csv")
    text = re.sub(r"(variable|fixed)_cost = .*\n", "", mpec.load_run("demo").path.read_text())
    choice = {"file": "tonnes.csv", "value_per_tonne": values, "lowest_fixed": 0.05, "starts": 3}
    (tmp_path / "run.toml").write_text(text + tomli_w.dumps({"geography": {"mode_choice": choice}}))
    run = mpec.load_run(tmp_path / "run.toml", overrides=smaller)
    fitted, cached = mpec.compute_costs(run, out), mpec.compute_costs(run)
    for mode, price in truth.prices.items():
        assert vars(fitted.prices[mode]) == pytest.approx(vars(price), rel=1e-4)
    assert (cached.prices, cached.mode_fit) == (fitted.prices, None)


@pytest.mark.parametrize(("form", "file"), [("parquet", "costs.parquet"), ("matrix", "costs.csv")])
def test_a_model_reads_the_costs_in_any_format(command, mapped, out, form, file):
    wanted = mpec.compute_costs(mpec.load_run(mapped, overrides=PRICED[1:]))
    command("costs", mapped, "--out", out, *PRICED, "--set", f"geography.outputs.format={form}")
    assert not (out / "distances.csv").exists()
    if form == "parquet":
        assert pd.read_parquet(out / "distances.parquet").equals(wanted.distances.table())
    else:
        found = pd.read_csv(out / "distances-road.csv", index_col=0).to_numpy()
        assert found == pytest.approx(wanted.distances.matrices["road"].to_numpy(), rel=1e-15)
    mapped.write_text(f'[places]\nfile = "places.csv"\n[costs]\nfile = "out/{file}"\n')
    assert (mpec.Inputs(mpec.load_run(mapped)).costs().to_numpy() == wanted.costs.to_numpy()).all()
