"""The engines agree within their stated error, and a run measures the bias of a coarse grid."""

import math

import numpy as np
import pytest
import shapely
from scipy.ndimage import gaussian_filter
from skimage import draw

from geography import Elevation, Mode, Survey, cost_surface, distances, pictures
from tests.geography.plane import drawn, line, pixels, places, raster
from tests.geography.test_properties import wandering

# A road of right angles, which cells of 2 km take for a straight one.
ZIGZAG = Mode([drawn([line(*((x, x % 2) for x in range(-40, 41)))], 1.0)], math.inf)
ALONG = places([(-40, 0), (0, 0), (40, 0)])


def random_map(random, kind):
    """Eight places, and a mode on ground that costs about 5."""
    layers = [drawn(wandering(random, 2), cost) for cost in (1.0, 2.0)]
    if kind == "walls":
        layers.append(drawn(wandering(random, 2), math.inf))
    elif kind == "polygons":
        blobs = shapely.buffer(shapely.points(random.uniform(-3e4, 3e4, (3, 2))), 9000, quad_segs=2)
        layers += [drawn(blobs[:2], 12.0), drawn(blobs[2:], 2.5)]
        layers.append(drawn(shapely.buffer(wandering(random, 1), 50), 400.0))
    elif kind == "raster":
        hills = gaussian_filter(random.normal(size=(64, 64)), 4)
        costs = 5 * np.exp(0.3 * hills / hills.std())
        for cost in (1, math.inf, 60):
            costs[draw.line(*random.integers(0, 64, 4))] = cost
        layers.append(raster(costs))
    return places(random.uniform(-25, 25, (8, 2))), Mode(layers, 5.0)


@pytest.mark.parametrize(
    ("seed", "kind"), list(enumerate(["lines", "walls", "polygons", "raster"]))
)
def test_the_engines_agree_and_a_new_line_hardly_raises_a_distance_on_cells(kind, seed):
    random, cell_km = np.random.default_rng(seed), 0.5
    sites, mode = random_map(random, kind)
    more = mode.adding(drawn(wandering(random, 2), 1.5))
    exact = Survey(sites, mode, margin_km=30, workers=1).matrix
    for engine in ("marching", "lattice"):
        options = {"engine": engine, "cell_km": cell_km, "margin_km": 30, "workers": 1}
        found = Survey(sites, mode, **options).matrix
        assert (np.abs(found - exact) <= 0.05 * exact + 8 * 5 * cell_km).all()
        assert (Survey(sites, more, **options).matrix <= found + 2 * 5 * cell_km).all()


@pytest.mark.parametrize("engine", ["marching", "lattice"])
def test_a_cheaper_line_raises_no_distance_on_cells(engine):
    random = np.random.default_rng(4)
    sites, lines = places(random.uniform(-25, 25, (8, 2))), wandering(random, 4)
    found = [
        Survey(sites, Mode([drawn(lines, cost)], 5.0), engine=engine, cell_km=1).matrix
        for cost in (3.6, 3.0, 2.51, 2.49, 1.9)
    ]
    assert np.all(np.diff(found, axis=0) <= 0.01 * np.array(found[1:]))


def test_a_far_line_moves_no_distance_on_the_lattice():
    sites, mode = random_map(np.random.default_rng(3), "lines")
    far = mode.adding(drawn([line((-93, 80), (-85, 97))], 1.0))
    before, after = (Survey(sites, m, engine="lattice", cell_km=1, workers=1) for m in (mode, far))
    assert before.grid.west != after.grid.west
    assert after.matrix == pytest.approx(before.matrix, rel=1e-5)


@pytest.mark.parametrize("engine", ["marching", "lattice"])
def test_cut_bends_are_measured_and_said_again_from_the_cache(
    engine, tmp_path, caplog, monkeypatch
):
    options = {"cell_km": 2, "engine": engine, "cache": tmp_path, "workers": 1}
    bias = distances(ALONG, {"road": ZIGZAG}, **options).bias["road"]
    assert bias.median == pytest.approx(1 / math.sqrt(2) - 1, abs=0.02)
    assert (bias.pairs, bias.mismatched) == (6, 0)
    monkeypatch.setattr(Survey, "_sampled_bias", None)
    assert distances(ALONG, {"road": ZIGZAG}, **options).bias == {"road": bias}
    assert caplog.text.count(f"are {-bias.median:.1%} too short at the median") == 2


def test_a_fine_grid_is_not_warned_of_and_exact_lines_have_no_bias(caplog):
    straight = {"road": Mode([drawn([line((-40, 0), (40, 0))], 1.0)], 5.0)}
    bias = distances(ALONG, straight, cell_km=1, engine="raster").bias["road"]
    assert abs(bias.worst) < 0.01
    assert distances(ALONG, straight).bias == {}
    assert caplog.text == ""


def test_a_gap_that_the_cells_close_is_counted(caplog):
    halves = drawn([line((-40, 0), (10, 0)), line((11, 0), (40, 0))], 1.0)
    distances(ALONG, {"road": Mode([halves], math.inf)}, cell_km=2, engine="raster", snap_km=1)
    assert "4 are joined in one and cut off in the other" in caplog.text


def test_a_sample_that_fails_does_not_stop_the_run(caplog, monkeypatch):
    monkeypatch.setattr("geography.survey.bias_of_cells", lambda *_: 1 / 0)
    found = distances(ALONG, {"road": ZIGZAG}, cell_km=2, engine="raster")
    assert (found.bias, found.matrices["road"].shape) == ({}, (3, 3))
    assert "could not be measured" in caplog.text


@pytest.mark.parametrize("is_sloped", [False, True])
def test_nodes_that_skip_pixels_are_compared_with_a_node_on_each(is_sloped, caplog, monkeypatch):
    noise = np.random.default_rng(0).lognormal(0, 0.7, (60, 60))
    road = drawn([line((-70, -20), (70, -22))], 0.5)
    mode = Mode([road, raster(noise)], math.inf)
    if is_sloped:
        mode = Mode([road], 1.0, elevation=Elevation(100 * noise, *pixels(60)))
    sites = places(np.random.default_rng(1).uniform(-25, 25, (8, 2)))
    # Or else the ground's own lattice, being finer than these nodes, would stand in for them.
    monkeypatch.setattr("geography.engines.network.ground.MOST_REACHES", 2)
    fine = Survey(sites, mode, cell_km=1, margin_km=20)
    assert fine.bias is None
    monkeypatch.setattr("geography.engines.network.pixels.FEW_NODES", 100)
    coarse = distances(sites, {"walk": mode}, cell_km=5, margin_km=20)
    is_apart = fine.matrix > 0
    true = np.median(coarse.matrices["walk"].to_numpy()[is_apart] / fine.matrix[is_apart]) - 1
    assert coarse.bias["walk"].median == pytest.approx(true, rel=0.5)
    assert "compared with a node on every pixel" in caplog.text


def test_the_network_engine_has_pictures_and_surfaces_without_a_cell_size(caplog, monkeypatch):
    monkeypatch.setattr("geography.survey.PICTURE_CELLS", 100)
    lane = drawn([line((-40, 0), (40, 0))], 1.0, junctions="nodes")
    survey = Survey(ALONG, Mode([lane], 5.0))
    surface = cost_surface(survey, "A")
    row, column = np.rint(survey.grid.positions(ALONG)[2]).astype(int)
    assert surface.distances[row, column] == pytest.approx(80, rel=0.02)
    assert pictures.draw_network(survey).axes
    assert pictures.draw_isochrones(surface, ALONG).axes
    assert caplog.text == ""
