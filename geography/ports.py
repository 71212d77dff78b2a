"""Link the rest of the world to a country through its ports (Ma and Tang, section 3.1.2).

A *coastal* place is the nearest to some port. A *partner* is a foreign country with one port or
more. The sea distance from a coastal place to the world is its mean over partners, by their trade.
"""

import math

import geopandas as gpd
import numpy as np
import pandas as pd

from geography.costs import MODE_ELASTICITY, ModeCost, mean_cost
from geography.errors import MapError, listed
from geography.maps.grid import DEGREES, check_places, check_unique, geodesic_km
from geography.maps.layers import located
from geography.places import place_points


def coastal_places(
    places: pd.DataFrame, ports: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float
) -> list[str]:
    """The ids of the `places` that are nearest to one of `ports`, and within `within_km` of it."""
    return list(coastal_ports(places, ports, within_km).index)


def coastal_ports(
    places: pd.DataFrame, ports: gpd.GeoSeries | gpd.GeoDataFrame, within_km: float
) -> pd.DataFrame:
    """The lon and lat of the nearest port of each coastal place.

    `places`, `ports` and `within_km` are as for `coastal_places`.
    """
    check_places(places := place_points(places))
    harbours = located(ports, "The map of the ports", collapsed=True).to_crs(DEGREES)
    points = harbours.representative_point().get_coordinates().to_numpy()
    km = geodesic_km(points, places[["lon", "lat"]].to_numpy())
    found = pd.DataFrame(points, columns=["lon", "lat"])
    found = found.assign(place=km.argmin(axis=1), km=km.min(axis=1))
    found = found[found["km"] <= within_km].sort_values(["place", "km", "lon", "lat"])
    if found.empty:
        raise MapError(
            f"No port is within {within_km:g} km of a place. Check the ports, or raise within_km."
        )
    found = found.drop_duplicates("place")
    return found[["lon", "lat"]].set_axis(places.index[found["place"]])


def link_world(
    costs: pd.DataFrame,
    world: str,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float | pd.Series,
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """The costs with one more place, the world, which is reached only by sea from a coastal place.

    Every place, on the coast or not, pays the least, over coastal places, of the cost to there
    times the cost of the sea leg. Its imports pay the cost from there, and may use another port.

    Args:
        costs: Between the places, as [destination, origin].
        world: The id to give the world.
        coastal: The ids of the coastal places.
        sea: What a ship charges.
        sea_distance: One number, or one for each coastal place.
        elasticity: θ, as for `mode_choice_costs`.
    """
    if world in costs.index:
        raise MapError(f"The rest of the world has the id of a place, {world}. Give it another.")
    exports, imports = _through_ports(costs, coastal, sea, sea_distance, elasticity)
    linked = costs.reindex(index=[*costs.index, world], columns=[*costs.columns, world])
    linked.loc[world] = exports.min(axis=1, skipna=False)
    linked[world] = imports.min(axis=1, skipna=False)
    linked.loc[world, world] = 1.0
    return linked


def ports_used(
    costs: pd.DataFrame,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float | pd.Series,
    elasticity: float = MODE_ELASTICITY,
) -> pd.DataFrame:
    """The coastal place through which `link_world` sends each place's `exports` and `imports`.

    It is missing for a place that can reach none. `costs`, `coastal`, `sea`, `sea_distance` and
    `elasticity` are as for `link_world`.
    """
    exports, imports = (
        paid.idxmin(axis=1).where(np.isfinite(paid.min(axis=1, skipna=False)))
        for paid in _through_ports(costs, coastal, sea, sea_distance, elasticity)
    )
    return pd.DataFrame({"exports": exports, "imports": imports})


def _through_ports(
    costs: pd.DataFrame,
    coastal: list[str],
    sea: ModeCost,
    sea_distance: float | pd.Series,
    elasticity: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cost to the world and from it, for each place (rows) by each coastal place (columns)."""
    if len(coastal) == 0:
        raise MapError("No place is coastal, so none can reach the world. Name at least one.")
    if unknown := [str(place) for place in coastal if place not in costs.index]:
        raise MapError(f"There are no costs for the coastal {', '.join(unknown)}. Check the ids.")
    if len(one_sided := costs.index.symmetric_difference(costs.columns)):
        raise MapError(
            f"Trade with the world needs costs both to and from {listed(one_sided)}. Make every "
            "place both an origin and a destination."
        )
    if isinstance(sea_distance, pd.Series) and sea_distance.index.has_duplicates:
        twice = sea_distance.index[sea_distance.index.duplicated()][0]
        raise MapError(f"{twice} has two sea distances. Give it one.")
    km = pd.to_numeric(pd.Series(sea_distance, coastal), errors="coerce").astype(float)
    if (bad := ~km.between(0, math.inf, inclusive="left")).any():
        raise MapError(
            f"The sea distance of {', '.join(map(str, km.index[bad]))} is missing, negative or "
            "infinite. Give one for every coastal place."
        )
    legs = mean_cost(-elasticity * sea.logarithm(km.to_numpy()[None]), elasticity)
    return costs.loc[coastal].T * legs, costs[coastal] * legs


def by_partner(distances: pd.DataFrame, partners: pd.DataFrame) -> pd.DataFrame:
    """The distances with a column for each partner: the plain mean over its ports."""
    owners = _owners(partners)
    _check_same(distances.columns, partners.index, "row among the partners")
    return _checked(distances).T.groupby(owners, sort=False).mean().T


def partner_trade(partners: pd.DataFrame) -> pd.Series:
    """The trade of each partner, from a `trade` column that repeats it for each of its ports."""
    if "trade" not in partners.columns:
        raise MapError("The partners have no column 'trade'. Give each one's trade, in any unit.")
    trade = _amounts(partners["trade"], "The trade of").groupby(_owners(partners), sort=False)
    if (differs := trade.nunique() > 1).any():
        raise MapError(
            f"The ports of {listed(differs.index[differs])} differ in trade. "
            "Repeat the partner's whole trade on each of its rows."
        )
    return trade.first()


def trade_weighted(distances: pd.DataFrame, trade: pd.Series) -> pd.Series:
    """The mean of each row of `distances`, weighted by the `trade` of the partners (columns)."""
    _check_same(distances.columns, trade.index, "trade")
    weights = _amounts(trade, "The trade of")
    if weights.sum() == 0:
        raise MapError("No partner has any trade. Give at least one a positive amount.")
    return _checked(distances) @ (weights / weights.sum())


def _owners(partners: pd.DataFrame) -> pd.Series:
    """Without a `partner` column, each port is a partner of its own."""
    check_unique(partners.index)
    owners = partners.get("partner", partners.index.to_series())
    if owners.isna().any():
        raise MapError(f"No partner is given for {listed(owners.index[owners.isna()])}. Name one.")
    return owners


def _checked(distances: pd.DataFrame) -> pd.DataFrame:
    check_unique(distances.index)
    return distances.apply(lambda column: _amounts(column, f"The distance to {column.name} from"))


def _amounts(values: pd.Series, subject: str) -> pd.Series:
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    if (bad := ~numbers.between(0, math.inf, inclusive="left")).any():
        raise MapError(
            f"{subject} {listed(values.index[bad])} is missing, negative or infinite. "
            "Give a number, or leave the partner out."
        )
    return numbers


def _check_same(columns: pd.Index, others: pd.Index, other_name: str) -> None:
    check_unique(columns)
    check_unique(others)
    for have, want, name in (columns, others, other_name), (others, columns, "column of distances"):
        if len(absent := have.difference(want, sort=False)):
            raise MapError(f"There is no {name} for {listed(absent)}. Add it, or drop the id.")
