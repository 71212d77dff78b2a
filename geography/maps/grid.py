"""The grid of square cells, the region that it covers, and the places on it.

Its projection is conformal and centred on the places. Conformal means that the scale is the same
in every direction, so dividing a cell's cost by the scale there makes distances on the grid true
distances on the ellipsoid. A *position* is a (row, column) on the grid, which need not be whole.
"""

import difflib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from rasterio.transform import Affine
from scipy.interpolate import RectBivariateSpline

from geography.errors import MapError, listed
from geography.maps.shapes import (
    Parts,
    densified,
    numbered_clips,
    numbered_parts,
    transformer,
    unwrapped,
)

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Box = tuple[float, float, float, float]

DEGREES = "EPSG:4326"
MOST_CELLS = 40_000_000
# From the centre of the places. The projection's scale has doubled there.
FARTHEST_KM = 7_800
# Around the layers, so that a widened line stays on the grid.
PADDING_CELLS = 5
# A straight line this short is straight in any projection, to well within a cell.
SEGMENT_DEGREES = 0.05


@dataclass(frozen=True)
class Grid:
    """Square cells on a map projection.

    Attributes:
        crs: The projection, in metres.
        west: The x of the north-west corner.
        north: The y of that corner.
        shape: The numbers of rows and of columns.
        cell_km: The side of a cell, on the projection.
    """

    crs: pyproj.CRS
    west: float
    north: float
    shape: tuple[int, int]
    cell_km: float

    @property
    def transform(self) -> Affine:
        """The affine map from (column, row) to (x, y), as rasterio takes it."""
        return Affine(1000 * self.cell_km, 0, self.west, 0, -1000 * self.cell_km, self.north)

    def positions(self, places: pd.DataFrame) -> Floats:
        """The (row, column) of each of `places`; the centre of the first cell is (0, 0)."""
        return self.at(_project(places, self.crs))

    def at(self, points: Floats) -> Floats:
        """The (row, column) of each (x, y) in `points`."""
        x, y = points.T
        return np.column_stack([self.north - y, x - self.west]) / (1000 * self.cell_km) - 0.5

    def coordinates(self, positions: Floats) -> Floats:
        """The (x, y) of each (row, column) in `positions`."""
        offsets = 1000 * self.cell_km * (positions + 0.5)
        return np.column_stack([self.west + offsets[:, 1], self.north - offsets[:, 0]])

    @cached_property
    def cell_lengths(self) -> Floats:
        """The true side of every cell, in kilometres."""
        height, width = 1000 * self.cell_km * np.array(self.shape)
        box = self.west, self.north - height, self.west + width, self.north
        x, y = (np.arange(size) + 0.5 for size in self.shape[::-1])
        scale = scale_of(self.crs, box)(
            *(box[k] + 1000 * self.cell_km * at for k, at in enumerate((x, y)))
        )
        return np.ascontiguousarray(self.cell_km / scale.T[::-1])


