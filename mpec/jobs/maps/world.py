"""The sea leg between each coastal place and the rest of the world."""

import logging
from pathlib import Path

import pandas as pd

from geography import sea
from geography.cache import Entry
from geography.partners import by_partner, partner_trade, trade_weighted
from geography.ports import coastal_ports
from mpec.errors import InputError
from mpec.files import map_settings
from mpec.files.maps import read_shapes
from mpec.files.run_file import Run
from mpec.files.run_tables import open_table, open_units
from mpec.files.tables import Table
from mpec.jobs.maps.surveys import read_sites

log = logging.getLogger(__name__)


def sea_legs(
    run: Run, wanted: map_settings.Ports, places: pd.DataFrame, cache: Path, measure: bool = True
) -> pd.Series:
    """Kilometres by coastal place. Without `measure`, the files are read and no route is sought."""
    if wanted.sea_distances:
        given = open_table(run, wanted.sea_distances, "origin", "destination", "km")
        km = _read_distances(given, places)
    else:
        assert wanted.within_km is not None
        harbours = read_shapes(run.locate(wanted.file), wanted)
        ports = coastal_ports(places, harbours, wanted.within_km)
    if wanted.partners is None:
        return pd.Series(wanted.sea_km, ports.index)

    table = open_units(run, wanted.partners, "id", "trade")
    partners = pd.DataFrame({"trade": table.numbers("trade")})
    if table.has("partner"):
        partners["partner"] = table.text("partner")
    partners = partners.set_axis(table.keys("id"))
    if wanted.land:
        land = read_shapes(run.locate(wanted.land.file), wanted.land).geometry
        canals = land[:0] if wanted.no_canals else None
        if wanted.canals:
            canals = read_shapes(run.locate(wanted.canals.file), wanted.canals).geometry
        abroad = read_sites(table)
        km = pd.DataFrame(1.0, ports.index, abroad.index)
        if measure:
            km = _sail(ports, abroad, land, canals, cache)
    return trade_weighted(by_partner(km, partners), partner_trade(partners))


def _sail(
    ports: pd.DataFrame,
    partners: pd.DataFrame,
    land: pd.Series,
    canals: pd.Series | None,
    cache: Path,
) -> pd.DataFrame:
    log.info("Finding sea routes from %d ports to %d abroad", len(ports), len(partners))
    entry = Entry(cache, sea.SEA_METHOD, sea.sea_inputs(ports, partners, land, canals=canals))
    km = entry.get(lambda: sea.sea_distances(ports, partners, land, canals=canals).to_numpy())
    return pd.DataFrame(km, ports.index, partners.index)


def _read_distances(table: Table, places: pd.DataFrame) -> pd.DataFrame:
    path, pairs = table.path, table.keys("origin", "destination")
    table.require(table.text("origin").isin(places.index), "origin", "{} is not one of the places")
    km = table.positive("km").set_axis(pairs).unstack("destination")
    for origin, destination in km.isna().stack().loc[lambda missing: missing].index[:1]:
        raise InputError(f"{path} has no distance from {origin} to {destination}. Add its row.")
    return km
