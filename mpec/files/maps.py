"""Read vector maps."""

import warnings
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj.exceptions import CRSError

from mpec.errors import InputError, listing, suggestion
from mpec.files.broken_shapes import Source, sound_shapes
from mpec.files.map_settings import Shapes
from mpec.files.text import require_file


def read_shapes(path: Path, wanted: Shapes, attribute: str | None = None) -> gpd.GeoDataFrame:
    """The shapes in a file that GDAL reads, filtered as `wanted`, with an `attribute` if named."""
    if not path.is_dir():  # Some formats, such as a file geodatabase, are folders.
        require_file(path)
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always", RuntimeWarning)  # GDAL's, mostly on attributes.
            source, table = _read(path, wanted, attribute)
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
    kept = pd.Series(True, table.index)
    for filters, keep in ((wanted.where, True), (wanted.exclude, False)):
        for column, values in filters.items():
            kept &= _matching(path, table[column], values) == keep
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # The same again, if it is read again.
        return sound_shapes(source, table, kept.to_numpy(), [str(x.message) for x in remarks])


def _read(path: Path, wanted: Shapes, attribute: str | None) -> tuple[Source, gpd.GeoDataFrame]:
    layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
    if not layers:
        raise InputError(f"{path} has no shapes. Give a map of lines or polygons.")
    if wanted.layer not in layers and (wanted.layer or len(layers) > 1):
        raise InputError(f'{path} has the layers {listing(layers)}. Choose one with layer = "...".')
    layer = wanted.layer or layers[0]
    options = {"layer": layer, "encoding": wanted.encoding}
    columns = sorted({*wanted.where, *wanted.exclude, *filter(None, [attribute])})
    info = pyogrio.read_info(path, **options)
    fields = list(info["fields"])
    for column in columns:
        if column not in fields:
            raise InputError(f"{path} has no attribute '{column}'. {suggestion(column, fields)}")
    table = gpd.read_file(path, columns=columns, on_invalid="ignore", **options)
    return Source(path, layer, wanted.encoding, info["driver"]), table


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
