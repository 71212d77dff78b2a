"""Read maps: vector files, cost rasters and pictures."""

import logging
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
from numpy.typing import NDArray
from PIL import Image, ImageOps
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj.exceptions import CRSError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geography.errors import MapError
from geography.maps.images import CostRaster
from geography.maps.slopes import Elevation
from geography.maps.streets import Profile
from mpec.errors import InputError, listing, suggestion
from mpec.files.damaged_shapes import VectorLayer, sound_shapes
from mpec.files.map_settings import ElevationSettings, Shapes
from mpec.files.reading.text import require_file

log = logging.getLogger(__name__)

# A raster of so many takes half a gigabyte as floats.
MOST_PIXELS = 60_000_000
METRES_A_FOOT, FEET = 0.3048, r"ft|f(oo|ee)t"
# All dry land lies between these heights, in metres.
LOWEST_LAND, HIGHEST_LAND = -450, 8900


def read_shapes(
    path: Path, wanted: Shapes, *attributes: str | None, optional: Collection[str] = ()
) -> gpd.GeoDataFrame:
    """The shapes in a file that GDAL reads, filtered as `wanted`, with the `attributes` named.

    Those in `optional`, which is in lower case, come too if the file has them.
    """
    source, table = read_features(path, wanted, attributes, optional)
    return sound_shapes(source, table, _kept(path, table, wanted))


def read_ways(path: Path, wanted: Shapes, profile: Profile, *tags: str) -> gpd.GeoDataFrame:
    """The ways of an OpenStreetMap file for a `profile`, filtered as `wanted`, with `tags`."""
    require_file(path)
    ways = profile.ways(path, *wanted.where, *wanted.exclude, *tags)
    for tag in tags:
        if ways[tag].isna().all():
            raise InputError(f"No street in {path} has the tag '{tag}'. Check its spelling.")
    return ways[_kept(path, ways, wanted)]


def _kept(path: Path, table: pd.DataFrame, wanted: Shapes) -> NDArray[np.bool_]:
    kept = np.ones(len(table), bool)
    for filters, keep in ((wanted.where, True), (wanted.exclude, False)):
        for column, values in filters.items():
            kept &= _matching(path, table[column], values).to_numpy(bool, na_value=False) == keep
    return kept


def read_features(
    path: Path,
    wanted: Shapes,
    attributes: Collection[str | None] | None = None,
    optional: Collection[str] = (),
) -> tuple[VectorLayer, gpd.GeoDataFrame]:
    """Every feature of the layer `wanted`, unchecked, by default with all its attributes."""
    if not path.is_dir():  # Some formats, such as a file geodatabase, are folders.
        require_file(path)
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always", RuntimeWarning)  # GDAL's, mostly on attributes.
            source, table = _read(path, wanted, attributes, optional)
        if wanted.crs:
            table = table.set_crs(wanted.crs, allow_override=True)
    except (DataSourceError, DataLayerError, UnicodeError, LookupError) as error:
        raise InputError(
            f"{path} cannot be read as a map: {str(error).split(';')[0].rstrip('.')}. Check that "
            "it is whole (a shapefile needs its .shx and .dbf), and that its encoding is right."
        ) from None
    except CRSError:
        raise InputError(f"The crs '{wanted.crs}' of {path} is unknown. Try EPSG:4326.") from None
    if table.crs is None:
        raise InputError(
            f"{path} does not say what its coordinates are. Put its .prj beside it, or add "
            'crs = "EPSG:4326" (for longitude and latitude) to its entry in the run file.'
        )
    return replace(source, remarks=[str(x.message) for x in remarks]), table


def _read(
    path: Path, wanted: Shapes, attributes: Collection[str | None] | None, optional: Collection[str]
) -> tuple[VectorLayer, gpd.GeoDataFrame]:
    layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
    if not layers:
        raise InputError(f"{path} has no shapes. Give a map of lines or polygons.")
    if wanted.layer not in layers and (wanted.layer or len(layers) > 1):
        raise InputError(f'{path} has the layers {listing(layers)}. Choose one with layer = "...".')
    layer = wanted.layer or layers[0]
    options = {"layer": layer, "encoding": wanted.encoding}
    columns = sorted({*wanted.where, *wanted.exclude, *filter(None, attributes or ())})
    info = pyogrio.read_info(path, **options)
    fields = list(info["fields"])
    for column in columns:
        if column not in fields:
            raise InputError(f"{path} has no attribute '{column}'. {suggestion(column, fields)}")
    taken = [x for x in fields if attributes is None or x in columns or x.lower() in optional]
    # A GeoPackage makes its key of such a column, which GDAL then does not count as one.
    key = info["fid_column"]
    has_key = attributes is None and key.lower() == "id" and key not in fields
    read = partial(gpd.read_file, path, on_invalid="ignore", fid_as_index=has_key, **options)
    try:
        table = read(columns=taken)
    except ValueError:
        table = read(columns=[x for x in taken if _is_readable(path, x, x in columns, options)])
    table = table.reset_index(names=key) if has_key else table
    return VectorLayer(path, layer, wanted.encoding, info["driver"]), table


