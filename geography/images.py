"""Layers that come as pixels: rasters of costs, and scanned maps."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from rasterio import features, warp
from rasterio.transform import Affine
from scipy.ndimage import maximum_filter
from skimage.morphology import skeletonize

from geography import resampling, scans
from geography.errors import MapError
from geography.georeference import (
    Georeference,
    georeference,
    known_crs,
    outline,
    reproject,
    transformed,
)
from geography.grid import Box, Floats, Grid, Mask
from geography.resampling import trace, widened, window

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CostRaster:
    """The cost of each kilometre in each pixel: NaN where it says nothing, inf if impassable.

    `transform` takes (column, row), counted from the raster's corner, to (x, y) in `crs`.
    """

    costs: NDArray[Any] = field(repr=False)
    transform: Affine
    crs: pyproj.CRS | str
    name: str = "unnamed"

    def __post_init__(self) -> None:
        costs = np.ma.filled(np.ma.asarray(self.costs, np.float32), np.nan)
        object.__setattr__(self, "costs", costs)
        object.__setattr__(self, "crs", crs := known_crs(self.crs, self.name))
        if costs.ndim != 2 or np.isnan(costs).all():
            raise MapError(f"The raster {self.name} has no costs. Give rows and columns of them.")
        if (free := costs <= 0).any():
            row, column = np.unravel_index(free.argmax(), free.shape)
            raise MapError(
                f"The raster {self.name} costs {costs[row, column]:g} at row {row}, column "
                f"{column}. Give positive costs, nodata (NaN) for unknown, and inf for impassable."
            )
        if self.transform.is_degenerate:
            raise MapError(f"The pixels of {self.name} have no size. Check its transform.")
        if crs.is_geographic and (np.abs(self.footprint().total_bounds) > [365, 95] * 2).any():
            raise MapError(
                f"The raster {self.name} says that it is in degrees, but its coordinates are not "
                "longitudes and latitudes. Give it its true coordinate system."
            )

    def footprint(self) -> gpd.GeoSeries:
        edge = outline(self.costs.shape)
        return gpd.GeoSeries([shapely.Polygon(transformed(self.transform, edge))], crs=self.crs)

    def on_grid(self, grid: Grid) -> Floats:
        """The mean cost in each cell, with thin ways and walls drawn over it."""

        def to_cells(pixels: Floats) -> Floats:
            plane = reproject(transformed(self.transform, pixels), self.crs, grid.crs)
            return transformed(~grid.transform, plane)

        def draw(ways: Mask) -> None:
            cells, pixels = trace(ways, to_cells, density, grid.shape)
            np.fmin(costs, widened(cells, self.costs[tuple(pixels.T)], grid.shape), out=costs)

        density = self._pixels_per_cell(grid)
        costs = np.full(grid.shape, np.nan, np.float32)
        warp.reproject(
            resampling.averaged(self.costs, window(density, cells=1, least=1)),
            costs,
            src_transform=self.transform,
            src_crs=self.crs,
            dst_transform=grid.transform,
            dst_crs=grid.crs,
            dst_nodata=np.nan,
        )
        width = window(density, cells=3, least=3)
        walls, passes = resampling.walls_and_passes(self.costs, width)
        # In this order, so that a wall cuts a road unless the pixels show a way through.
        draw(resampling.cheap_lines(self.costs, width))
        costs[tuple(trace(walls, to_cells, density, grid.shape)[0].T)] = np.inf
        # A wall that reaches the raster's edge must reach the edge of the cells that it covers.
        walls[1:-1, 1:-1] = False
        ends = trace(walls, to_cells, density, grid.shape)[0]
        costs[widened(ends, np.ones(len(ends), np.float32), grid.shape) > 0] = np.inf
        draw(passes)
        return costs.astype(float)

    def _pixels_per_cell(self, grid: Grid) -> Floats:
        """Down and across the raster, at the middle of the grid."""
        middle = np.array(grid.shape[::-1]) / 2
        plane = transformed(
            grid.transform, middle + np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])
        )
        pixels = transformed(~self.transform, reproject(plane, grid.crs, self.crs))
        if not np.isfinite(pixels).all():
            raise MapError(f"The raster {self.name} is far from the places. Check its crs.")
        # The shorter of two opposite steps, because the other may cross the date line.
        steps = np.abs(pixels[1:] - pixels[0]).reshape(2, 2, 2).min(axis=0)
        return np.minimum(np.hypot(*steps)[::-1], self.costs.shape)


@dataclass(frozen=True, eq=False)
class Scan:
    """A picture of a map, in which each colour of `legend` is a way with a cost per kilometre.

    Args:
        pixels: Rows, columns, and red, green and blue from 0 to 255.
        control_points: `column`, `row`, `lon` and `lat`. The top left pixel's centre is (0, 0).
        legend: Costs by colour, written as "#rrggbb".
        tolerance: How far a pixel may be from its colour, as a distance in RGB.
        close_gaps_px: The longest break in a line to mend, such as the width of a label.
        crs: The map's projection, if it is known.
        ignore: Rectangles (left, top, right, bottom) of pixels to leave out, such as the key.
        speckle_px: A patch of this many pixels or fewer is noise.
        max_residual_km: How far the control points may disagree; by default 1% of their span.
    """

    pixels: scans.Pixels = field(repr=False)
    control_points: pd.DataFrame = field(repr=False)
    legend: Mapping[str, float]
    tolerance: float = 80.0
    close_gaps_px: float = 0.0
    name: str = "unnamed"
    _: KW_ONLY
    crs: pyproj.CRS | str | None = None
    ignore: Sequence[Box] = ()
    speckle_px: int = 12
    max_residual_km: float | None = None

    def __post_init__(self) -> None:
        if self.pixels.dtype != np.uint8 or self.pixels.shape[2:] != (3,):
            raise MapError(f"The scan {self.name} is not RGB. Give rows × columns × 3 bytes.")
        if not self.legend or not all(0 < cost < math.inf for cost in self.legend.values()):
            raise MapError(f"The legend of {self.name} needs colours with positive, finite costs.")
        for setting in ("tolerance", "close_gaps_px", "speckle_px", "max_residual_km"):
            if not 0 <= (getattr(self, setting) or 0) < math.inf:
                raise MapError(f"{setting} of {self.name} must be finite and not negative.")
        # Now, so that bad input is refused before any other layer's work is done.
        _ = self.fit, self.masks
        self._warn_of_doubts()

    @cached_property
    def fit(self) -> Georeference:
        crs = None if self.crs is None else known_crs(self.crs, self.name)
        fit = georeference(self.control_points, self.name, crs, self.max_residual_km)
        points = self.control_points[["row", "column"]].to_numpy(float)
        outside = ((points < -1) | (points > self.pixels.shape[:2])).any(axis=1)
        if outside.any():
            raise MapError(
                f"The control point {self.control_points.index[outside.argmax()]} is outside "
                f"{self.name}, which has {self.pixels.shape[1]} columns and {len(self.pixels)} "
                "rows. Measure the points on this very image."
            )
        return fit

    @property
    def residual_km(self) -> float:
        """The root mean square error in placing a control point from the others."""
        return self.fit.residual_km

    @cached_property
    def masks(self) -> dict[str, Mask]:
        """The pixels taken for each colour of the legend, once cleaned and mended."""
        wanted = scans.outside(self.ignore, self.pixels.shape[:2], self.name)
        found = scans.classify(self.pixels, wanted, list(self.legend), self.tolerance, self.name)
        found = [scans.despeckle(mask, self.speckle_px) for mask in found]
        for colour, mask in zip(self.legend, found, strict=True):
            if not mask.any():
                raise MapError(
                    f"In {self.name} the colour {colour} is only specks. Check it, raise the "
                    "tolerance, or lower speckle_px."
                )
            if mask.sum() > 0.5 * wanted.sum():
                log.warning("%s covers most of %s. Is it the paper's colour?", colour, self.name)
        if self.close_gaps_px:
            network = np.logical_or.reduce(found)
            found = [scans.close_gaps(m, network, self.pixels, self.close_gaps_px) for m in found]
        return dict(zip(self.legend, found, strict=True))

    def footprint(self) -> gpd.GeoSeries:
        edge = self.fit.locate(outline(self.pixels.shape) - 0.5)
        return gpd.GeoSeries([shapely.Polygon(edge)], crs=self.fit.crs)

    def on_grid(self, grid: Grid) -> Floats:
        """The cost of the cheapest way in each cell. Lines are at least three cells wide."""

        def to_cells(pixels: Floats) -> Floats:
            plane = reproject(self.fit.locate(pixels - 0.5), self.fit.crs, grid.crs)
            return transformed(~grid.transform, plane)

        middle, *beside = to_cells(self.fit.centre + np.array([(0, 0), (0, 1), (1, 0)]))
        density = 1 / np.linalg.norm(beside - middle, axis=1)
        costs = np.full(grid.shape, np.nan)
        for colour in sorted(self.legend, key=self.legend.__getitem__, reverse=True):
            mask = self.masks[colour]
            covered = np.zeros(grid.shape, bool)
            lines = skeletonize(resampling.narrow(mask, window(density, cells=3, least=3)))
            covered[tuple(trace(lines, to_cells, density, grid.shape)[0].T)] = True
            costs[maximum_filter(covered, 3)] = self.legend[colour]
            patches = features.shapes(mask.view(np.uint8), mask)
            areas = shapely.segmentize([shapely.geometry.shape(p) for p, _ in patches], 16)
            burnt = features.rasterize(
                shapely.transform(areas, to_cells), grid.shape, dtype="uint8"
            )
            costs[burnt > 0] = self.legend[colour]
        return costs

    def _warn_of_doubts(self) -> None:
        network = np.logical_or.reduce(list(self.masks.values()))
        if (share := scans.largest_share(network)) < 0.9:
            log.warning(
                "The ways of %s are in pieces, the largest with %.0f%% of them. If they should "
                "join, raise the tolerance or close_gaps_px.",
                *(self.name, 100 * share),
            )
        points = self.control_points[["row", "column"]].to_numpy(float)
        hull = shapely.MultiPoint(points).convex_hull.buffer(self.fit.spread / 2)
        if shapely.contains_xy(hull, np.argwhere(network)[::50]).mean() < 0.9:
            log.warning(
                "Many ways of %s lie far outside its control points, where the error may be much "
                "more than the residual. Add points around them.",
                self.name,
            )
