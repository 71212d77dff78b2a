"""A raster on its own pixels, and the nodes that the network engine puts on them."""

import math

import numpy as np
import pyproj
from rasterio.transform import Affine
from scipy.ndimage import maximum_filter, minimum_filter

from geography.maps.grid import Box, Floats, Mask, reproject
from geography.maps.images import CostRaster, Singles, outline, transformed
from geography.maps.raster import uncovered
from geography.maps.slopes import Elevation

# A node reaches this many spacings, which gives 32 directions.
SPACINGS = 3.25
# So many nodes are always affordable. Past that they are `cell_km` apart, and left off even ground.
FEW_NODES = 300_000
# So many take 3 GB to join. Past that they are farther apart than `cell_km`.
MOST_NODES = 1_200_000
# Ground is even if its cost is within this ratio for EVEN_NODES on every side.
EVEN_RATIO, EVEN_NODES = 1.02, 3
# Along the border of even ground, about one node in this many has long legs.
OUTER_STEP = 8
# A point this share of a pixel inside it is safely there.
INSET = 1e-4
FAR = -1e9


class Pixels:
    """The part of an `image` that lies in `frame`, a box in the projection `crs`.

    A pixel with no data costs `under`.
    """

    def __init__(
        self, image: CostRaster | Elevation, crs: pyproj.CRS, frame: Box, under: float
    ) -> None:
        self._image, self._crs, self._under = image, crs, under
        self._given = values = image.costs if isinstance(image, CostRaster) else image.metres
        self._transform, self._meridian, height, width = image.transform, None, *values.shape
        is_global = False
        if pyproj.CRS(image.crs).is_geographic:
            # Longitudes run on from the frame's middle, so that no leg is torn at the date line.
            here = reproject(np.reshape(frame, (2, 2)).mean(axis=0)[None], crs, image.crs)[0, 0]
            there = transformed(image.transform, np.array([(width / 2, height / 2)]))[0, 0]
            self._meridian = here + 360 * round((there - here) / 360)
            is_global = abs(abs(image.transform.a) * width - 360) < abs(image.transform.a) / 2

        mesh = np.stack(np.meshgrid(*np.linspace(frame[:2], frame[2:], 65).T), axis=-1)
        seen = self.locate(mesh.reshape(-1, 2))
        seen = seen[seen[:, 0] > FAR]
        low, high = seen.min(axis=0, initial=-FAR), seen.max(axis=0, initial=FAR)
        spare = 2 + np.abs(high - low) / 32
        low = np.maximum(np.floor(low - spare), (-width * is_global, 0)).astype(int)
        high = np.minimum(np.ceil(high + spare), (width + width * is_global, height)).astype(int)
        self._window = np.ix_(np.arange(low[1], high[1]), np.arange(low[0], high[0]) % width)
        self.values: Singles = values[self._window]
        if np.isnan(self.values).all():
            raise uncovered(image.name)
        if isinstance(image, CostRaster):
            self.values = image.sealed(under, self._window)
        # The most pixels from one node to the next, once there are nodes.
        self.step = 1.0
        (a, b, _, d, e, _), (x, y) = image.transform[:6], transformed(image.transform, low)
        self._transform = Affine(a, b, x, d, e, y)
        size = np.array(self.values.shape[::-1])
        edge = self._points(outline(self.values.shape))
        edge = edge[np.isfinite(edge).all(axis=1)]
        self.box: Box = (*edge.min(axis=0, initial=-FAR), *edge.max(axis=0, initial=FAR))
        # The nodes from which long legs lead over ground that has none, once there are nodes.
        self.outer = np.empty((0, 2))
        middle, *beside = self._points(size / 2 + np.array([(0, 0), (1, 0), (0, 1)]))
        self._sides: Floats = np.linalg.norm(beside - middle, axis=1)
        self.side = float(self._sides.min())
        self._frame = frame

    def locate(self, points: Floats) -> Floats:
        """The (column, row) of each (x, y), from the corner of `values`."""
        plane = reproject(points, self._crs, self._image.crs)
        if self._meridian is not None:
            plane[:, 0] = self._meridian + (plane[:, 0] - self._meridian + 180) % 360 - 180
        # Rounded, so that a node is exactly in its place.
        pixels = transformed(~self._transform, plane).round(5)
        return np.where(np.isfinite(pixels).all(axis=1, keepdims=True), pixels, FAR)

    def at(self, pixels: Floats) -> Floats:
        """The value at each (column, row), or NaN."""
        is_inside = ((pixels >= 0) & (pixels < self.values.shape[::-1])).all(axis=1)
        values = np.full(len(pixels), np.nan)
        values[is_inside] = self.values[tuple(pixels[is_inside].astype(int).T[::-1])]
        return values

    def cleared(self, points: Floats) -> Floats:
        """Each (x, y) on a pixel that was filled to seal a barrier, moved to the one beside it."""
        pixels, points = self.locate(points), points.copy()
        inside = np.flatnonzero(((pixels >= 0) & (pixels < self.values.shape[::-1])).all(axis=1))
        columns, rows = pixels[inside].astype(int).T
        given = self._given[self._window[0][rows, 0], self._window[1][0, columns]]
        filled = inside[~np.isclose(given, self.values[rows, columns], equal_nan=True)]
        beside = np.floor(pixels[filled, None]) + 0.5 + np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
        costs = self.at(beside.reshape(-1, 2)).reshape(-1, 4)
        cheapest = np.where(np.isnan(costs), self._under, costs).argmin(axis=1)
        points[filled] = self._points(beside[np.arange(len(filled)), cheapest])
        return points

    def towards(self, starts: Floats, ends: Floats) -> Floats:
        """The point of the pixel of each of `starts` that is nearest to its point of `ends`."""
        corner = np.floor(self.locate(starts))
        return self._points(np.clip(self.locate(ends), corner + INSET, corner + 1 - INSET))

    def beside(self, points: Floats) -> Floats:
        """The nearest points [point, side] to each (x, y) just beyond the raster's four sides."""
        pixels, (height, width) = (
            np.repeat(self.locate(points)[:, None], 4, axis=1),
            self.values.shape,
        )
        pixels[:, range(4), [0, 0, 1, 1]] = -INSET, width + INSET, -INSET, height + INSET
        return self._points(pixels.reshape(-1, 2)).reshape(-1, 4, 2)

    def nodes(self, cell_km: float | None) -> tuple[Floats, Floats]:
        """Their (x, y), and how far each reaches."""
        area = self.values.size * self._sides.prod()
        spacing = self.side if cell_km is None else 1000 * cell_km
        spacing = min(spacing, max(self.side, math.sqrt(area / FEW_NODES)))
        spacing = max(spacing, math.sqrt(area / MOST_NODES) / 6)
        while True:
            ratio = spacing / self._sides
            steps = np.where(ratio >= 1, np.rint(ratio), 1 / np.rint(1 / np.minimum(ratio, 1)))
            is_open, is_needed = self._blocks(steps)
            if is_needed.sum() <= MOST_NODES:
                break
            spacing *= 1.25
        self.step = float(steps.max())
        pixels = steps * np.argwhere(is_needed)[:, ::-1] + np.minimum(steps, 1) / 2
        strides = np.broadcast_to(steps, pixels.shape)
        self.outer = self._outer(steps, is_open, is_needed)
        if isinstance(self._image, CostRaster):
            # A leg between middles would clip the sides of a thin way, so its corners are nodes.
            ways = np.pad(self._image.thin_ways(steps[::-1], self._window), (0, 1))
            corners = np.argwhere(maximum_filter(ways, 2))[:MOST_NODES, ::-1]
            pixels = np.vstack([pixels, corners])
            strides = np.vstack([strides, np.ones(corners.shape)])
        points = self._points(pixels)
        is_kept = self._is_framed(points)
        points, pixels, strides = points[is_kept], pixels[is_kept], strides[is_kept]
        gaps = [self._points(pixels + strides * axis) - points for axis in np.eye(2)]
        return points, SPACINGS * np.linalg.norm(gaps, axis=2).max(axis=0)

    def _outer(self, steps: Floats, is_open: Mask, is_needed: Mask) -> Floats:
        """Points along the raster's edge, and some of the nodes that border on even ground."""
        size = np.array(self.values.shape[::-1])
        is_border = is_needed & ~minimum_filter(is_needed | ~is_open, 3)
        blocks = np.argwhere(is_border)[:, ::-1]
        blocks = blocks[(blocks % OUTER_STEP == 0).any(axis=1)]
        pixels = [steps * blocks + np.minimum(steps, 1) / 2]
        if math.isfinite(self._under):
            across, down = (
                np.append(np.arange(0, n, step), n) for n, step in zip(size, steps, strict=True)
            )
            sides = np.meshgrid(across, [0, size[1]]), np.meshgrid([0, size[0]], down)
            pixels += [np.stack(side, axis=-1).reshape(-1, 2) for side in sides]
        points = self._points(np.vstack(pixels))
        return points[self._is_framed(points)]

    def _is_framed(self, points: Floats) -> Mask:
        return np.all((points >= self._frame[:2]) & (points <= self._frame[2:]), axis=1)

    def _blocks(self, steps: Floats) -> tuple[Mask, Mask]:
        """Which of the blocks of `steps` pixels are passable, and which are given a node."""
        is_cost = isinstance(self._image, CostRaster)
        low = high = np.where(np.isnan(self.values), np.float32(self._under), self.values)
        for axis, step in enumerate(steps[::-1]):
            size = self.values.shape[axis]
            starts = (np.arange(0, size - 1e-6, step) + 1e-9).astype(int)
            low, high = (
                np.minimum.reduceat(low, starts, axis),
                np.maximum.reduceat(high, starts, axis),
            )
        is_open = np.isfinite(low)
        if not is_cost or (is_open.sum() <= 1.5 * FEW_NODES and steps.max() <= 1):
            return is_open, is_open
        options = {"size": 2 * EVEN_NODES + 1, "mode": "constant", "cval": self._under}
        return is_open, is_open & (
            maximum_filter(high, **options) > EVEN_RATIO * minimum_filter(low, **options)
        )

    def _points(self, pixels: Floats) -> Floats:
        return reproject(transformed(self._transform, pixels), self._image.crs, self._crs)
