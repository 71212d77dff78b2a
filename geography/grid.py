"""A grid of square cells on a conformal projection centred on the places.

Conformal means that the projection's scale is the same in every direction, so dividing a cell's
cost by the scale there makes distances on the grid true distances on the ellipsoid.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from rasterio.transform import Affine
from scipy.interpolate import RectBivariateSpline

from geography.errors import MapError
from geography.shapes import clipped, unwrapped

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Box = tuple[float, float, float, float]

DEGREES = "EPSG:4326"
MOST_CELLS = 40_000_000
# From the centre of the places. The projection's scale has doubled there.
FARTHEST_KM = 7_800
PADDING_CELLS = 5
# A straight line this short is straight in any projection, to well within a cell.
SEGMENT_DEGREES = 0.05


@dataclass(frozen=True)
class Grid:
    """`shape` is (rows, columns), from the north-west corner at (`west`, `north`) in metres."""

    crs: pyproj.CRS
    west: float
    north: float
    shape: tuple[int, int]
    cell_km: float

    @property
    def transform(self) -> Affine:
        return Affine(1000 * self.cell_km, 0, self.west, 0, -1000 * self.cell_km, self.north)

    def positions(self, places: pd.DataFrame) -> Floats:
        """Each place's (row, column), where the centre of the first cell is (0, 0)."""
        x, y = _project(places, self.crs)
        return np.column_stack([self.north - y, x - self.west]) / (1000 * self.cell_km) - 0.5

    def coordinates(self, positions: Floats) -> Floats:
        """The (x, y) of each (row, column)."""
        offsets = 1000 * self.cell_km * (positions + 0.5)
        return np.column_stack([self.west + offsets[:, 1], self.north - offsets[:, 0]])

    @cached_property
    def cell_lengths(self) -> Floats:
        """The true side of every cell, in kilometres."""
        rows, columns = (np.linspace(0, size, 17) for size in self.shape)
        side = 1000 * self.cell_km
        x, y = np.meshgrid(self.west + side * columns, self.north - side * rows)
        projection = pyproj.Proj(self.crs)
        scale = projection.get_factors(*projection(x, y, inverse=True)).meridional_scale
        centres = (np.arange(size) + 0.5 for size in self.shape)
        return self.cell_km / RectBivariateSpline(rows, columns, scale)(*centres)


@dataclass(frozen=True)
class Region:
    """The part of the Earth that routes may use: the places' bounding box and a margin."""

    crs: pyproj.CRS
    places: Box
    box: Box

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
        east, north = _project(places, crs)
        inner = (east.min(), north.min(), east.max(), north.max())
        return cls(crs, inner, _widened(inner, 1000 * margin_km))

    def coordinates(self, places: pd.DataFrame) -> Floats:
        return np.column_stack(_project(places, self.crs))

    def contains(self, points: Floats) -> NDArray[np.bool_]:
        """Whether each (lon, lat) is in the region."""
        projected = self.coordinates(pd.DataFrame(points, columns=["lon", "lat"]))
        return shapely.intersects_xy(shapely.box(*self.box), projected)

    def project(self, shapes: gpd.GeoSeries, cell_km: float) -> NDArray[np.object_]:
        """The lines and polygons of `shapes` in the region, in its projection."""
        if not shapes.crs.is_geographic:
            metres = shapes.crs.axis_info[0].unit_conversion_factor
            shapes = shapes.segmentize(SEGMENT_DEGREES * 111_000 / metres)
        in_degrees = unwrapped(shapes.to_crs(DEGREES).to_numpy())
        box = _widened(self.box, 2000 * PADDING_CELLS * cell_km)
        # Clipped first, because the far side of the Earth projects to infinity.
        near = np.concatenate([clipped(in_degrees, window) for window in self._windows(box)])
        near = gpd.GeoSeries(shapely.segmentize(near, SEGMENT_DEGREES), crs=DEGREES)
        return clipped(near.to_crs(self.crs).to_numpy(), box)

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
        inverse = pyproj.Transformer.from_crs(self.crs, DEGREES, always_xy=True)
        west, south, east, north = inverse.transform_bounds(*box, densify_pts=100)
        east += 360 * (east < west)
        return [(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]


def geodesic_km(first: Floats, second: Floats) -> Floats:
    """From each (lon, lat) in `first` to each in `second`, over the ellipsoid."""
    lon, lat, to_lon, to_lat = np.broadcast_arrays(*first.T[:, :, None], *second.T)
    return pyproj.Geod(ellps="WGS84").inv(lon, lat, to_lon, to_lat)[2] / 1000


def _project(places: pd.DataFrame, crs: pyproj.CRS) -> tuple[Floats, Floats]:
    forward = pyproj.Transformer.from_crs(DEGREES, crs, always_xy=True)
    return forward.transform(places["lon"].to_numpy(), places["lat"].to_numpy())


def _widened(box: Box, margin: float) -> Box:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin
