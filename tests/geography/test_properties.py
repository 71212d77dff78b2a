"""What must hold of the default engine's distances on any map."""

import math
from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geography import Elevation, Layer, Mode, Survey
from geography.maps.grid import geodesic_km
from tests.geography.plane import drawn, line, pixels, places, raster, shapes

GROUNDS = "plain", "closed", "walls", "polygons", "raster", "slopes"
ROUNDING = 1 + 1e-9


def wandering(random, count):
    starts = random.uniform(-30, 30, (count, 1, 2))
    return [line(*walk) for walk in starts + np.cumsum(random.normal(0, 7, (count, 8, 2)), axis=1)]


def random_map(random, ground):
    """The places, a mode, and the least that a kilometre can cost on it."""
    lines, sites = wandering(random, 8), random.uniform(-30, 30, (7, 2))
    sites[: 7 if ground == "closed" else 2] = [
        np.array(each.coords[3]) / 1000 for each in lines[: 7 if ground == "closed" else 2]
    ]
    kinds = {"oneway": random.random(4) < 0.4, "bridge": random.random(4) < 0.2}
    layers = [drawn(lines[:4], 1.0), Layer(shapes(lines[4:], **kinds), 2.0)]
    blobs = shapely.buffer(shapely.points(random.uniform(-3e4, 3e4, (3, 2))), 9000, quad_segs=2)
    elevation = None
    if ground == "walls":
        layers.append(drawn(wandering(random, 2), math.inf))
    elif ground == "polygons":
        layers += [drawn(blobs[:2], 12.0), drawn(blobs[2:], 2.5)]
    elif ground == "raster":
        layers.append(raster(2 + random.lognormal(1, 0.5, (50, 50))))
    elif ground == "slopes":
        elevation = Elevation(random.uniform(0, 150, (70, 70)), *pixels(70))
    off_network = math.inf if ground == "closed" else random.uniform(3, 10)
    return places(sites), Mode(layers, off_network, elevation=elevation), 0.83 if elevation else 1


def measured(sites, mode):
    return Survey(sites, mode, margin_km=30, snap_km=0, workers=1).matrix


def cheaper(layer, share):
    if isinstance(layer, Layer):
        return replace(layer, cost=share * layer.cost)
    return replace(layer, costs=np.where(np.arange(50) < 25, share, 1) * layer.costs)


@pytest.mark.parametrize("ground", GROUNDS)
@settings(max_examples=2)
@given(st.integers(0, 10**6))
def test_distances_are_a_metric_that_no_new_line_or_lower_cost_raises(ground, seed):
    random = np.random.default_rng(seed)
    sites, mode, least = random_map(random, ground)
    found = measured(sites, mode)
    assert (found >= (1 - 1e-5) * least * geodesic_km(*[sites.to_numpy()] * 2)).all()
    assert (found <= ROUNDING * (found[:, :, None] + found).min(axis=1)).all()

    assert (
        measured(sites, mode.adding(drawn(wandering(random, 2), 1.5))) <= ROUNDING * found
    ).all()
    share, layers = random.uniform(0.6, 0.99), list(mode.layers)
    if (k := random.integers(len(layers) + 1)) < len(layers):
        layers[k] = cheaper(layers[k], share)
    lowered = replace(
        mode, layers=layers, off_network=mode.off_network * share ** (k == len(layers))
    )
    assert (measured(sites, lowered) <= ROUNDING * found).all()
