"""Where sites meet the lines that they stand on, and where those on impassable ground are moved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from geography.engines.network.graph import digraph, least, two_way
from geography.engines.network.ground import TOUCHING, Ground
from geography.engines.network.kernels import GRAZE, Indices
from geography.engines.network.lines import Junctions, Lines, is_barred, span
from geography.maps.grid import Floats, Mask

# A piece of network is a stub if it is shorter than this, and than this share of the longest.
STUB_KM, STUB_SHARE = 10.0, 0.1
# A bridge or a tunnel ranks as this much farther: a street beside it is the likelier way in.
RAISED_METRES = 250.0


@dataclass(frozen=True)
class Landings:
    """Where the sites' routes begin.

    Attributes:
        points: The (x, y) from which each site sets out over the ground.
        fees: What it pays to get there.
        km: How far it is moved in this year; infinite if it is on impassable ground and cannot be.
        ramps: The number of a site, a position on a line that it has a way to, and what that costs.
    """

    points: Floats
    fees: Floats
    km: Floats
    ramps: tuple[Indices, Floats, Floats]


def land(
    sites: Floats,
    ground: Ground,
    lines: Lines,
    junctions: Junctions,
    snap_km: float,
    snap_cost: float | None,
) -> Landings:
    """Move each site that is on impassable ground to the nearest open ground or line.

    A stub is passed over if there is anything else within `snap_km`. Where lines have years, a site
    has a way to the nearest of every year, so that no opening or closing takes one from it.
    """
    is_joined, is_main = _main_network(junctions, junctions.links(ground))
    points, scale = ground.cleared(sites).copy(), 1000 * ground.scale(sites)
    prices = ground.costs(ground.spots(points))
    is_stranded, reach = np.isinf(prices), np.maximum(snap_km * scale, TOUCHING)

    under = _feet(lines, sites, np.arange(len(sites)), TOUCHING)
    is_fit = is_joined[junctions.node_at(under["at"].to_numpy())] | ~is_stranded[under["site"]]
    under = under[is_fit & under["is_way"]]
    # Lines that do not meet by touching must not meet through a site, so only the nearest counts.
    nearest = under.groupby(["site", "opened", "closed"])["metres"].transform("min")
    under = under[~(under["at_nodes"] | under["is_raised"]) | (under["metres"] <= GRAZE + nearest)]
    settled = under.loc[under["lasts"], "site"]
    is_stranded[settled], points[settled] = False, sites[settled]

    # The metres to the nearest landing that is there in every year.
    limit = np.where(is_stranded, np.inf, 0)
    if is_stranded.any():
        shore = ground.shore(sites[is_stranded])
        site, ends = np.repeat(np.flatnonzero(is_stranded), shore.shape[1]), shore.reshape(-1, 2)
        is_near = span(sites[site], ends) <= reach[site]
        site, ends = site[is_near], ends[is_near]
        metres, costs = span(sites[site], ends), ground.costs(ground.spots(ends))
        fit = np.flatnonzero(np.isfinite(costs) & ~is_barred(sites[site], ends, ground.barriers))
        fit = fit[least(site[fit], metres[fit])]
        points[site[fit]], prices[site[fit]], limit[site[fit]] = ends[fit], costs[fit], metres[fit]
    found, waiting = [under], np.flatnonzero(is_stranded)
    # The search widens by steps, since a whole city's streets may be within reach.
    for share in 4.0 ** np.arange(-5, 1):
        radius = np.minimum(share * reach, limit)
        feet = _feet(lines, sites, waiting, radius[waiting])
        at, site = feet["at"].to_numpy(), feet["site"].to_numpy()
        is_stub = feet["is_way"] & ~is_main[junctions.span_at(at)]
        feet["rank"] += RAISED_METRES * feet["is_raised"] + (reach[site] + RAISED_METRES) * is_stub
        is_fit = np.isfinite(lines.costs[at.astype(int)]).any(axis=1)
        feet = feet[is_fit & (feet["rank"] <= (radius if share < 1 else limit)[site])]
        ends = lines.at(feet["at"].to_numpy())
        feet = feet[~is_barred(sites[feet["site"]], ends, ground.barriers)]
        found.append(feet.sort_values("rank").drop_duplicates(["site", "opened", "closed"]))
        waiting = np.setdiff1d(waiting, feet.loc[feet["lasts"], "site"])
    moves = _needed(pd.concat(found[1:]).drop_duplicates(["site", "at"]), under)
    last = moves[moves["lasts"]]
    points[last["site"]], prices[last["site"]] = lines.at(last["at"].to_numpy()), last["cost"]
    limit[last["site"]] = last["metres"]

    moved = span(sites, points) / scale
    km, is_stuck = np.where(np.isinf(limit), np.inf, moved), np.isinf(prices)
    km[last.loc[~last["is_open"], "site"]] = np.inf
    if snap_cost is not None:
        prices, moves = np.full(len(sites), snap_cost), moves.assign(cost=snap_cost)
    ramps = pd.concat([under, moves]).query("is_open")
    site, lengths = ramps["site"].to_numpy(), ramps["metres"].to_numpy()
    np.minimum.at(km, site, np.where(lengths > TOUCHING, lengths, 0) / scale[site])
    costs = lengths / scale[site] * ramps["cost"].to_numpy()
    fees = moved * np.where(is_stuck, 0, prices)
    return Landings(points, fees, km, (site, ramps["at"].to_numpy(), two_way(costs)))


def _feet(lines: Lines, sites: Floats, which: Indices, reach: Floats | float) -> pd.DataFrame:
    """A row for each segment within `reach` of the sites with the numbers `which`.

    It has the `site`, the nearest position `at`, the `metres` to it, its `rank` among landings, the
    line's `cost` and traits, and whether it `lasts` through all of the map's years.
    """
    site, at, metres = lines.feet(sites[which], reach)
    names = "is_way", "is_open", "is_raised", "at_nodes", "opened", "closed"
    table = pd.DataFrame({name: lines.trait(name, at) for name in names})
    table = table.assign(
        site=which[site], at=at, metres=metres, rank=metres, cost=lines.flat_costs[at.astype(int)]
    )
    return table.assign(lasts=(table["opened"] <= lines.first_year) & np.isinf(table["closed"]))


def _needed(moves: pd.DataFrame, under: pd.DataFrame) -> pd.DataFrame:
    """The `moves`, less those for which another line, or one `under` the site, is always nearer."""
    moves = moves.reset_index(drop=True)
    pairs = moves.reset_index().merge(pd.concat([moves, under]), on="site", suffixes=("", "_"))
    is_there = pairs["lasts_"] | (pairs["opened_"] <= pairs["opened"])
    is_there &= pairs["closed_"] >= pairs["closed"]
    return moves.drop(pairs.loc[is_there & (pairs["rank_"] < pairs["rank"]), "index"])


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
