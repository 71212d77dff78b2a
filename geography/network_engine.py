"""The network engine: a mode's layers as a `Network`."""

import math
from collections.abc import Sequence

import numpy as np
import shapely

from geography.errors import MapError
from geography.grid import Floats, Region
from geography.layers import Layer, Mode
from geography.network import Network
from geography.shapes import Geometries, parts

# In metres.
CLEARANCE = 1.0


class NetworkEngine(Network):
    """`projected` holds the shapes of `mode.vectors`, and `sites` are (x, y)."""

    # So that it stays in this process: its graph takes longer to send to another than to search.
    work = 1

    def __init__(
        self,
        region: Region,
        mode: Mode,
        projected: Sequence[Geometries],
        sites: Floats,
        join_km: float,
        snap_km: float,
    ) -> None:
        for image in mode.layers:
            if not isinstance(image, Layer):
                raise MapError(
                    f"The network engine cannot use the image {image.name}. Use another."
                )
        lines, barriers = [], [np.empty(0, object)]
        for layer, shapes in zip(mode.vectors, projected, strict=True):
            if math.isinf(layer.cost) and layer.outside:
                inside = shapely.union_all(shapely.make_valid(shapes))
                barriers.append(np.array([shapely.box(*region.box) - inside]))
            elif math.isinf(layer.cost):
                barriers.append(shapes)
            elif shapely.get_dimensions(shapes).max(initial=0) > 1:
                raise MapError(
                    f"The network engine follows lines, and {layer.name} has polygons with a cost. "
                    "Use another engine for this mode."
                )
            elif layer.cost > mode.off_network:
                raise MapError(
                    f"The lines of {layer.name} cost more than off_network, so no route would use "
                    "them. A cost is for each kilometre: the faster the way, the lower."
                )
            else:
                lines.append((shapes, layer.cost))
        self._given = sites
        ways = np.concatenate([np.empty(0, object), *(shapes for shapes, _ in lines)])
        super().__init__(
            lines,
            _ashore(sites, np.concatenate(barriers), ways, snap_km),
            region.crs,
            off_network=mode.off_network,
            join_km=join_km,
            snap_km=snap_km,
            barriers=np.concatenate(barriers),
        )

    @property
    def snapped_km(self) -> Floats:
        return self._km(self._given, self.sites) + super().snapped_km


def _ashore(sites: Floats, barriers: Geometries, ways: Geometries, snap_km: float) -> Floats:
    """Move the sites that are in an impassable area, and on no line, to just outside it."""
    points = shapely.points(sites)
    closed = shapely.union_all(shapely.make_valid(parts(barriers, 2)))
    stranded = shapely.intersects(closed, points)
    stranded[shapely.STRtree(ways).query(points, "dwithin", CLEARANCE)[0]] = False
    moved = sites.copy()
    if stranded.any():
        steps = shapely.shortest_line(points[stranded], closed.buffer(CLEARANCE).boundary)
        near = shapely.length(steps) <= 1000 * snap_km
        moved[np.flatnonzero(stranded)[near]] = shapely.get_coordinates(steps[near])[1::2]
    return moved
