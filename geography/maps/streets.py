"""Streets from an OpenStreetMap file, with costs in minutes.

A *way* is a line through numbered *nodes*, with *tags* such as `highway=residential`. A *profile*
says which ways a traveller may use, in which direction and how fast.
"""

import logging
import math
from array import array
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from geography.errors import MapError, listed
from geography.maps.attributes import kmh
from geography.maps.grid import DEGREES
from geography.maps.layers import Layer, Mode
from geography.maps.slopes import WALKING_KMH, WALKING_MINUTES

log = logging.getLogger(__name__)

SUFFIXES = (".pbf", ".osm", ".osm.gz", ".osm.bz2")
# Every node of a file is held in memory, at 16 bytes each, whether or not it is on a street.
MOST_BYTES = 1_000_000_000
MOST_STREET_NODES = 5_000_000
CROP = "Cut out the area of the places first, with `osmium extract` for example."
# Nodes at one spot are moved 10 cm apart, on a slant, so that their ways do not meet. In degrees.
APART = 8e-7, 5e-7
# Osmium counts so many units to a degree, and has this number for a node that it lacks.
UNITS, ABSENT = 10**7, 2**31 - 1

DRIVING_KMH = {
    **{"motorway": 100, "trunk": 80, "primary": 50, "secondary": 45, "tertiary": 40},
    **{"motorway_link": 60, "trunk_link": 50, "primary_link": 40, "secondary_link": 35},
    **{"tertiary_link": 30, "residential": 25, "unclassified": 25, "living_street": 10},
}
ROADS = [*(kind for kind in DRIVING_KMH if "motorway" not in kind), "service", "road"]
FOOTWAYS = ["footway", "pedestrian", "platform", "corridor", "bridleway"]
CYCLING_KMH = {
    **dict.fromkeys([*ROADS, "cycleway"], 15),
    **dict.fromkeys(FOOTWAYS, WALKING_KMH),  # The bicycle is pushed.
    **{"living_street": 10, "track": 10, "path": 10, "steps": 2},
}
FORBIDDEN, ALLOWED = ("no", "private"), ("yes", "designated", "permissive")
TAGS = ("highway", "oneway", "junction", "bridge", "tunnel", "layer")
# For each profile: km/h by `highway`, its tags of access with the most specific first, other tags.
PROFILES: dict[str, tuple[Mapping[str, float], list[str], list[str]]] = {
    "driving": (DRIVING_KMH, ["motorcar", "motor_vehicle", "vehicle", "access"], ["maxspeed"]),
    "cycling": (CYCLING_KMH, ["bicycle", "vehicle", "access"], ["oneway:bicycle", "cycleway"]),
    "walking": (dict.fromkeys([*CYCLING_KMH, "elevator"], WALKING_KMH), ["foot", "access"], []),
}


def read_streets(
    path: Path | str,
    profile: str = "driving",
    *,
    speeds: float | Mapping[str, float] | None = None,
    maxspeed: bool = True,
    access: bool | None = None,
) -> Mode:
    """The streets of an OpenStreetMap file as a mode, whose distances are minutes.

    The ground is impassable, and the way from a place to its street is walked.

    Args:
        path: A `.osm.pbf` or `.osm` file.
        profile: "driving", "cycling" or "walking".
        speeds: In km/h, for every kind of way or for some values of `highway`. 0 closes a kind.
        maxspeed: Whether a car goes at a way's speed limit, where it has one.
        access: Whether private and forbidden ways are closed. By default they are, except to cars.
    """
    chosen, path = Profile(profile, speeds, maxspeed, access), Path(path)
    return Mode([chosen.layer(chosen.ways(path), path.name)], math.inf, snap_cost=WALKING_MINUTES)


@dataclass(frozen=True)
class Profile:
    """The profile `name`, with the changes that `read_streets` describes."""

    name: str
    speeds: float | Mapping[str, float] | None = None
    maxspeed: bool = True
    access: bool | None = None

    def __post_init__(self) -> None:
        if self.name not in PROFILES:
            raise MapError(f"There is no profile '{self.name}'. Choose from {listed(PROFILES)}.")
        if not all(0 <= speed < math.inf for speed in self._kmh.values()):
            raise MapError(
                "A speed must be a positive number of km/h, or 0 to close a kind of way."
            )

    @property
    def _kmh(self) -> dict[str, float]:
        usual = PROFILES[self.name][0]
        if self.speeds is None or isinstance(self.speeds, Mapping):
            return {**usual, **(self.speeds or {})}
        return dict.fromkeys(usual, self.speeds)

    def ways(self, path: Path, *tags: str) -> gpd.GeoDataFrame:
        """The ways of the kinds that have a speed, by their ids, with these `tags` too."""
        usual, access, others = PROFILES[self.name]
        kinds = {kind for kind, speed in self._kmh.items() if speed}
        ways, seen = _read_ways(path, kinds, list(dict.fromkeys([*TAGS, *access, *others, *tags])))
        if unknown := sorted(self._kmh.keys() - usual.keys() - seen):
            raise MapError(
                f"There is a speed for {listed(unknown)}, but no way in {path} has that highway "
                "tag. Check its spelling."
            )
        return ways

    def layer(self, ways: gpd.GeoDataFrame, name: str, **options: Any) -> Layer:
        """The layer `name` of those `ways` that are open, with `options` as for `Layer`."""
        if self.name != "driving" if self.access is None else self.access:
            rule = reduce(pd.Series.fillna, (ways[tag] for tag in PROFILES[self.name][1]))
            ways = ways[~rule.isin(FORBIDDEN)]
        speeds = ways["highway"].map(self._kmh).astype(float)
        if self.name == "driving" and self.maxspeed:
            speeds = speeds.mask((limits := kmh(ways["maxspeed"])).notna(), limits)
        if self.name == "cycling":
            is_ridden = ways["bicycle"].isin(ALLOWED) & ways["highway"].isin(FOOTWAYS)
            speeds = speeds.mask(is_ridden, speeds.clip(lower=self._kmh["path"]))
            speeds = speeds.mask(ways["bicycle"].isin(["dismount"]), speeds.clip(upper=WALKING_KMH))
            oneway = ways["oneway"].mask(
                ways["cycleway"].str.startswith("opposite", na=False), "no"
            )
            ways = ways.assign(oneway=ways["oneway:bicycle"].fillna(oneway))
        options.setdefault("oneway", self.name != "walking")
        return Layer.by_speed(
            ways.assign(kmh=speeds), "kmh", name=name, junctions="nodes", **options
        )