@dataclass(frozen=True)
class Region:
    """The part of the Earth that routes may use: the places' bounding box and a margin.

    `points` are the places' own (x, y).
    """

    crs: pyproj.CRS
    places: Box
    box: Box
    points: Floats = field(repr=False, compare=False)

    @classmethod
    def around(cls, places: pd.DataFrame, margin_km: float) -> "Region":
        lon, lat = np.radians(places["lon"].to_numpy()), np.radians(places["lat"].to_numpy())
        x, y, z = (
            np.sum(part)
            for part in (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
        )
        # Rounded, so that the order of the places cannot move the grid.
        centre = np.degrees([math.atan2(y, x), math.atan2(z, math.hypot(x, y))]).round(2)
        km = geodesic_km(centre[None], places[["lon", "lat"]].to_numpy())[0]
        if km.max() > FARTHEST_KM:
            raise MapError(
                f"{places.index[km.argmax()]} is {km.max():,.0f} km from the centre "
                f"of the places, and one grid reaches {FARTHEST_KM:,} km. Check its coordinates, "
                "or split the map."
            )
        crs = pyproj.CRS(proj="stere", lon_0=centre[0], lat_0=centre[1], datum="WGS84")
        points = _project(places, crs)
        east, north = points.T
        inner = (east.min(), north.min(), east.max(), north.max())
        return cls(crs, inner, _widened(inner, 1000 * margin_km), points)

    def coordinates(self, places: pd.DataFrame) -> Floats:
        return _project(places, self.crs)

    def contains(self, points: Floats) -> NDArray[np.bool_]:
        """Whether each (lon, lat) is in the region."""
        return shapely.intersects_xy(shapely.box(*self.box), reproject(points, DEGREES, self.crs))

    def project(self, shapes: gpd.GeoSeries, cell_km: float) -> NDArray[np.object_]:
        """The lines and polygons of `shapes` in the region, in its projection."""
        return self.project_parts(shapes, cell_km)[0]

    def project_parts(self, shapes: gpd.GeoSeries, cell_km: float) -> Parts:
        """What `project` gives, and the number of the shape that each part comes from."""
        found, rows = numbered_parts(shapes.to_numpy())
        # In the order in which `unwrapped` returns them, less those that have no length.
        order = np.argsort(shapely.get_dimensions(found), kind="stable")
        order = order[shapely.length(found[order]) > 0]
        shapes, rows = gpd.GeoSeries(found[order], crs=shapes.crs), rows[order]
        if not shapes.crs.is_geographic:
            metres = shapes.crs.axis_info[0].unit_conversion_factor
            shapes = gpd.GeoSeries(
                densified(shapes.to_numpy(), SEGMENT_DEGREES * 111_000 / metres), crs=shapes.crs
            )
        in_degrees = unwrapped(shapes.to_crs(DEGREES).to_numpy())
        box = _widened(self.box, 2000 * PADDING_CELLS * cell_km)
        # Clipped first, because the far side of the Earth projects to infinity.
        clips = (numbered_clips(in_degrees, window) for window in self._windows(box))
        near, whole = map(np.concatenate, zip(*clips, strict=True))
        near = gpd.GeoSeries(densified(near, SEGMENT_DEGREES), crs=DEGREES).to_crs(self.crs)
        found, piece = numbered_clips(near.to_numpy(), box)
        return found, rows[whole[piece]]

    def frame(self, cell_km: float) -> Box:
        """The box, with as much around it as a grid of `cell_km` has."""
        return _widened(self.box, 1000 * PADDING_CELLS * cell_km)

    def grid(self, layers: Iterable[NDArray[np.object_]], cell_km: float) -> Grid:
        """The smallest grid that covers the places and, within the region, the layers."""
        boxes = np.array([self.places, *(shapely.total_bounds(s) for s in layers if len(s))])
        low = np.maximum(boxes[:, :2].min(axis=0), self.box[:2])
        high = np.minimum(boxes[:, 2:].max(axis=0), self.box[2:])
        cell = 1000 * cell_km
        low, high = np.floor(low / cell) - PADDING_CELLS, np.ceil(high / cell) + PADDING_CELLS
        columns, rows = high - low
        if rows * columns > MOST_CELLS:
            enough = 1.06 * cell_km * math.sqrt(rows * columns / MOST_CELLS)
            raise MapError(
                f"With cell_km = {cell_km:g} the grid has {rows:,.0f} × {columns:,.0f} cells, and "
                f"the limit is {MOST_CELLS:,}. Raise cell_km to {enough:.2g}, or lower margin_km."
            )
        return Grid(self.crs, low[0] * cell, high[1] * cell, (int(rows), int(columns)), cell_km)

    def _windows(self, box: Box) -> list[Box]:
        """Boxes in degrees that cover `box`, whether longitudes run from −180 or from 0."""
        inverse = transformer(self.crs, DEGREES)
        west, south, east, north = inverse.transform_bounds(*box, densify_pts=100)
        east += 360 * (east < west)
        return [(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]


def scale_of(crs: pyproj.CRS, box: Box) -> RectBivariateSpline:
    """The metres of the projection `crs` in a true one, as a function of x and y in `box`."""
    x, y = np.linspace(box[:2], box[2:], 17).T
    projection = pyproj.Proj(crs)
    east, north = np.meshgrid(x, y, indexing="ij")
    degrees = projection(east, north, inverse=True)
    return RectBivariateSpline(x, y, projection.get_factors(*degrees).meridional_scale)


def geodesic_km(first: Floats, second: Floats) -> Floats:
    """The kilometres over the ellipsoid from each (lon, lat) in `first` to each in `second`."""
    lon, lat, to_lon, to_lat = np.broadcast_arrays(*first.T[:, :, None], *second.T)
    return pyproj.Geod(ellps="WGS84").inv(lon, lat, to_lon, to_lat)[2] / 1000


def reproject(points: Floats, source: pyproj.CRS | str, target: pyproj.CRS | str) -> Floats:
    """The (x, y) in `target` of each (x, y) in `source`."""
    return np.column_stack(transformer(source, target).transform(points[:, 0], points[:, 1]))


def _project(places: pd.DataFrame, crs: pyproj.CRS) -> Floats:
    return reproject(places[["lon", "lat"]].to_numpy(), DEGREES, crs)


def _widened(box: Box, margin: float) -> Box:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def check_places(places: pd.DataFrame) -> None:
    """Refuse fewer than two places, an id that is repeated, or a place that is not on Earth."""
    if missing := {"lon", "lat"} - set(places.columns):
        raise MapError(f"The places have no column '{min(missing)}'. Give lon and lat in degrees.")
    if len(places) < 2:
        raise MapError("A distance needs at least two places. Add another.")
    check_unique(places.index)
    check_on_earth(places)


def check_on_earth(places: pd.DataFrame) -> None:
    """Refuse a `lon` or a `lat` that is missing, or is not in degrees."""
    on_earth = places["lon"].between(-180, 360) & places["lat"].between(-90, 90)
    if not on_earth.all():
        place, lon, lat = next(places.loc[~on_earth, ["lon", "lat"]].itertuples())
        raise MapError(
            f"{place} has lon = {lon:g} and lat = {lat:g}, which is not on Earth. "
            "Give both in degrees, and check that they are not swapped."
        )


def check_unique(ids: pd.Index) -> None:
    """Refuse an id that is repeated."""
    if ids.has_duplicates:
        raise MapError(f"{listed(ids[ids.duplicated()])} is listed twice. Give each its own id.")


def snap(grid: Grid, costs: Floats, positions: Floats, snap_km: float) -> tuple[Floats, Floats]:
    """Move the sites that are on impassable cells to the nearest open cell within `snap_km`.

    The result is their new positions, and how many kilometres each moved: infinite if it could not.
    """
    positions, moved = positions.copy(), np.zeros(len(positions))
    cells = np.rint(positions).astype(int)
    for site in np.flatnonzero(np.isinf(costs[tuple(cells.T)])):
        side = grid.cell_lengths[tuple(cells[site])]
        reach = int(snap_km / side) + 2
        (top, left), (bottom, right) = np.maximum(cells[site] - reach, 1), cells[site] + reach + 1
        open_cells = np.argwhere(np.isfinite(costs[:-1, :-1][top:bottom, left:right]))
        open_cells += np.array([top, left])
        km = side * np.hypot(*(open_cells - positions[site]).T)
        moved[site] = km.min(initial=np.inf, where=km <= snap_km)
        if np.isfinite(moved[site]):
            positions[site] = open_cells[km.argmin()]
    return positions, moved


def site_number(places: pd.DataFrame, place: str) -> int:
    """The row of `place` in `places`."""
    if place not in places.index:
        near = difflib.get_close_matches(str(place), places.index.astype(str), n=1)
        remedy = f"Did you mean '{near[0]}'?" if near else "Use an id from the table of places."
        raise MapError(f"There is no place '{place}'. {remedy}")
    return int(places.index.get_loc(place))
