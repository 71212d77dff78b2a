"""Read the maps that a run's `[geography]` names. This module loads the map libraries.

A place's *site* is its longitude and latitude. A *survey* is one mode's layers, drawn around the
sites and ready to measure. A *sea leg* joins a coastal place to the rest of the world. The *sketch*
is the whole network, thinned until it is light enough to keep in a result folder.
"""

import json
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely

import geography
from geography import sea
from geography.cache import CacheEntry
from geography.distance import surveys_of
from geography.maps.attributes import FOUND
from geography.maps.grid import DEGREES, Region
from geography.maps.layers import present
from geography.maps.shapes import Geometries
from geography.maps.streets import SUFFIXES, Profile
from geography.ports import by_partner, coastal_ports, partner_trade, trade_weighted
from mpec.errors import InputError, listing, suggestion
from mpec.files import map_settings
from mpec.files.maps import read_cost_raster, read_elevation, read_image, read_shapes, read_ways
from mpec.files.run_file import Run, open_table, open_units
from mpec.files.tables import Table
from workpool import Pool

log = logging.getLogger(__name__)


CONTROL_POINT = ("column", "row", "lon", "lat")
# The keys of a layer that name an attribute, here and in `geography.Layer`.
COLUMN_KEYS = (*FOUND, "opened", "closed")
# Costs that a run file may name with no preset.
PACES = {"walking_minutes": geography.WALKING_MINUTES, "walking_hours": geography.WALKING_HOURS}
MOST_SKETCH_BYTES = 300_000
# Detail is kept down to this share of the map's width, and then halved until the drawing fits.
FINEST_DETAIL = 1 / 1500
# Around the places, as a share of their extent. The report shows a little less.
SKETCH_MARGIN, LEAST_MARGIN_KM = 0.2, 20.0
SCAN_CELLS = 400


def read_sites(table: Table) -> pd.DataFrame:
    """The `lon` and `lat` of a table's places, by id."""
    ids = table.keys("id")
    return _coordinates(table).set_axis(ids)


def _coordinates(table: Table) -> pd.DataFrame:
    if {"x", "y", "lon"} & set(map(str.casefold, table.names)) == {"x", "y"}:
        raise InputError(
            f"{table.path} has x and y, but no lon and lat. To say what they are, put the like of "
            'crs = "EPSG:5070" beside its file in the run file.'
        )
    lon, lat = table.numbers("lon"), table.numbers("lat")
    remedy = "Give degrees or a crs, and check that lon and lat are not swapped"
    table.require(lon.between(-180, 360), "lon", f"{{}} is no longitude. {remedy}")
    table.require(lat.between(-90, 90), "lat", f"{{}} is no latitude. {remedy}")
    return pd.DataFrame({"lon": lon, "lat": lat})


def read_surveys(
    run: Run,
    wanted: map_settings.Geography,
    places: pd.DataFrame,
    cache: Path | None,
    pool: Pool | None = None,
    **ends: list[str],
) -> list[geography.Survey | geography.CombinedSurvey]:
    """A survey of each mode, checked for its size but not yet measured. `ends` are as it takes."""
    options: dict[str, Any] = ends | wanted.model_dump(
        include={"cell_km", "margin_km", "snap_km", "join_km"}, exclude_none=True
    )
    reader, year, surveys = _ModeReader(run, wanted.preset is not None), wanted.main_year, []
    plain = {name: reader.mode(mode) for name, mode in wanted.modes.items() if not mode.combines}
    for name, mode in wanted.measured.items():
        engines = {part: wanted.modes[part].engine or wanted.engine for part in mode.combines}
        drawn = _combined(run, name, mode, plain) if mode.combines else plain[name]
        options["engine"] = engines or mode.engine or wanted.engine
        dated = {name: replace(drawn, year=year)}
        surveys += surveys_of(places, dated, cache=cache, pool=pool, **options)
    if year is not None and not any(len(survey.mode.years_of_change) for survey in surveys):
        log.warning("No layer has opened or closed years, so the maps are the same in every year")
    return surveys


