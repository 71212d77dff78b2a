"""Read cost rasters and pictures of maps."""

import warnings
from pathlib import Path

import numpy as np
import rasterio
from numpy.typing import NDArray
from PIL import Image, ImageOps
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geography.errors import MapError
from geography.images import CostRaster
from mpec.errors import InputError
from mpec.files.text import require_file

MOST_PIXELS = 60_000_000


def read_cost_raster(path: Path, band: int = 1) -> CostRaster:
    """One band of a raster that GDAL reads, with its scale and offset applied and nodata as NaN."""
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
            costs = file.read(band, masked=True, out_dtype=float).filled(np.nan)
            costs *= file.scales[band - 1]
            costs += file.offsets[band - 1]
            return CostRaster(costs, file.transform, file.crs.to_wkt(), path.name)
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
