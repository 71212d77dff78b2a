"""`mpec costs`: from a run's maps to its distances and geographic costs."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import platformdirs

import geography
from geography.costs import MODE_ELASTICITY
from geography.distance import MARGIN_KM
from mpec.errors import InputError
from mpec.files import settings
from mpec.files.folders import COSTS, check_target
from mpec.files.maps import read_shapes
from mpec.files.results import write_result
from mpec.files.run_file import Run
from mpec.files.tables import Table, csv_text
from mpec.jobs.simulated import with_simulated_files


@dataclass(frozen=True)
class CostResult:
    """`costs` is T as [destination, origin], and `shares` each mode's share of each place's trade.

    Both are None if the run gives no mode parameters.
    """

    distances: geography.Distances = field(repr=False)
    costs: pd.DataFrame | None = field(default=None, repr=False)
    shares: pd.DataFrame | None = field(default=None, repr=False)
    coastal: tuple[str, ...] = ()


def compute_costs(
    run: Run, out: str | Path | None = None, *, cache: str | Path | None = None
) -> CostResult:
    """Compute a run's distances and costs, and write them to the folder `out` if one is given.

    `cache` defaults to the variable MPEC_CACHE, and then to the user's cache folder.
    """
    wanted = run.settings.geography
    if wanted is None:
        raise InputError(f"{run.path} has no [geography], so there are no maps to measure. Add it.")
    if out is not None:
        check_target(Path(out))
    cache = cache or os.environ.get("MPEC_CACHE") or platformdirs.user_cache_path("mpec")
    with with_simulated_files(run) as ready:
        try:
            result = _measure(ready, wanted, Path(cache))
        except geography.MapError as error:
            raise InputError(f"{run.path}: {error}") from None
    if out is not None:
        _save(run, result, Path(out))
    return result


def _measure(run: Run, wanted: settings.Geography, cache: Path) -> CostResult:
    places = _read_sites(run)
    modes = {
        name: geography.Mode([_read_layer(run, layer) for layer in mode.layers], mode.off_network)
        for name, mode in wanted.modes.items()
    }
    ports, world, coastal = wanted.ports, run.settings.world, []
    if ports:
        harbours = read_shapes(run.locate(ports.file), ports)
        coastal = geography.coastal_places(places, harbours, ports.within_km)
    margin_km = MARGIN_KM if wanted.margin_km is None else wanted.margin_km
    found = geography.distances(
        places, modes, cell_km=wanted.cell_km, margin_km=margin_km, cache=cache
    )
    if not wanted.priced:
        return CostResult(found)

    prices = {
        name: geography.ModeCost(mode.variable_cost or 0, mode.fixed_cost or 0)
        for name, mode in wanted.modes.items()
    }
    elasticity = wanted.mode_elasticity or MODE_ELASTICITY
    costs = geography.mode_choice_costs(found.matrices, prices, elasticity)
    if ports and world:
        sea = prices[ports.mode]
        costs = geography.link_world(costs, world.id, coastal, sea, ports.sea_km, elasticity)
    shares = geography.mode_shares(found.matrices, prices, elasticity)
    return CostResult(found, costs, shares, tuple(coastal))


def _read_sites(run: Run) -> pd.DataFrame:
    places = run.settings.places
    table = Table(run.locate(places.file), places.columns)
    ids, lon, lat = table.keys("id"), table.numbers("lon"), table.numbers("lat")
    remedy = "Give degrees, and check that lon and lat are not swapped"
    table.require(lon.between(-180, 360), "lon", f"{{}} is no longitude. {remedy}")
    table.require(lat.between(-90, 90), "lat", f"{{}} is no latitude. {remedy}")
    return pd.DataFrame({"lon": lon, "lat": lat}).set_axis(ids)


def _read_layer(run: Run, layer: settings.Layer) -> geography.Layer:
    shapes = read_shapes(run.locate(layer.file), layer)
    return geography.Layer(shapes, layer.cost, layer.file, layer.outside)


def _save(run: Run, result: CostResult, out: Path) -> None:
    found = result.distances
    files = {"distances.csv": csv_text(found.table())}
    if result.costs is not None:
        files["costs.csv"] = csv_text(geography.long_form(result.costs, "cost"))
    record = {
        "run": run.name,
        "asymmetry": found.asymmetry,
        "components": {mode: found.components(mode) for mode in found.matrices},
        "coastal": result.coastal,
        "settings": run.settings.model_dump(exclude_unset=True),
    }
    write_result(out, COSTS, record, files)