def _combined(
    run: Run, name: str, mode: map_settings.ModeSettings, plain: dict[str, geography.Mode]
) -> geography.Combined:
    transfers = [_transfer(run, transfer) for transfer in mode.transfers]
    options = mode.model_dump(include={"ends", "open_ground", "station_km"}, exclude_none=True)
    try:
        found = geography.Combined({x: plain[x] for x in mode.combines}, transfers, **options)
    except geography.MapError as error:
        raise InputError(f"{run.path}, in the mode '{name}': {error}") from None
    if closed := [part for part in found.parts if part not in found.open_parts]:
        log.info("By %s, off_network does not count for %s: see open_ground", name, listing(closed))
    return found


def _transfer(run: Run, wanted: map_settings.TransferSettings) -> geography.Transfer:
    options = wanted.model_dump(include={"between", "cost", "cost_column", "opened", "closed"})
    dates = [column for column in (wanted.opened, wanted.closed) if isinstance(column, str)]
    if wanted.at_places:
        if wanted.cost_column or dates:
            raise InputError(
                f"{run.path}: a transfer with at_places reads no columns. Give the places' own "
                "file as its file instead."
            )
        return geography.Transfer(name="the places", **options)
    table = open_table(run, wanted)
    stations = _coordinates(table)
    for column in dates:
        text = table.text(column, may_be_empty=True)
        stations[column] = text.mask(text.isin(wanted.missing), "")
    if wanted.cost_column:
        stations[wanted.cost_column] = table.numbers(wanted.cost_column, may_be_empty=True)
    stations.index = pd.Index(table.lines, name=table.unit)
    if table.has("id") and (ids := table.text("id", may_be_empty=True)).is_unique and all(ids):
        stations.index = pd.Index(ids.to_numpy())
    return geography.Transfer(at=stations, name=wanted.file, **options)


