"""Shortest sea routes round the globe.

Routes follow a network of waypoints: sparse on the high seas, a cell apart near land, and at every
bend of the shore. Each leg is tested against the land's own outline, not against a raster of it,
so an isthmus stays closed however thin it is, and a strait can be much narrower than a cell.
"""

import math

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from geography.errors import MapError, listed
from geography.maps.grid import DEGREES, Floats, check_unique, geodesic_km
from geography.maps.layers import located
from geography.maps.shapes import made_valid, parts, transformer

# For a cache's key: change it with any change of code that changes the routes.
SEA_METHOD = "sea waypoints 1"
# Ships may round Cape Horn and the North Cape, but both Arctic passages are closed.
SOUTH, NORTH = -60.0, 71.5
# Each runs from open water to open water, as (lon, lat).
CANALS = {
    "Suez": [(32.35, 31.5), (32.31, 31.25), (32.32, 30.58), (32.57, 29.95), (32.52, 29.5)],
    "Panama": [(-79.95, 9.55), (-79.92, 9.27), (-79.69, 9.11), (-79.57, 8.96), (-79.45, 8.7)],
}
CELL_DEGREES = 0.25
SNAP_KM = 100.0

EARTH_KM = 6371.0
HIGH_SEAS_CELLS = 5
# The longest leg, in spacings of its waypoints. A longer one allows more headings.
REACH = 3.2
OFFSHORE_DEGREES = 0.01
LEGS_AT_ONCE = 50_000


def sea_distances(
    ports: pd.DataFrame,
    partners: pd.DataFrame,
    land: gpd.GeoSeries,
    *,
    canals: gpd.GeoSeries | None = None,
    cell_degrees: float = CELL_DEGREES,
    snap_km: float = SNAP_KM,
) -> pd.DataFrame:
    """Kilometres by sea from each of `ports` (rows) to each of `partners` (columns).

    Args:
        ports: Indexed by id, with lon and lat.
        partners: The foreign ports, in the same form.
        land: All the world's land, in degrees.
        canals: Lines that replace Suez and Panama, so an empty series closes both.
        cell_degrees: The spacing of waypoints near land.
        snap_km: A port joins the open sea at the nearest waypoint within this distance, and that
            stretch counts in its distances.
    """
    _check_settings(cell_degrees, snap_km)
    starts, ends = _positions(ports), _positions(partners)
    cell_km = math.radians(cell_degrees) * EARTH_KM
    barrier, channel = _dig(land, canals, cell_degrees)
    points, legs = _network(barrier, np.vstack([channel, starts, ends]), cell_km)

    _, waters = connected_components(legs, directed=False)
    ocean = np.flatnonzero(waters == np.bincount(waters).argmax())
    chords, nearest = KDTree(_in_space(points[ocean])).query(_in_space(np.vstack([starts, ends])))
    approach, berths = _arc(chords), ocean[nearest]
    if (inland := approach > snap_km).any():
        names, away = np.array([*ports.index, *partners.index])[inland], approach[inland]
        far = listed(f"{name} ({km:,.0f} km)" for name, km in zip(names, away, strict=True))
        raise MapError(
            f"The open sea is more than snap_km = {snap_km:g} from {far}. A lake is not open "
            "sea. Check the coordinates, choose a seaport, or raise snap_km."
        )

    # Routes are the same both ways, so search from the shorter list.
    first, second = np.split(berths, [len(starts)])
    few, many = sorted([first, second], key=len)
    km = np.array([dijkstra(legs, indices=berth)[many] for berth in few])
    km = (km if few is first else km.T) + np.add.outer(*np.split(approach, [len(starts)]))
    km[geodesic_km(starts, ends) == 0] = 0
    return pd.DataFrame(km, ports.index, partners.index)


def sea_inputs(
    ports: pd.DataFrame,
    partners: pd.DataFrame,
    land: gpd.GeoSeries,
    *,
    canals: gpd.GeoSeries | None = None,
    cell_degrees: float = CELL_DEGREES,
    snap_km: float = SNAP_KM,
) -> list[Floats]:
    """Arrays that, with `SEA_METHOD`, determine the values of `sea_distances`."""
    _check_settings(cell_degrees, snap_km)
    # As bytes, because coordinates alone do not tell an island from a lake.
    outlines = (
        np.frombuffer(b"".join(shapely.to_wkb(shapes, byte_order=1)), np.uint8).astype(float)
        for shapes in (_parts(land, "land", 2), _canal_lines(canals))
    )
    settings = np.array([cell_degrees, snap_km, canals is None], float)
    return [_positions(ports), _positions(partners), *outlines, settings]


