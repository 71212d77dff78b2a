"""`mpec costs`: from a run's maps to its distances and geographic costs.

Routes, cost surfaces and pictures, as the contents of files.

Read and draw a run's maps, without measuring them.
"""

import io
import logging
import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import geography
from geography.engines import using
from geography.maps.grid import site_number
from mpec.audit.findings import Finding, counted
from mpec.errors import InputError, listing
from mpec.files import map_settings
from mpec.files.folders import COSTS, check_target
from mpec.files.results import write_result
from mpec.files.run_file import Run, open_places
from mpec.files.sources import cache_folder
from mpec.files.tables import csv_text
from mpec.study.costs import Pricing
from mpec.study.maps import read_sites, read_surveys, sea_legs
from mpec.study.places import with_simulated_files
from workpool import Pool

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from mpec.models.modes import ModeFit


@dataclass(frozen=True)
class CostResult:
    """All but `distances` need mode parameters, and are None without.

    Attributes:
        costs: T, as [destination, origin].
        prices: Each mode's variable and fixed cost.
        shares: Each mode's share of each place's trade.
        mode_fit: How the prices were estimated, unless they were given or cached.
        ports: By place, its own `sea_km` if it is coastal, and the `port` that it trades through.
        market_access: By place, if the run asks for it.
    """

    distances: geography.Distances = field(repr=False)
    costs: pd.DataFrame | None = field(default=None, repr=False)
    prices: dict[str, geography.ModeCost] | None = None
    shares: pd.DataFrame | None = field(default=None, repr=False)
    mode_fit: "ModeFit | None" = field(default=None, repr=False)
    ports: pd.DataFrame | None = field(default=None, repr=False)
    market_access: pd.Series | None = field(default=None, repr=False)


def compute_costs(
    run: Run,
    out: str | Path | None = None,
    *,
    cache: str | Path | None = None,
    pool: Pool | None = None,
) -> CostResult:
    """Compute a run's distances and costs, and write them to the folder `out` if one is given.

    `cache` defaults to the variable MPEC_CACHE, and then to the user's cache folder.
    The distances are measured in `pool`; by default, in a process on each core.
    """
    wanted = run.settings.geography
    if wanted is None:
        raise InputError(f"{run.path} has no [geography], so there are no maps to measure. Add it.")
    if out is not None:
        check_target(Path(out))
    cache = cache_folder(cache)
    with with_simulated_files(run) as ready, using(pool) as pool:
        try:
            result, files = _measure(ready, wanted, cache, pool, writing=out is not None)
        except geography.MapError as error:
            raise InputError(f"{run.path}: {error}") from None
    if out is not None:
        write_result(Path(out), COSTS, _record(run, result), _tables(result) | files)
    return result


def _measure(
    run: Run, wanted: map_settings.Geography, cache: Path, pool: Pool, writing: bool
) -> tuple[CostResult, dict[str, str | bytes]]:
    table = open_places(run)
    places, access = read_sites(table), wanted.outputs.market_access
    sizes = table.positive("population").set_axis(places.index) if access else None
    exports = Exports(wanted.outputs if writing else map_settings.Outputs(), places)
    pricing = Pricing(run, wanted, places)
    surveys = read_surveys(run, wanted, places, cache, pool)
    legs = sea_legs(run, wanted.ports, places, cache) if wanted.ports else None

    found = geography.Distances({}, {}, {}, {})
    while surveys:  # One at a time, so that each mode's raster is freed.
        found |= geography.Distances.of(surveys[0])
        exports.add_mode(surveys.pop(0))
    result = CostResult(found)
    if wanted.priced:
        prices, fit = pricing.prices(found.matrices, cache, refit=writing)
        costs = geography.mode_choice_costs(found.matrices, prices, pricing.elasticity)
        shares = geography.mode_shares(found.matrices, prices, pricing.elasticity)
        result = CostResult(found, costs, prices, shares, fit)
        if access and sizes is not None:
            people = sizes * run.settings.places.population_unit
            result = replace(result, market_access=geography.market_access(costs, people, access))
        if wanted.ports and run.settings.world and legs is not None:
            by_sea = list(legs.index), prices[wanted.ports.mode], legs, pricing.elasticity
            ports = {"sea_km": legs, "port": geography.ports_used(costs, *by_sea)["exports"]}
            linked = geography.link_world(costs, run.settings.world.id, *by_sea)
            result = replace(result, costs=linked, ports=pd.DataFrame(ports, places.index))
    exports.add_pairs(found.matrices, result.costs)
    return result, exports.files


