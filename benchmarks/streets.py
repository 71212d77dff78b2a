"""Driving times between all 1,227 places of Porto Alegre's grid, by mpec and by pandana.

    MPEC_DATA=... python -m benchmarks.streets

Each goes from the OpenStreetMap file to the whole matrix, with no cache, on every core. Imports
are not timed, nor is a first run on three places, which loads or compiles code. pandana reads no
such file, so a plain osmium loop gives it the same streets and speeds.

pandana moves each place to a node for nothing, where mpec walks to the nearest point of a street.
So the two are compared on a second run of mpec, between the nodes that pandana chose.
"""

import contextlib
import os
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import osmium
import pandas as pd
import pyproj
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import geography
from benchmarks.measuring import measure
from geography.maps.grid import Floats
from geography.maps.streets import DRIVING_KMH

FOLDER = Path(os.environ.get("MPEC_DATA", "data")) / "maps/porto_alegre"
REPEATS = 3


def by_mpec(places: pd.DataFrame) -> Floats:
    mode = geography.read_streets(FOLDER / "poa_osm.pbf")
    return geography.distances(places, {"car": mode}).matrices["car"].to_numpy()


def by_pandana(places: pd.DataFrame) -> tuple[Floats, pd.DataFrame]:
    import pandana

    points, rows = {}, []
    file = osmium.FileProcessor(FOLDER / "poa_osm.pbf").with_locations()
    for way in file.with_filter(osmium.filter.KeyFilter("highway")):
        if way.is_way() and (speed := DRIVING_KMH.get(way.tags["highway"])):
            limit, oneway = way.tags.get("maxspeed", ""), way.tags.get("oneway")
            speed = float(limit) if limit.isdigit() else speed
            nodes = {node.ref: (node.lon, node.lat) for node in way.nodes}
            points.update(nodes)
            steps = list(pairwise(node.ref for node in way.nodes))
            if oneway != "-1":
                rows += [(a, b, speed) for a, b in steps]
            if oneway not in ("yes", "1", "true") and way.tags.get("junction") != "roundabout":
                rows += [(b, a, speed) for a, b in steps]
    spots = pd.DataFrame(list(points.values()), columns=["lon", "lat"])
    edges, ids = pd.DataFrame(rows, columns=["a", "b", "kmh"]), pd.Index(list(points))
    a, b, xy = ids.get_indexer(edges["a"]), ids.get_indexer(edges["b"]), spots.to_numpy()
    km = pyproj.Geod(ellps="WGS84").inv(*xy[a].T, *xy[b].T)[2] / 1000
    # Like mpec, it snaps to the main network. It keeps thousandths of a weight, so those are small.
    graph = csr_array((np.ones(len(a)), (a, b)), (len(ids),) * 2)
    piece = connected_components(graph, connection="strong")[1]
    is_main = piece == np.bincount(piece).argmax()
    edges = edges.assign(a=a, b=b, seconds=3600 * km / edges["kmh"])[is_main[a] & is_main[b]]
    spots = spots[is_main]
    network = pandana.Network(
        spots["lon"], spots["lat"], edges["a"], edges["b"], edges[["seconds"]], twoway=False
    )
    chosen, count = network.get_node_ids(places["lon"], places["lat"]).to_numpy(), len(places)
    seconds = network.shortest_path_lengths(np.tile(chosen, count), np.repeat(chosen, count))
    return np.reshape(seconds, (count, count)) / 60, spots.loc[chosen].set_axis(places.index)


def timed(name: str, places: pd.DataFrame) -> tuple[object, float, float]:
    """The answer, and the least seconds on the clock and of the CPU."""
    work, times = {"mpec": by_mpec, "pandana": by_pandana}[name], []
    with Path(os.devnull).open("w") as silence, contextlib.redirect_stderr(silence):
        os.dup2(silence.fileno(), 1)  # pandana reports its progress from C++.
        work(places[:3])
        for _ in range(REPEATS):
            began = np.array([time.perf_counter(), time.process_time()])
            answer = work(places)
            times.append([time.perf_counter(), time.process_time()] - began)
    return answer, *np.min(times, axis=0)


def main() -> None:
    places = pd.read_csv(FOLDER / "poa_hexgrid.csv", index_col="id")[["lon", "lat"]]
    runs = {name: measure(timed, name, places) for name in ("mpec", "pandana")}
    rows = {name: [*run.value[1:], run.gigabytes] for name, run in runs.items()}
    columns = ["seconds", "CPU seconds", "peak GB"]
    print(pd.DataFrame.from_dict(rows, "index", columns=columns).round(2).to_string())
    theirs, nodes = runs["pandana"].value[0]
    errors = np.abs(by_mpec(nodes)[theirs > 0] / theirs[theirs > 0] - 1)
    print(f"Between pandana's nodes they differ by {np.median(errors):.3%} at the median, and")
    print(f"{errors.max():.3%} at most; {(errors > 0.01).sum():,} pairs differ by over 1%.")


if __name__ == "__main__":
    main()