def _network(barrier: shapely.Geometry, extra: Floats, cell_km: float) -> tuple[Floats, csr_array]:
    """The waypoints, and the kilometres of every leg between two of them that touches no land."""

    def afloat(points: Floats) -> Floats:
        lon, lat = points.T
        points = points[(lat >= SOUTH) & (lat <= NORTH) & (np.abs(lon) <= 180)]
        return points[~shapely.intersects_xy(barrier, *points.T)]

    outline = shapely.get_coordinates(shapely.segmentize(barrier, 0.1))
    # No point of the outline is farther than this from one of those vertices.
    slack_km = 6.0
    coast = KDTree(_in_space(outline))
    sparse_km = HIGH_SEAS_CELLS * cell_km

    def clearance(points: Floats, most_km: float) -> Floats:
        return coast.query(_in_space(points), distance_upper_bound=most_km)[0]

    offshore = shapely.buffer(shapely.get_parts(barrier), OFFSHORE_DEGREES, join_style="mitre")
    offshore = shapely.simplify(offshore, 0.8 * OFFSHORE_DEGREES)
    # Straight shores need waypoints too, or a port could be nearer to one across an isthmus.
    bends = shapely.get_coordinates(shapely.segmentize(offshore, math.degrees(cell_km / EARTH_KM)))
    dense = _spread(cell_km)
    tiers = [
        afloat(_spread(sparse_km)),
        afloat(dense[np.isfinite(clearance(dense, 0.7 * sparse_km))]),
        afloat(np.unique(bends, axis=0)),
        afloat(np.unique(extra, axis=0)),
    ]
    points = np.vstack(tiers)
    space = _in_space(points)
    sparse, near, shore, given = np.split(
        np.arange(len(points)), np.cumsum([len(tier) for tier in tiers[:-1]])
    )

    def within(km: float, *groups: NDArray[np.intp]) -> NDArray[np.intp]:
        members = np.concatenate(groups)
        pairs = members[KDTree(space[members]).query_pairs(km, output_type="ndarray")]
        return pairs[:, 0] * len(points) + pairs[:, 1]

    codes = np.concatenate(
        [
            within(REACH * sparse_km, sparse, given),
            within(REACH * cell_km, sparse, near, given),
            within(1.2 * cell_km, sparse, near, shore, given),
        ]
    )
    # A pair found twice would have its lengths added.
    codes.sort()
    start, end = np.divmod(codes[np.diff(codes, prepend=-1) > 0], len(points))
    room = np.minimum(clearance(points, REACH * sparse_km), REACH * sparse_km) - slack_km
    km, clear = np.empty(len(start)), np.empty(len(start), bool)
    for offset in range(0, len(start), LEGS_AT_ONCE):
        batch = slice(offset, offset + LEGS_AT_ONCE)
        one, other = start[batch], end[batch]
        km[batch] = _arc(np.linalg.norm(space[one] - space[other], axis=1))
        # Most legs are too far from land to need the slow test.
        free = room[one] + room[other] > 1.05 * km[batch]
        free[~free] = ~_aground(barrier, points[one[~free]], points[other[~free]])
        clear[batch] = free
    indices = start[clear].astype(np.int32), end[clear].astype(np.int32)
    legs = csr_array((km[clear], indices), shape=(len(points), len(points)))
    return points, legs + legs.T


def _aground(barrier: shapely.Geometry, start: Floats, end: Floats) -> NDArray[np.bool_]:
    turn = np.round((start - end) / 360) * [360, 0]
    lines = np.stack([start, end + turn], axis=1)
    touches = shapely.intersects(barrier, shapely.linestrings(lines))
    # A leg across the date line has a part on each edge of the map.
    across = turn[:, 0] != 0
    touches[across] |= shapely.intersects(
        barrier, shapely.linestrings(lines[across] - turn[across, None])
    )
    return touches


