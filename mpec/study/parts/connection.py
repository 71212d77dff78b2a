"""Costs may be infinite, as long as trade still ties every place to every other."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from mpec.errors import InputError, listing


def require_connected(costs: pd.DataFrame) -> None:
    """A group that cannot both buy from the rest and sell to them has no wage to compare."""
    is_open = np.isfinite(costs.to_numpy())
    if is_open.all():
        return
    count, groups = connected_components(is_open, connection="strong")
    if count > 1:
        apart = costs.index[groups != np.bincount(groups).argmax()]
        raise InputError(
            f"No route of finite cost leads both to and from {listing(apart)}, even through other "
            "places, so nothing ties wages there to the rest. Give a route each way a finite "
            "cost, or leave these places out."
        )
