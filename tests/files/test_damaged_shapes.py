"""A damaged feature of a vector map is refused by number, or mended, and never lost in silence."""

import json
import math
import struct
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import tomli_w

import geography
import mpec
from mpec.files.map_settings import Shapes
from mpec.files.maps import read_shapes

NAN, INF = math.nan, math.inf
WAY = [[10, 50], [11, 50]]
RING = [[10.4, 49.8], [10.6, 49.8], [10.6, 50.2], [10.4, 50.2], [10.4, 49.8]]


def shape(kind, coordinates):
    return {"type": kind, "coordinates": coordinates}


def line(*points):
    return shape("LineString", list(points))


ROAD = line(*WAY)
DAMAGED = {
    "one point": (line([10, 50]), "only one point"),
    "one point in a part": (shape("MultiLineString", [WAY, WAY[:1]]), "only one point"),
    "ring of one": (shape("Polygon", [RING[:1]]), "only one point"),
    "ring of two": (shape("Polygon", [RING[:2]]), "too few points"),
    "nan": (line([10, 50], [NAN, 50], [11, 50]), "NaN, infinite"),
    "infinity": (line([10, 50], [11, INF]), "NaN, infinite"),
    "no data": (line([10, 50], [-1.7e308, -1.7e308]), "beyond the Earth"),
    "nan in a ring": (shape("Polygon", [[RING[0], [NAN, 50], *RING[1:]]]), "NaN, infinite"),
    "nan ends a ring": (shape("Polygon", [[[NAN, 50], *RING[1:4], [NAN, 50]]]), "NaN"),
    "nan point": (shape("Point", [NAN, NAN]), "not pairs of numbers"),
    "null": (line([10, 50], [None, 50], [11, 50]), "not pairs of numbers"),
    "text": (line([10, 50], ["11", "50"]), "not pairs of numbers"),
    "half a pair": (line([10, 50], [11]), "not pairs of numbers"),
    "too shallow": (shape("Polygon", RING), "nested as a Polygon"),
    "too deep": (line(WAY), "nested as a LineString"),
    "null in a part": (shape("MultiLineString", [WAY, [[10, 50], [None, 51]]]), "not pairs"),
    "null in a hole": (shape("Polygon", [RING, [[None, 50], *RING]]), "not pairs"),
    "null in a collection": (
        {"type": "GeometryCollection", "geometries": [ROAD, line([1, None], [2, 2])]},
        "not pairs",
    ),
    "misspelt": (shape("LineStrin", WAY), "no known type"),
    "wkt": ("LINESTRING (10 50, 11 50)", "no known type"),
}


def features(*shapes):
    return [
        {"type": "Feature", "properties": {"row": row}, "geometry": each}
        for row, each in enumerate(shapes, 1)
    ]


def write(path, *shapes):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features(*shapes)}))
    return path


def read(path, **keys):
    return read_shapes(path, Shapes(file=path.name, **keys))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.geojson"


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_refused_by_number_unless_it_is_filtered_out(name, path):
    damaged, cause = DAMAGED[name]
    write(path, ROAD, damaged, ROAD, damaged)
    with pytest.raises(
        mpec.InputError, match=f"map.geojson: feature 2, .*{cause}.*Mend.*feature 4"
    ):
        read(path)
    assert list(read(path, exclude={"row": [2, 4]})["row"]) == [1, 3]


def test_a_point_that_its_projection_cannot_place_is_refused(path):
    near, far = [[5e5, 5e6], [6e5, 5e6]], [9e7, 5e6]
    write(path, line(*near), shape("Polygon", [[*near, far, near[0]]]))
    with pytest.raises(mpec.InputError, match=r"feature 2, .*beyond the Earth"):
        read(path, crs="EPSG:32632")


def wkb_line(*points):
    return struct.pack(f"<BII{2 * len(points)}d", 1, 2, len(points), *np.ravel(points))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", ["gpkg", "shp", "fgb", "sqlite"])
@pytest.mark.parametrize("points", [[(10, 50)], [(10, 50), (NAN, 50), (11, 50)]])
def test_damage_is_found_in_binary_formats(suffix, points, tmp_path):
    path, shapes = tmp_path / f"map.{suffix}", [wkb_line(*WAY), wkb_line(*points)]
    in_order = {"SPATIAL_INDEX": "NO"} if suffix == "fgb" else {}
    pyogrio.raw.write(
        *(path, np.array(shapes, object), [np.arange(2)], ["row"]),
        geometry_type="LineString",
        crs="EPSG:4326",
        layer_options=in_order,
    )
    with pytest.raises(mpec.InputError, match=r"feature 2, .*(one point|NaN)"):
        read(path)


