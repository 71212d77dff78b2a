"""Scanned maps: find the lines by their colours, and place them on the Earth.

A *control point* is a pixel whose longitude and latitude are known. The *georeference* is the
polynomial from pixels to a projection that is fitted to those points.
"""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from rasterio import features
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from skimage.draw import line
from skimage.morphology import skeletonize

from geography.errors import MapError
from geography.maps.barriers import BLOCK
from geography.maps.grid import DEGREES, Box, Floats, Grid, Mask, reproject
from geography.maps.images import (
    known_crs,
    loose_ends,
    narrow,
    outline,
    trace,
    transformed,
    window,
)

log = logging.getLogger(__name__)

Pixels = NDArray[np.uint8]

COLUMNS = ["column", "row", "lon", "lat"]
# For each order of polynomial. More than it has terms, so that a wrong point shows.
FEWEST_POINTS = {1: 4, 2: 9, 3: 15}
# Points whose spread across their main direction is a smaller share than this are collinear.
FLATTEST = 0.05
# The default limit on a point's miss, as a share of the distance between the farthest two.
LARGEST_MISS = 0.01
# A patch of colour wider than this is an area, and has no ends to join.
WIDEST_LINE_PX = 25
# Two ends are joined if each points at the other to within this angle.
WIDEST_TURN = np.radians(35)


@dataclass(frozen=True)
class Georeference:
    """A polynomial from a scan's pixels to the projection `crs`.

    `misses_km` is how far each control point lies from where the others would put it.
    """

    crs: pyproj.CRS
    order: int
    centre: Floats
    spread: float
    coefficients: Floats
    misses_km: pd.Series

    @property
    def residual_km(self) -> float:
        return math.sqrt((self.misses_km**2).mean())

    def locate(self, pixels: Floats) -> Floats:
        """The (x, y) in `crs` of each (column, row)."""
        return _terms((pixels - self.centre) / self.spread, self.order) @ self.coefficients


