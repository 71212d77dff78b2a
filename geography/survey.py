"""One mode of transport laid out around the places, ready to be measured.

*Sites* are the places, then the terminals of the ferries. An engine measures overland between
sites, and the ferries then shorten those distances.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from geography.cache import CacheEntry, marks_of
from geography.engines import Engine, EngineName, all_pairs, marching, using
from geography.engines.lattice import Lattice, near_changes
from geography.engines.network import NetworkEngine
from geography.errors import MapError
from geography.maps.grid import DEGREES, Floats, Grid, Region, check_places, snap
from geography.maps.layers import (
    Cut,
    Ferry,
    Layer,
    Mode,
    present,
    severed,
    surroundings,
    without_runs,
)
from geography.maps.raster import cost_raster, uncovered
from geography.maps.shapes import Geometries
from workpool import Pool
from workpool.store import KeyedStore, fingerprint

log = logging.getLogger(__name__)

# The defaults of `distances`, which says what they mean.
MARGIN_KM = 500.0
SNAP_KM, SNAP_CELLS = 10.0, 2
JOIN_KM = 0.5
# The lattice is chosen from this many cells, unless the cost changes in more than this share.
LATTICE_CELLS, ROUGH_SHARE = 1_000_000, 0.25
# Part of the cache's key. Raise it with any change that changes a distance.
METHOD = 1
# The folder in the cache that says what came of drawing each map. Raise its number with any change
# in how a map is drawn, an engine chosen or a site moved.
DRAWINGS = "drawings-1"
ENDS = "start", "end"


@dataclass(frozen=True)
class Crossings:
    """The ferries' lines within a region.

    Line k, in degrees, runs from terminal 2k to terminal 2k + 1 and costs `fares[k]`.
    """

    lines: NDArray[np.object_]
    fares: Floats
    terminals: pd.DataFrame

    @classmethod
    def within(cls, region: Region, ferries: Sequence[Ferry]) -> "Crossings":
        lines: list[shapely.LineString] = []
        fares, names, ends = [], [], []
        for ferry in ferries:
            merged = shapely.line_merge(present(ferry.shapes).to_crs(DEGREES).to_numpy())
            count = len(lines)
            for number, line in enumerate(shapely.get_parts(merged), 1):
                both = shapely.get_coordinates(line)[[0, -1]]
                if region.contains(both).all():
                    km = pyproj.Geod(ellps="WGS84").geometry_length(line) / 1000
                    lines.append(line)
                    fares.append(ferry.boarding + ferry.cost * km)
                    ends.append(both)
                    names += [f"the {end} of line {number} of {ferry.name}" for end in ENDS]
            if len(lines) == count:
                raise MapError(f"The ferry {ferry.name} has no line near the places. Check it.")
        terminals = pd.DataFrame(np.reshape(ends, (-1, 2)), names, ["lon", "lat"])
        return cls(np.array(lines, dtype=object), np.array(fares), terminals)

    def shorten(self, matrix: Floats) -> Floats:
        """Distances between the places, from those overland between places, then terminals."""
        count = len(matrix) - len(self.terminals)
        best = matrix[:count, :count].copy()
        for terminal, onward in enumerate(self.to_terminals(matrix), count):
            np.minimum(best, matrix[:count, terminal, None] + onward, out=best)
        return best

    def to_terminals(self, matrix: Floats) -> Floats:
        """The distance to each terminal from each place, by land and ferry."""
        count = len(matrix) - len(self.terminals)
        between = shortest_path(self._graph(matrix[count:, count:])) if len(self.lines) else []
        reached = [np.min(row[:, None] + matrix[count:, :count], axis=0) for row in between]
        return np.reshape(reached, (-1, count))

    def legs(self, matrix: Floats, origin: int, destination: int) -> list[tuple[int, int] | Floats]:
        """The way in order: pairs of sites to go between overland, and ferries' coordinates."""
        count = len(matrix) - len(self.terminals)
        sites = [*range(count, len(matrix)), origin, destination]
        graph = self._graph(matrix[np.ix_(sites, sites)])
        before = shortest_path(graph, indices=len(sites) - 2, return_predecessors=True)[1]
        legs: list[tuple[int, int] | Floats] = []
        last = len(sites) - 1
        while (first := before[last]) >= 0:
            line = first // 2
            paired = line == last // 2 < len(self.lines)
            if paired and self.fares[line] < matrix[sites[first], sites[last]]:
                legs.append(shapely.get_coordinates(self.lines[line])[:: 1 if first < last else -1])
            else:
                legs.append((sites[first], sites[last]))
            last = first
        return legs[::-1]

    def _graph(self, overland: Floats) -> object:
        weights, starts = overland.copy(), 2 * np.arange(len(self.lines))
        for pair in ((starts, starts + 1), (starts + 1, starts)):
            weights[pair] = np.minimum(weights[pair], self.fares)
        return csgraph_from_dense(weights, null_value=np.inf)