def _read_ways(path: Path, kinds: set[str], tags: list[str]) -> tuple[gpd.GeoDataFrame, set[str]]:
    """The ways whose `highway` is among `kinds`, and all the kinds that the file has."""
    import osmium

    if not path.is_file():
        raise MapError(f"There is no file {path}. Check its name.")
    if not path.name.lower().endswith(SUFFIXES):
        raise MapError(f"A profile needs an OpenStreetMap file, and {path} is no .osm.pbf or .osm.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise MapError(f"{path} has {size:,} bytes, and the limit is {MOST_BYTES:,}. {CROP}")
    suffix = next(each for each in SUFFIXES if path.name.lower().endswith(each))
    file = osmium.io.File(str(path.absolute()), suffix[1:])
    rows, counts, nodes, seen = {}, [], array("q"), set()
    try:
        # The nodes come first, in a pass of their own, since some files have them last.
        located = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
        located.ignore_errors()
        with osmium.io.Reader(file, osmium.osm.NODE) as reader:
            osmium.apply(reader, located)
        ways: Any = osmium.FileProcessor(file, osmium.osm.WAY)
        for way in ways.with_filter(osmium.filter.KeyFilter("highway")).with_filter(located):
            get = way.tags.get
            seen.add(kind := get("highway"))
            if kind in kinds and way.id not in rows:
                rows[way.id] = [get(tag) for tag in tags]
                counts.append(len(way.nodes))
                for node in way.nodes:
                    nodes.extend((node.ref, node.x, node.y))
                if len(nodes) > 3 * MOST_STREET_NODES:
                    break
        found = np.reshape(nodes, (-1, 3))
        if (is_new := found[:, 0] < 0).any():  # An editor's own nodes, which the index omits.
            every: Any = osmium.FileProcessor(file, osmium.osm.NODE)
            new = {node.id: (node.location.x, node.location.y) for node in every if node.id < 0}
            found[is_new, 1:] = [new.get(node, (ABSENT, ABSENT)) for node in found[is_new, 0]]
    except (RuntimeError, ValueError, osmium.InvalidLocationError) as error:
        raise MapError(
            f"{path} cannot be read as OpenStreetMap data: {error}. Check that it is whole."
        ) from None
    if len(found) > MOST_STREET_NODES:
        raise MapError(f"The streets of {path} have over {MOST_STREET_NODES:,} nodes. {CROP}")
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="way"), tags, "string")
    return _lines(path, table, np.repeat(np.arange(len(table)), counts), found), seen


def _lines(
    path: Path, table: pd.DataFrame, ways: NDArray[np.intp], nodes: NDArray[np.int64]
) -> gpd.GeoDataFrame:
    """The rows of `table` as lines, broken wherever the file lacks a node.

    `nodes` has the id, x and y of each node of each way in turn, and `ways` the row of its way.
    """
    is_known = (np.abs(nodes[:, 1:]) <= [180 * UNITS, 90 * UNITS]).all(axis=1)
    if not is_known.all():
        log.warning(
            "%s lacks nodes of these ways, which are broken there: %s. That is usual at the edge "
            "of an extract",
            *(path, listed(table.index[ways[~is_known]])),
        )
    pieces = np.cumsum(~is_known | (np.diff(ways, prepend=-1) > 0), dtype=np.intp)
    kept = is_known & (np.bincount(pieces, is_known)[pieces] > 1)
    if not kept.any():
        raise MapError(f"{path} has no street for this profile. Check that it is whole.")
    ids, x, y = nodes[kept].T
    rank = pd.Series(ids).groupby([x, y]).rank(method="dense").to_numpy() - 1
    _, first, pieces = np.unique(pieces[kept], return_index=True, return_inverse=True)
    lines = shapely.linestrings(np.c_[x, y] / UNITS + np.outer(rank, APART), indices=pieces)
    return gpd.GeoDataFrame(table.iloc[ways[kept][first]], geometry=lines, crs=DEGREES)
