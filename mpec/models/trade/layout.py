"""The regions, sectors and labour markets of a trading world, and names for its arrays' cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from mpec.arrays import Flags, Floats, Indices


@dataclass(frozen=True)
class Markets:
    """Labour markets, each within a region. `of_cell` is where a region's sector hires."""

    names: Sequence[str]
    of_cell: Indices

    @classmethod
    def by_region(cls, regions: Sequence[str], sectors: Sequence[str]) -> "Markets":
        return cls(regions, np.indices((len(regions), len(sectors)))[0])

    @cached_property
    def region(self) -> Indices:
        """Of each market."""
        regions = np.zeros(len(self.names), np.intp)
        regions[self.of_cell] = np.indices(self.of_cell.shape)[0]
        return regions

    def total(self, by_cell: Floats) -> Floats:
        """The sum over each market's sectors."""
        return np.bincount(self.of_cell.ravel(), by_cell.ravel(), len(self.names)).astype(float)

    def by_region_total(self, by_market: Floats) -> Floats:
        return np.bincount(self.region, by_market).astype(float)


def keyed(values: Any, *names: Sequence[str]) -> dict[Any, Any]:
    """An array as Pyomo takes it, with a list of names for each axis."""
    keys = names[0] if len(names) == 1 else product(*names)
    return dict(zip(keys, np.ravel(values).tolist(), strict=True))


def where(flags: Flags, *names: Sequence[str]) -> list[Any]:
    """The keys of the cells that are flagged."""
    return [key for key, flag in keyed(flags, *names).items() if flag]


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    """`top / bottom`, or `otherwise` where there is nothing to divide by."""
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1), otherwise)
