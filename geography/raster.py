"""Burn a transport network into a raster of costs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.features import rasterize
from scipy.ndimage import binary_dilation, binary_opening

from geography.errors import MapError
from geography.grid import Floats, Grid


@dataclass(frozen=True)
class Layer:
    """Lines or polygons that cost `cost` for each kilometre.

    With `outside`, the cost applies outside the polygons: a map of land gives the sea.
    """

    shapes: gpd.GeoSeries | gpd.GeoDataFrame = field(repr=False)
    cost: float
    name: str = "unnamed"
    outside: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.cost < math.inf:
            raise MapError(f"The layer {self.name} costs {self.cost}. Give it a positive cost.")
        if self.shapes.crs is None:
            raise MapError(
                f"The layer {self.name} has no coordinate system. Give it one, such as "
                "EPSG:4326 for longitude and latitude."
            )
        shapes = self.geometry
        if shapes.empty:
            raise MapError(f"The layer {self.name} has no shapes. Fill it, or leave it out.")
        dimensions = shapely.get_dimensions(shapes.to_numpy())
        if self.outside and dimensions.min() < 2:
            raise MapError(f"The layer {self.name} has lines or points, which have no outside.")
        if dimensions.max() == 0:
            raise MapError(f"The layer {self.name} has only points. Give it lines or polygons.")
        if shapes.crs.is_geographic and (np.abs(shapes.total_bounds) > [361, 91, 361, 91]).any():
            raise MapError(
                f"The layer {self.name} says that it is in degrees, but its coordinates are not "
                "longitudes and latitudes. Give it its true coordinate system."
            )

    @property
    def geometry(self) -> gpd.GeoSeries:
        shapes = self.shapes.geometry
        return shapes[~(shapely.is_missing(shapes.array) | shapes.is_empty)]


@dataclass(frozen=True)
class Mode:
    """A way to travel. Where layers overlap the cheapest counts; `off_network` may be infinite."""

    layers: Sequence[Layer]
    off_network: float

    def __post_init__(self) -> None:
        if not self.off_network > 0:
            raise MapError(f"off_network is {self.off_network}. Give it a positive cost, or inf.")
        for layer in self.layers:
            if layer.cost > self.off_network:
                raise MapError(
                    f"The layer {layer.name} costs {layer.cost:g}, more than off_network "
                    f"({self.off_network:g}), so no route would use it. A cost is for each "
                    "kilometre: the faster the way, the lower."
                )


def cost_raster(grid: Grid, mode: Mode, projected: Sequence[NDArray[np.object_]]) -> Floats:
    """The cost of crossing each cell. `projected` holds each layer's shapes on the grid."""
    costs = np.full(grid.shape, float(mode.off_network))
    for layer, shapes in zip(mode.layers, projected, strict=True):
        covered = _cover(grid, shapes, widen=not layer.outside)
        if not covered.any() or (layer.outside and covered.all()):
            raise MapError(
                f"The layer {layer.name} covers no cell near the places. Check its coordinate "
                "system, and that the places' longitude and latitude are not swapped."
            )
        np.minimum(costs, layer.cost, out=costs, where=~covered if layer.outside else covered)
    return costs * grid.cell_lengths


def _cover(grid: Grid, shapes: NDArray[np.object_], widen: bool) -> NDArray[np.bool_]:
    def burn(dimension: int, all_touched: bool = False) -> NDArray[np.bool_]:
        chosen = parts[shapely.get_dimensions(parts) == dimension]
        if len(chosen) == 0:
            return np.zeros(grid.shape, bool)
        return rasterize(chosen, grid.shape, transform=grid.transform, all_touched=all_touched) > 0

    parts = shapely.get_parts(shapes)
    if not widen:
        return burn(2)
    # Fast marching looks at four neighbours, so it cannot follow a slanting way one cell wide.
    block, touched = np.ones((3, 3), bool), burn(2, all_touched=True)
    narrow = touched & ~binary_dilation(binary_opening(touched, block), block)
    return burn(2) | binary_dilation(burn(1) | narrow, block)
