"""Make shapes safe to clip in degrees: single parts, valid, and whole across the date line."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import geopandas as gpd
import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from geography.errors import MapError, listed

Geometries = NDArray[np.object_]
Parts = tuple[Geometries, NDArray[np.intp]]

# An edge that spans more degrees of longitude than this is taken the short way round. One that
# spans exactly 360 is the edge of a map of the world.
LONGEST_EDGE_DEGREES = 270.0
# Added vertices are off even steps by this share, or a bridge could share one with the road below.
UNEVEN = 0.0137
EVERYWHERE = -np.inf, -np.inf, np.inf, np.inf
# No map reaches this far, in metres or in feet. Some programs write ±1e38 for "no data".
LARGEST_COORDINATE = 1e10


@lru_cache(maxsize=32)  # Making one takes far longer than using it on a few points.
def transformer(source: pyproj.CRS | str, target: pyproj.CRS | str) -> pyproj.Transformer:
    """From one system of coordinates to another, with x or the longitude first in both."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def is_off_earth(shapes: Geometries, crs: pyproj.CRS | None) -> NDArray[np.bool_]:
    """Whether each shape has a point that is NaN, infinite, or where its projection has none."""
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    on_earth = (np.abs(points) < LARGEST_COORDINATE).all(axis=1)
    if crs is not None and crs.is_projected:
        inverse = transformer(crs, crs.geodetic_crs)
        on_earth &= np.isfinite(inverse.transform(*points.T)).all(axis=0)
    found = np.zeros(len(shapes), bool)
    found[owner[~on_earth]] = True
    return found


def require_on_earth(shapes: gpd.GeoSeries, what: str) -> None:
    """Refuse a shape that is off the Earth. `what` names the map in the message."""
    if (bad := is_off_earth(shapes.to_numpy(), shapes.crs)).any():
        raise MapError(
            f"{what} has a coordinate that is NaN, infinite or far beyond the Earth, in the row "
            f"{listed(shapes.index[bad])}. Mend that shape, or leave it out."
        )


def parts(shapes: Geometries, dimension: int | None = None) -> Geometries:
    """The single points (0), lines (1) or polygons (2) in `shapes`; by default, all of them."""
    return numbered_parts(shapes, dimension)[0]


def numbered_parts(shapes: Geometries, dimension: int | None = None) -> Parts:
    """The `parts`, and the number of the shape that each comes from."""
    found, rows = np.asarray(shapes, dtype=object), np.arange(len(shapes))
    while (shapely.get_type_id(found) > shapely.GeometryType.POLYGON).any():
        found, whole = shapely.get_parts(found, return_index=True)
        rows = rows[whole]
    wanted = (0, 1, 2) if dimension is None else dimension
    kept = np.isin(shapely.get_dimensions(found), wanted) & ~shapely.is_empty(found)
    return found[kept], rows[kept]


def mended(shapes: gpd.GeoSeries, collapsed: bool = False) -> Geometries:
    """Each shape without heights, and valid; None for one of which nothing is left.

    A part that has collapsed, which is a line of no length or a polygon of no area, is left out.
    With `collapsed` it is kept, as the point or the line that it has become.
    """
    found = shapes.to_numpy().copy()
    # A height that is NaN would make x and y NaN too when they are projected.
    is_raised = shapely.get_coordinate_dimension(found) > 2
    found[is_raised] = shapely.force_2d(found[is_raised])
    found[shapely.is_empty(found)] = None
    is_mixed = shapely.get_type_id(found) == shapely.GeometryType.GEOMETRYCOLLECTION
    is_faulty = ~shapely.is_valid(found) & ~shapely.is_missing(found)
    in_degrees = shapes.crs is not None and shapes.crs.is_geographic
    rows = np.flatnonzero(is_faulty | is_mixed)
    for row in rows[~is_off_earth(found[rows], None)]:
        found[row] = _mended(found[row], collapsed, in_degrees)
    return found


def made_valid(shapes: Geometries) -> Geometries:
    """The `shapes` made valid. Ground that a ring goes round twice is outside it, as a rule."""
    try:
        return np.asarray(shapely.make_valid(shapes))
    except shapely.errors.GEOSException:  # That method fails on a few rings that double back.
        if len(shapes) == 1:
            return np.asarray(shapely.make_valid(shapes, method="structure"))
        return np.concatenate([made_valid(half) for half in np.array_split(shapes, 2)])


def _mended(shape: shapely.Geometry, collapsed: bool, in_degrees: bool) -> shapely.Geometry | None:
    # Part by part, because `make_valid` would turn the overlap of two parts into a hole.
    kept, torn = [], []
    for part in parts(np.array([shape])):
        dimension = shapely.get_dimensions(part)
        if dimension == 2 and in_degrees and _turns(shapely.get_coordinates(part)[:, 0]).any():
            torn.append(part)  # Only once it is `unwrapped` does it show its true outline.
            continue
        valid = made_valid(np.array([part]))
        kept += list(whole := parts(valid, dimension))
        if collapsed and not len(whole):
            kept += list(parts(valid))
    points, lines, areas = (parts(np.array(kept, object), dimension) for dimension in (0, 1, 2))
    areas = np.array([*parts(np.array([shapely.union_all(areas)]), 2), *torn], object)
    joiners = shapely.multipoints, shapely.multilinestrings, shapely.multipolygons
    kinds = zip(joiners, (points, lines, areas), strict=True)
    found = [join(each) if len(each) > 1 else each[0] for join, each in kinds if len(each)]
    return shapely.GeometryCollection(found) if len(found) > 1 else next(iter(found), None)