class Survey:
    """One `mode` of transport around the `places`, drawn and measured when first asked for.

    Messages call it `name`. `cell_km`, `engine`, `margin_km`, `snap_km`, `join_km`, `cache`,
    `workers` and `pool` are as for `distances`.
    """

    def __init__(
        self,
        places: pd.DataFrame,
        mode: Mode,
        *,
        cell_km: float,
        name: str = "this mode",
        engine: EngineName = "auto",
        margin_km: float = MARGIN_KM,
        snap_km: float | None = None,
        join_km: float = JOIN_KM,
        cache: Path | str | None = None,
        workers: int = -1,
        pool: Pool | None = None,
    ) -> None:
        check_places(places)
        self.snap_km = max(SNAP_KM, SNAP_CELLS * cell_km) if snap_km is None else snap_km
        sizes = {"margin_km": margin_km, "snap_km": self.snap_km, "join_km": join_km}
        for key, size in (sizes | {"cell_km": cell_km or -1}).items():
            if not 0 <= size < math.inf:
                raise MapError(f"{key} must be a positive number of kilometres.")
        if engine not in get_args(EngineName):
            raise MapError(f"There is no engine '{engine}'. Choose from {get_args(EngineName)}.")
        self.places, self.mode, self.name, self.cell_km = places, mode, name, cell_km
        self._wanted, self._join_km, self._cache = engine, join_km, cache
        self._pool, self._workers, self._warnings = pool, workers, list[str]()
        self.region = Region.around(places, margin_km)
        self.crossings = Crossings.within(self.region, mode.ferries)
        self.sites = places[["lon", "lat"]].astype(float)
        if len(self.crossings.lines):
            self.sites = pd.concat([self.sites, self.crossings.terminals])

    def check_size(self) -> None:
        """Refuse a grid that is too large, before any of it is drawn."""
        if self._wanted != "network":
            _ = self.grid

    @cached_property
    def grid(self) -> Grid:
        """The smallest grid that covers the sites and the layers near them."""
        images = [layer for layer in self.mode.layers if not isinstance(layer, Layer)]
        extents = [self._project(image.footprint()) for image in images]
        sites = shapely.points(self.region.coordinates(self.sites))
        return self.region.grid([*self._shapes, *extents, sites], self.cell_km)

    @cached_property
    def costs(self) -> Floats:
        """The cost of a kilometre in each cell of the grid."""
        log.info("Drawing the %s map on %d × %d cells", self.name, *self.grid.shape)
        costs, self._warnings = cost_raster(self.grid, self.mode, self._shapes, self._closures)
        for warning in self._warnings:
            log.warning("%s", warning)
        return costs

    @cached_property
    def engine(self) -> str:
        """The name of the engine in use."""
        return str(self._drawing["engine"]) if self._wanted == "auto" else self._wanted

    @cached_property
    def snapped_km(self) -> pd.Series:
        """How far each site was moved off impassable ground; infinite if it could not be."""
        moved = self._network.snapped_km if self.engine == "network" else self._drawing["moved"]
        return pd.Series(moved, self.sites.index)

    @cached_property
    def one_way(self) -> Floats:
        """The distances between sites without ferries, as [destination, origin]."""
        if self.engine == "network":
            entry = CacheEntry(self._cache, f"network {METHOD}", self._network.key)
        else:
            entry = CacheEntry.named(self._cache, str(self._drawing["entry"]))
        count = len(self.sites)
        with using(self._pool, self._workers) as pool:
            return entry.get(lambda: all_pairs(self.name, count, self._engine, entry, pool))

    @cached_property
    def overland(self) -> Floats:
        """The mean of `one_way` there and back, which fast marching makes differ."""
        return (self.one_way + self.one_way.T) / 2

    def overland_route(self, origin: int, destination: int) -> Floats:
        """The cheapest way from the site `origin` to the site `destination`, by their numbers.

        Its points are (x, y) in the region's projection. On a raster the lattice finds it.
        """
        router = self._network if self.engine == "network" else self._lattice
        return router.route(origin, destination)

    def overland_surface(self, site: int) -> Floats:
        """The distance without ferries from the site with the number `site` to every cell."""
        return marching.surface(self.costs * self.grid.cell_lengths, self._snapped[0][site])

    def _engine(self) -> Engine:
        if self.engine == "network":
            return self._network
        if self.engine == "lattice":
            if not self._lattice.misses_a_passage(self.costs):
                return self._lattice
            log.warning("A passage by %s is too crooked for the lattice: marching", self.name)
        return marching.Marching(self.costs * self.grid.cell_lengths, self._snapped[0])

    @cached_property
    def _drawing(self) -> dict[str, Any]:
        """The raster's `engine`, how far it `moved` each site, and the `entry` of its distances.

        They are kept under what the raster is drawn from, so that finding them draws nothing.
        """
        records, key = KeyedStore(self._cache), ""
        if self._cache is not None:
            given = self.mode, self.sites, self.region, self.cell_km, self.snap_km, self._wanted
            key = f"{DRAWINGS}/{fingerprint(METHOD, *marks_of(given))}"
        found = records.load(key)
        if found and CacheEntry.named(self._cache, str(found["entry"])).load() is not None:
            return found
        engine, costs = self._wanted, self.costs
        if engine == "auto":
            is_large = costs.size >= LATTICE_CELLS
            is_even = is_large and near_changes(costs).mean() < ROUGH_SHARE
            engine = "lattice" if is_even else "marching"
        inputs = [costs * self.grid.cell_lengths, self._snapped[0]]
        entry = CacheEntry(self._cache, f"{engine} {METHOD}", inputs)
        found = {"engine": engine, "moved": self._snapped[1], "entry": entry.name}
        if not self._warnings:  # Or else it is drawn each time, and so warns each time.
            records.store(key, **found)
        return found

    @cached_property
    def _snapped(self) -> tuple[Floats, Floats]:
        return snap(self.grid, self.costs, self.grid.positions(self.sites), self.snap_km)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self.grid, self.costs, self._snapped[0])

    @cached_property
    def _network(self) -> NetworkEngine:
        sites, reaches = self.region.coordinates(self.sites), (self._join_km, self.snap_km)
        return NetworkEngine(self.region, self.mode, self._shapes, sites, *reaches)

    @cached_property
    def _closures(self) -> list[Geometries]:
        return [self._project_cut(cut) for cut in self.mode.closures]

    @cached_property
    def _shapes(self) -> list[Geometries]:
        """Those of each vector layer in the region's projection, less the lines removed."""
        ways, rest = [], []
        for layer in self.mode.vectors:
            if len(shapes := self._project(layer.geometry)) == 0:
                raise uncovered(layer.name)
            is_way = (shapely.get_dimensions(shapes) == 1) & math.isfinite(layer.cost)
            ways.append(shapes[is_way])
            rest.append(shapes[~is_way])
        for cut in self.mode.removals:
            ways = without_runs(ways, cut, self._project_cut(cut))
        if self._wanted == "network":
            for cut, shapes in zip(self.mode.closures, self._closures, strict=True):
                # Wide enough that the loose ends are not joined again.
                ways = severed(ways, cut, surroundings(shapes, max(cut.within_km, self._join_km)))
        return list(map(np.concatenate, zip(ways, rest, strict=True)))

    def _project_cut(self, cut: Cut) -> Geometries:
        shapes = present(cut.shapes).explode()
        # A line of no length marks a spot too, and clipping would drop it.
        is_point = shapely.length(shapes.to_numpy()) == 0
        points = shapely.centroid(shapes[is_point].to_crs(self.region.crs).to_numpy())
        return np.concatenate([points, self._project(shapes[~is_point])])

    def _project(self, shapes: gpd.GeoSeries) -> Geometries:
        return self.region.project(shapes, self.cell_km)
