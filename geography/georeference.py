"""Place a scanned map on the Earth, by a polynomial from its pixels to a projection."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.transform import Affine
from scipy.spatial.distance import pdist

from geography.errors import MapError
from geography.grid import DEGREES, Floats

COLUMNS = ["column", "row", "lon", "lat"]
# For each order of polynomial. More than it has terms, so that a wrong point shows.
FEWEST_POINTS = {1: 4, 2: 9, 3: 15}
# Points whose spread across their main direction is a smaller share than this are collinear.
FLATTEST = 0.05
# The default limit on a point's miss, as a share of the distance between the farthest two.
LARGEST_MISS = 0.01


@dataclass(frozen=True)
class Georeference:
    """`misses_km` is how far each control point lies from where the others would put it."""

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
    """Of the orders that the points can bear, the one that best predicts a point left out."""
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
        raise MapError(
            f"The control points of {name} disagree by {blame[worst]:,.1f} km, and the limit is "
            f"{limit:,.1f}. The worst is {points.index[worst]} (column {pixels[worst, 0]:g}, row "
            f"{pixels[worst, 1]:g}){', though four are too few to be sure' * (len(points) == 4)}. "
            "Correct it, add points, give the map's crs, or raise max_residual_km."
        )
    # Rows run down and northings up, so a true map reverses the orientation.
    if np.linalg.det((pixels - centre).T @ ground) > 0:
        raise MapError(
            f"The control points make {name} a mirror image. Count rows from the top, and check "
            "that neither column and row nor lon and lat are swapped."
        )
    return fit


def reproject(points: Floats, source: pyproj.CRS | str, target: pyproj.CRS | str) -> Floats:
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(points[:, 0], points[:, 1]))


def known_crs(crs: pyproj.CRS | str, name: str) -> pyproj.CRS:
    try:
        known = pyproj.CRS.from_user_input(crs)
        if known.is_geographic or known.is_projected:
            return known
    except pyproj.exceptions.CRSError:
        pass
    raise MapError(f"{name} has no known coordinate system. Give it one, such as EPSG:4326.")


def outline(shape: tuple[int, ...]) -> Floats:
    edge = shapely.segmentize(shapely.box(0, 0, shape[1], shape[0]), max(shape[:2]) / 100)
    return shapely.get_coordinates(edge)


def transformed(transform: Affine, points: Floats) -> Floats:
    matrix = np.reshape(transform[:6], (2, 3))
    with np.errstate(invalid="ignore"):  # The far side of the Earth projects to infinity.
        return points @ matrix[:, :2].T + matrix[:, 2]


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
