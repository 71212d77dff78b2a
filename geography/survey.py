"""One mode of transport laid out around the places, ready to be measured.

*Sites* are the places, then the terminals of the ferries. An engine measures overland between
sites, and the ferries then shorten those distances.
"""

import logging
import math
from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from dataclasses import astuple, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import csgraph_from_dense

from geography.bias import Bias, bias_of_cells, bias_of_nodes
from geography.cache import CacheEntry, marks_of
from geography.engines import Engine, EngineName, all_pairs, marching, threads_of, using
from geography.engines.lattice import Lattice, near_changes
from geography.engines.search import Search
from geography.errors import MapError
from geography.ferries import Crossings
from geography.maps.grid import (
    DEGREES,
    Box,
    Floats,
    Grid,
    Region,
    check_places,
    check_unique,
    reproject,
    site_number,
    snap,
)
from geography.maps.layers import Layer, Mode, surroundings
from geography.maps.projected import in_window, in_year, projected, projected_cut, severed
from geography.maps.raster import LINE_CELLS, Cells, cost_raster
from geography.maps.shapes import Geometries
from geography.places import place_points
from geography.transfers import Combined
from workpool import Pool
from workpool.store import KeyedStore, fingerprint

if TYPE_CHECKING:
    from geography.engines.network import Network

log = logging.getLogger(__name__)

AnyMode = TypeVar("AnyMode", Mode, Combined)
AnySurvey = TypeVar("AnySurvey")

# The defaults of `distances`, which says what they mean.
MARGIN_KM = 500.0
SNAP_KM, SNAP_CELLS = 10.0, 2
JOIN_KM = 0.0
# The lattice is chosen from this many cells, unless the cost changes in more than this share.
LATTICE_CELLS, ROUGH_SHARE = 1_000_000, 0.25
# With no cell_km, shapes are clipped as for this cell, and a picture has about this many a side.
NOMINAL_CELL_KM, PICTURE_CELLS = 0.2, 1000
# A closure that touches no line within its own reach may miss one by this much.
CLOSURE_SLACK_KM = 0.5
# Part of the cache's key. Raise it with any change that changes a distance.
METHOD = 3
# The folder in the cache that says what came of drawing each map. Raise its number with any change
# in how a map is drawn, an engine chosen or a site moved.
DRAWINGS = "drawings-3"


