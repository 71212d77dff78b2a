"""Where sites meet the lines that they stand on, and where those on impassable ground are moved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from geography.engines.network.graph import digraph, least
from geography.engines.network.ground import TOUCHING, Ground
from geography.engines.network.kernels import GRAZE, Indices
from geography.engines.network.lines import Junctions, Lines, is_barred, span
from geography.maps.grid import Floats, Mask

# A piece of network is a stub if it is shorter than this, and than this share of the longest.
STUB_KM, STUB_SHARE = 10.0, 0.1


@dataclass(frozen=True)
class Landings:
    """Where the sites' routes begin.

    Attributes:
        points: The (x, y) of each site, once it is moved.
        km: How far it was moved; infinite if it is on impassable ground and could not be.
        costs: That of a kilometre where it was moved to.
        site: The numbers of the sites that stand on lines, once for each line.
        positions: Where on the line each stands.
    """

    points: Floats
    km: Floats
    costs: Floats
    site: Indices
    positions: Floats


def land(
    sites: Floats, snap_km: float, ground: Ground, lines: Lines, junctions: Junctions
) -> Landings:
    """Move each site that is on impassable ground to the nearest open ground or line.

    A stub is passed over if there is anything else within `snap_km`. Lines that are closed or yet
    to open count too, so that a site lands on the same point whichever of them are open.
    """
    is_joined, is_main = _main_network(junctions, junctions.links(ground))
    given, sites = sites, ground.cleared(sites).copy()
    costs = ground.costs(ground.spots(sites))
    is_stranded = np.isinf(costs)
    site, positions, gaps = lines.feet(given, TOUCHING)
    is_on = lines.trait("is_way", positions)
    is_on &= is_joined[junctions.node_at(positions)] | ~is_stranded[site]
    site, positions, gaps = site[is_on], positions[is_on], gaps[is_on]
    # Lines that do not meet by touching must not meet through a site, so only the nearest counts.
    is_apart = lines.trait("at_nodes", positions) | lines.trait("is_raised", positions)
    is_on = ~is_apart | (gaps <= GRAZE + pd.Series(gaps).groupby(site).transform("min").to_numpy())
    site, positions = site[is_on], positions[is_on]
    is_stranded[site], sites[site] = False, given[site]

    scale = ground.scale(sites)
    points, costs, reach = sites.copy(), np.where(np.isinf(costs), 0, costs), 1000 * snap_km * scale
    found, gaps = np.full(len(sites), np.nan), np.where(is_stranded, np.inf, 0)
    if is_stranded.any() and len(nodes := ground.raster_nodes[0]):
        prices = ground.costs(ground.spots(nodes))
        nodes, prices = nodes[np.isfinite(prices)], prices[np.isfinite(prices)]
        metres, node = KDTree(nodes).query(sites)
        moved = is_stranded & (metres <= reach)
        points[moved], costs[moved] = nodes[node[moved]], prices[node[moved]]
        gaps[moved] = metres[moved]
    for stubs_too in (False, True):
        waiting = np.flatnonzero(is_stranded & np.isinf(gaps) if stubs_too else is_stranded)
        # The search widens by steps, since a whole city's streets may be within reach.
        for share in 4.0 ** np.arange(-5, 1):
            radius = np.minimum(share * np.maximum(reach, TOUCHING), gaps)[waiting]
            who, at, metres = lines.feet(sites[waiting], radius)
            is_usable = is_main[junctions.span_at(at)] | ~lines.trait("is_way", at) | stubs_too
            is_usable &= np.isfinite(lines.costs[at.astype(int)]).any(axis=1)
            usable = np.flatnonzero(is_usable & ~lines.trait("is_raised", at))
            starts = sites[waiting[who[usable]]]
            usable = usable[~is_barred(starts, lines.at(at[usable]), ground.barriers)]
            best = usable[least(who[usable], metres[usable])]
            moved = waiting[who[best]]
            found[moved], gaps[moved], points[moved] = at[best], metres[best], lines.at(at[best])
            costs[moved] = lines.flat_costs[at[best].astype(int)]
            waiting = np.setdiff1d(waiting, moved)
    moved = np.flatnonzero(~np.isnan(found))
    km = np.where(np.isinf(gaps), np.inf, span(given, points) / scale / 1000)
    return Landings(points, km, costs, np.append(site, moved), np.append(positions, found[moved]))


def _main_network(junctions: Junctions, links: pd.DataFrame) -> tuple[Mask, Mask]:
    """Which nodes are joined to more than a stub, and which spans are on the main network.

    A short one-way stretch that cannot be both reached and left is joined, but not main.
    """
    tails, heads, km = (links[name].to_numpy() for name in ("tail", "head", "km"))
    costs = links[["there", "back"]].to_numpy()

    def lengths(is_used: Mask, connection: str) -> tuple[Floats, Mask]:
        """The length of each node's piece, and which links lie within one."""
        graph = digraph((tails[is_used], heads[is_used], 1 + costs[is_used]), junctions.count)
        count, piece = connected_components(graph, connection=connection)
        is_within = is_used & (piece[tails] == piece[heads])
        return np.bincount(piece[tails], km * is_within, count)[piece], is_within

    every = links["is_way"].to_numpy()
    joined = lengths(every, "weak")[0]
    enough = min(STUB_KM, STUB_SHARE * joined.max(initial=0))
    strong, is_within = lengths(every, "strong")
    is_main = is_within & (strong[tails] >= enough)
    is_main |= lengths(every & ~is_main, "weak")[0][tails] >= enough
    # A span's last position counts too, since the end of a line starts no span.
    spans = np.zeros(len(junctions.positions), bool)
    for end in ("last", "first"):
        spans[junctions.span_at(links[end].to_numpy()[links["is_span"]])] = is_main[
            links["is_span"]
        ]
    return joined >= enough, spans
