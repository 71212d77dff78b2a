"""A shape that is badly drawn gives the distances of the same shape drawn well."""

import math
from contextlib import suppress

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geography
from geography import Crosswalk, Ferry, Layer, MapError, Mode
from geography.maps.shapes import made_valid, mended
from mpec.files.map_settings import Shapes
from mpec.files.maps import read_shapes

UTM = "EPSG:32632"
# Shapes are drawn in kilometres. These are the origin and a kilometre in each system.
FRAMES = {UTM: ((5e5, 5.5e6), 1000), "EPSG:4326": ((9, 50), (1 / 71.7, 1 / 111.2))}
ENDS = [(0, 0), (8, 0)]
ROAD = shapely.LineString([(0, 0), (4, 3), (8, 0)])
BOW_TIE = shapely.Polygon([(3, -2), (5, 2), (5, -2), (3, 2)])
HOURGLASS = shapely.MultiPolygon([shapely.Polygon([(x, -2), (x, 2), (4, 0)]) for x in (3, 5)])
NO_LENGTH, NO_AREA = shapely.LineString([(4, 3)] * 2), shapely.Polygon([(2, -3), (2, 0), (2, 4)])


def scribble(random, kinds=range(9)):
    """Any shape on a coarse grid, so that its corners often coincide or lie in a row."""

    def corners(least):
        points = 2.0 * random.integers([0, -1], [5, 2], (random.integers(least, 7), 2))
        # Some move by less than a projection can tell, which leaves slivers.
        points = points[random.integers(0, len(points), len(points))]
        return points + 1e-12 * random.integers(0, 2, points.shape) * random.integers(0, 2)

    def several(kinds):
        return [scribble(random, kinds) for _ in range(random.integers(0, 4))]

    makers = [
        lambda: shapely.LineString(corners(2)),
        lambda: shapely.Polygon(corners(3), [corners(3) for _ in range(random.integers(0, 2))]),
        lambda: shapely.Point(corners(1)[0]),
        shapely.LineString,
        lambda: shapely.force_3d(scribble(random, range(2)), 7),
        lambda: shapely.MultiLineString(several([0])),
        lambda: shapely.MultiPolygon(several([1])),
        lambda: shapely.GeometryCollection(several(range(8))),
        lambda: None,
    ]
    return makers[random.choice(kinds)]()


def drawn(shapes, crs=UTM):
    def placed(points):
        return np.column_stack([corner + scale * points[:, :2], points[:, 2:]])

    corner, scale = FRAMES[crs]
    shapes = [x and shapely.transform(x, placed, include_z=x.has_z) for x in shapes]
    return gpd.GeoSeries(shapes, crs=crs)


def distance(mode, crs=UTM, engine="network"):
    places = drawn(shapely.points(ENDS), crs)
    survey = geography.Survey(places, mode, cell_km=0.25, margin_km=6, engine=engine, workers=1)
    return survey.matrix[1, 0]


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
@pytest.mark.parametrize("engine", ["network", "marching"])
def test_faults_of_drawing_change_no_distance(crs, engine, caplog):
    def measured(roads, lakes):
        layers = [Layer(drawn(roads, crs), 5), Layer(drawn(lakes, crs), math.inf)]
        return [distance(Mode([layer], 10), crs, engine) for layer in layers]

    stammered = shapely.LineString(np.repeat(shapely.get_coordinates(ROAD), 2, axis=0))
    road = shapely.GeometryCollection([shapely.MultiLineString([NO_LENGTH, stammered]), NO_AREA])
    found = measured([None, NO_LENGTH, shapely.force_3d(road, 7)], [NO_AREA, BOW_TIE])
    assert "left out 2 of its 3 shapes" in caplog.text
    assert found == pytest.approx(measured([ROAD], [HOURGLASS]), rel=1e-9)
    if engine == "network":
        assert found == pytest.approx([5 * 10, 10 * (2 + 2 * math.hypot(3, 2))], rel=0.01)