def _tables(result: CostResult) -> dict[str, str | bytes]:
    tables = {"distances.csv": result.distances.table()}
    if result.costs is not None:
        tables["costs.csv"] = geography.long_form(result.costs, "cost")
    by_place = {
        "mode_shares": result.shares,
        "ports": result.ports,
        "market_access": result.market_access,
    }
    for name, table in by_place.items():
        if table is not None:
            tables[f"{name}.csv"] = table.rename_axis("id").reset_index()
    return {name: csv_text(table) for name, table in tables.items()}


def _record(run: Run, result: CostResult) -> dict[str, Any]:
    found, fit = result.distances, result.mode_fit
    return {
        "run": run.name,
        "engines": found.engines,
        "asymmetry": found.asymmetry,
        "snapped_km": found.snapped_km,
        "components": {mode: found.components(mode) for mode in found.matrices},
        "prices": result.prices and {mode: asdict(price) for mode, price in result.prices.items()},
        "mode_fit": fit
        and {
            "moments": fit.moments.to_dict("index"),
            "optima": fit.optima.to_dict("records"),
            "failed": fit.failed,
            "binding": fit.binding,
        },
        "settings": run.settings.model_dump(exclude_unset=True, by_alias=True),
    }


if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Exports:
    """Collects `files`. Checks the places that are asked for before any is measured."""

    def __init__(self, wanted: map_settings.Outputs, places: pd.DataFrame) -> None:
        self.files: dict[str, str | bytes] = {}
        self._wanted, self._places = wanted, places
        self._routes: list[pd.DataFrame] = []
        for place in [*wanted.surfaces, *(place for pair in wanted.routes for place in pair)]:
            site_number(places, place)

    def add_mode(self, survey: geography.Survey) -> None:
        wanted = self._wanted
        if wanted.routes:
            self._routes.append(geography.routes(survey, [(a, b) for a, b in wanted.routes]))
            table = pd.concat(self._routes, ignore_index=True).replace(float("inf"), float("nan"))
            self.files["routes.geojson"] = table.to_json(drop_id=True, ensure_ascii=False)
        if wanted.pictures:
            from geography import pictures  # Matplotlib is slow to load.

            self._add(f"network-{survey.name}", "png", _png(pictures.draw_network(survey)))
        for place in wanted.surfaces:
            log.info("Marching from %s by %s", place, survey.name)
            surface = geography.cost_surface(survey, place)
            self._add(f"surface-{survey.name}-{place}", "tif", surface.geotiff())
            if wanted.pictures:
                picture = _png(pictures.draw_isochrones(surface, self._places))
                self._add(f"isochrones-{survey.name}-{place}", "png", picture)

    def add_pairs(self, distances: Mapping[str, pd.DataFrame], costs: pd.DataFrame | None) -> None:
        if self._wanted.pictures:
            from geography import pictures

            panels = {f"Distance by {mode}": matrix for mode, matrix in distances.items()}
            panels |= {} if costs is None else {"Geographic cost": costs}
            picture = _png(pictures.draw_against_distance(panels, self._places))
            self._add("cost-against-distance", "png", picture)

    def _add(self, stem: str, extension: str, content: bytes) -> None:
        stem = re.sub(r"[^\w-]", "_", stem)[:80]
        # Two ids can share a safe name, and some file systems ignore letter case.
        while f"{stem}.{extension}".casefold() in map(str.casefold, self.files):
            stem += "_"
        self.files[f"{stem}.{extension}"] = content


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box stands in for the letter.
        figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def check_maps(run: Run, wanted: map_settings.Geography) -> tuple[list[str], list[Finding]]:
    """The places' ids, and the findings."""
    table = open_places(run)
    places = read_sites(table)
    if wanted.outputs.market_access:
        table.positive("population")
    drawn = f"{counted(len(wanted.modes), 'mode')} around {counted(len(places), 'place')}"
    findings = [Finding("maps", True, f"They were drawn, for {drawn}, but not measured.")]
    try:
        # Each checks its own entries as it is made.
        Exports(wanted.outputs, places)
        Pricing(run, wanted, places)
        if wanted.ports:
            sea_legs(run, wanted.ports, places, Path(), measure=False)
        surveys = read_surveys(run, wanted, places, None)
        while surveys:  # One at a time, so that each mode's raster is freed.
            findings += _stranded(surveys.pop(0))
    except geography.MapError as error:
        raise InputError(f"{run.path}: {error}") from None
    return list(places.index), findings


def _stranded(survey: geography.Survey) -> list[Finding]:
    far = survey.snapped_km.index[np.isinf(survey.snapped_km)]
    detail = f"By {survey.name}, no passable ground is within snap_km of {listing(far)}."
    return [Finding("maps", None, detail)] * bool(len(far))