def _is_readable(path: Path, column: str, is_needed: bool, options: Mapping[str, object]) -> bool:
    try:
        pyogrio.read_dataframe(path, columns=[column], read_geometry=False, **options)
    except ValueError as error:
        is_garbled = isinstance(error, UnicodeError)
        remedy = "Check the file's encoding" if is_garbled else "Give each shape one value, no list"
        fault = f"The attribute '{column}' of {path} cannot be read"
        if is_needed:
            raise InputError(f"{fault}. {remedy}.") from None
        log.warning("%s, and counts as empty. %s", fault, remedy)
        return False
    return True


def _matching(path: Path, column: pd.Series, values: list[str | int | float]) -> pd.Series:
    matches = pd.Series(False, column.index)
    for value in values:
        equal = (column == value) | (column.astype(str) == str(value))
        if not equal.any():
            hint = "" if str(value).isascii() else " If these look garbled, set encoding."
            raise InputError(
                f"No shape in {path} has {column.name} = {value!r}. "
                f"{suggestion(str(value), column.dropna().astype(str).unique())}{hint}"
            )
        matches |= equal
    return matches


def read_cost_raster(path: Path, band: int = 1) -> CostRaster:
    """One band of a raster that GDAL reads, with its scale and offset applied and nodata as NaN."""
    with _open_raster(path, band) as file:
        return CostRaster(_values(file, band), file.transform, file.crs.to_wkt(), path.name)


def read_elevation(
    path: Path, wanted: ElevationSettings, factors: Mapping[float, float] | None
) -> Elevation:
    """The heights in a raster, read as `wanted`, with the `factors` of some slopes or Tobler's."""
    with _open_raster(path, wanted.band) as file:
        heights = _values(file, wanted.band, wanted.nodata)
        if wanted.sea_level is not None:
            heights[heights <= wanted.sea_level] = np.nan
        # In the file's own unit first, in which a code for no data can be told.
        read = Elevation(heights, file.transform, file.crs.to_wkt(), name=path.name)
        in_feet = re.search(FEET, wanted.unit or file.units[wanted.band - 1] or "", re.IGNORECASE)
    metres = read.metres * (METRES_A_FOOT if in_feet else 1)
    if (low := np.nanmin(metres)) < LOWEST_LAND or np.nanmax(metres) > HIGHEST_LAND:
        log.warning(
            "%s has heights from %.0f to %.0f m, which no land has, and all count as ground. Give "
            "its unit if it is in feet, its nodata, or a sea_level if it shows the sea floor",
            *(path, low, np.nanmax(metres)),
        )
    return replace(read, metres=metres, factors=factors)


def _values(
    file: rasterio.DatasetReader, band: int, nodata: float | None = None
) -> NDArray[np.float64]:
    values = file.read(band, masked=True, out_dtype=float).filled(np.nan)
    if nodata is not None:  # To the six digits in which a message shows it.
        values[np.isclose(values, nodata, rtol=1e-5, atol=0)] = np.nan
    values *= file.scales[band - 1]
    values += file.offsets[band - 1]
    return values


@contextmanager
def _open_raster(path: Path, band: int) -> Iterator[rasterio.DatasetReader]:
    if not path.is_dir():  # Some formats, such as an ArcInfo grid, are folders.
        require_file(path)
    try:
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.open(path) as file,
        ):
            _check_size(path, file.width, file.height)
            if band not in file.indexes:
                raise InputError(f"{path} has no band {band}. It has {file.count}, counted from 1.")
            if not file.crs or file.transform.is_identity:
                raise InputError(
                    f"{path} does not say where it lies. Save it as a GeoTIFF with a coordinate "
                    "system, or give it as a scan with control points."
                )
            yield file
    except RasterioError:
        raise InputError(
            f"{path} cannot be read as a raster. Check that it is whole, or save it as a GeoTIFF."
        ) from None
    except MapError as error:
        raise InputError(f"{path}: {error}") from None


def read_image(path: Path) -> NDArray[np.uint8]:
    """Rows × columns × RGB, turned as a viewer shows it, and white where it is transparent."""
    require_file(path)
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as file,
        ):
            _check_size(path, *file.size)
            image = ImageOps.exif_transpose(file)
    except Image.DecompressionBombError:
        raise InputError(f"{path} has over {MOST_PIXELS:,} pixels. Crop or shrink it.") from None
    except InputError:
        raise
    except (OSError, SyntaxError, ValueError):
        raise InputError(
            f"{path} cannot be read as an image. Check that it is whole, or save it as a PNG."
        ) from None
    if image.mode in ("I", "F"):
        raise InputError(f"{path} holds numbers, not colours. Give it as a cost raster.")
    if image.mode.startswith("I;16"):  # Pillow would clip these to white, not scale them.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.convert("RGB"))


def _check_size(path: Path, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise InputError(
            f"{path} has {width:,} × {height:,} pixels, and the limit is {MOST_PIXELS:,}. "
            "Crop or shrink it."
        )
