"""Elevations, and how the cost of a kilometre depends on its slope.

A *slope* is the rise over the run, so it is negative downhill. Its *factor* multiplies the cost
that the kilometre has on the flat.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from rasterio.transform import Affine

from geography.errors import MapError
from geography.maps.grid import Floats
from geography.maps.images import known_crs, outline, transformed

log = logging.getLogger(__name__)

# Tobler (1993): a walker makes 6 exp(−3.5 |slope + 0.05|) km an hour.
TOBLER_KMH, TOBLER_DECAY, TOBLER_BEST = 6.0, 3.5, -0.05
# That is 5.037 km an hour on the flat, where a kilometre takes so many hours, or minutes.
WALKING_KMH = TOBLER_KMH * math.exp(-TOBLER_DECAY * abs(TOBLER_BEST))
WALKING_HOURS, WALKING_MINUTES = 1 / WALKING_KMH, 60 / WALKING_KMH
# Codes for "no data", which would pass for heights. So would anything beyond the largest.
NO_HEIGHTS, LARGEST_HEIGHT = (-9999, -32767, -32768, -99999, 32767, 65535), 1e6
# Tobler's function is tabulated at these slopes, finely enough to be right to 1e-4.
TOBLER_SLOPES = np.linspace(-5, 5, 2001)


@dataclass(frozen=True, eq=False)
class Elevation:
    """A raster of heights, which makes a mode's costs depend on the slope in the way of travel.

    Attributes:
        metres: Rows and columns of heights. The ground is impassable where they are NaN.
        transform: From (column, row), counted from the raster's corner, to (x, y).
        crs: The coordinate system of x and y.
        factors: The factor at each of some slopes, with straight lines between them. No route
            takes a slope beyond them. By default the factors are Tobler's, for walking.
        name: What messages call the raster.
    """

    metres: NDArray[Any] = field(repr=False)
    transform: Affine
    crs: pyproj.CRS | str
    factors: Mapping[float, float] | None = None
    name: str = "unnamed"

    def __post_init__(self) -> None:
        metres = np.ma.filled(np.ma.asarray(self.metres, np.float32), np.nan)
        object.__setattr__(self, "metres", metres)
        object.__setattr__(self, "crs", known_crs(self.crs, self.name))
        if metres.ndim != 2 or np.isnan(metres).all():
            raise MapError(f"The raster {self.name} has no heights. Give rows and columns of them.")
        if (is_code := np.isin(metres, NO_HEIGHTS) | (np.abs(metres) > LARGEST_HEIGHT)).any():
            row, column = np.unravel_index(is_code.argmax(), is_code.shape)
            raise MapError(
                f"The raster {self.name} has the height {metres[row, column]:g} at row {row}, "
                f"column {column}, which must be a code for no data. Declare it as nodata, or "
                "make it NaN."
            )
        if self.transform.is_degenerate:
            raise MapError(f"The pixels of {self.name} have no size. Check its transform.")
        if self.factors is not None:
            self._check_factors()

    def _check_factors(self) -> None:
        slopes, factors = self.table.reshape(2, -1)
        if not (np.isfinite([slopes, factors]).all() and (factors > 0).all()):
            raise MapError(
                f"The table of slopes for {self.name} needs finite slopes, and positive, finite "
                "factors. To close the steepest slopes, end the table before them."
            )
        if not slopes.min(initial=0) < 0 < slopes.max(initial=0):
            raise MapError(
                f"The table of slopes for {self.name} must go both downhill and uphill, since no "
                "route takes a slope beyond it. Give negative slopes and positive ones."
            )
        if np.abs(slopes[slopes != 0]).min() > 1:
            log.warning(
                "The table of slopes for %s has none gentler than 45°. A slope is the rise over "
                "the run, such as 0.1, and is not in degrees or per cent",
                self.name,
            )

    def footprint(self) -> gpd.GeoSeries:
        """The polygon that the raster covers."""
        edge = transformed(self.transform, outline(self.metres.shape))
        return gpd.GeoSeries([shapely.Polygon(edge)], crs=self.crs)

    @property
    def table(self) -> Floats:
        """Two rows: slopes that rise, and the factor at each."""
        if self.factors is not None:
            return np.array(sorted(self.factors.items()), float).T
        steepness = np.abs(TOBLER_SLOPES - TOBLER_BEST) - abs(TOBLER_BEST)
        return np.array([TOBLER_SLOPES, np.exp(TOBLER_DECAY * steepness)])

    @property
    def ground_table(self) -> Floats:
        """The `table` for open ground, where a steep slope may be taken in switchbacks.

        At the gentler slope g, the way is s/g times as long as the straight one at the slope s.
        """
        slopes = np.union1d(TOBLER_SLOPES, self.table[0])
        factors = np.interp(slopes, self.table[0], self.table[1], left=np.inf, right=np.inf)
        for side in (np.flatnonzero(slopes > 0), np.flatnonzero(slopes < 0)[::-1]):
            steepness = np.abs(slopes[side])
            factors[side] = steepness * np.minimum.accumulate(factors[side] / steepness)
        return np.array([slopes, factors])