def kml(**folders):
    def placemark(points):
        shape = f"<LineString><coordinates>{points}</coordinates></LineString>"
        return f"<Placemark><name>{len(points)}</name>{shape}</Placemark>"

    text = "".join(
        f"<Folder><name>{name}</name>{''.join(map(placemark, lines))}</Folder>"
        for name, lines in folders.items()
    )
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{text}</Document></kml>'


@pytest.mark.parametrize("suffix", ["kml", "kmz"])
@pytest.mark.parametrize("position", ["x,50", "10.5,north", "1O.5,50", "10.5"])
def test_a_kml_coordinate_that_is_no_number_is_refused(position, suffix, tmp_path):
    sound, damaged = "\n 10, 50,0\n 1.1e1,50,0 ", f"10,50 {position} 11,50"
    path, text = tmp_path / f"map.{suffix}", kml(rails=[sound], roads=[sound, damaged])
    path.write_text(text)
    if suffix == "kmz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("doc.kml", text)
            archive.writestr("files/icon.png", b"")
    with pytest.raises(mpec.InputError, match=f"feature 2, .*'{position}'"):
        read(path, layer="roads")
    others = read(path, layer="roads", exclude={"Name": [str(len(damaged))]})
    for table in (others, read(path, layer="rails")):
        assert shapely.get_coordinates(table.geometry).tolist() == WAY


def test_damage_is_found_in_a_zip_and_in_wkt(path):
    write(path, ROAD, DAMAGED["null in a part"][0])
    with zipfile.ZipFile(zipped := path.with_suffix(".zip"), "w") as archive:
        archive.write(path, path.name)
    with pytest.raises(mpec.InputError, match=r"feature 2, .*not pairs"):
        read(zipped)
    table = path.with_suffix(".csv")
    table.write_text('WKT,row\n"LINESTRING (1 1,2 2)",1\n"LINESTRING (1 1,2",2\n')
    with pytest.raises(mpec.InputError, match=r"feature 2, .*invalid WKT"):
        read(table, crs="EPSG:4326")


@pytest.mark.parametrize("suffix", ["shp", "geojsonl", "geojsons", "geojson", "fgb"])
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    path = tmp_path / f"map.{suffix}"
    gpd.GeoDataFrame.from_features(features(ROAD, ROAD, ROAD), "EPSG:4326").to_file(path)
    assert len(read(path)) == 3
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(mpec.InputError, match=r"cut short|is whole"):
        read(path)


@pytest.mark.parametrize("blank", [None, line(), shape("Polygon", [[]]), shape("Point", [])])
def test_a_feature_with_no_shape_is_named_and_left_out(blank, path, caplog):
    assert list(read(write(path, ROAD, blank, ROAD)).index) == [0, 2]
    assert "map.geojson: there is no shape in feature 2" in caplog.text
    with pytest.raises(mpec.InputError, match="no other is left"):
        read(path, where={"row": [2]})


def test_an_open_ring_is_closed(path, caplog):
    found = read(write(path, ROAD, shape("Polygon", [RING[:-1]])))
    assert found.geometry[1].equals(shapely.Polygon(RING))
    assert "a ring was closed in feature 2" in caplog.text


