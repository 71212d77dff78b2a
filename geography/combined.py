"""Routes that change mode, as in Donaldson and Hornbeck (2016).

A *combined* mode is made of other modes, its *parts*. A *station* is a point at which a traveller
may change between some of them, for a cost. The parts' graphs are stacked, with a node for each
station that joins them, so one search from each origin finds the cheapest mix.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from geography.bias import Bias
from geography.cache import CacheEntry
from geography.engines import EngineName, all_pairs, using
from geography.engines.search import Search
from geography.errors import MapError, listed
from geography.maps.grid import Floats
from geography.maps.layers import Mode
from geography.survey import Survey, dated, unmeasured
from geography.transfers import Combined, Transfer
from workpool.store import fingerprint

log = logging.getLogger(__name__)

# A move this short is the rounding of coordinates.
UNMOVED_KM = 0.05


class Stretch(NamedTuple):
    """A run along one `part`, through (lon, lat) `points`, after a change at a `station`."""

    part: str
    station: str | None
    change_cost: float
    distance: float
    points: Floats


class CombinedSurvey:
    """A `Combined` `mode` around the `places`, measured when first asked for, as a `Survey` is.

    Messages call it `name`. `engine` is one for all the parts, or one for each by name. The other
    `options` are those of a `Survey`.
    """

    def __init__(
        self,
        places: pd.DataFrame,
        mode: Combined,
        *,
        name: str = "this mode",
        engine: EngineName | Mapping[str, EngineName] = "auto",
        **options: Any,
    ) -> None:
        self.mode, self.name, self._options = dated(mode, name), name, options
        engines = dict.fromkeys(mode.parts, engine) if isinstance(engine, str) else engine
        if set(engines) != set(mode.parts):
            raise MapError(f"Give {name} one engine, or one for each of {listed(mode.parts)}.")
        bare = Survey(places, Mode([], math.inf), **options)
        self.places, self.region, self.snap_km = bare.places, bare.region, bare.snap_km
        self.origins, self.destinations = bare.origins, bare.destinations
        stations = pd.concat(map(self._stations_of, mode.transfers))
        self._stations = stations.rename_axis("name").reset_index()
        # A row for each part of each station, with the number of its site in that part's survey.
        stops = self._stations.explode("part").rename_axis("station").reset_index()
        self._stops = stops.assign(site=stops["place"])
        self.parts = {part: self._survey(part, engines[part]) for part in mode.parts}

    def in_year(self, year: float) -> "CombinedSurvey":
        """A survey of the same mode in `year`."""
        other = unmeasured(self)
        other.mode = mode = replace(self.mode, year=year)
        other.parts = {
            part: each if each.mode.year is None else each.in_year(mode.year_of(part))
            for part, each in self.parts.items()
        }
        return other

    def check_size(self) -> None:
        """Refuse a grid that is too large, before any of it is drawn."""
        for survey in self.parts.values():
            survey.check_size()

    @property
    def engine(self) -> str:
        """The names of the parts' engines."""
        return " + ".join(sorted({survey.engine for survey in self.parts.values()}))

    @cached_property
    def snapped_km(self) -> pd.Series:
        """How far each place was moved, at least, to start a trip; infinite if it could not be."""
        moved = [self.parts[part].snapped_km[: len(self.places)] for part in self.mode.end_parts]
        return pd.Series(np.min(moved, axis=0), self.places.index)

    @cached_property
    def unserved(self) -> dict[str, list[str]]:
        """By part, the stations that are too far from it to serve it."""
        stops = self._stops[self._is_open & ~self._is_served]
        return {str(part): list(names) for part, names in stops.groupby("part")["name"]}

    @property
    def warnings(self) -> list[str]:
        """What there is to say of each part's stations that were moved, or are `unserved`."""
        found = []
        for part, survey in self.parts.items():
            stops = self._stops[self._is_open & (self._stops["part"] == part)]
            km = survey.snapped_km.iloc[stops["site"]].set_axis(stops["name"])
            share, snap_cost = f"of its {len(stops):,} stations", survey.mode.snap_cost
            price = f"the cost of the line or ground reached, as {part} has no snap_cost"
            price = price if snap_cost is None else f"snap_cost = {snap_cost:g} a km"
            if len(moved := km[np.isfinite(km) & (km > UNMOVED_KM)].sort_values(ascending=False)):
                names = [f"{name} ({each:.1f} km)" for name, each in moved.items()]
                found.append(
                    f"By {self.name}, {part} is reached by moving {len(moved):,} {share}: "
                    f"{listed(names)}. A move is priced at {price}"
                )
            if far := self.unserved.get(part):
                key = "snap_km" if part in self.mode.open_parts else "station_km"
                year = survey.mode.year
                ways = "it" if year is None else f"all of it that is open in {year:g}"
                found.append(
                    f"By {self.name} there is no change to or from {part} at {len(far):,} {share}, "
                    f"which are over {key} = {survey.snap_km:g} from {ways}: {listed(far)}. If "
                    f"they do serve {'it' if year is None else 'one of those lines'}, raise {key}, "
                    f"which prices the move at {price}"
                )
        return found

    @property
    def bias(self) -> Bias | None:
        """That of the part whose grid moves its distances most."""
        found = filter(None, (survey.bias for survey in self.parts.values()))
        return max(found, key=lambda bias: abs(bias.median), default=None)

    @cached_property
    def matrix(self) -> Floats:
        """The distances, as [destination, origin]."""
        starts, ends = map(self.places.index.get_indexer, (self.origins, self.destinations))
        # The searches start from whichever side has fewer places.
        if backwards := len(ends) < len(starts):
            starts, ends = ends, starts
        graph, options = self._graph(backwards), self._options
        key = fingerprint(graph.indptr, graph.indices, graph.data, len(self.places), starts, ends)
        entry = CacheEntry(options.get("cache"), f"combined {key}", ())
        search = Search(graph, self.region.coordinates(self.places), len(self.places))
        with using(options.get("pool"), options.get("workers", -1)) as pool:
            found = entry.get(
                lambda: all_pairs(self.name, starts.tolist(), lambda: search, entry, pool)[ends]
            )
        return found.T if backwards else found

    def stretches(self, origin: int, destination: int) -> list[Stretch]:
        """The cheapest way from the place numbered `origin` to `destination`, if there is one."""
        spent, before = dijkstra(
            self._graph(), indices=len(self.places) + origin, return_predecessors=True
        )
        nodes = [destination]
        while before[nodes[-1]] >= 0:
            nodes.append(before[nodes[-1]])
        names, firsts = list(self.parts), self._firsts
        found, station, fee = [], None, 0.0
        for block, run in groupby(nodes[-2:0:-1], lambda x: np.searchsorted(firsts, x, "right")):
            steps = list(run)
            first, last, start = steps[0], steps[-1], firsts[block - 1]
            if block > len(names):
                station, fee = self._stations.iloc[first - start][["name", "cost"]]
                continue
            part = names[block - 1]
            points = np.empty((0, 2))
            if first != last:
                points = self.parts[part].route(int(first - start), int(last - start))[0]
            found.append(Stretch(part, station, fee, spent[last] - spent[first], points))
        return found

    def _stations_of(self, transfer: Transfer) -> pd.DataFrame:
        """Those in the region, each with its `part`s and, if it is a `place`, its number."""
        table = transfer.stations.assign(place=-1)
        if transfer.at is None:
            table = table.iloc[[0] * len(self.places)].set_axis(self.places.index.map(str))
            table[["lon", "lat"]] = self.places[["lon", "lat"]].to_numpy(float)
            table["place"] = range(len(table))
        elif not (is_near := self.region.contains(table[["lon", "lat"]].to_numpy(float))).any():
            raise MapError(
                f"No point of {transfer.name} is near the places. Check its coordinate system."
            )
        elif far := np.sum(~is_near):
            log.info("Leaving out %d of the points of %s, beyond margin_km", far, transfer.name)
            table = table[is_near]
        return table.assign(part=[transfer.between] * len(table))

    def _survey(self, part: str, engine: EngineName) -> Survey:
        """Its sites are the places, if trips end on it, and then its other stations.

        One that is closed stays a site, so that the part's graph does not depend on its years.
        """
        stops, sites = self._stops[self._stops["part"] == part], self.places[["lon", "lat"]]
        if part in self.mode.end_parts:
            stops = stops[stops["place"] < 0]
        else:
            sites = sites[:0]
        self._stops.loc[stops.index, "site"] = len(sites) + np.arange(len(stops))
        sites = pd.DataFrame(np.vstack([sites, stops[["lon", "lat"]]]), columns=sites.columns)
        if len(sites) < 2:
            raise MapError(f"The mode '{part}' has only one station near the places. Add another.")
        mode = replace(self.mode.parts[part], year=self.mode.year_of(part))
        options: dict[str, Any] = {"region": self.region, "origins": None, "destinations": None}
        if part not in self.mode.open_parts:
            mode, options["snap_km"] = replace(mode, off_network=math.inf), self.mode.station_km
        return Survey(sites, mode, name=part, engine=engine, **(self._options | options))

    @property
    def _is_open(self) -> pd.Series:
        year = self.mode.year or 0
        return (self._stops["opened"] <= year) & (year < self._stops["closed"])

    @cached_property
    def _is_served(self) -> NDArray[np.bool_]:
        """Whether each stop is on its part's ways, or could be moved there."""
        is_served = np.zeros(len(self._stops), bool)
        for part, sites in self._stops.groupby("part")["site"]:
            is_served[sites.index] = np.isfinite(self.parts[str(part)].snapped_km.to_numpy()[sites])
        return is_served

    @cached_property
    def _is_linked(self) -> NDArray[np.bool_]:
        """Whether each stop's part links it to a site elsewhere, or to the end of a trip.

        Or else a station whose line has yet to open could still join two other parts.
        """
        is_linked = np.zeros(len(self._stops), bool)
        for part, sites in self._stops.groupby("part")["site"]:
            survey = self.parts[str(part)]
            piece = connected_components(survey.graph, directed=False)[1][: len(survey.places)]
            points = survey.places.groupby(piece).transform("nunique").max(axis=1).to_numpy()
            is_end = (part in self.mode.end_parts) & np.isin(piece, piece[: len(self.places)])
            is_linked[sites.index] = ((points > 1) | is_end)[sites]
        return is_linked

    @cached_property
    def _firsts(self) -> NDArray[np.intp]:
        """The first node of each part, then of the stations. Arrivals and departures come first."""
        sizes = [survey.graph.shape[0] for survey in self.parts.values()]
        return np.cumsum([2 * len(self.places), *sizes])

    def _graph(self, backwards: bool = False) -> csr_array:
        """The stacked graph [from, to], on which every way is reversed if `backwards`.

        Each place has a node for arrivals and another for departures, so that no trip changes
        mode for free by passing through it.
        """
        first = dict(zip(self.parts, self._firsts[:-1], strict=True))
        places, edges = np.arange(len(self.places)), []
        for part, survey in self.parts.items():
            own = survey.graph.tocoo()
            tails, heads = own.coords[::-1] if backwards else own.coords
            edges.append((first[part] + tails, first[part] + heads, own.data))
            if part in self.mode.end_parts:
                edges.append((len(places) + places, first[part] + places, np.zeros(len(places))))
                edges.append((first[part] + places, places, np.zeros(len(places))))
        stops = self._stops[self._is_open & self._is_served & self._is_linked]
        sites = stops["part"].map(first).to_numpy(int) + stops["site"]
        stations = self._firsts[-1] + stops["station"]
        edges += [(sites, stations, stops["cost"]), (stations, sites, np.zeros(len(stops)))]
        tails, heads, costs = map(np.concatenate, zip(*edges, strict=True))
        size = self._firsts[-1] + len(self._stations)
        return csr_array((costs, (tails.astype(np.int32), heads.astype(np.int32))), (size, size))
