"""Classes of city size, and groups of cities by rank.

A firm chooses among 200 sites, whose city sizes are evenly spaced from 1 to the largest. Each site
is given the size of the nearest class, and the classes are evenly spaced in logarithms.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mpec.arrays import Floats, Indices

SITES = 200


def size_classes(largest: float, count: int) -> pd.DataFrame:
    """The `size` and the number of `sites` of each class, numbered from 1. None is left empty."""
    classes = pd.DataFrame({"size": np.geomspace(1, largest, count)}, range(1, count + 1))
    sites = np.linspace(1, largest, SITES if count > 1 else 1)
    found = np.bincount(nearest_class(sites, classes), minlength=count + 1)[1:]
    return classes.assign(sites=np.maximum(found, 1))


def nearest_class(sizes: Floats, classes: pd.DataFrame) -> Indices:
    logs = np.log(classes["size"].to_numpy())
    return np.searchsorted((logs[1:] + logs[:-1]) / 2, np.log(sizes)) + 1


def quartile_of_classes(sizes: Floats, classes: pd.DataFrame) -> pd.Series:
    """From 1 to 4, among the cities that have these `sizes`. Each size counts once."""
    cuts = np.quantile(np.log(np.unique(sizes)), [0.25, 0.5, 0.75])
    return pd.Series(np.searchsorted(cuts, np.log(classes["size"])) + 1, classes.index)


def parts_by_rank(cities: Floats, edges: Sequence[float]) -> Floats:
    """The part of each class (columns) that lies between two `edges` of the cities' ranks (rows).

    `cities` are counts by class from the smallest, and ranks run from 0 to 1.
    """
    shares = cities / cities.sum()
    lowest = np.cumsum(shares) - shares
    return np.diff(np.clip((np.array(edges)[:, None] - lowest) / shares, 0, 1), axis=0)
