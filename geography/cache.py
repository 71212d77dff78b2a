"""Keep arrays on disk, under a hash of everything that determines them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geography.maps.grid import Floats
from geography.maps.layers import Layer
from workpool.store import KeyedStore


class CacheEntry:
    """One result in the cache, and its parts that are finished. With no folder it keeps nothing.

    `method` is part of the key: change it with any change of code that changes the result.
    """

    def __init__(self, folder: Path | str | None, method: str, inputs: Iterable[Floats]) -> None:
        self._records = KeyedStore(folder, f"The result is not cached in {folder}")
        digest = hashlib.sha256(method.encode())
        if folder is not None:
            for array in inputs:
                # In single precision, so that the last digit of a projection makes no new key.
                with np.errstate(over="ignore"):
                    digest.update(repr(array.shape).encode() + array.astype("<f4").tobytes())
        self.name = digest.hexdigest()

    @classmethod
    def named(cls, folder: Path | str | None, name: str) -> Self:
        """The entry whose `name` is known, without its inputs."""
        entry = cls(folder, "", ())
        entry.name = name
        return entry

    def get(self, compute: Callable[[], Floats]) -> Floats:
        """The stored result. One that is absent or damaged is computed and stored."""
        if (result := self.load()) is None:
            self.store(result := compute())
            self._records.clear(self.name)
        return result

    def load(self, part: int | None = None) -> Floats | None:
        """The result or a part of it, if it is there."""
        return (self._records.load(self._key(part)) or {}).get("values")

    def store(self, values: Floats, part: int | None = None) -> None:
        """Keep the result, or a part of it."""
        self._records.store(self._key(part), values=values)

    def _key(self, part: int | None) -> str:
        return self.name if part is None else f"{self.name}/{part}"


def marks_of(given: Any) -> Iterator[Any]:
    """All but the names in a mode, a layer or their parts, in forms that `fingerprint` takes."""
    yield type(given).__name__
    if is_dataclass(given):
        keys = [each.name for each in fields(given) if each.name != "name"]
        yield from marks_of({key: getattr(given, key) for key in keys})
        if isinstance(given, Layer):
            yield given.traits.to_numpy(float)
    elif isinstance(given, gpd.GeoSeries | gpd.GeoDataFrame):
        shapes = shapely.to_wkb(given.geometry.to_numpy(), byte_order=1)
        yield from (given.crs.to_wkt(), len(shapes), b"".join(filter(None, shapes)))
    elif isinstance(given, pd.DataFrame):
        yield given.to_csv()
    elif isinstance(given, np.ndarray):
        yield from (given.shape, given.dtype.str, given)
    elif isinstance(given, Mapping | Sequence) and not isinstance(given, str):
        yield len(given)
        for part in given.items() if isinstance(given, Mapping) else given:
            yield from marks_of(part)
    else:
        yield given.to_wkt() if isinstance(given, pyproj.CRS) else given
