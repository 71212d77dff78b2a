"""What a mode of transport is made of: layers, ferries, and the cuts that change its lines."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geography.errors import MapError
from geography.maps.attributes import MINUTES_AN_HOUR, Attributes, Fallback, Year
from geography.maps.grid import Floats
from geography.maps.images import CostRaster
from geography.maps.scans import Scan
from geography.maps.shapes import Geometries, mended, require_on_earth
from geography.maps.slopes import Elevation

log = logging.getLogger(__name__)

# For each kilometre, from section 3.1.1 of Ma and Tang.
PAPER_COSTS = MappingProxyType(
    {
        "expressway": 2.5,
        "national": 3.75,
        "provincial": 6.0,
        "railway": 1.0,
        "waterway": 1.0,
        "off_network": 10.0,
    }
)


@dataclass(frozen=True)
class Layer:
    """Lines or polygons of a map and what it costs to cross them.

    Attributes:
        shapes: The lines or polygons, with a coordinate system.
        cost: The cost of a kilometre. An infinite one is impassable.
        name: What messages call the layer.
        outside: Whether the cost applies outside the polygons, so that land gives the sea.
        junctions: Lines meet at all their "crossings", or only at the "nodes" that they share.
        sloped: Whether the lines' costs depend on their slope, if the mode has an elevation.
        oneway: The column of `shapes` that says which lines are one-way. True takes
            OpenStreetMap's, if it is there, and False takes none.
        bridge: Likewise, the column that says which lines are bridges.
        tunnel: Likewise for tunnels.
        level: Likewise, the column of the lines' levels, which OpenStreetMap calls `layer`.
        opened: The column of the years in which the shapes opened, or one year for all.
        closed: Likewise, the years in which they closed.
        costs: A cost for each row of `shapes`, in place of `cost`. `by_cost` and `by_speed` set it.
    """

    shapes: gpd.GeoSeries | gpd.GeoDataFrame = field(repr=False)
    cost: float
    name: str = "unnamed"
    outside: bool = False
    junctions: Literal["crossings", "nodes"] = "crossings"
    sloped: bool = True
    oneway: str | bool = True
    bridge: str | bool = True
    tunnel: str | bool = True
    level: str | bool = True
    opened: Year = None
    closed: Year = None
    costs: Floats | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self.cost > 0:
            raise MapError(f"The layer {self.name} costs {self.cost}. Give it a positive cost.")
        dimensions = _dimensions(self.shapes, self.name)
        if self.outside and dimensions.min() < 2:
            raise MapError(f"The layer {self.name} has lines or points, which have no outside.")
        if self.junctions not in ("crossings", "nodes"):
            raise MapError(
                f'The junctions of the layer {self.name} must be "crossings" or "nodes".'
            )
        if self.costs is not None and not (
            np.shape(self.costs) == (len(self.shapes),)
            and np.all(np.isfinite(self.costs) & np.greater(self.costs, 0))
            and math.isfinite(self.cost)
        ):
            raise MapError(f"The layer {self.name} needs a positive, finite cost for each shape.")
        _ = self.traits  # So that a fault in the attributes shows at once.

    @classmethod
    def by_class(
        cls,
        table: gpd.GeoDataFrame,
        column: str,
        costs: Mapping[Any, float],
        name: str = "unnamed",
        **options: Any,
    ) -> list["Layer"]:
        """A layer for each class in `column` of `table`, called `name` and the class.

        `costs` must give a cost for every class there. `options` are as for `Layer`.
        """
        classes, priced = Attributes(table, name).by_class(column, costs, "cost")
        if options.get("level", True) is True:  # One class cannot show whether they are levels.
            is_line = shapely.get_dimensions(table.geometry.to_numpy()) == 1
            levels = np.full(len(table), np.nan)
            levels[is_line] = Attributes(table[is_line].drop(columns=column), name).levels(True)
            table, options["level"] = table.assign(found_level=levels), "found_level"
        groups = table.groupby(classes.to_numpy())
        return [cls(shapes, priced[key], f"{name} ({key})", **options) for key, shapes in groups]

    @classmethod
    def by_cost(
        cls,
        table: gpd.GeoDataFrame,
        column: str,
        missing: Fallback = None,
        classes: str | None = None,
        name: str = "unnamed",
        **options: Any,
    ) -> "Layer":
        """A layer called `name`, whose shapes have the cost of a km in `column` of `table`.

        A shape with none costs `missing`: a number, or one for each class in the column `classes`.
        Without that it is an error. `options` are as for `Layer`.
        """
        costs = Attributes(table, name).costs(column, missing, classes)
        return cls(table, float(costs.min(initial=math.inf)), name, costs=costs, **options)

    @classmethod
    def by_speed(
        cls,
        table: gpd.GeoDataFrame,
        column: str | None,
        missing: Fallback = None,
        classes: str | None = None,
        name: str = "unnamed",
        **options: Any,
    ) -> "Layer":
        """A layer called `name`, in minutes, whose shapes have their km/h in `column` of `table`.

        A shape with none has the speed `missing`: a number, or one for each class in the column
        `classes`. Without that it is an error. `options` are as for `Layer`.
        """
        costs = MINUTES_AN_HOUR / Attributes(table, name).speeds(column, missing, classes)
        return cls(table, float(costs.min(initial=math.inf)), name, costs=costs, **options)

    @cached_property
    def geometry(self) -> gpd.GeoSeries:
        """The shapes, made valid, but for those that are missing or have collapsed."""
        return present(self.shapes)

    @cached_property
    def traits(self) -> pd.DataFrame:
        """A row for each shape of `geometry`, in its order.

        `forward` and `backward` are the costs of a kilometre with and against the way in which it
        is drawn; one is infinite on a one-way line. Lines cross at a junction only if they have
        the same `level`. A line that `is_raised` is a bridge or a tunnel, which meets the ground
        only at its ends. A shape is there from the year `opened` until before the year `closed`.
        """
        is_present = ~shapely.is_missing(mended(self.shapes.geometry))
        table = pd.DataFrame(self.shapes)[is_present]
        costs = np.broadcast_to(self.cost if self.costs is None else self.costs, len(self.shapes))
        costs = costs[is_present].astype(float)
        is_way = (shapely.get_dimensions(self.geometry.to_numpy()) == 1) & np.isfinite(costs)
        ways = Attributes(table[is_way], self.name)
        is_bridge = ways.is_off_ground(self.bridge, "bridge")
        is_tunnel = ways.is_off_ground(self.tunnel, "tunnel")
        given = ways.levels(self.level)
        direction, level, raised = np.zeros((3, len(table)))
        direction[is_way], raised[is_way] = ways.directions(self.oneway), is_bridge | is_tunnel
        # Geofabrik writes 0 for no level, so a bridge or a tunnel at 0 is moved too.
        usual = np.select([is_bridge, is_tunnel], [1, -1])
        level[is_way] = np.where(np.isnan(given) | (given == 0), usual, given)
        opened, closed = Attributes(table, self.name).years(self.opened, self.closed)
        return pd.DataFrame(
            {
                "forward": np.where(direction < 0, math.inf, costs),
                "backward": np.where(direction > 0, math.inf, costs),
                "level": level,
                "is_raised": raised > 0,
                "opened": opened,
                "closed": closed,
            }
        )


@dataclass(frozen=True)
class Ferry:
    """Lines that can be boarded only at their ends.

    Attributes:
        shapes: The lines, with a coordinate system.
        cost: The cost of a kilometre.
        boarding: The cost of each trip, on top of that.
        name: What messages call the ferry.
    """

    shapes: gpd.GeoSeries | gpd.GeoDataFrame = field(repr=False)
    cost: float
    boarding: float = 0.0
    name: str = "unnamed"

    def __post_init__(self) -> None:
        if not (0 < self.cost < math.inf and 0 <= self.boarding < math.inf):
            raise MapError(
                f"The ferry {self.name} needs a positive cost, and no negative boarding."
            )
        if (_dimensions(self.shapes, self.name) != 1).any():
            raise MapError(f"The ferry {self.name} has shapes that are not lines. Give only lines.")
        if Attributes(pd.DataFrame(self.shapes), self.name).directions(True).any():
            log.warning("The ferry %s has one-way lines, but ferries run both ways", self.name)


@dataclass(frozen=True)
class Cut:
    """Where a network's lines are removed or closed: within `within_km` of `shapes`.

    Messages call it `name`.
    """

    shapes: gpd.GeoSeries | gpd.GeoDataFrame = field(repr=False)
    within_km: float = 0.1
    name: str = "unnamed"

    def __post_init__(self) -> None:
        # A line of no length marks a spot too.
        spots = located(self.shapes, f"The layer {self.name}", collapsed=True)
        object.__setattr__(self, "shapes", spots)
        if not 0 < self.within_km < math.inf:
            raise MapError(f"{self.name} needs a positive within_km.")


@dataclass(frozen=True)
class Mode:
    """A mode of transport, whose map is built up from its `layers` in this order.

    1. The ground costs `off_network`, which may be infinite, or what a `CostRaster` says.
    2. Polygons with a finite cost replace it, each layer on top of those before.
    3. Polygons and lines with an infinite cost are impassable.
    4. The other lines, and scans, are the network. It bridges all of those, and where it overlaps
       the cheapest counts. Lines that run along `removals` were never built, and at `closures`
       every line is broken.
    5. `ferries` join their terminals.

    With an `elevation`, costs depend on the slope. With a `year`, only the shapes that are there
    in it count. `snap_cost` is the cost of each kilometre that a place on impassable ground is
    moved; by default, that of the line or the ground to which it is moved.
    """

    layers: Sequence[Layer | CostRaster | Scan]
    off_network: float
    ferries: Sequence[Ferry] = ()
    removals: Sequence[Cut] = ()
    closures: Sequence[Cut] = ()
    elevation: Elevation | None = None
    year: float | None = None
    snap_cost: float | None = None

    def __post_init__(self) -> None:
        for layer in self.layers:
            if not isinstance(layer, Layer | CostRaster | Scan):
                raise MapError(
                    f"A mode's layers cannot hold a {type(layer).__name__}. Give a list of Layer, "
                    "CostRaster and Scan."
                )
        if not self.off_network > 0:
            raise MapError(f"off_network is {self.off_network}. Give it a positive cost, or inf.")
        if not 0 <= (self.snap_cost or 0) < math.inf:
            raise MapError(f"snap_cost is {self.snap_cost}. Give it a positive cost, or 0.")

    @property
    def vectors(self) -> list[Layer]:
        """The layers of lines and polygons."""
        return [layer for layer in self.layers if isinstance(layer, Layer)]

    @property
    def scans(self) -> list[Scan]:
        """The layers that are scanned maps."""
        return [layer for layer in self.layers if isinstance(layer, Scan)]

    @property
    def years_of_change(self) -> Floats:
        """The years in which a shape opens or closes, in order."""
        dates = [layer.traits[["opened", "closed"]] for layer in self.vectors]
        return np.setdiff1d(np.concatenate([[], *dates], None), [-math.inf, math.inf])

    def adding(self, *layers: Layer) -> "Mode":
        """A copy with `layers` on top."""
        return replace(self, layers=[*self.layers, *layers])

    def removing(self, shapes: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float = 0.1) -> "Mode":
        """A copy without the lines that run along `shapes`, within `within_km` of them."""
        return replace(self, removals=[*self.removals, Cut(shapes, within_km)])

    def closing(self, shapes: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float = 0.1) -> "Mode":
        """A copy in which every line is broken within `within_km` of `shapes`."""
        return replace(self, closures=[*self.closures, Cut(shapes, within_km)])


def present(shapes: gpd.GeoSeries | gpd.GeoDataFrame, collapsed: bool = False) -> gpd.GeoSeries:
    """The shapes of which something is left once they are `mended`, which explains `collapsed`."""
    found = gpd.GeoSeries(mended(shapes.geometry, collapsed), shapes.index, crs=shapes.crs)
    return found[~shapely.is_missing(found.to_numpy())]


def located(
    shapes: gpd.GeoSeries | gpd.GeoDataFrame, what: str, collapsed: bool = False
) -> gpd.GeoSeries:
    """The shapes that are `present`, once they are known to lie on the Earth."""
    if shapes.crs is None:
        raise MapError(
            f"{what} has no coordinate system. Give it one, such as EPSG:4326 for longitude and "
            "latitude."
        )
    geometry = present(shapes, collapsed)
    if geometry.empty:
        cause = " with any length or area" if len(shapes) else ""
        raise MapError(f"{what} has no shapes{cause}. Check it and its filters.")
    if lost := len(shapes) - len(geometry):
        message = "%s: left out %d of its %d shapes, for having no length or no area"
        log.warning(message, what, lost, len(shapes))
    require_on_earth(geometry, what)
    if shapes.crs.is_geographic:
        boxes = shapely.bounds(geometry.to_numpy())
        if (beyond := (np.abs(boxes) > [361, 91, 361, 91]).any(axis=1)).any():
            x, y = boxes[beyond][0].reshape(2, 2).T
            raise MapError(
                f"{what} says that it is in degrees, but its coordinates are not longitudes and "
                f"latitudes: one shape spans x = {x[0]:g} to {x[1]:g} and y = {y[0]:g} to "
                f"{y[1]:g}. Give the map its true coordinate system, or mend that shape."
            )
    return geometry


def _dimensions(shapes: gpd.GeoSeries | gpd.GeoDataFrame, name: str) -> np.typing.NDArray[Any]:
    """The dimension of each shape, once the shapes are known to be usable."""
    dimensions = shapely.get_dimensions(located(shapes, f"The layer {name}").to_numpy())
    if dimensions.max() == 0:
        raise MapError(f"The layer {name} has only points. Give it lines or polygons.")
    return dimensions


def surroundings(shapes: Geometries, km: float) -> shapely.Geometry:
    """The area within `km` of `shapes`, which are projected in metres."""
    zone = shapely.union_all(shapely.buffer(shapes, 1000 * km))
    shapely.prepare(zone)
    return zone


def untouched(cut: Cut) -> MapError:
    """The error for a closure that touches no line."""
    return MapError(f"The closure {cut.name} touches no line. Move it, or raise within_km.")