def test_a_ring_that_the_usual_repair_fails_on_is_mended():
    ring = np.array([(6, 0), (2, 0), (4, -2), (6, 0)]) + 1e-12 * np.array(
        [[1, 1], [1, 1], [0, 0], [0, 1]]
    )
    shapes = drawn([shapely.Polygon([(2, 0)] * 4, [ring[[0, 0, 1, 2, 3]]])], "EPSG:4326")
    assert shapely.is_valid(made_valid(np.append(shapes.to_numpy(), BOW_TIE))).all()


def test_a_ferry_may_have_lines_of_no_length():
    def measured(*shapes):
        return distance(Mode([], 10, [Ferry(drawn(shapes), 1)]))

    assert measured(NO_LENGTH, ROAD, None) == measured(ROAD) == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("collapsed", [False, True])
def test_a_mended_shape_is_valid_and_reaches_no_farther(collapsed):
    random = np.random.default_rng(0)
    shapes = gpd.GeoSeries([scribble(random) for _ in range(300)])
    for shape, found in zip(shapes, mended(shapes, collapsed), strict=True):
        if found is None:
            assert not collapsed or shapely.get_num_coordinates(shape) == 0
        else:
            assert found.is_valid and not found.has_z
            points = shapely.multipoints(shapely.get_coordinates(shape))
            assert points.convex_hull.buffer(1e-6).covers(found)


def uses(seed):
    """Each way of using some scribbles, as a function that gives a positive number."""
    random = np.random.default_rng(seed)
    crs, engine = [UTM, "EPSG:4326"][seed % 2], ["network", "marching"][seed // 2 % 2]
    shapes = drawn([scribble(random) for _ in range(random.integers(1, 4))], crs)
    road = Mode([Layer(drawn([ROAD], crs), 1)], 10)
    land, places = drawn([shapely.box(-1, -3, 9, 3)], crs), drawn(shapely.points(ENDS), crs)
    modes = [
        lambda: road.adding(Layer(shapes, 2)),
        lambda: road.adding(Layer(shapes, math.inf)),
        lambda: road.adding(Layer(shapes, 20, outside=True)),
        lambda: Mode(road.layers, 10, [Ferry(shapes, 1)]),
        lambda: road.closing(shapes),
        lambda: road.removing(shapes),
    ]
    return [lambda mode=mode: distance(mode(), crs, engine) for mode in modes] + [
        lambda: geography.place_points(shapes).min(axis=None, skipna=False),
        lambda: len(geography.coastal_places(places, shapes, 9)),
        lambda: Crosswalk.from_polygons(shapes, land).shares.sum().sum(),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_any_scribble_gives_an_answer_or_a_message(seed):
    for use in uses(seed):
        with suppress(MapError):
            assert use() > 0


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("CIRCULARSTRING (0 0, 1 1, 2 0)", math.pi),
        ("COMPOUNDCURVE (CIRCULARSTRING (0 0, 1 1, 2 0), (2 0, 3 0))", math.pi + 1),
        ("CURVEPOLYGON (CIRCULARSTRING (0 0, 2 0, 0 0))", 2 * math.pi),
        ("MULTICURVE Z (CIRCULARSTRING Z (0 0 5, 1 1 5, 2 0 5))", math.pi),
        ("LINESTRING M (0 0 1, 2 0 9)", 2),
        ("LINESTRING ZM (0 0 1 1, 2 0 9 9)", 2),
    ],
)
def test_curves_and_measures_are_read_as_plain_shapes(text, length, tmp_path):
    (path := tmp_path / "map.csv").write_text(f'WKT,row\n"{text}",1\n')
    found = Layer(read_shapes(path, Shapes(file="map.csv", crs="EPSG:4326")), 1).geometry
    assert shapely.length(found.to_numpy()) == pytest.approx([length], rel=1e-3)
    assert shapely.get_coordinate_dimension(found.to_numpy()) == 2
