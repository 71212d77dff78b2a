"""The point that stands for each place, when places are given as the shapes of a map.

A polygon stands for its centroid. Where that is outside it, as for a crescent or a group of
islands, it stands for the point of its largest part that is farthest from that part's edges. Each
is worked out on an equal-area projection centred on itself, so the date line does not matter.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geography.errors import MapError, listed
from geography.maps.grid import DEGREES, SEGMENT_DEGREES, Floats
from geography.maps.layers import located
from geography.maps.shapes import made_valid, parts, unwrapped


def place_points(places: pd.DataFrame | gpd.GeoSeries) -> pd.DataFrame:
    """The `places` as a table with `lon` and `lat`, from their shapes unless they have both.

    A polygon stands for its centroid or, if that is outside it, for the point deepest inside its
    largest part. Several points stand for the one nearest to their middle.
    """
    if isinstance(places, gpd.GeoSeries):
        places = places.to_frame("geometry")
    has_shapes = isinstance(places, gpd.GeoDataFrame) and places.active_geometry_name is not None
    if not has_shapes or {"lon", "lat"} <= set(places.columns):
        return places
    given = places.geometry.to_numpy()
    if (blank := shapely.get_num_coordinates(given) == 0).any():
        raise MapError(f"{listed(places.index[blank])} has no shape. Draw it, or leave it out.")
    if (is_line := (shapely.get_dimensions(given) == 1) & (shapely.length(given) > 0)).any():
        raise MapError(f"{listed(places.index[is_line])} is a line. Give points or polygons.")
    shapes = located(places, "The map of the places", collapsed=True)
    if not shapes.crs.is_geographic:
        metres = shapes.crs.axis_info[0].unit_conversion_factor
        shapes = shapes.segmentize(SEGMENT_DEGREES * 111_000 / metres)
    found = shapes.to_crs(DEGREES).to_numpy()
    is_point = shapely.get_type_id(found) == shapely.GeometryType.POINT
    points = np.empty((len(found), 2))
    points[is_point] = shapely.get_coordinates(found[is_point])
    for row in np.flatnonzero(~is_point):
        points[row] = _inner_point(found[row])
    table = pd.DataFrame(places.drop(columns=places.active_geometry_name))
    return table.assign(lon=points[:, 0], lat=points[:, 1])


def _inner_point(shape: shapely.Geometry) -> Floats:
    areas = parts(made_valid(parts(unwrapped(np.array([shape])), 2)), 2)
    # An edge that is straight in degrees bends on the projection.
    areas = parts(shapely.segmentize(areas, SEGMENT_DEGREES), 2)
    corners = shapely.get_coordinates(shape)
    middle = _directions(corners).mean(axis=0)
    if len(areas):
        # The middle of the corners leans towards a ragged coast, so it is only a first centre.
        for _ in range(2):
            plane = _EqualArea(middle)
            flat = parts(made_valid(shapely.transform(areas, plane.project)), 2)
            if not len(flat):
                break
            whole = shapely.union_all(flat)  # It joins the halves of a part cut at the date line.
            middle = plane.direction(whole.centroid)
        else:
            if not whole.contains(whole.centroid):
                largest = max(parts(np.array([whole]), 2), key=shapely.area)
                deepest = shapely.get_point(shapely.maximum_inscribed_circle(largest), 0)
                is_inside = largest.contains(deepest)  # A sliver is too thin for that search.
                middle = plane.direction(deepest if is_inside else largest.point_on_surface())
            x, y, z = middle
            return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return corners[np.argmax(_directions(corners) @ middle)]


def _directions(points: Floats) -> Floats:
    """The unit vector from the Earth's centre to each (lon, lat)."""
    lon, lat = np.radians([points[:, 0] % 360, points[:, 1]])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


class _EqualArea:
    """Lambert's azimuthal projection of the unit sphere. pyproj takes milliseconds to make each."""

    def __init__(self, centre: Floats) -> None:
        self._axes = np.linalg.svd(centre[None])[2]
        self._axes[0] *= np.sign(self._axes[0] @ centre) or 1

    def project(self, points: Floats) -> Floats:
        turned = _directions(points) @ self._axes.T
        return turned[:, 1:] * np.sqrt(2 / np.maximum(1 + turned[:, :1], 1e-12))

    def direction(self, point: shapely.Point) -> Floats:
        square = point.x**2 + point.y**2
        shrink = np.sqrt(max(1 - square / 4, 0))
        return np.array([1 - square / 2, shrink * point.x, shrink * point.y]) @ self._axes
