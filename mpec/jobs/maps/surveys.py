"""Read a run's places and maps into a survey for each mode."""

import logging
from pathlib import Path

import pandas as pd

import geography
from mpec.errors import InputError, suggestion
from mpec.files import map_settings
from mpec.files.images import read_cost_raster, read_image
from mpec.files.maps import read_shapes
from mpec.files.run_file import Run
from mpec.files.run_tables import open_table
from mpec.files.tables import Table
from workpool import Pool

log = logging.getLogger(__name__)

CONTROL_POINT = ("column", "row", "lon", "lat")


def read_sites(table: Table) -> pd.DataFrame:
    """`lon` and `lat` by id."""
    ids, lon, lat = table.keys("id"), table.numbers("lon"), table.numbers("lat")
    remedy = "Give degrees, and check that lon and lat are not swapped"
    table.require(lon.between(-180, 360), "lon", f"{{}} is no longitude. {remedy}")
    table.require(lat.between(-90, 90), "lat", f"{{}} is no latitude. {remedy}")
    return pd.DataFrame({"lon": lon, "lat": lat}).set_axis(ids)


def read_surveys(
    run: Run,
    wanted: map_settings.Geography,
    places: pd.DataFrame,
    cache: Path | None,
    pool: Pool | None = None,
) -> list[geography.Survey]:
    options = wanted.model_dump(
        include={"cell_km", "margin_km", "snap_km", "join_km"}, exclude_none=True
    )
    reader, surveys = _Reader(run, wanted.preset is not None), []
    for name, mode in wanted.modes.items():
        engine = mode.engine or wanted.engine
        drawn = reader.mode(mode)
        surveys.append(
            geography.Survey(
                places, drawn, name=name, engine=engine, cache=cache, pool=pool, **options
            )
        )
        surveys[-1].check_size()
    return surveys


def read_modes(run: Run, wanted: map_settings.Geography) -> dict[str, geography.Mode]:
    reader = _Reader(run, wanted.preset is not None)
    return {name: reader.mode(mode) for name, mode in wanted.modes.items()}


class _Reader:
    def __init__(self, run: Run, has_preset: bool) -> None:
        self._run, self._has_preset = run, has_preset

    def mode(self, mode: map_settings.Mode) -> geography.Mode:
        locate = self._run.locate
        layers: list[geography.Layer | geography.CostRaster | geography.Scan] = [
            *(part for layer in mode.layers for part in self._layers(layer)),
            *(read_cost_raster(locate(raster.file), raster.band) for raster in mode.rasters),
            *map(self._scan, mode.scans),
        ]
        ferries = [
            geography.Ferry(read_shapes(locate(f.file), f), self._cost(f.cost), f.boarding, f.file)
            for f in mode.ferries
        ]
        removals, closures = (
            [geography.Cut(read_shapes(locate(c.file), c), c.within_km, c.file) for c in cuts]
            for cuts in (mode.remove, mode.close)
        )
        off_network = self._cost(mode.off_network or "off_network")
        return geography.Mode(layers, off_network, ferries, removals, closures)

    def _layers(self, layer: map_settings.Layer) -> list[geography.Layer]:
        shapes = read_shapes(self._run.locate(layer.file), layer, layer.class_)
        if layer.class_ is None:
            return [geography.Layer(shapes, self._cost(layer.cost), layer.file, layer.outside)]
        costs = {key: self._cost(cost) for key, cost in layer.cost.items()}
        return geography.Layer.by_class(shapes, layer.class_, costs, layer.file)

    def _scan(self, scan: map_settings.Scan) -> geography.Scan:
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
        if self._has_preset and given in geography.PAPER_COSTS:
            return geography.PAPER_COSTS[given]
        remedy = 'Give a number without quotes, or add preset = "ma-tang".'
        remedy = suggestion(given, geography.PAPER_COSTS) if self._has_preset else remedy
        raise InputError(f"{self._run.path}: the cost '{given}' is unknown. {remedy}")