def _dig(
    land: gpd.GeoSeries, canals: gpd.GeoSeries | None, cell_degrees: float
) -> tuple[shapely.Geometry, Floats]:
    """The land with the canals cut out of it, and waypoints along them."""
    barrier = shapely.union_all(made_valid(_parts(land, "land", 2)))
    if barrier.is_empty:
        raise MapError("The land has no polygons. Give a map of all the world's land.")
    lines = _canal_lines(canals)
    if canals is None and not shapely.intersects(barrier, lines).all():
        raise MapError(
            "The map has no land at Suez or Panama, so ships would sail through continents. "
            "Give all the world's land or, for another world, its canals: for none, an empty "
            "series, or no_canals = true in a run file."
        )
    for tip in shapely.get_parts(shapely.boundary(shapely.multilinestrings(lines))):
        if barrier.intersects(tip):
            raise MapError(
                f"A canal ends on land, at lon = {tip.x:g} and lat = {tip.y:g}, so no ship could "
                "pass. Extend it into the water."
            )
    barrier = barrier.difference(shapely.union_all(shapely.buffer(lines, OFFSHORE_DEGREES / 2)))
    shapely.prepare(barrier)
    return barrier, shapely.get_coordinates(shapely.segmentize(lines, cell_degrees))


def _canal_lines(canals: gpd.GeoSeries | None) -> NDArray[np.object_]:
    if canals is None:
        return np.array([shapely.LineString(line) for line in CANALS.values()])
    return _parts(canals, "canals", 1)


def _parts(shapes: gpd.GeoSeries, name: str, dimension: int) -> NDArray[np.object_]:
    if len(shapes) == 0:
        return np.array([], object)
    if shapes.crs is None or not shapes.crs.is_geographic:
        raise MapError(
            f"The map of the {name} is not known to be in degrees. Give it in {DEGREES}."
        )
    found = parts(located(shapes, f"The map of the {name}").to_crs(DEGREES).to_numpy())
    if (shapely.get_dimensions(found) != dimension).any():
        kind = "polygons" if dimension == 2 else "lines"
        raise MapError(f"The map of the {name} has shapes that are not {kind}. Give only {kind}.")
    if (np.abs(shapely.get_coordinates(found)[:, 0]) > 180.001).any():
        raise MapError(
            f"The map of the {name} has longitudes beyond ±180. Split it at the date line."
        )
    return found


def _spread(spacing_km: float) -> Floats:
    """A Fibonacci lattice, which unlike a grid in degrees is as fine in every direction."""
    count = round(4 * math.pi * (EARTH_KM / spacing_km) ** 2)
    steps = np.arange(count)
    lon = steps * 180 * (3 - math.sqrt(5)) % 360 - 180
    return np.column_stack([lon, np.degrees(np.arcsin((2 * steps + 1) / count - 1))])


def _in_space(points: Floats) -> Floats:
    """Kilometres from the Earth's centre along three axes, in which there is no date line."""
    forward = transformer(DEGREES, "EPSG:4978")
    lon, lat = points.T
    return np.column_stack(forward.transform(lon, lat, np.zeros(len(points)))) / 1000


def _arc(chord_km: Floats) -> Floats:
    return 2 * EARTH_KM * np.arcsin(np.minimum(chord_km / (2 * EARTH_KM), 1))


def _check_settings(cell_degrees: float, snap_km: float) -> None:
    if not 0.1 <= cell_degrees <= 1:
        raise MapError(
            f"cell_degrees is {cell_degrees:g}. Give 0.1 to 1: finer cells take gigabytes, "
            "and coarser ones miss straits."
        )
    if not 0 <= snap_km < math.inf:
        raise MapError(f"snap_km is {snap_km:g}. Give a finite distance that is not negative.")


def _positions(ports: pd.DataFrame) -> Floats:
    if missing := {"lon", "lat"} - set(ports.columns):
        raise MapError(f"The ports have no column '{min(missing)}'. Give lon and lat in degrees.")
    if len(ports) == 0:
        raise MapError("A sea route needs a port at each end. Give at least one of each.")
    check_unique(ports.index)
    lon, lat = (
        pd.to_numeric(ports[name], errors="coerce").astype(float) for name in ("lon", "lat")
    )
    if (astray := ~(lon.between(-180, 360) & lat.between(SOUTH, NORTH))).any():
        raise MapError(
            f"The position of {listed(ports.index[astray])} is missing, or not between "
            f"{-SOUTH:g}°S and {NORTH:g}°N, where ships may sail. Give lon and lat in degrees, "
            "and check that they are not swapped."
        )
    return np.column_stack([lon.where(lon < 180, lon - 360), lat])