def test_only_a_polygon_with_no_area_is_said_to_have_none(path, caplog):
    bow_tie = [[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]
    read(write(path, shape("Polygon", [bow_tie]), shape("Polygon", [[*WAY, WAY[0]]])))
    assert "there is no area in feature 2," in caplog.text


def mapped_run(folder, mode, **more):
    (folder / "places.csv").write_text("id,lon,lat,population\nA,10,50,1\nB,11,50,1\n")
    write(folder / "road.geojson", ROAD)
    road = {"off_network": 10.0, "layers": [{"file": "road.geojson", "cost": 1.0}]} | mode
    maps = {"cell_km": 2.0, "margin_km": 40.0, "modes": {"road": road}} | more
    entries = {"places": {"file": "places.csv"}, "geography": maps}
    if "ports" in more:
        entries["world"] = {"population": 1.0}
    (folder / "run.toml").write_text(tomli_w.dumps(entries))
    return mpec.load_run(folder / "run.toml")


def distance(folder, mode):
    return mpec.compute_costs(mapped_run(folder, mode)).distances.matrices["road"].loc["A", "B"]


BAD, GOOD = {"file": "map.geojson"}, {"file": "road.geojson"}
PORTS = {"within_km": 90.0, "mode": "road"}
SAILED = GOOD | PORTS | {"partners": "partners.csv"}


@pytest.mark.parametrize(
    ("mode", "ports"),
    [
        ({"layers": [BAD | {"cost": 1.0}]}, None),
        ({"ferries": [BAD | {"cost": 1.0}]}, None),
        ({"remove": [BAD]}, None),
        ({"close": [BAD]}, None),
        ({}, BAD | PORTS | {"sea_km": 1e3}),
        ({}, SAILED | {"land": BAD}),
        ({}, SAILED | {"land": GOOD, "canals": BAD}),
    ],
)
def test_every_map_of_a_run_is_checked(mode, ports, path, tmp_path):
    write(path, ROAD, line([10, 50]))
    (tmp_path / "partners.csv").write_text("id,trade,lon,lat\nFar,1,0,0\n")
    more = {"ports": ports} if ports else {}
    run = mapped_run(tmp_path, mode | {"variable_cost": 1e-4}, **more)
    for job in (mpec.check_run, mpec.compute_costs):
        with pytest.raises(mpec.InputError, match=r"map\.geojson: feature 2"):
            job(run)


@pytest.mark.parametrize("engine", ["marching", "network"])
def test_what_is_mended_gives_the_distance_of_a_sound_map(engine, path, tmp_path):
    def with_map(*shapes):
        write(path, *shapes)
        return distance(tmp_path, {"engine": engine, "layers": [BAD | {"cost": 1.0}]})

    flat = shape("Polygon", [[*WAY, WAY[0]]])
    heights = line([10, 50, NAN], [11, 50, 3])
    assert with_map(None, heights, line(), flat) == pytest.approx(with_map(ROAD), rel=1e-9)


def test_an_open_ring_is_as_much_of_a_wall_as_a_closed_one(path, tmp_path):
    found = []
    for ring in (RING, RING[:-1]):
        write(path, shape("Polygon", [ring]))
        found.append(distance(tmp_path, {"layers": [BAD | {"cost": INF}]}))
    assert found[0] == found[1] > 1.1 * distance(tmp_path, {"layers": []})


def test_a_closure_may_be_a_line_of_no_length(path, tmp_path):
    found = []
    for spot in (shape("Point", [10.5, 50]), line([10.5, 50], [10.5, 50])):
        write(path, spot)
        found.append(distance(tmp_path, {"close": [BAD | {"within_km": 6.0}]}))
    assert found[0] == found[1] > 1.1 * distance(tmp_path, {})


@pytest.mark.filterwarnings("ignore:invalid value encountered:RuntimeWarning")
@pytest.mark.parametrize("x", [NAN, INF, 1e38])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_shapes_given_in_python_are_checked_too(x, crs):
    def series(kind, good, bad):
        return gpd.GeoSeries([kind(good), kind(bad)], ["good", "bad"], crs=crs)

    lines = series(shapely.LineString, WAY, [WAY[0], [x, 50], WAY[1]])
    areas = series(shapely.Polygon, RING, [RING[0], [x, 50], *RING[1:]])
    points = series(shapely.Point, WAY[0], [x, 50])
    people = gpd.GeoDataFrame({"population": [1, 1]}, points.index, geometry=points)
    places, good = pd.DataFrame(WAY, ["A", "B"], ["lon", "lat"]), areas[:1]
    uses = [
        lambda: geography.Layer(lines, 1),
        lambda: geography.Ferry(lines, 1),
        lambda: geography.Cut(points),
        lambda: geography.coastal_ports(places, points, 10),
        lambda: geography.Crosswalk.from_polygons(areas, good),
        lambda: geography.Crosswalk.from_polygons(good, good, population=people),
    ]
    if crs == "EPSG:4326":
        uses.append(lambda: geography.sea_distances(places, places, areas, canals=lines[:0]))
        uses.append(lambda: geography.sea_distances(places, places, good, canals=lines))
    for use in uses:
        with pytest.raises(geography.MapError, match=r"NaN, infinite .* in the row bad"):
            use()


def test_a_port_with_lon_and_lat_swapped_is_not_dropped():
    places = pd.DataFrame([[120, 30], [121, 31]], ["A", "B"], ["lon", "lat"])
    ports = gpd.GeoSeries(shapely.points([[120, 30], [31, 121]]), crs="EPSG:4326")
    with pytest.raises(geography.MapError, match="y = 121"):
        geography.coastal_ports(places, ports, 10)
