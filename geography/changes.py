"""Take lines out of a network."""

import numpy as np
import shapely

from geography.errors import MapError
from geography.layers import Cut
from geography.shapes import Geometries, parts

# A line runs along a shape, and does not just cross it, if it stays near for this many widths.
ALONG = 5


def without_runs(layers: list[Geometries], cut: Cut, shapes: Geometries) -> list[Geometries]:
    """Each layer's lines, less the stretches that run along `shapes`."""
    zone, kept, taken = surroundings(shapes, cut.within_km), [], 0
    for lines in layers:
        near = shapely.intersects(zone, lines)
        inside = parts(shapely.line_merge(shapely.intersection(lines[near], zone)), 1)
        crossing = shapely.length(inside) <= 1000 * ALONG * cut.within_km
        outside = parts(shapely.difference(lines[near], zone), 1)
        kept.append(np.concatenate([lines[~near], outside, inside[crossing]]))
        taken += int((~crossing).sum())
    if not taken:
        raise MapError(
            f"No line runs along {cut.name}, so there is none to remove. Raise within_km, or, to "
            "break a line at one spot, close it there instead."
        )
    return kept


def severed(layers: list[Geometries], cut: Cut, zone: shapely.Geometry) -> list[Geometries]:
    """Each layer's lines, less everything in `zone`."""
    if not any(shapely.intersects(zone, lines).any() for lines in layers):
        raise untouched(cut)
    return [parts(shapely.difference(lines, zone), 1) for lines in layers]


def surroundings(shapes: Geometries, km: float) -> shapely.Geometry:
    zone = shapely.union_all(shapely.buffer(shapes, 1000 * km))
    shapely.prepare(zone)
    return zone


def untouched(cut: Cut) -> MapError:
    return MapError(f"The closure {cut.name} touches no line. Move it, or raise within_km.")