class _ModeReader:
    def __init__(self, run: Run, has_preset: bool) -> None:
        self._run, self._has_preset = run, has_preset

    def mode(self, mode: map_settings.ModeSettings) -> geography.Mode:
        locate = self._run.locate
        layers: list[geography.Layer | geography.CostRaster | geography.Scan] = [
            *(part for layer in mode.layers for part in self._layers(layer)),
            *(read_cost_raster(locate(raster.file), raster.band) for raster in mode.rasters),
            *map(self._scan, mode.scans),
        ]
        ferries = [
            geography.Ferry(shapes, self._cost(f.cost), f.boarding, f.file)
            for f in mode.ferries
            for shapes in [read_shapes(locate(f.file), f, optional={"oneway"})]
        ]
        removals, closures = (
            [geography.Cut(read_shapes(locate(c.file), c), c.within_km, c.file) for c in cuts]
            for cuts in (mode.remove, mode.close)
        )
        # The settings let it be left out only with a preset or streets, or if it is not used.
        usual = "off_network" if self._has_preset and not mode.profiles else math.inf
        off_network = self._cost(mode.off_network or usual)
        snap_cost = geography.WALKING_MINUTES if mode.profiles else None
        if mode.snap_cost is not None:
            snap_cost = self._cost(mode.snap_cost)
        elevation = self._elevation(mode.elevation) if mode.elevation else None
        return geography.Mode(
            layers, off_network, ferries, removals, closures, elevation, snap_cost=snap_cost
        )

    def _elevation(self, wanted: map_settings.ElevationSettings) -> geography.Elevation:
        pairs = wanted.slopes
        if wanted.slopes_file:
            table = open_table(self._run, wanted.slopes_file, "slope", "factor")
            pairs = np.column_stack([table.numbers("slope"), table.positive("factor")]).tolist()
        factors = None if pairs is None else {pair[0]: pair[1] for pair in pairs}
        if len(factors or ()) < len(pairs or ()):
            raise geography.MapError(
                f"The table of slopes for {wanted.file} has a slope twice. Give each once."
            )
        return read_elevation(self._run.locate(wanted.file), wanted, factors)

    def _layers(self, layer: map_settings.LayerSettings) -> list[geography.Layer]:
        path, keys = self._run.locate(layer.file), {"outside", "junctions", "sloped", *COLUMN_KEYS}
        options = layer.model_dump(include=keys, exclude_unset=True)
        columns = [options[key] for key in COLUMN_KEYS if isinstance(options.get(key), str)]
        if layer.profile:
            profile = Profile(layer.profile, layer.speed, layer.maxspeed, layer.access)
            return [profile.layer(read_ways(path, layer, profile, *columns), layer.file, **options)]
        if path.name.lower().endswith(SUFFIXES):
            remedy = 'For its streets, give profile = "driving", "cycling" or "walking" and no cost'
            if not layer.layer:
                raise InputError(f'{path} is from OpenStreetMap. {remedy}, or else layer = "...".')
            log.warning("%s is read as plain shapes, of every kind. %s", path, remedy)
        columns += [layer.class_, layer.cost_column, layer.speed_column]
        found = {column for key in FOUND if getattr(layer, key) for column in FOUND[key]}
        shapes = read_shapes(path, layer, *columns, optional=found)
        shapes.index = pd.Index(shapes.index + 1, name="feature")
        parts = self._priced(layer, shapes, name=layer.file, **options)
        _report_found(layer, {*map(str.lower, shapes)}, pd.concat(x.traits for x in parts))
        return parts

    def _priced(
        self, layer: map_settings.LayerSettings, shapes: gpd.GeoDataFrame, **options: Any
    ) -> list[geography.Layer]:
        cost = layer.cost
        if layer.is_timed:
            speeds = layer.speed_column, layer.speed, layer.class_
            return [geography.Layer.by_speed(shapes, *speeds, **options)]
        if layer.class_:
            cost = {key: self._cost(each) for key, each in cost.items()}
        elif cost is not None:
            cost = self._cost(cost)
        if layer.cost_column:
            costs = layer.cost_column, cost, layer.class_
            return [geography.Layer.by_cost(shapes, *costs, **options)]
        if layer.class_:
            return geography.Layer.by_class(shapes, layer.class_, cost, **options)
        return [geography.Layer(shapes, cost, **options)]

    def _scan(self, scan: map_settings.ScanSettings) -> geography.Scan:
        table = open_table(self._run, scan.control_points, *CONTROL_POINT)
        points = pd.DataFrame({key: table.numbers(key) for key in CONTROL_POINT})
        log.info("Reading the scan %s", scan.file)
        read = geography.Scan(
            read_image(self._run.locate(scan.file)),
            points.rename(lambda line: f"on line {line} of {table.path.name}"),
            {colour: self._cost(cost) for colour, cost in scan.legend.items()},
            name=scan.file,
            **scan.model_dump(exclude={"file", "control_points", "legend"}, exclude_none=True),
        )
        log.info("Its control points agree to %.2g km", read.residual_km)
        return read

    def _cost(self, given: float | str) -> float:
        if not isinstance(given, str):
            return float(given)
        if given in (known := PACES | dict(geography.PAPER_COSTS if self._has_preset else {})):
            return known[given]
        remedy = 'Give a number without quotes, or add preset = "ma-tang".'
        remedy = suggestion(given, known) if self._has_preset or "walk" in given else remedy
        raise InputError(f"{self._run.path}: the cost '{given}' is unknown. {remedy}")


def _report_found(layer: map_settings.LayerSettings, names: set[str], traits: pd.DataFrame) -> None:
    """Say what the columns of these `names` do to a layer's lines, if the run did not name them."""
    keys = [key for key in FOUND if getattr(layer, key) is True and FOUND[key] & names]
    one_way = ("oneway" in keys) * (traits["forward"] != traits["backward"]).sum()
    raised = any(key != "oneway" for key in keys) * (traits["level"] != 0).sum()
    if one_way or raised:
        off = [f"{key} = false" for key in keys if (one_way if key == "oneway" else raised)]
        log.info(
            "The attributes of %s make %d of its %d shapes one-way, and put %d on other levels. "
            "To ignore them, set %s",
            *(layer.file, one_way, len(traits), raised, ", ".join(off)),
        )


def sea_legs(
    run: Run, wanted: map_settings.Ports, places: pd.DataFrame, cache: Path, measure: bool = True
) -> pd.Series:
    """The sea leg of each coastal place, in km. Without `measure`, the files are only read."""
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
    entry = CacheEntry(cache, sea.SEA_METHOD, sea.sea_inputs(ports, partners, land, canals=canals))
    km = entry.get(lambda: sea.sea_distances(ports, partners, land, canals=canals).to_numpy())
    return pd.DataFrame(km, ports.index, partners.index)