def clipped(shapes: Geometries, box: tuple[float, float, float, float]) -> Geometries:
    """Single parts within `box`. A polygon that crosses itself is repaired first."""
    return numbered_clips(shapes, box)[0]


def numbered_clips(shapes: Geometries, box: tuple[float, float, float, float]) -> Parts:
    """The parts that are `clipped`, and the number of the shape that each comes from."""

    def changed(found: Parts, dimension: int, change: Callable[[Geometries], Geometries]) -> Parts:
        pieces, whole = numbered_parts(change(found[0]), dimension)
        return pieces, found[1][whole]

    frame, (areas, rows) = shapely.box(*box), numbered_parts(shapes, 2)
    is_near = shapely.intersects(frame, shapely.envelope(areas))
    valid = changed((areas[is_near], rows[is_near]), 2, made_valid)
    areas, rows = changed(valid, 2, frame.intersection)
    lines = changed(numbered_parts(shapes, 1), 1, lambda lines: shapely.clip_by_rect(lines, *box))
    is_long = shapely.length(lines[0]) > 0  # Projecting a very short line can leave a point.
    return np.concatenate([lines[0][is_long], areas]), np.concatenate([lines[1][is_long], rows])


def repeated(counts: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For items that are cut into `counts` pieces: each piece's item, and its number within it."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def densified(shapes: Geometries, longest: float, box: Sequence[float] = EVERYWHERE) -> Geometries:
    """Single lines and polygons, with vertices added about `longest` apart at most, in `box`."""
    dense, is_line = shapes.copy(), shapely.get_dimensions(shapes) == 1
    rings, area = shapely.get_rings(shapes, return_index=True)
    if is_line.any():
        dense[is_line] = _densified(shapes[is_line], longest, box, shapely.linestrings)
    if len(rings):
        shapely.polygons(
            _densified(rings, longest, box, shapely.linearrings), indices=area, out=dense
        )
    return dense


def _densified(
    lines: Geometries, longest: float, box: Sequence[float], make: Callable[..., Geometries]
) -> Geometries:
    points, line = shapely.get_coordinates(lines, return_index=True)
    steps = np.diff(points, axis=0, append=points[-1:]) * (np.diff(line, append=-1) == 0)[:, None]
    counts = np.maximum(np.ceil(np.hypot(*steps.T) / longest), 1).astype(int)
    is_beyond = (np.maximum(points, points + steps) < box[:2]) | (
        np.minimum(points, points + steps) > box[2:]
    )
    counts[is_beyond.any(axis=1)] = 1
    start, nth = repeated(counts)
    shares = np.where(nth > 0, nth + UNEVEN, 0) / counts[start]
    return make(points[start] + shares[:, None] * steps[start], indices=line[start])


def unwrapped(shapes: Geometries) -> Geometries:
    """Single parts, whose longitudes run on past the edge of the map instead of jumping back."""
    found = np.concatenate([parts(shapes, dimension) for dimension in (0, 1, 2)])
    points, owner = shapely.get_coordinates(found, return_index=True)
    jumps = (_turns(points[:, 0]) != 0) & (owner[1:] == owner[:-1])
    for number in np.unique(owner[1:][jumps]):
        shape: shapely.Geometry = found[number]
        if shape.geom_type == "Polygon":
            shell, *holes = map(_ring, shapely.get_rings(shape))
            for hole in holes:
                hole[:, 0] += 360 * np.rint((shell[:, 0].mean() - hole[:, 0].mean()) / 360)
            found[number] = shapely.Polygon(shell, holes)
        else:
            found[number] = shapely.LineString(_continuous(shape))
    return found


def _turns(longitudes: NDArray[np.float64]) -> NDArray[np.float64]:
    steps = np.diff(longitudes)
    return -np.sign(steps) * ((np.abs(steps) > LONGEST_EDGE_DEGREES) & (np.abs(steps) < 360 - 1e-9))


def _continuous(line: shapely.Geometry) -> NDArray[np.float64]:
    points = shapely.get_coordinates(line)
    points[1:, 0] += 360 * np.cumsum(_turns(points[:, 0]))
    return points


def _ring(ring: shapely.Geometry) -> NDArray[np.float64]:
    points = _continuous(ring)
    if abs(points[0, 0] - points[-1, 0]) < 180:
        points[-1] = points[0]
        return points
    pole = np.copysign(90, points[:, 1].mean())  # It goes once round the world, so holds a pole.
    return np.vstack([points, (points[-1, 0], pole), (points[0, 0], pole), points[0]])