def georeference(
    points: pd.DataFrame, name: str, crs: pyproj.CRS | None, max_residual_km: float | None
) -> Georeference:
    """The polynomial that best predicts a point left out, of those that `points` can bear."""
    pixels, degrees = np.hsplit(_checked(points, name), 2)
    # Longitudes run on from the first, because a sheet may span the date line.
    degrees[:, 0] = degrees[0, 0] + (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180
    lon, lat = degrees.mean(axis=0)
    local = pyproj.CRS(proj="stere", lon_0=lon, lat_0=lat, datum="WGS84")
    crs = crs or local
    plane, ground = reproject(degrees, DEGREES, crs), reproject(degrees, DEGREES, local)
    if not np.isfinite(plane).all():
        raise MapError(f"The control points of {name} are outside its crs. Check both.")
    centre, spread = pixels.mean(axis=0), float(pixels.std(axis=0).max())

    fits = []
    for order in (order for order, fewest in FEWEST_POINTS.items() if len(points) >= fewest):
        terms = _terms((pixels - centre) / spread, order)
        if order > 1 and np.linalg.cond(terms) > 300:  # Such as points along only two parallels.
            break
        inverse = np.linalg.pinv(terms)
        freedom = np.maximum(1 - np.einsum("ij,ji->i", terms, inverse), 1e-9)
        fitted = reproject(terms @ inverse @ plane, crs, local)
        misses = pd.Series(np.hypot(*(fitted - ground).T) / 1000 / freedom, points.index)
        fit = Georeference(crs, order, centre, spread, inverse @ plane, misses)
        # Studentised, or an innocent point in a corner would take the blame.
        fits.append((fit, misses.to_numpy() * np.sqrt(freedom)))
    fit, blame = min(fits, key=lambda pair: pair[0].residual_km)

    limit = max_residual_km or LARGEST_MISS * pdist(ground).max() / 1000
    if not blame.max() <= limit:
        worst = blame.argmax()
        unsure = ", though four are too few to be sure" if len(points) == 4 else ""
        raise MapError(
            f"The control points of {name} disagree by {blame[worst]:,.1f} km, and the limit is "
            f"{limit:,.1f}. The worst is {points.index[worst]} (column {pixels[worst, 0]:g}, row "
            f"{pixels[worst, 1]:g}){unsure}. "
            "Correct it, add points, give the map's crs, or raise max_residual_km."
        )
    # Rows run down and northings up, so a true map reverses the orientation.
    if np.linalg.det((pixels - centre).T @ ground) > 0:
        raise MapError(
            f"The control points make {name} a mirror image. Count rows from the top, and check "
            "that neither column and row nor lon and lat are swapped."
        )
    return fit


def _terms(points: Floats, order: int) -> Floats:
    x, y = points.T
    return np.column_stack([x**i * y**j for i in range(order + 1) for j in range(order + 1 - i)])


def _checked(points: pd.DataFrame, name: str) -> Floats:
    if missing := set(COLUMNS) - set(points.columns):
        raise MapError(
            f"The control points of {name} have no '{min(missing)}'. Give {', '.join(COLUMNS)}."
        )
    if len(points) < FEWEST_POINTS[1]:
        raise MapError(
            f"The scan {name} has {len(points)} control points. Give at least {FEWEST_POINTS[1]}, "
            f"or {FEWEST_POINTS[2]} for a large country whose projection you do not know."
        )
    values = points[COLUMNS].apply(pd.to_numeric, errors="coerce").to_numpy(float, copy=True)
    valid = np.isfinite(values).all(axis=1) & (np.abs(values[:, 2:]) <= [360, 90]).all(axis=1)
    if not valid.all():
        raise MapError(
            f"The control point {points.index[valid.argmin()]} of {name} is not on Earth. Give "
            "four numbers, and check that lon and lat are not swapped."
        )
    if (twice := pd.DataFrame(values).duplicated()).any():
        raise MapError(
            f"The control point {points.index[twice.argmax()]} of {name} repeats another. "
            "Leave it out."
        )
    along, across = np.linalg.svd(values[:, :2] - values[:, :2].mean(axis=0), compute_uv=False)
    if across <= FLATTEST * along:
        raise MapError(f"The control points of {name} lie along a line. Spread them over the map.")
    return values


@dataclass(frozen=True, eq=False)
class Scan:
    """A picture of a map, in which each colour of `legend` is a way with a cost per kilometre.

    Args:
        pixels: Rows, columns, and red, green and blue from 0 to 255.
        control_points: `column`, `row`, `lon` and `lat`. The top left pixel's centre is (0, 0).
        legend: Costs by colour, written as "#rrggbb".
        tolerance: How far a pixel may be from its colour, as a distance in RGB.
        close_gaps_px: The longest break in a line to mend, such as the width of a label.
        name: What messages call the scan.
        crs: The map's projection, if it is known.
        ignore: Rectangles (left, top, right, bottom) of pixels to leave out, such as the key.
        speckle_px: A patch of this many pixels or fewer is noise.
        max_residual_km: How far the control points may disagree; by default 1% of their span.
    """

    pixels: Pixels = field(repr=False)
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
        self._warn_of_faults()

    @cached_property
    def fit(self) -> Georeference:
        """The georeference that is fitted to the control points."""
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
        wanted = _outside(self.ignore, self.pixels.shape[:2], self.name)
        found = _classify(self.pixels, wanted, list(self.legend), self.tolerance, self.name)
        found = [_despeckle(mask, self.speckle_px) for mask in found]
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
            found = [_close_gaps(m, network, self.pixels, self.close_gaps_px) for m in found]
        return dict(zip(self.legend, found, strict=True))

    def footprint(self) -> gpd.GeoSeries:
        """The polygon that the scan covers."""
        edge = self.fit.locate(outline(self.pixels.shape) - 0.5)
        return gpd.GeoSeries([shapely.Polygon(edge)], crs=self.fit.crs)

    def on_grid(self, grid: Grid) -> Floats:
        """The cost of the cheapest way in each cell of `grid`. Lines are at least 3 cells wide."""

        def to_cells(pixels: Floats) -> Floats:
            plane = reproject(self.fit.locate(pixels - 0.5), self.fit.crs, grid.crs)
            return transformed(~grid.transform, plane)

        middle, *beside = to_cells(self.fit.centre + np.array([(0, 0), (0, 1), (1, 0)]))
        density = 1 / np.linalg.norm(beside - middle, axis=1)
        costs = np.full(grid.shape, np.nan)
        for colour in sorted(self.legend, key=self.legend.__getitem__, reverse=True):
            mask = self.masks[colour]
            covered = np.zeros(grid.shape, bool)
            lines = skeletonize(narrow(mask, window(density, cells=3, least=3)))
            covered[tuple(trace(lines, to_cells, density, grid.shape)[0].T)] = True
            costs[ndimage.maximum_filter(covered, 3)] = self.legend[colour]
            patches = features.shapes(mask.view(np.uint8), mask)
            areas = shapely.segmentize([shapely.geometry.shape(p) for p, _ in patches], 16)
            burnt = features.rasterize(
                shapely.transform(areas, to_cells), grid.shape, dtype="uint8"
            )
            costs[burnt > 0] = self.legend[colour]
        return costs

    def _warn_of_faults(self) -> None:
        network = np.logical_or.reduce(list(self.masks.values()))
        if (share := _largest_share(network)) < 0.9:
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


def _outside(ignore: Sequence[Box], shape: tuple[int, ...], name: str) -> Mask:
    wanted = np.ones(shape, bool)
    for box in ignore:
        left, top, right, bottom = (max(0, round(side)) for side in box)
        if wanted[top:bottom, left:right].size == 0:
            raise MapError(
                f"The rectangle {box} covers no pixel of {name}. Give left, top, right and bottom."
            )
        wanted[top:bottom, left:right] = False
    if not wanted.any():
        raise MapError(f"All of {name} is ignored. Give smaller rectangles.")
    return wanted


def _classify(
    pixels: Pixels, wanted: Mask, colours: Sequence[str], tolerance: float, name: str
) -> list[Mask]:
    """For each colour, the wanted pixels that are nearest to it and within `tolerance` in RGB."""
    targets = np.array([_channels(colour, name) for colour in colours])
    classes = np.empty(wanted.shape, np.int16)
    for top in range(0, len(pixels), 64):  # In strips, to save memory.
        strip = pixels[top : top + 64].astype(np.float32)
        gaps = np.array([np.einsum("ijk,ijk->ij", gap := strip - rgb, gap) for rgb in targets])
        near = (gaps.min(axis=0) <= tolerance**2) & wanted[top : top + 64]
        classes[top : top + 64] = np.where(near, gaps.argmin(axis=0), -1)
    masks = [classes == index for index in range(len(colours))]
    for colour, target, mask in zip(colours, targets, masks, strict=True):
        if not mask.any():
            raise MapError(
                f"No pixel of {name} has the colour {colour}. The nearest are "
                f"{_nearest_colours(pixels, wanted, target)}. Use one, or raise the tolerance "
                f"from {tolerance:g}."
            )
    return masks


def _despeckle(mask: Mask, speckle_px: int) -> Mask:
    """`mask` without its patches of `speckle_px` pixels or fewer."""
    patches, _ = ndimage.label(mask, BLOCK)
    kept = np.zeros_like(mask)
    members = patches[mask]
    kept[mask] = np.bincount(members)[members] > speckle_px
    return kept


def _largest_share(network: Mask) -> float:
    """The share of `network` that lies in its largest connected piece."""
    sizes = np.bincount(ndimage.label(network, BLOCK)[0][network])
    return sizes.max() / sizes.sum()


def _close_gaps(mask: Mask, network: Mask, pixels: Pixels, longest_px: float) -> Mask:
    """Continue each line of `mask` to an end that faces it, or else under ink to `network`."""
    tips, headings = _ends(mask)
    closed = mask.copy()
    if len(tips) == 0:
        return closed
    paper = np.median(pixels[::7, ::7], axis=(0, 1))
    nearby = KDTree(tips).query_ball_point(tips, longest_px)
    for tip, heading, others in zip(tips, headings, nearby, strict=True):
        target = _facing(tip, heading, tips[others], headings[others])
        if target is None:
            target = _junction(tip, heading, longest_px, network, pixels, paper)
        if target is not None:
            corners = np.clip(np.rint([tip, target]), 0, np.subtract(mask.shape, 1))
            closed[line(*corners.astype(int).ravel())] = True
    return closed


def _ends(mask: Mask) -> tuple[Floats, Floats]:
    """The (row, column) at which each line stops, and the unit vector along which it ran."""
    lines = narrow(mask, (WIDEST_LINE_PX, WIDEST_LINE_PX))
    skeleton = skeletonize(lines)
    reach = int(np.clip(4 * lines.sum() / max(skeleton.sum(), 1), 12, 60))
    padded, found = np.pad(mask, reach), []
    disc = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach
    for end in loose_ends(skeleton):
        # The whole stroke gives the direction, because a skeleton hooks at a ragged end.
        window = padded[end[0] : end[0] + len(disc), end[1] : end[1] + len(disc)]
        patches, _ = ndimage.label(window & disc, BLOCK)
        stroke = np.argwhere(patches == patches[reach, reach]) - reach
        middle = stroke.mean(axis=0)
        (across, along), axes = np.linalg.eigh((stroke - middle).T @ (stroke - middle))
        heading = axes[:, 1] * (1 if axes[:, 1] @ middle < 0 else -1)
        ahead = (stroke @ heading).max()
        if along > 3 * across and ahead < reach / 3:  # Neither a blot nor a spur on a line's side.
            found.append([end + middle + heading * (ahead - middle @ heading), heading])
    pairs = np.reshape(found, (-1, 2, 2))
    # One pixel back, so that what is drawn from the tip overlaps the stroke.
    return pairs[:, 0] - pairs[:, 1], pairs[:, 1]


def _facing(tip: Floats, heading: Floats, tips: Floats, headings: Floats) -> Floats | None:
    chords = tips - tip
    lengths = np.hypot(*chords.T)
    least = lengths * np.cos(WIDEST_TURN)
    facing = (chords @ heading > least) & (-(chords * headings).sum(axis=1) > least)
    # On a bend the chord follows the mean heading. A step sideways leads to a parallel road.
    mean = (heading - headings) / 2
    offset = np.abs(chords[:, 0] * mean[:, 1] - chords[:, 1] * mean[:, 0])
    facing &= offset <= 2.5 + 0.08 * lengths
    if not facing.any():
        return None
    return tips[np.where(facing, lengths + 5 * offset, np.inf).argmin()]


def _junction(
    tip: Floats, heading: Floats, longest_px: float, network: Mask, pixels: Pixels, paper: Floats
) -> Floats | None:
    """The line straight ahead, if ink hides the way to it: on blank paper a dead end is real."""
    ray = np.rint(tip + np.arange(3, min(longest_px, sum(network.shape)), 0.5)[:, None] * heading)
    ray = ray[((ray >= 0) & (ray < network.shape)).all(axis=1)]
    rows, columns = ray.astype(int).T
    hits = np.flatnonzero(network[rows, columns])
    if len(hits) == 0:
        return None
    inked = np.linalg.norm(pixels[rows, columns][: hits[0] + 1] - paper, axis=1) > 60
    return ray[hits[0]] if inked.mean() >= 0.4 else None


def _channels(colour: str, name: str) -> NDArray[np.float32]:
    if not re.fullmatch("#[0-9a-fA-F]{6}", str(colour)):
        raise MapError(f"The legend of {name} has the colour '{colour}'. Write it as #rrggbb.")
    return np.array(list(bytes.fromhex(colour[1:])), np.float32)


def _nearest_colours(pixels: Pixels, wanted: Mask, target: NDArray[np.float32]) -> str:
    sample = pixels[wanted][:: 1 + wanted.size // 2_000_000]
    # In bins, because noise gives each ink thousands of shades.
    _, bins, counts = np.unique(sample // 32 @ [64, 8, 1], return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(bins, channel) / counts for channel in sample.T])
    means = means[np.argsort(-counts)[:24]].round().astype(np.uint8)
    gaps = np.linalg.norm(means - target, axis=1)
    return ", ".join(f"#{bytes(means[k]).hex()} ({gaps[k]:.0f} away)" for k in gaps.argsort()[:3])