class Survey:
    """One `mode` of transport around the `places`, drawn and measured when first asked for.

    Messages call it `name`. `cell_km`, `engine`, `margin_km`, `snap_km`, `join_km`, `cache`,
    `workers`, `pool`, `origins` and `destinations` are as for `distances`. `region` is another
    survey's, in place of the places' own box and margin.
    """

    def __init__(
        self,
        places: pd.DataFrame,
        mode: Mode,
        *,
        cell_km: float | None = None,
        name: str = "this mode",
        engine: EngineName = "auto",
        margin_km: float = MARGIN_KM,
        snap_km: float | None = None,
        join_km: float = JOIN_KM,
        cache: Path | str | None = None,
        workers: int = -1,
        pool: Pool | None = None,
        origins: Sequence[Hashable] | None = None,
        destinations: Sequence[Hashable] | None = None,
        region: Region | None = None,
    ) -> None:
        check_places(places := place_points(places))
        self._cell_km = NOMINAL_CELL_KM if cell_km is None else cell_km
        self.snap_km = max(SNAP_KM, SNAP_CELLS * self._cell_km) if snap_km is None else snap_km
        sizes = {"margin_km": margin_km, "snap_km": self.snap_km, "join_km": join_km}
        for key, size in (sizes | {"cell_km": self._cell_km or -1}).items():
            if not 0 <= size < math.inf:
                raise MapError(f"{key} must be a positive number of kilometres.")
        self.places, self.name, self.cell_km = places, name, cell_km
        self.mode = dated(mode, name)
        self._wanted, self._join_km, self._cache = self._chosen(engine), join_km, cache
        self._pool, self._workers, self._warnings = pool, workers, list[str]()
        self._said = set[str]()
        self.origins, self.destinations = (_among(places, ids) for ids in (origins, destinations))
        self.region = region or Region.around(places, margin_km)
        self.crossings = Crossings.within(self.region, mode.ferries)
        self.sites = places[["lon", "lat"]].astype(float)
        if len(self.crossings.lines):
            self.sites = pd.concat([self.sites, self.crossings.terminals])
        self._points = self.region.coordinates(self.sites)

    def _chosen(self, engine: EngineName) -> EngineName:
        """The engine that `engine` means for this mode, if it can measure it."""
        if engine not in get_args(EngineName):
            raise MapError(f"There is no engine '{engine}'. Choose from {get_args(EngineName)}.")
        scans, elevation = self.mode.scans, self.mode.elevation
        if engine == "auto":
            engine = "raster" if scans else "network"
        if engine == "network" and scans:
            raise MapError(f"The network engine cannot use the scan {scans[0].name}. Use another.")
        if engine != "network" and elevation:
            raise MapError(
                f"The engine '{engine}' knows no direction, so it cannot use the elevation "
                f"{elevation.name}. Use the network engine, which takes no scans."
            )
        if engine != "network" and self.cell_km is None:
            raise MapError(f"The engine '{engine}' draws {self.name} on cells. Give cell_km.")
        return engine

    def in_year(self, year: float | None) -> "Survey":
        """A survey of the same mode in `year`. It repeats no warning of this one's."""
        other = unmeasured(self)
        other.mode, other._warnings = dated(replace(self.mode, year=year), self.name), []
        return other

    def check_size(self) -> None:
        """Refuse a grid that is too large, before any of it is drawn."""
        if self._wanted != "network":
            _ = self.grid

    @property
    def is_square(self) -> bool:
        """Whether the origins are the destinations."""
        return self.origins.equals(self.destinations)

    @cached_property
    def is_directed(self) -> bool:
        """Whether a distance may differ from that of the way back."""
        one_way = (layer.traits.eval("forward != backward").any() for layer in self.mode.vectors)
        return self._wanted == "network" and (self.mode.elevation is not None or any(one_way))

    @cached_property
    def grid(self) -> Grid:
        """The smallest grid that covers the sites and the layers near them."""
        images = [layer for layer in self.mode.layers if not isinstance(layer, Layer)]
        footprints = [image.footprint() for image in [*images, self.mode.elevation] if image]
        extents = [self.region.project(footprint, self._cell_km) for footprint in footprints]
        sites = shapely.points(self._points)
        shapes = np.concatenate([self._shapes["shape"].to_numpy(), *extents, sites])
        across = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max() / 1000
        return self.region.grid([shapes], self.cell_km or max(across, 1) / PICTURE_CELLS)

    @property
    def costs(self) -> Floats:
        """The cost of a kilometre in each cell of the grid."""
        return self._cells.costs

    @cached_property
    def engine(self) -> str:
        """The name of the engine in use."""
        return str(self._drawing["engine"]) if self._wanted == "raster" else self._wanted

    @cached_property
    def snapped_km(self) -> pd.Series:
        """How far each site was moved off impassable ground; infinite if it could not be."""
        return pd.Series(self._drawing["moved"], self.sites.index)

    @cached_property
    def one_way(self) -> Floats:
        """The distances without ferries, as [destination, origin], the terminals after each."""
        starts, ends = self._numbers(self.origins), self._numbers(self.destinations)
        entry = CacheEntry.named(self._cache, str(self._drawing["entry"]))
        # The searches start from whichever side has fewer places.
        backwards = len(ends) < len(starts)
        starts, ends = (ends, starts) if backwards else (starts, ends)

        def engine() -> Engine:
            return (
                Search(self._network.graph.T.tocsr(), self._points)
                if backwards and self.is_directed
                else self._engine
            )

        with using(self._pool, self._workers) as pool:
            found = entry.get(
                lambda: all_pairs(self.name, starts.tolist(), engine, entry, pool)[ends]
            )
        return self._with_snap_costs(found.T if backwards else found)

    @cached_property
    def overland(self) -> Floats:
        """`one_way`, or its mean there and back if only marching or rounding makes them differ."""
        is_symmetric = self.is_square and not self.is_directed
        return (self.one_way + self.one_way.T) / 2 if is_symmetric else self.one_way

    @cached_property
    def matrix(self) -> Floats:
        """The distances, by land and ferry, as [destination, origin]."""
        return self.crossings.shorten(self.overland)

    @cached_property
    def graph(self) -> csr_array:
        """A graph [from, to] with the places as its first nodes, whose paths are the distances."""
        if self.engine != "network":
            matrix = self.crossings.shorten(self.overland_among(range(len(self.places))))
            return csr_array(csgraph_from_dense(matrix.T, null_value=np.inf))
        return self.crossings.added_to(self._network.graph, len(self.places))

    @cached_property
    def bias(self) -> Bias | None:
        """How far the size of the cells moves a sample of the distances, if it can be measured."""
        has_pixels = self.mode.elevation or len(self.mode.layers) > len(self.mode.vectors)
        if self.mode.scans or not (has_pixels if self.engine == "network" else self.mode.layers):
            return None
        records, key = KeyedStore(self._cache), f"{DRAWINGS}/bias-{self._drawing['entry']}"
        if found := records.load(key):
            values = found["values"].tolist()
            return Bias(*values[:3], *map(int, values[3:])) if values else None
        try:
            bias = self._sampled_bias()
        except Exception as error:  # The distances stand without it.
            self._warn([f"The bias of the grid could not be measured: {error}"])
            return None
        records.store(key, values=np.array(astuple(bias) if bias else ()))
        return bias

    def _sampled_bias(self) -> Bias | None:
        log.info("Measuring the bias of the grid for %s", self.name)
        points = self._points[: len(self.places)]
        if self.engine == "network":
            return bias_of_nodes(self._network, points, self._network_for)
        starts, ends = map(self.places.index.get_indexer, (self.origins, self.destinations))
        return bias_of_cells(self.overland, points[starts], points[ends], self._network_for)

    def overland_among(self, places: Iterable[int]) -> Floats:
        """The distances without ferries among the `places` with these numbers, then terminals."""
        sites = np.append(list(places), np.arange(len(self.places), len(self.sites))).astype(int)
        # A few searches of a network are quicker than measuring every pair for their sake.
        is_worth_it = self.engine != "network" or "overland" in vars(self)
        if is_worth_it and self.is_square and self.origins.equals(self.places.index):
            return self.overland[np.ix_(sites, sites)]
        found = np.array([self._engine.from_origin(site)[sites] for site in sites]).T
        np.fill_diagonal(found, 0)
        return self._with_snap_costs(found, sites, sites)

    def route(self, origin: int, destination: int) -> tuple[Floats, float]:
        """The (lon, lat) from the place numbered `origin` to `destination`, and the distance."""
        overland = self.overland_among([origin, destination])
        sites = [origin, destination, *range(len(self.places), len(self.sites))]
        parts = [
            reproject(self.overland_route(sites[leg[0]], sites[leg[1]]), self.region.crs, DEGREES)
            if isinstance(leg, tuple)
            else leg
            for leg in self.crossings.legs(overland)
        ]
        points = np.vstack([np.empty((0, 2)), *parts])
        points[:, 0] = np.unwrap(points[:, 0], period=360)  # Else the date line would tear it.
        return points, float(self.crossings.shorten(overland)[1, 0])

    def overland_route(self, origin: int, destination: int) -> Floats:
        """The cheapest way from the site `origin` to the site `destination`, by their numbers.

        Its points are (x, y) in the region's projection. On a raster the lattice finds it.
        """
        router = self._network if self.engine == "network" else self._lattice
        return router.route(origin, destination)

    def overland_surface(self, site: int) -> Floats:
        """The distance without ferries from the site with the number `site` to every cell."""
        if self.engine == "network" and (self.is_directed or self._shapes["is_way"].any()):
            return self._network.surface(site, self.grid)
        return marching.surface(self.costs * self.grid.cell_lengths, self._snapped[0][site])

    def _numbers(self, ids: pd.Index) -> NDArray[np.intp]:
        """The numbers of the sites with these `ids`, then of the terminals."""
        terminals = np.arange(len(self.places), len(self.sites))
        return np.append(self.places.index.get_indexer(ids), terminals)

    def _with_snap_costs(self, found: Floats, *sites: NDArray[np.intp]) -> Floats:
        """On cells a move is free unless the mode prices it. The network has it in its graph."""
        if self.engine == "network" or not self.mode.snap_cost:
            return found
        ends, starts = sites or (self._numbers(self.destinations), self._numbers(self.origins))
        fees = self.mode.snap_cost * self.snapped_km.to_numpy()
        return np.where(ends[:, None] == starts, 0, found + fees[ends, None] + fees[starts])

    @cached_property
    def _engine(self) -> Engine:
        if self.engine == "network":
            return Search(self._network.graph, self._points)
        if self.engine == "lattice":
            if not self._lattice.misses_a_passage(self.costs):
                return Search(self._lattice.graph, self._points)
            log.warning("A passage by %s is too crooked for the lattice: marching", self.name)
        return marching.Marching(self.costs * self.grid.cell_lengths, self._snapped[0])

    @cached_property
    def _drawing(self) -> dict[str, Any]:
        """The `engine`, how far it `moved` each site, its `warnings`, and the `entry` of distances.

        They are kept under what the map is drawn from, so that finding them draws nothing.
        """
        records, key = KeyedStore(self._cache), ""
        if self._cache is not None:
            sizes = self.cell_km, self.snap_km, self._join_km
            ends = self._numbers(self.origins), self._numbers(self.destinations)
            given = self.mode, self.sites, self.region, sizes, ends, self._wanted
            key = f"{DRAWINGS}/{fingerprint(METHOD, *marks_of(given))}"
        found = records.load(key)
        if not found or CacheEntry.named(self._cache, str(found["entry"])).load() is None:
            engine, moved = self._draw()
            entry = CacheEntry(self._cache, key, ()).name
            found = {"engine": engine, "moved": moved, "entry": entry, "warnings": self._warnings}
            records.store(key, **found)
        self._warn(map(str, found["warnings"]))
        return found

    def _draw(self) -> tuple[str, Floats]:
        """The engine for this map, and how far it moves each site."""
        if self._wanted == "network":
            self._warn(self._network.warnings)
            return "network", self._network.landings.km
        engine, costs = self._wanted, self.costs
        self._warn(self._cells.warnings)
        if engine == "raster":
            is_even = costs.size >= LATTICE_CELLS and near_changes(costs).mean() < ROUGH_SHARE
            engine = "lattice" if is_even else "marching"
        return engine, self._snapped[1]

    def _warn(self, warnings: Iterable[str]) -> None:
        for warning in list(warnings):
            if warning not in self._warnings:
                self._warnings.append(warning)
            if warning not in self._said:
                self._said.add(warning)
                log.warning("By %s: %s", self.name, warning)

    @cached_property
    def _cells(self) -> Cells:
        log.info("Drawing the %s map on %d × %d cells", self.name, *self.grid.shape)
        there = in_year(self._shapes, self.mode.year).query("is_open")
        positions = self.grid.positions(self.sites)
        return cost_raster(self.grid, self.mode, there, self._closures, positions)

    @cached_property
    def _snapped(self) -> tuple[Floats, Floats]:
        return snap(self.grid, self.costs, self._cells.positions, self.snap_km)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self.grid, self.costs, self._snapped[0])

    @cached_property
    def _network(self) -> "Network":
        log.info("Joining the lines and the ground of %s", self.name)
        _require_useful_lines(self.mode, self._shapes)
        return self._network_for(self._points, places=self.region.points)

    def _network_for(
        self, sites: Floats, window: Box | None = None, places: Floats | None = None
    ) -> "Network":
        """The network engine for `sites` at (x, y). In a `window`, every pixel has a node.

        The `places`, by default the sites, set the reach of its legs.
        """
        # Numba is slow to load.
        from geography.engines.network import Network
        from geography.engines.network.ground import Ground

        mode, shapes, cell_km = self.mode, self._shapes, self.cell_km
        slack_km = max(CLOSURE_SLACK_KM, LINE_CELLS * (cell_km or 0))
        for cut, zone in zip(mode.closures, self._closures, strict=True):
            shapes = severed(shapes, cut, zone, slack_km)
        shapes, frame = in_year(shapes, mode.year), self.region.frame(self._cell_km)
        if window is not None:
            frame, cell_km = window, None
            mode, shapes = in_window(mode, shapes, self.region, window)
        places = sites if places is None else places
        ground = Ground(self.region, frame, mode, shapes, places, cell_km, self._join_km)
        # A little narrower, so that the ends which a cut leaves are outside it.
        cuts = [
            surroundings(projected_cut(cut, self.region, self._cell_km), 0.99 * cut.within_km)
            for cut in (*mode.removals, *mode.closures)
            if self._join_km
        ]
        # Beside an engine on cells, a move is as free as it is there.
        fee = mode.snap_cost if self._wanted == "network" else mode.snap_cost or 0.0
        with using(self._pool, self._workers) as pool:
            threads = threads_of(pool)
        return Network(
            ground,
            shapes[shapes["is_way"]],
            sites,
            cuts=np.array(cuts, object),
            join_km=self._join_km,
            snap_km=self.snap_km,
            snap_cost=fee,
            threads=threads,
        )

    @cached_property
    def _closures(self) -> list[Geometries]:
        return [projected_cut(cut, self.region, self._cell_km) for cut in self.mode.closures]

    @cached_property
    def _shapes(self) -> pd.DataFrame:
        return projected(self.mode, self.region, self._cell_km)