def _read_distances(table: Table, places: pd.DataFrame) -> pd.DataFrame:
    path, pairs = table.path, table.keys("origin", "destination")
    table.require(table.text("origin").isin(places.index), "origin", "{} is not one of the places")
    km = table.positive("km").set_axis(pairs).unstack("destination")
    if len(missing := km.isna().stack().loc[lambda is_missing: is_missing]):
        origin, destination = missing.index[0]
        raise InputError(f"{path} has no distance from {origin} to {destination}. Add its row.")
    return km


def sketch(run: Run, wanted: map_settings.Geography, places: pd.DataFrame) -> str:
    """The network as GeoJSON, by `mode` and `kind`: land, line, area, barrier or ferry."""
    west, south, east, north = Region.around(places, 0).box
    margin_km = max(SKETCH_MARGIN * max(east - west, north - south) / 1000, LEAST_MARGIN_KM)
    region = Region.around(places, margin_km)
    width = max(region.box[2] - region.box[0], region.box[3] - region.box[1])
    reader = _ModeReader(run, wanted.preset is not None)
    parts = [
        (name, kind, shapes)
        for name, mode in wanted.modes.items()
        for kind, shapes in _parts(reader.mode(mode), region, places, width, wanted.main_year)
        if len(shapes)
    ]
    detail = FINEST_DETAIL * width
    while len(text := _geojson(parts, region, detail)) > MOST_SKETCH_BYTES and detail < width:
        detail *= 1.5
    return text


def _parts(
    mode: geography.Mode, region: Region, places: pd.DataFrame, width: float, year: float | None
) -> Iterator[tuple[str, Geometries]]:
    def projected(shapes: gpd.GeoSeries) -> Geometries:
        return shapely.get_parts(region.project(shapes, FINEST_DETAIL * width / 1000))

    year = max(mode.years_of_change, default=0) if year is None else year
    for layer in mode.vectors:
        is_there = (layer.traits["opened"] <= year) & (year < layer.traits["closed"])
        if not is_there.any():
            continue
        shapes = projected(layer.geometry[is_there.to_numpy()])
        is_line = shapely.get_dimensions(shapes) == 1
        if layer.outside:
            yield "land", shapes
        elif math.isinf(layer.cost):
            yield from (("barrier", shapes[is_line]), ("barrier", shapes[~is_line]))
        else:
            yield from (("line", shapes[is_line]), ("area", shapes[~is_line]))
    for ferry in mode.ferries:
        yield "ferry", projected(present(ferry.shapes))
    if mode.scans:
        alone = geography.Mode(mode.scans, math.inf)
        survey = geography.Survey(places, alone, cell_km=width / 1000 / SCAN_CELLS)
        ways = np.isfinite(survey.costs)
        traced = rasterio.features.shapes(ways.astype("uint8"), ways, 8, survey.grid.transform)
        yield "area", np.array([shapely.geometry.shape(shape) for shape, _ in traced])


def _geojson(parts: list[tuple[str, str, Geometries]], region: Region, detail: float) -> str:
    decimals = max(math.ceil(math.log10(111_000 / detail) + 0.2), 0)
    features: list[dict[str, Any]] = []
    for mode, kind, shapes in parts:
        if not (thinned := _thinned(shapes, detail)).is_empty:
            in_degrees = gpd.GeoSeries([thinned], crs=region.crs).to_crs(DEGREES).iloc[0]
            rounded = shapely.transform(in_degrees, lambda points: points.round(decimals))
            geometry, properties = shapely.geometry.mapping(rounded), {"mode": mode, "kind": kind}
            features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))


def _thinned(shapes: Geometries, detail: float) -> shapely.Geometry:
    if shapely.get_dimensions(shapes[0]) == 2:
        visible = shapes[shapely.area(shapes) > 4 * detail**2]
        return shapely.MultiPolygon(list(shapely.get_parts(shapely.simplify(visible, detail))))
    # On a grid, the two carriageways of a road and its many short pieces become one line.
    merged = shapely.union_all(shapely.simplify(shapes, detail / 2), grid_size=detail)
    joined = shapely.line_merge(merged)
    return shapely.simplify(joined, detail, preserve_topology=False)