def unmeasured(survey: AnySurvey) -> AnySurvey:
    """A copy of a `survey`, without anything that it has drawn or measured."""
    other = copy(survey)
    for name in vars(survey):
        if isinstance(getattr(type(survey), name, None), cached_property):
            delattr(other, name)
    return other


def dated(mode: AnyMode, name: str) -> AnyMode:
    """The `mode` in its year or, if it has none, as it stands after its last change."""
    if mode.year is not None and not math.isfinite(mode.year):
        raise MapError(f"The year of {name} is {mode.year}. Give a real year.")
    if not len(changes := mode.years_of_change):
        # So that all its years have one entry in the cache.
        return mode if mode.year is None else replace(mode, year=None)
    if mode.year is not None:
        return mode
    log.warning(
        "The map of %s has years, but no year was asked for. It is measured as in %g, the last in "
        "which it changes. Set year to choose another",
        *(name, changes[-1]),
    )
    return replace(mode, year=float(changes[-1]))


def _among(places: pd.DataFrame, ids: Sequence[Hashable] | None) -> pd.Index:
    """The `ids`, once each is known to be one of the `places`; by default, all."""
    if ids is None:
        return places.index
    chosen = pd.Index(ids, name=places.index.name)
    check_unique(chosen)
    if chosen.empty:
        raise MapError("There are no origins, or no destinations. Give at least one of each.")
    for unknown in chosen.difference(places.index):
        site_number(places, unknown)
    return chosen


def _require_useful_lines(mode: Mode, shapes: pd.DataFrame) -> None:
    """Refuse a layer that is dearer than ground which is the same everywhere."""
    is_plain = shapes["is_way"].all() and len(mode.vectors) == len(mode.layers)
    for layer in mode.vectors if is_plain and not mode.elevation else ():
        if layer.cost > mode.off_network:
            raise MapError(
                f"The lines of {layer.name} cost more than the ground under them, so no route "
                "would use them. A cost is for each kilometre: the faster the way, the lower."
            )
